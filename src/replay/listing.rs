//! The tree as paths: the view, with a name for each conflict copy.

use std::collections::{BTreeMap, BTreeSet};

use super::copy_names::copy_name;
use super::log::Log;
use super::slot::{Live, Slot};
use super::tree::Tree;
use crate::model::notes::Mark;
use crate::model::{DirId, Name, RepoPath};

/// What has the name that a conflict copy lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Winner<'a> {
    File(&'a Live),
    Directory,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conflict<'a> {
    pub beside: &'a Name,
    pub winner: Winner<'a>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed<'a> {
    pub name: std::borrow::Cow<'a, Name>,
    pub live: &'a Live,
    /// Set for a conflict copy, which is no part of the view.
    pub conflict: Option<Conflict<'a>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedDir<'a> {
    pub id: DirId,
    /// The view's files in order of name, then the conflict copies.
    pub files: Vec<Listed<'a>>,
}

/// Live directories by their paths, each with all its files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing<'a> {
    pub dirs: BTreeMap<RepoPath, ListedDir<'a>>,
    /// Directories that concurrent moves have nested past the limits on paths.
    pub too_deep: Vec<RepoPath>,
}

impl<'a> Listing<'a> {
    /// `log` gives only the notes, so that `tree` may be one of the past.
    pub fn of(
        tree: &'a Tree,
        log: &Log,
        dirs: impl IntoIterator<Item = (RepoPath, DirId)>,
    ) -> Self {
        let mut listing = Self { dirs: BTreeMap::new(), too_deep: Vec::new() };
        for (path, id) in dirs {
            if path.is_within_limits() {
                listing.dirs.insert(path, ListedDir { id, files: list_files(tree, log, id) });
            } else {
                listing.too_deep.push(path);
            }
        }
        listing
    }

    pub fn whole(tree: &'a Tree, log: &Log) -> Self {
        Self::at(tree, log, &RepoPath::root())
    }

    /// Enough to hold all that is at or under `path`: that directory's subtree, or a file's directory.
    pub fn at(tree: &'a Tree, log: &Log, path: &RepoPath) -> Self {
        let subtree = tree.subtree(path);
        if !subtree.is_empty() {
            return Self::of(tree, log, subtree);
        }
        Self::of(tree, log, path.parent().and_then(|dir| Some((dir.clone(), tree.find(&dir)?))))
    }

    /// Those of these directories that are live.
    pub fn of_ids(tree: &'a Tree, log: &Log, ids: impl IntoIterator<Item = DirId>) -> Self {
        let ids: BTreeSet<DirId> = ids.into_iter().filter_map(|id| tree.resolve(id)).collect();
        Self::of(tree, log, ids.into_iter().filter_map(|id| Some((tree.path_of(id)?, id))))
    }

    pub fn get(&self, path: &RepoPath) -> Option<&Listed<'a>> {
        let (dir, name) = path.split()?;
        self.dirs.get(&dir)?.files.iter().find(|file| *file.name == name)
    }

    /// The files that `keep` picks, in order of their paths' bytes.
    pub fn files(&self, keep: impl Fn(&Listed<'a>) -> bool) -> Vec<(RepoPath, &Listed<'a>)> {
        let mut files = Vec::new();
        for (path, dir) in &self.dirs {
            let kept = dir.files.iter().filter(|file| keep(file));
            files.extend(kept.map(|file| (path.join(&file.name), file)));
        }
        files.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        files
    }

    pub fn view(&self) -> Vec<(RepoPath, &Listed<'a>)> {
        self.files(|file| file.conflict.is_none())
    }
}

fn list_files<'a>(tree: &'a Tree, log: &Log, dir: DirId) -> Vec<Listed<'a>> {
    use std::borrow::Cow::{Borrowed, Owned};
    let mut files = Vec::new();
    let mut contested: Vec<(&Name, &Slot)> = Vec::new();
    for (name, slot) in tree.slots.get(dir) {
        files.extend(slot.shown.iter().map(|live| Listed {
            name: Borrowed(name),
            live,
            conflict: None,
        }));
        // An edit that has crossed an `untrack` stays in its author's folder.
        let is_untracked = |live: &Live| log.marks.has(Mark::Untracked, live.file);
        if !slot.hidden.is_empty()
            && (slot.shown.is_some() || !slot.hidden.iter().all(is_untracked))
        {
            contested.push((name, slot));
        }
    }
    let mut copies: BTreeSet<Name> = BTreeSet::new();
    for (beside, slot) in contested {
        let winner = match &slot.shown {
            Some(shown) => Winner::File(shown),
            None if tree.child(dir, beside).is_some() => Winner::Directory,
            None => Winner::Nothing,
        };
        let shown = slot.shown.map(|shown| shown.version.look());
        for live in slot.hidden.iter().filter(|live| Some(live.version.look()) != shown) {
            let name = copy_name(beside, live.author, &log.notes, |name| {
                copies.contains(name)
                    || tree.child(dir, name).is_some()
                    || tree.slot(dir, name).is_some_and(|slot| slot.shown.is_some())
            });
            copies.insert(name.clone());
            files.push(Listed {
                name: Owned(name),
                live,
                conflict: Some(Conflict { beside, winner }),
            });
        }
    }
    files
}
