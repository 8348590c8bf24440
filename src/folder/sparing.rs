//! What an update leaves alone: paths that are ignored or held back here, and untracked files.

use std::collections::HashSet;

use super::databases;
use super::disk::ReadDisk;
use super::ignore_rules::is_ignore_file;
use super::index::Index;
use super::live_rules::LiveRules;
use super::plan::{Plan, Put, Wanted};
use super::stub;
use super::tracked::Tracked;
use super::updater::Updater;
use crate::model::{Name, RepoPath};

/// A stub or a conflict copy is annexlog's own, and follows the log whatever the rules say.
fn is_users_own(file: &Tracked) -> bool {
    !file.is_stub() && file.copy_of.is_none()
}

fn is_left_alone(rules: &mut LiveRules<'_>, index: &Index, path: &RepoPath) -> bool {
    let behind = path.split().map(|(dir, name)| dir.join(&stub::name_behind(&name)));
    behind.iter().chain([path]).any(|path| rules.covers(path, index) || index.held_back.hides(path))
}

/// How many paths an update would have to change.
pub fn count_steps(wanted: &Wanted<'_>, index: &Index, disk: &dyn ReadDisk) -> usize {
    let (plan, mut rules) = (wanted.plan(index), LiveRules::new(disk, &index.only));
    let puts = plan.put.iter().filter(|Put { dir, name, .. }| {
        !index.get(dir, name).is_some_and(|file| file.is_ignored)
            && !databases::is_side_file(disk, dir, name)
    });
    let files =
        puts.map(|put| (&put.dir, &put.name)).chain(plan.remove.iter().map(|(a, b)| (a, b)));
    let paths = files.map(|(dir, name)| dir.join(name)).chain(plan.make_dirs.iter().cloned());
    paths.filter(|path| !is_left_alone(&mut rules, index, path)).count()
}

impl Updater<'_> {
    /// Takes out of the plan each step that would replace or remove such a path. Returns the
    /// directories that are to be forgotten once nothing in them is tracked, deepest first.
    pub(super) fn spare(&mut self, plan: &mut Plan) -> Vec<RepoPath> {
        if !self.source.spares_ignored() {
            return Vec::new();
        }
        let mut rules = LiveRules::new(self.disk, &self.index.only);
        let is_kept = |path: &mut RepoPath| {
            rules.covers_dir(path) || self.wanted.is_untracked(self.index.dirs[path].id)
        };
        let kept_dirs: Vec<RepoPath> = plan.remove_dirs.extract_if(.., is_kept).collect();
        for dir in &kept_dirs {
            let names = self.index.dirs[dir].files.keys();
            let ignore_files = names.filter(|name| is_ignore_file(name.as_bytes()));
            plan.remove.extend(ignore_files.map(|name| (dir.clone(), name.clone())));
        }
        // A purge marks the files of a directory that was deleted already, and not the directory.
        for dir in &plan.remove_dirs {
            let purged = self.index.dirs[dir].files.iter().filter(|(name, file)| {
                is_ignore_file(name.as_bytes()) && self.wanted.is_untracked(file.file)
            });
            plan.remove.extend(purged.map(|(name, _)| (dir.clone(), name.clone())));
        }
        self.spare_from_removal(&mut rules, plan);
        let spared: Vec<Put> =
            plan.put.extract_if(.., |put| self.would_replace_ignored(&mut rules, put)).collect();
        let paths = spared.iter().map(|put| put.dir.join(put.file.name(&put.name)));
        self.result.left_alone.extend(paths);
        kept_dirs
    }

    fn spare_from_removal(&mut self, rules: &mut LiveRules<'_>, plan: &mut Plan) {
        // A file that has outlived its `untrack` is changed and renamed like any other.
        let surviving = plan.put.iter().map(|put| put.file.file);
        let surviving: HashSet<_> = surviving.filter(|id| self.wanted.is_untracked(*id)).collect();
        let wanted = self.wanted;
        let has_left =
            |file: &Tracked| wanted.is_untracked(file.file) && !surviving.contains(&file.file);
        let is_untracked = |file: &Tracked| !file.is_stub() && has_left(file);
        for Put { dir, name, supersedes, .. } in &mut plan.put {
            // Such a stub goes even if the put is blocked, or the file beside it could never be included.
            let is_untracked_stub = |other: &mut Name| {
                self.index.get(dir, other).is_some_and(|it| it.is_stub() && has_left(it))
            };
            plan.remove.extend(supersedes.take_if(is_untracked_stub).map(|it| (dir.clone(), it)));
            for name in [&*name].into_iter().chain(&*supersedes) {
                if self.index.get(dir, name).is_some_and(is_untracked) {
                    self.forget(rules, dir, name);
                }
            }
        }
        plan.remove.retain(|(dir, name)| {
            let Some(file) = self.index.get(dir, name) else { return false };
            if !is_untracked(file) {
                if !is_users_own(file) || !rules.covers_file(dir, name, Some(file)) {
                    return true;
                }
                self.result.left_alone.push(dir.join(name));
            }
            self.forget(rules, dir, name);
            false
        });
    }

    fn forget(&mut self, rules: &mut LiveRules<'_>, dir: &RepoPath, name: &Name) {
        if !rules.covers_file(dir, name, None) {
            self.hold(dir, name);
        }
        self.index.set(dir, name, None);
        self.touch(dir, name);
    }

    fn would_replace_ignored(&self, rules: &mut LiveRules<'_>, put: &Put) -> bool {
        let is_ignored_version = |name: &Name| {
            self.index.get(&put.dir, name).is_some_and(|old| {
                is_users_own(old)
                    && old.version.look() != put.file.version.look()
                    && rules.covers_file(&put.dir, name, Some(old))
            })
        };
        let at = (&put.dir, put.name.as_bytes());
        let was_written = || {
            let stat = self.disk.stat(at).ok().flatten();
            stat.is_some_and(|stat| put.file.is_on_disk(self.disk, at, &stat).unwrap_or(false))
        };
        [&put.name].into_iter().chain(&put.supersedes).any(is_ignored_version)
            && !(self.is_resuming() && was_written())
    }

    /// An untracked file that no rule covers here must not come back as a new one.
    fn hold(&mut self, dir: &RepoPath, name: &Name) {
        if let Ok(Some(stat)) = self.disk.stat((dir, name.as_bytes())) {
            self.index.held_back.add(dir.join(name), stat.stamp.identity);
        }
    }

    pub(super) fn forget_dirs(&mut self, dirs: &[RepoPath]) {
        let mut rules = LiveRules::new(self.disk, &self.index.only);
        for path in dirs {
            if let Some((parent, name)) = path.split().filter(|_| self.index.is_bare(path)) {
                if !rules.covers_dir(path) {
                    self.hold(&parent, &name);
                }
                self.index.dirs.remove(path);
                self.touch(&parent, &name);
            }
        }
    }

    /// What is in the way of a change is no failure if the user has asked for it to stay.
    pub(super) fn excuse_blocked(&mut self) {
        if self.source.spares_ignored() {
            let mut rules = LiveRules::new(self.disk, &self.index.only);
            let excused = (self.result.blocked)
                .extract_if(.., |blocked| is_left_alone(&mut rules, self.index, &blocked.path));
            self.result.left_alone.extend(excused.map(|blocked| blocked.path));
        }
    }
}
