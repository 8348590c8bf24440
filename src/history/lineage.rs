//! Which versions of a file descend from which. It is read from the records, so it covers the
//! merges of every release, and those made by hand.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::undo::undone_by;
use super::walk::walk;
use crate::model::{
    DirId, Entry, Hash, Held, Name, Place, Record, Removal, RepoPath, Version, VersionId,
};
use crate::replay::Live;
use crate::state::Snapshot;

/// A version, by its place in the log's order.
pub(super) type Node = usize;
pub(super) type Nodes = BTreeSet<Node>;

/// Who wants the merge.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    /// What an undo has parted again has no version in common, so it stays apart.
    Sync,
    /// It counts as the versions that the undo brought back.
    User,
}

struct Member {
    version: Version,
    parents: Vec<Node>,
    /// It holds the edits of its parents and nothing else.
    is_automatic: bool,
}

#[derive(Default)]
pub(super) struct Lineage {
    members: Vec<Member>,
    by_id: HashMap<VersionId, Node>,
    /// The edits in each merge that an undo has parted, with what it put in the file's place.
    parted: Vec<(Vec<Node>, Node)>,
}

type SlotKey = (Option<DirId>, Name);

/// Follows the log forwards, and keeps a rough account of the open versions under each name.
struct Tracer<'a> {
    snapshot: &'a Snapshot,
    asker: Asker,
    lineage: Lineage,
    open: HashMap<SlotKey, Nodes>,
    renamed_to: HashMap<VersionId, SlotKey>,
    /// The first version that was created with each content, since a user last vacated the name.
    created_as: HashMap<SlotKey, HashMap<Hash, Node>>,
    /// The last version that had each content.
    last_with: HashMap<Hash, Node>,
}

/// What one entry does under one name.
#[derive(Default)]
struct Effect {
    edit: Option<Node>,
    has_creation: bool,
    /// Whose conflict copies it deletes.
    settled: Vec<Node>,
}

impl Tracer<'_> {
    fn key(&self, at: &Place, held: Option<Held>) -> SlotKey {
        let renamed = held.and_then(|held| self.renamed_to.get(&held.file));
        let dir = at.dir.and_then(|dir| self.snapshot.tree().resolve(dir));
        renamed.cloned().unwrap_or_else(|| (dir, at.name.clone()))
    }

    fn node_of(&self, held: Option<Held>) -> Option<Node> {
        self.lineage.by_id.get(&held?.version).copied()
    }

    /// As in replay, whoever replaces a version has replaced its twins. Returns them all.
    fn close(&mut self, key: &SlotKey, was: Option<Held>) -> Vec<Node> {
        let Some(was) = self.node_of(was) else { return Vec::new() };
        let look = |node: &Node| self.lineage.members[*node].version.look();
        let open = self.open.entry(key.clone()).or_default();
        // A merge must not pass for an edit of what its undo has restored.
        let is_restored = |node: &Node| self.lineage.parted.iter().any(|(_, it)| it == node);
        let twins = open
            .extract_if(.., |node| *node == was || look(node) == look(&was) && !is_restored(node));
        Nodes::from_iter(twins.chain([was])).into_iter().collect()
    }

    /// For a version that names no parent. Equal files that were created apart are one start.
    fn parents_of_new(&mut self, record: &Record, blake3: Hash, is_undo: bool) -> Vec<Node> {
        let earlier = match record {
            _ if is_undo => {
                self.last_with.get(&blake3).copied().filter(|_| self.asker == Asker::User)
            }
            Record::NewFile { at, .. } => {
                let (own, key) = (self.lineage.members.len(), self.key(at, None));
                let first = *self.created_as.entry(key).or_default().entry(blake3).or_insert(own);
                Some(first).filter(|first| *first != own)
            }
            _ => None,
        };
        earlier.into_iter().collect()
    }

    fn take_record(&mut self, record: &Record, is_undo: bool, effect: &mut Effect) {
        let key = self.key(record.place(), record.was());
        if let Record::Deleted { was, removal: Removal::ConflictCopy(_), .. } = record {
            return effect.settled.extend(self.node_of(*was));
        }
        let closed = self.close(&key, record.was());
        let Some(version) = record.version() else {
            self.created_as.remove(&self.key(record.place(), None));
            return;
        };
        let parents = match record {
            Record::Copied(copy) if copy.rename => {
                let moved = self.open.remove(&self.key(&copy.from, copy.source));
                let to = self.key(&copy.to, None);
                self.open.entry(to.clone()).or_default().extend(moved.unwrap_or_default());
                return self.renamed_to.extend(copy.source.map(|source| (source.file, to)));
            }
            Record::Copied(copy) => self.node_of(copy.source).into_iter().collect(),
            Record::Modified { was: Some(_), .. } => closed,
            _ => self.parents_of_new(record, version.content.blake3, is_undo),
        };
        let node = self.lineage.add(*version, parents);
        self.open.entry(key).or_default().insert(node);
        match record {
            Record::Modified { was: Some(_), .. } => effect.edit = Some(node),
            _ => effect.has_creation = true,
        }
    }

    /// Whoever only deletes a copy has chosen the other version over it, as if by a merge.
    fn note_rejection(&mut self, key: &SlotKey, rejected: &[Node]) {
        let open = self.open.entry(key.clone()).or_default();
        let was_open: Nodes = rejected.iter().copied().filter(|it| open.contains(it)).collect();
        if let [winner] = Vec::from_iter(&*open - &was_open)[..]
            && !was_open.is_empty()
            && !self.lineage.ancestry(&was_open).contains(&winner)
        {
            self.lineage.members[winner].parents.extend(was_open);
            self.lineage.members[winner].is_automatic = false;
        }
    }

    /// An undo has brought back a file and its copies. That is no edit of what had joined them, or
    /// the next merge would take the copies' lines for deleted.
    fn note_parting(&mut self, restored: Node) {
        let member = &mut self.lineage.members[restored];
        let earlier = self.last_with.get(&member.version.content.blake3).copied();
        let earlier = earlier.filter(|_| self.asker == Asker::User).into_iter().collect();
        let joined = Nodes::from_iter(std::mem::replace(&mut member.parents, earlier));
        self.lineage.parted.push((self.lineage.edits_in(&joined), restored));
    }

    /// A merge that a peer has made too, and that comes after its undo, counts as what that has left.
    fn note_if_undone(&mut self, node: Node) {
        let lineage = &mut self.lineage;
        if lineage.members[node].is_automatic && !lineage.parted.is_empty() {
            let edits = lineage.edits_in(&[node].into());
            let undone = lineage.parted.iter().rfind(|(parted, _)| *parted == edits);
            lineage
                .by_id
                .extend(undone.map(|(_, restored)| (lineage.members[node].version.id, *restored)));
        }
    }

    fn take_entry(&mut self, entry: &Entry, was_undone: bool) {
        let (is_undo, first_new) = (undone_by(entry).is_some(), self.lineage.members.len());
        let mut effects: BTreeMap<SlotKey, Effect> = BTreeMap::new();
        for record in &entry.records {
            let effect = effects.entry(self.key(record.place(), record.was())).or_default();
            self.take_record(record, is_undo, effect);
        }
        for (key, Effect { edit, has_creation, settled }) in effects {
            match edit {
                Some(edit) if is_undo && has_creation => self.note_parting(edit),
                Some(edit) => {
                    let member = &mut self.lineage.members[edit];
                    member.parents.extend(settled.iter().filter(|node| **node < first_new));
                    member.is_automatic = entry.is_automatic();
                    self.note_if_undone(edit);
                }
                None if is_undo || was_undone || has_creation => {}
                None => self.note_rejection(&key, &settled),
            }
            self.open.entry(key).or_default().retain(|node| !settled.contains(node));
        }
        let new = self.lineage.members.iter().enumerate().skip(first_new);
        self.last_with.extend(new.map(|(node, member)| (member.version.content.blake3, node)));
    }
}

