//! Looks for a file of the scan among the tracked ones, wherever those are.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use super::disk::ReadDisk;
use super::files::{Files, Fingerprint};
use super::index::Index;
use super::tracked::Tracked;
use crate::model::{Content, Hash};
use crate::os::{Identity, Stamp};

/// Finds a content among the tracked files, and reads only directories that may have it.
pub(super) struct Known<'a> {
    /// In order, each with its directory's place in `dirs`.
    fingerprints: Vec<(Fingerprint, u32)>,
    dirs: Vec<(&'a Files, OnceLock<HashMap<Hash, &'a Content>>)>,
}

impl<'a> Known<'a> {
    pub fn new(index: &'a Index) -> Self {
        let (mut fingerprints, mut dirs) = (Vec::new(), Vec::new());
        for (number, dir) in (0..).zip(index.dirs.values()) {
            fingerprints.extend(dir.files.summary().fingerprints.iter().map(|own| (*own, number)));
            dirs.push((&dir.files, OnceLock::new()));
        }
        fingerprints.sort_unstable_by_key(|(fingerprint, _)| u32::from_be_bytes(*fingerprint));
        Self { fingerprints, dirs }
    }

    pub fn find_small(&self, blake3: Hash) -> Option<Content> {
        let sought = blake3.prefix();
        let first = self.fingerprints.partition_point(|(other, _)| *other < sought);
        let mut same = self.fingerprints[first..].iter().take_while(|(other, _)| *other == sought);
        same.find_map(|(_, number)| {
            let (files, small) = &self.dirs[*number as usize];
            let small = small.get_or_init(|| {
                let contents = files.values().map(|file| &file.version.content);
                contents.filter(|c| c.manifest().is_none()).map(|c| (c.blake3, c)).collect()
            });
            small.get(&blake3).map(|content| **content)
        })
    }
}

/// The files in git that would be large if they were new, by inode.
pub(super) fn over_the_limit(index: &Index, large_from: u64) -> HashMap<u64, &Tracked> {
    let files = index.files_where(|dir| dir.largest_size >= large_from).map(|(_, _, file)| file);
    let is_over = |content: &Content| content.manifest().is_none() && content.size >= large_from;
    let files = files.filter(|file| is_over(&file.version.content));
    files.map(|file| (file.stamp.identity.inode, file)).collect()
}

/// The large files that are no longer where the index has them.
#[derive(Default)]
pub(super) struct Departed {
    identities: HashSet<Identity>,
    sizes: HashSet<u64>,
}

impl Departed {
    pub fn find(disk: &dyn ReadDisk, index: &Index) -> Self {
        let mut departed = Self::default();
        for (dir, name, file) in index.files_where(|summary| summary.large > 0) {
            let is_in_place = || {
                let stat = disk.stat((dir, name.as_bytes())).ok().flatten();
                stat.is_some_and(|stat| stat.stamp.identity == file.stamp.identity)
            };
            if file.version.content.manifest().is_some() && !is_in_place() {
                departed.identities.insert(file.stamp.identity);
                departed.sizes.insert(file.stamp.size);
            }
        }
        departed
    }

    pub fn may_include(&self, stamp: &Stamp) -> bool {
        self.identities.contains(&stamp.identity) || self.sizes.contains(&stamp.size)
    }
}
