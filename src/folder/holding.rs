//! Applies the list of held-back files during a scan, wherever the user has moved them since.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Mutex, PoisonError};

use super::disk::ReadDisk;
use super::found::Found;
use super::held_back::Hold;
use super::index::Index;
use crate::model::{Name, RepoPath};
use crate::os::{Identity, Kind, Stat};

pub(super) struct Holding<'a> {
    disk: &'a dyn ReadDisk,
    index: &'a Index,
    including: &'a [RepoPath],
    gone: BTreeSet<&'a RepoPath>,
    /// The last names of those that have just gone, perhaps with a directory that was copied.
    lately_gone: HashSet<Name>,
    by_identity: HashMap<Identity, &'a RepoPath>,
    /// The holds whose files have turned up under another path.
    followed: Mutex<BTreeSet<&'a RepoPath>>,
}

impl<'a> Holding<'a> {
    pub fn new(disk: &'a dyn ReadDisk, index: &'a Index, including: &'a [RepoPath]) -> Self {
        let (mut gone, mut lately_gone, mut by_identity) =
            <(BTreeSet<_>, HashSet<_>, HashMap<_, _>)>::default();
        for (path, hold) in &index.held_back.0 {
            let Some((dir, name)) = path.split() else { continue };
            by_identity.insert(hold.identity, path);
            if matches!(disk.stat((&dir, name.as_bytes())), Ok(None)) {
                gone.insert(path);
                if !hold.is_away {
                    lately_gone.insert(name);
                }
            }
        }
        Self { disk, index, including, gone, lately_gone, by_identity, followed: Mutex::default() }
    }

    /// Whether a hold is on this very entry. `has_moved` says that its directory is not where the
    /// index has it.
    pub fn is_on(&self, dir: &RepoPath, name: &Name, identity: Identity, has_moved: bool) -> bool {
        if self.index.held_back.0.is_empty() {
            return false;
        }
        let path = dir.join(name);
        if self.index.held_back.0.contains_key(&path) {
            return true;
        }
        // An inode number alone may be one that is used again.
        let is_same = |old: &&&RepoPath| {
            identity.proof().is_some() || old.split().is_some_and(|(_, old)| old == *name)
        };
        if let Some(old) = self.by_identity.get(&identity).filter(is_same) {
            self.followed.lock().unwrap_or_else(PoisonError::into_inner).insert(old);
            return true;
        }
        has_moved && self.lately_gone.contains(name)
    }

    fn is_included(&self, path: &RepoPath) -> bool {
        self.including.iter().any(|top| path.is_within(top))
    }

    /// Whether an entry that a hold covers has anything to hide. If it is a directory and has not,
    /// what it holds is judged in turn.
    pub fn must_stay_out(&self, dir: &RepoPath, name: &Name, stat: &Stat) -> bool {
        let path = dir.join(name);
        if self.is_included(&path) || self.including.iter().any(|top| top.is_within(&path)) {
            return false;
        }
        if stat.kind == Kind::Directory {
            return !self.index.dirs.contains_key(&path);
        }
        self.index.get(dir, name).is_none_or(|file| {
            !file.is_on_disk(self.disk, (dir, name.as_bytes()), stat).unwrap_or(false)
        })
    }

    /// Adds to the scan's list the holds that it could not judge, since their files were not in sight.
    pub fn carry_over(&self, found: &mut Found, is_whole_folder: bool) {
        let followed = self.followed.lock().unwrap_or_else(PoisonError::into_inner);
        for (path, hold) in
            self.index.held_back.0.iter().filter(|(path, _)| !self.is_included(path))
        {
            let is_unlisted = |dir: RepoPath| {
                found.out_of_sight.contains(&dir)
                    || found.dirs.get(&dir).is_some_and(|dir| dir.contents.is_none())
            };
            if self.gone.contains(path) {
                if !followed.contains(path) {
                    let is_away = hold.is_away || is_whole_folder;
                    found.held_back.0.insert(path.clone(), Hold { is_away, ..*hold });
                }
            } else if path.ancestors().skip(1).any(is_unlisted) {
                found.held_back.0.insert(path.clone(), *hold);
            }
        }
    }
}
