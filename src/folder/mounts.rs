//! Tells a disk that was unplugged, swapped or mounted over files from the deletion of those files.

use std::collections::{BTreeMap, HashSet};

use super::found::Found;
use super::index::Index;
use crate::model::{DirId, Record, RepoPath, VersionId};

/// A directory that is on another disk than at the last commit, and lacks files that it had,
/// or has others in their place.
#[derive(Debug)]
pub struct ChangedDisk {
    pub path: RepoPath,
    pub is_mounted: bool,
    pub lacks_every_file: bool,
}

/// What lay under a directory whose disk may have changed.
pub(super) struct Suspect {
    path: RepoPath,
    is_mounted: bool,
    /// False for a mount point that has no identity to tell one disk from another.
    has_surely_changed: bool,
    dirs: HashSet<DirId>,
    versions: HashSet<VersionId>,
}

/// `matches` maps scanned paths to tracked ones.
pub(super) fn suspects(
    index: &Index,
    found: &Found,
    matches: &BTreeMap<RepoPath, RepoPath>,
) -> Vec<Suspect> {
    let new_paths: BTreeMap<&RepoPath, &RepoPath> =
        matches.iter().map(|(new, old)| (old, new)).collect();
    let mut suspects = Vec::new();
    for (path, before) in &index.dirs {
        let new_path = new_paths.get(path).copied();
        let now = new_path.map(|path| &found.dirs[path]);
        let is_mounted = now.is_some_and(|now| now.is_mount_point);
        if !is_mounted && !before.is_mount_point {
            continue;
        }
        // Where identities are made up, the same disk has another each time that it is plugged in.
        let has_surely_changed = !is_mounted
            || (now.is_none_or(|now| now.identity != before.identity)
                && (!before.is_mount_point || before.identity.proof().is_some()));
        if has_surely_changed || before.identity.proof().is_none() {
            let files = index.subtree(path).flat_map(|(_, dir)| dir.files.values());
            suspects.push(Suspect {
                path: new_path.unwrap_or(path).clone(),
                is_mounted,
                has_surely_changed,
                dirs: index.subtree(path).map(|(_, dir)| dir.id).collect(),
                versions: files.filter(|file| !file.is_ignored).map(|f| f.version.id).collect(),
            });
        }
    }
    suspects
}

impl Suspect {
    /// A file that seems to have moved counts as gone, since it may have been copied off the disk.
    pub(super) fn confirm(self, records: &[Record]) -> Option<ChangedDisk> {
        let (mut gone, mut differs) = (0, false);
        for record in records {
            match record {
                Record::Deleted { was: Some(was), .. } if self.versions.contains(&was.version) => {
                    gone += 1
                }
                // After a crash or a lost cache, a record may not name the version that it removes.
                Record::Deleted { at, was: None, .. } => {
                    gone += usize::from(at.dir.is_some_and(|dir| self.dirs.contains(&dir)))
                }
                Record::Modified { was: Some(was), .. } => {
                    differs |= self.versions.contains(&was.version)
                }
                Record::Moved { id: Some(id), .. } => differs |= self.dirs.contains(id),
                _ => {}
            }
        }
        let lacks_every_file = gone > 0 && gone >= self.versions.len();
        let is_confirmed = if self.has_surely_changed {
            gone > 0 || (differs && !self.versions.is_empty())
        } else {
            lacks_every_file && !self.has_renames_within(records)
        };
        is_confirmed.then_some(ChangedDisk {
            path: self.path,
            is_mounted: self.is_mounted,
            lacks_every_file,
        })
    }

    fn has_renames_within(&self, records: &[Record]) -> bool {
        records.iter().any(|record| {
            record.renamed().is_some_and(|source| self.versions.contains(&source.version))
                && record.path().is_within(&self.path)
        })
    }
}
