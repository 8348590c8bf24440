//! Reads state 1, which was one file. Its index and its dropped files carry over, since they hold
//! what the user has not committed. The rest is replayed again.
//!
//! The file is first copied aside, and the copy goes once the database has it all. So a migration
//! that is stopped starts again.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::site::{Cache, DATABASE_FILE};
use crate::branch::CommitId;
use crate::folder::{FileMap, Index, Tracked, TrackedDir};
use crate::model::{DirId, Hash, Name, RepoPath, Version, VersionId};
use crate::os::{Identity, Stamp};

const ASIDE: &str = "state-1";
/// An empty file that is there from a migration until the next commit.
pub const JUST_MIGRATED: &str = "just-migrated";
const MAGIC: &[u8] = b"annexlog state 1\n";
/// Each of the two parts has a length and a checksum.
const PART_HEADER: usize = 8 + 32;

// The layout of state 1, which must stay as it is whatever becomes of today's types.
#[derive(Deserialize)]
struct OldLocal {
    dirs: BTreeMap<RepoPath, OldDir>,
    dropped: BTreeSet<VersionId>,
}

#[derive(Deserialize)]
struct OldDir {
    id: DirId,
    identity: Identity,
    is_mount_point: bool,
    is_ignored: bool,
    files: BTreeMap<Name, OldFile>,
}

#[derive(Deserialize)]
struct OldFile {
    file: VersionId,
    version: Version,
    home: DirId,
    copy_of: Option<Name>,
    stub_of: Option<Name>,
    stamp: Stamp,
    is_settled: bool,
    is_ignored: bool,
    is_guess: bool,
}

impl From<OldFile> for Tracked {
    fn from(old: OldFile) -> Self {
        Self {
            copy_of: old.copy_of,
            stub_of: old.stub_of,
            stamp: old.stamp,
            is_settled: old.is_settled,
            is_ignored: old.is_ignored,
            is_guess: old.is_guess,
            ..Self::new(old.file, old.version, old.home)
        }
    }
}

impl From<OldDir> for TrackedDir {
    fn from(OldDir { id, identity, is_mount_point, is_ignored, files }: OldDir) -> Self {
        let files: FileMap =
            files.into_iter().map(|(name, old)| (name, Box::new(old.into()))).collect();
        Self { id, identity, is_mount_point, is_ignored, files: files.into(), ..Self::default() }
    }
}

/// Either part is `None` if it is damaged.
pub struct Released {
    pub tip: Option<CommitId>,
    pub local: Option<(Index, BTreeSet<VersionId>)>,
}

fn unseal<T: DeserializeOwned>(checksum: &[u8], body: &[u8]) -> Option<T> {
    (Hash::of(body).0 == checksum).then(|| postcard::from_bytes(body).ok())?
}

impl Released {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (headers, bodies) = bytes.strip_prefix(MAGIC)?.split_at_checked(2 * PART_HEADER)?;
        let (first, second) = headers.split_at(PART_HEADER);
        let length = usize::try_from(u64::from_le_bytes(*first.first_chunk()?)).ok()?;
        let (local, replayed) = bodies.split_at_checked(length)?;
        let local = unseal(&first[8..], local).map(|OldLocal { dirs, dropped }| {
            let dirs = dirs.into_iter().map(|(path, dir)| (path, dir.into())).collect();
            (Index { dirs, ..Index::default() }, dropped)
        });
        // The second part starts with the tip.
        Some(Self { tip: unseal(&second[8..], replayed), local })
    }

    pub(super) fn load(cache: &dyn Cache) -> Result<Option<Self>> {
        Ok(cache.read(ASIDE)?.and_then(|bytes| Self::decode(&bytes)))
    }
}

/// Call before discarding a file that is no database.
pub(super) fn set_aside(cache: &dyn Cache) -> Result<()> {
    match cache.read(DATABASE_FILE).ok().flatten().filter(|bytes| bytes.starts_with(MAGIC)) {
        Some(bytes) => Ok(cache.replace(ASIDE, &[&bytes])?),
        None => Ok(()),
    }
}

pub(super) fn forget(cache: &dyn Cache) -> Result<()> {
    Ok(cache.remove(ASIDE)?)
}
