//! The tracked files of one directory, and a summary that spares most commands reading them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

use super::tracked::Tracked;
use crate::model::{Hash, Lazy, Name};
use crate::os::Stamp;

/// By their names on disk.
pub type FileMap = BTreeMap<Name, Box<Tracked>>;

/// A few bytes of a content's hash. Two contents may share them.
pub type Fingerprint = [u8; 4];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Of all names and stamps. `None` unless a listing that matches it leaves nothing to record.
    pub digest: Option<[u8; 16]>,
    pub not_ignored: usize,
    /// Large files, stubs included.
    pub large: usize,
    pub stubs: usize,
    pub conflict_copies: usize,
    pub largest_size: u64,
    pub fingerprints: Vec<Fingerprint>,
}

/// `files` come in order of name, each with whether it is private.
pub fn digest_of<'a>(files: impl Iterator<Item = (&'a Name, &'a Stamp, bool)>) -> [u8; 16] {
    let mut bytes = Vec::with_capacity(files.size_hint().0 * 96);
    for (name, Stamp { identity, mode, size, mtime, ctime }, is_private) in files {
        let nanoseconds = u64::from(mtime.1) << 32 | u64::from(ctime.1);
        let numbers =
            [identity.inode, identity.birth, *size, mtime.0 as u64, ctime.0 as u64, nanoseconds];
        bytes.extend_from_slice(name.as_bytes());
        bytes.extend_from_slice(&[0, *mode as u8, is_private.into()]);
        bytes.extend_from_slice(numbers.map(u64::to_le_bytes).as_flattened());
    }
    Hash::of(&bytes).prefix()
}

impl Summary {
    fn of(files: &FileMap) -> Self {
        let count = |pick: fn(&Tracked) -> bool| files.values().filter(|file| pick(file)).count();
        let doubtful = count(|file| !file.is_settled || file.is_ignored || file.is_guess);
        let contents = || files.values().map(|file| &file.version.content);
        Self {
            digest: (doubtful == 0 && !files.is_empty()).then(|| {
                digest_of(files.iter().map(|(name, file)| (name, &file.stamp, file.is_private)))
            }),
            not_ignored: count(|file| !file.is_ignored),
            large: count(|file| file.version.content.manifest().is_some()),
            stubs: count(Tracked::is_stub),
            conflict_copies: count(|file| file.copy_of.is_some()),
            largest_size: contents().map(|content| content.size).max().unwrap_or(0),
            fingerprints: contents().map(|content| content.blake3.prefix()).collect(),
        }
    }
}

/// Reads as a [`FileMap`], which is loaded on first use.
#[derive(Clone, Debug, Default)]
pub struct Files {
    map: Lazy<FileMap>,
    /// The number under which they are stored, which outlasts a move, and their summary there.
    stored: Option<(u64, Summary)>,
}

impl Files {
    pub fn stored(number: u64, summary: Summary, map: Lazy<FileMap>) -> Self {
        Self { map, stored: Some((number, summary)) }
    }

    pub fn number(&self) -> Option<u64> {
        self.stored.as_ref().map(|(number, _)| *number)
    }

    pub fn is_changed(&self) -> bool {
        self.map.is_changed()
    }

    pub fn mark_stored(&mut self, number: u64, summary: Summary) {
        self.stored = Some((number, summary));
        self.map.mark_stored();
    }

    fn stored_summary(&self) -> Option<&Summary> {
        self.stored.as_ref().filter(|_| !self.is_changed()).map(|(_, summary)| summary)
    }

    pub fn summary(&self) -> Cow<'_, Summary> {
        self.stored_summary().map_or_else(|| Cow::Owned(Summary::of(&self.map)), Cow::Borrowed)
    }

    /// Files that have changed are in memory anyway, so they always may.
    pub fn may_match(&self, pick: impl Fn(&Summary) -> bool) -> bool {
        self.stored_summary().is_none_or(pick)
    }
}

impl From<FileMap> for Files {
    fn from(map: FileMap) -> Self {
        Self { map: map.into(), stored: None }
    }
}

impl Deref for Files {
    type Target = FileMap;

    fn deref(&self) -> &FileMap {
        &self.map
    }
}

impl DerefMut for Files {
    fn deref_mut(&mut self) -> &mut FileMap {
        &mut self.map
    }
}

impl PartialEq for Files {
    fn eq(&self, other: &Self) -> bool {
        self.map == other.map
    }
}

impl Eq for Files {}
