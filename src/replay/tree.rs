//! The state that replay builds. Every change goes through two setters, so each can be undone.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::slot::Slot;
use crate::model::{DirId, Name, Timestamp, VersionId};

/// A name in a directory.
pub(super) type Key = (DirId, Name);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    Live,
    /// Within a step only: it has left its old name and has yet to claim the new one.
    Moving,
    /// Kept, because a concurrent change inside it brings it back.
    Deleted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub parent: DirId,
    pub name: Name,
    pub status: Status,
    pub born: Timestamp,
    pub moved: bool,
    /// No record made it: it stands only while it holds something.
    pub implied: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dir {
    Node(Node),
    /// It met another directory under one name and became that one.
    Joined(DirId),
}

/// What one change overwrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Undo {
    Dir(DirId, Option<Dir>),
    Slot(Key, Option<Box<Slot>>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    dirs: BTreeMap<DirId, Dir>,
    slots: BTreeMap<DirId, BTreeMap<Name, Box<Slot>>>,
    /// Derived from `dirs`: the live directories in each directory.
    children: BTreeMap<DirId, BTreeMap<Name, DirId>>,
    /// Derived from `slots`: where the files that were renamed are now.
    renamed: BTreeMap<VersionId, BTreeSet<Key>>,
}

/// Sets or clears one value of a two-level map, and leaves no empty level behind.
fn put<V>(map: &mut BTreeMap<DirId, BTreeMap<Name, V>>, key: &Key, value: Option<V>) -> Option<V> {
    let (dir, name) = key;
    if let Some(value) = value {
        return map.entry(*dir).or_default().insert(name.clone(), value);
    }
    let names = map.get_mut(dir)?;
    let old = names.remove(name);
    if names.is_empty() {
        map.remove(dir);
    }
    old
}

impl Tree {
    /// The directory that `id` has become, if replay has met it.
    pub fn resolve(&self, mut id: DirId) -> Option<DirId> {
        while id != DirId::ROOT {
            match self.dirs.get(&id)? {
                Dir::Node(_) => break,
                Dir::Joined(other) => id = *other,
            }
        }
        Some(id)
    }

    pub(super) fn node(&self, id: DirId) -> Option<&Node> {
        match self.dirs.get(&id)? {
            Dir::Node(node) => Some(node),
            Dir::Joined(_) => None,
        }
    }

    pub(super) fn parent(&self, id: DirId) -> Option<DirId> {
        self.resolve(self.node(id)?.parent)
    }

    pub fn is_live(&self, id: DirId) -> bool {
        let is_live = |id| self.node(id).is_none_or(|node| node.status != Status::Deleted);
        self.resolve(id).is_some_and(is_live)
    }

    pub(super) fn child(&self, dir: DirId, name: &Name) -> Option<DirId> {
        self.children.get(&dir)?.get(name).copied()
    }

    pub(super) fn children(&self, dir: DirId) -> impl Iterator<Item = (&Name, &DirId)> {
        self.children.get(&dir).into_iter().flatten()
    }

    pub(super) fn slot(&self, dir: DirId, name: &Name) -> Option<&Slot> {
        self.slots.get(&dir)?.get(name).map(|slot| &**slot)
    }

    /// Whether another replica has an open version that looks like the one in the view.
    pub fn has_twin(&self, dir: DirId, name: &Name) -> bool {
        let Some(Slot { shown: Some(shown), hidden }) = self.slot(dir, name) else { return false };
        hidden.iter().any(|other| {
            other.author != shown.author && other.version.look() == shown.version.look()
        })
    }

    pub(super) fn slots(&self, dir: DirId) -> impl Iterator<Item = (&Name, &Box<Slot>)> {
        self.slots.get(&dir).into_iter().flatten()
    }

    pub(super) fn is_empty(&self, dir: DirId) -> bool {
        !self.slots.contains_key(&dir) && !self.children.contains_key(&dir)
    }

    pub(super) fn renamed_to(&self, file: VersionId) -> Option<&Key> {
        self.renamed.get(&file)?.first()
    }

    pub(super) fn set_dir(&mut self, id: DirId, dir: Option<Dir>) -> Undo {
        let live_key = |dir: Option<&Dir>| match dir {
            Some(Dir::Node(node)) if node.status == Status::Live => {
                Some((node.parent, node.name.clone()))
            }
            _ => None,
        };
        let old = self.dirs.remove(&id);
        if let Some(key) = live_key(old.as_ref()) {
            put(&mut self.children, &key, None);
        }
        if let Some(key) = live_key(dir.as_ref()) {
            put(&mut self.children, &key, Some(id));
        }
        self.dirs.extend(dir.map(|dir| (id, dir)));
        Undo::Dir(id, old)
    }

    pub(super) fn set_slot(&mut self, key: Key, slot: Option<Box<Slot>>) -> Undo {
        let renamed_files = |slot: &Option<Box<Slot>>| -> Vec<VersionId> {
            let versions = slot.iter().flat_map(|slot| slot.versions());
            versions.filter(|live| live.renamed).map(|live| live.file).collect()
        };
        let arriving = renamed_files(&slot);
        let old = put(&mut self.slots, &key, slot.filter(|slot| !slot.is_empty()));
        for file in renamed_files(&old) {
            let places = self.renamed.entry(file).or_default();
            places.remove(&key);
            if places.is_empty() {
                self.renamed.remove(&file);
            }
        }
        for file in arriving {
            self.renamed.entry(file).or_default().insert(key.clone());
        }
        Undo::Slot(key, old)
    }

    /// Takes back the newest step.
    pub fn undo(&mut self, changes: Vec<Undo>) {
        for change in changes.into_iter().rev() {
            match change {
                Undo::Dir(id, dir) => self.set_dir(id, dir),
                Undo::Slot(key, slot) => self.set_slot(key, slot),
            };
        }
    }

    /// Fails unless every live directory hangs from the root, and every file from one of those.
    #[cfg(test)]
    pub fn check_shape(&self) -> anyhow::Result<()> {
        let mut reached = BTreeSet::new();
        let mut pending = vec![DirId::ROOT];
        while let Some(dir) = pending.pop() {
            anyhow::ensure!(reached.insert(dir), "directory {dir} is reached twice");
            pending.extend(self.children(dir).map(|(_, id)| *id));
        }
        let live = self.dirs.keys().filter(|id| self.node(**id).is_some() && self.is_live(**id));
        for dir in live.chain(self.slots.keys()) {
            anyhow::ensure!(reached.contains(dir), "directory {dir} is an orphan or in a cycle");
        }
        Ok(())
    }
}
