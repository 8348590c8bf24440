//! Keeps private what only its owner could read. An update takes permissions away, and never gives any.

use super::disk::At;
use super::found::Found;
use super::index::Index;
use super::updater::{Obstacle, Stop, Updater};
use crate::model::{ItemId, RepoPath};

/// A file or directory that has become private here, or has ceased to be.
pub struct PrivacyChange {
    pub path: RepoPath,
    pub id: ItemId,
    pub is_private: bool,
}

/// Brings `index`, which has all that was found, in line with the permissions. Only a change
/// counts, so a strict umask marks nothing that an update has written. The top is not carried.
pub(super) fn note_privacy(index: &mut Index, found: &Found) -> Vec<PrivacyChange> {
    let mut changes = Vec::new();
    for (path, found) in &found.dirs {
        let Some(dir) = index.dirs.get_mut(path) else { continue };
        if let Some(is_private) = found.is_private.filter(|now| *now != dir.is_private)
            && !path.is_root()
        {
            dir.is_private = is_private;
            changes.push(PrivacyChange { path: path.clone(), id: dir.id.into(), is_private });
        }
        let files = found.contents.iter().flat_map(|contents| &contents.files);
        for file in files.filter(|file| file.seen.is_some()) {
            if let Some(is_private) = file.is_private
                && dir.files.get(&file.name).is_some_and(|old| old.is_private != is_private)
                && let Some(tracked) = dir.files.get_mut(&file.name)
            {
                tracked.is_private = is_private;
                let (path, id) = (path.join(&file.name), tracked.file.into());
                changes.push(PrivacyChange { path, id, is_private });
            }
        }
    }
    changes
}

impl Updater<'_> {
    /// Returns whether it was there.
    fn make_private(&self, at: At<'_>) -> std::io::Result<bool> {
        let Some(stat) = self.disk.stat(at)? else { return Ok(false) };
        if stat.is_private() == Some(false) {
            self.disk.make_private(at)?;
        }
        Ok(true)
    }

    /// For what is here already when the log comes to call it private.
    pub(super) fn close_private(&mut self) {
        for (dir, name) in self.wanted.newly_private(self.index) {
            let at = (&dir, name.as_ref().map_or(&b""[..], |name| name.as_bytes()));
            if self.check_dir(&dir).is_err() {
                continue;
            }
            match (self.make_private(at), self.index.dirs.get_mut(&dir), &name) {
                (Ok(true), Some(tracked), None) => tracked.is_private = true,
                (Ok(true), Some(tracked), Some(name)) => {
                    tracked.files.entry(name.clone()).and_modify(|file| file.is_private = true);
                }
                (Ok(_), ..) => {}
                (Err(cause), ..) => {
                    let path = name.map_or(dir.clone(), |name| dir.join(&name));
                    self.block(
                        path,
                        Stop::Blocked(Obstacle::Failed, format!("cannot make it private: {cause}")),
                    );
                }
            }
        }
    }
}
