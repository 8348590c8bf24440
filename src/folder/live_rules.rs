//! Asks the ignore files about single paths, as they are on disk now, with no scan.

use std::collections::{BTreeSet, HashMap};

use super::disk::ReadDisk;
use super::ignore_rules::{IGNORE_FILES, Rules};
use super::index::Index;
use super::tracked::Tracked;
use crate::model::{Name, Only, RepoPath};
use crate::os::{DirEntry, Kind};

/// Reads each ignore file once, so make a new one when any may have changed.
pub struct LiveRules<'a> {
    disk: &'a dyn ReadDisk,
    outermost: Rules,
    /// `None` for a directory that is ignored as a whole.
    dirs: HashMap<RepoPath, Option<Rules>>,
}

impl<'a> LiveRules<'a> {
    pub fn new(disk: &'a dyn ReadDisk, only: &Only) -> Self {
        Self { disk, outermost: Rules::within(only), dirs: HashMap::new() }
    }

    fn inside(&mut self, dir: &RepoPath) -> Option<&Rules> {
        if !self.dirs.contains_key(dir) {
            let outer = match dir.split() {
                None => Some(self.outermost.clone()),
                Some((parent, name)) => (self.inside(&parent))
                    .filter(|rules| !rules.ignores_dir(&parent, &name, || true))
                    .cloned(),
            };
            let enter = |outer: Rules| {
                let stat =
                    |name: &[u8]| Some((name.into(), self.disk.stat((dir, name)).transpose()?));
                let listed: Vec<DirEntry> = IGNORE_FILES.into_iter().filter_map(stat).collect();
                outer.entering(self.disk, dir, &listed).unwrap_or(outer)
            };
            let rules = outer.map(enter);
            self.dirs.insert(dir.clone(), rules);
        }
        self.dirs[dir].as_ref()
    }

    pub fn covers_dir(&mut self, dir: &RepoPath) -> bool {
        self.inside(dir).is_none()
    }

    pub fn covers_file(&mut self, dir: &RepoPath, name: &Name, tracked: Option<&Tracked>) -> bool {
        self.inside(dir).is_none_or(|rules| rules.ignores_file(dir, name, || tracked))
    }

    /// Goes by what is at the path. Where nothing is, it counts as a file.
    pub fn covers(&mut self, path: &RepoPath, index: &Index) -> bool {
        let Some((dir, name)) = path.split() else { return false };
        if self.inside(&dir).is_some_and(Rules::is_empty) {
            return false;
        }
        match self.disk.stat((&dir, name.as_bytes())) {
            Ok(Some(stat)) if stat.kind == Kind::Directory => self.covers_dir(path),
            _ => self.covers_file(&dir, &name, index.get(&dir, &name)),
        }
    }
}

/// Notes in the index what the ignore files cover, in the directories that `is_due` picks, so
/// that a file which is deleted before the next scan is still known to have been ignored.
pub fn mark_ignored(index: &mut Index, disk: &dyn ReadDisk, is_due: impl Fn(&RepoPath) -> bool) {
    let due = (index.dirs.keys())
        .filter(|dir| is_due(dir) || dir.parent().is_some_and(|parent| is_due(&parent)));
    let needed: BTreeSet<RepoPath> = due.flat_map(RepoPath::ancestors).collect();
    let mut live = LiveRules::new(disk, &index.only);
    for path in needed {
        let above = path.parent().and_then(|parent| index.dirs.get(&parent));
        let is_in_ignored = above.is_some_and(|above| above.is_ignored);
        let Some(dir) = index.dirs.get_mut(&path) else { continue };
        dir.is_ignored |= is_in_ignored || live.covers_dir(&path);
        if dir.is_ignored || live.inside(&path).is_some_and(|rules| !rules.is_empty()) {
            for (name, file) in dir.files.iter_mut() {
                file.is_ignored |= dir.is_ignored || live.covers_file(&path, name, Some(file));
            }
        }
    }
}