impl Lineage {
    pub fn of(snapshot: &Snapshot, path: &RepoPath, asker: Asker) -> Result<Self> {
        let entries: Vec<_> = walk(snapshot, [path.clone()])?.collect::<Result<_>>()?;
        let undone: HashSet<&str> = entries.iter().filter_map(|(_, it)| undone_by(it)).collect();
        let (lineage, open, renamed_to, created_as, last_with) = Default::default();
        let mut tracer =
            Tracer { snapshot, asker, lineage, open, renamed_to, created_as, last_with };
        for (timed, entry) in entries.iter().rev() {
            let commit = format!("{:.12}", entry.first_piece().unwrap_or(timed.id));
            tracer.take_entry(entry, undone.contains(&*commit));
        }
        // A user's merge may refuse what an automatic one has joined, so it never takes one apart.
        if asker == Asker::User {
            tracer.lineage.members.iter_mut().for_each(|member| member.is_automatic = false);
        }
        Ok(tracer.lineage)
    }

    fn add(&mut self, version: Version, parents: Vec<Node>) -> Node {
        self.members.push(Member { version, parents, is_automatic: false });
        self.by_id.insert(version.id, self.members.len() - 1);
        self.members.len() - 1
    }

    /// A version that replay has derived is in no record, and has no relatives.
    pub fn node_of(&mut self, live: &Live) -> Node {
        let known = self.by_id.get(&live.version.id).copied();
        known.unwrap_or_else(|| self.add(live.version, Vec::new()))
    }

    pub fn version(&self, node: Node) -> &Version {
        &self.members[node].version
    }

    /// These, and what they lead to through the versions that `goes_on` picks.
    fn reach(&self, nodes: &Nodes, goes_on: impl Fn(&Member) -> bool) -> Nodes {
        let (mut is_reached, mut pending) =
            (vec![false; self.members.len()], Vec::from_iter(nodes));
        while let Some(&node) = pending.pop() {
            if !std::mem::replace(&mut is_reached[node], true) && goes_on(&self.members[node]) {
                pending.extend(&self.members[node].parents);
            }
        }
        (0..).zip(is_reached).filter_map(|(node, is_reached)| is_reached.then_some(node)).collect()
    }

    /// These and all their ancestors.
    fn ancestry(&self, nodes: &Nodes) -> Nodes {
        self.reach(nodes, |_| true)
    }

    /// Those that no other of them descends from.
    pub fn newest(&self, nodes: &Nodes) -> Nodes {
        let parents = nodes.iter().flat_map(|node| &self.members[*node].parents).copied();
        nodes - &self.ancestry(&parents.collect())
    }

    pub fn newest_common(&self, one: &Nodes, other: &Nodes) -> Nodes {
        self.newest(&(&self.ancestry(one) & &self.ancestry(other)))
    }

    /// The newest versions by users that these stand for, in the order in which their lines of edits
    /// began. Merging those, and never merges, gives the same bytes however replicas have met.
    pub fn edits_in(&self, nodes: &Nodes) -> Vec<Node> {
        let mut edits = self.reach(nodes, |member| member.is_automatic);
        edits.retain(|node| !self.members[*node].is_automatic);
        let edits = self.newest(&edits);
        let start_of = |edit: &Node| {
            let own = Nodes::from([*edit]);
            self.ancestry(&own).difference(&self.ancestry(&(&edits - &own))).next().copied()
        };
        let mut ordered = Vec::from_iter(edits.iter().copied());
        ordered.sort_by_cached_key(start_of);
        ordered
    }
}
