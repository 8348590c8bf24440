//! What a git repository holds: commits, blobs and refs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::branch::{CommitId, ObjectId};
use crate::model::{BlobId, Entry, EntryId, Hash};

pub type Blobs = BTreeMap<BlobId, Arc<[u8]>>;

pub struct Commit {
    pub id: CommitId,
    pub parents: Vec<CommitId>,
    pub entry: Option<Entry>,
    /// Those that travel with it.
    blobs: Blobs,
    /// Greater than any parent's.
    depth: usize,
}

#[derive(Clone, Default)]
pub struct History {
    commits: BTreeMap<CommitId, Arc<Commit>>,
    pub blobs: Blobs,
    pub tip: Option<CommitId>,
    /// By the remote's name.
    pub remote_tips: BTreeMap<String, CommitId>,
    pub refused: BTreeSet<CommitId>,
}

impl Commit {
    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.blobs.keys().map(|blob| blob.0).chain([self.id.0])
    }
}

impl History {
    pub fn shed(&mut self, candidates: &[ObjectId], tip: CommitId) -> Result<()> {
        let mut reached = BTreeSet::new();
        for tip in self.remote_tips.values().chain(&self.refused).chain(&self.tip).chain([&tip]) {
            reached.extend(self.beyond(*tip, None)?.into_iter().flat_map(Commit::objects));
        }
        for id in candidates.iter().filter(|id| !reached.contains(*id)) {
            self.commits.remove(&EntryId(*id));
            self.blobs.remove(&BlobId(*id));
        }
        Ok(())
    }

    pub fn commit(&self, id: CommitId) -> Result<&Arc<Commit>> {
        self.commits.get(&id).with_context(|| format!("commit {id} is missing"))
    }

    /// The id follows from the parents and the entry's `text`.
    pub fn add(
        &mut self,
        parents: &[CommitId],
        text: &[u8],
        entry: Option<Entry>,
        blobs: Blobs,
    ) -> Result<CommitId> {
        let (mut hasher, mut depth) = (blake3::Hasher::new(), 0);
        for parent in parents {
            hasher.update(&parent.0);
            depth = depth.max(self.commit(*parent)?.depth + 1);
        }
        let id = EntryId(Hash::from(hasher.update(text).finalize()).prefix());
        self.commits
            .insert(id, Arc::new(Commit { id, parents: parents.into(), entry, blobs, depth }));
        Ok(id)
    }

    /// The commits of `tip` that `base` lacks, parents first.
    pub fn beyond(&self, tip: CommitId, base: Option<CommitId>) -> Result<Vec<&Commit>> {
        // Deepest first, so that all of a commit's children have said whether the base has it.
        let mut pending = BTreeMap::from([((self.commit(tip)?.depth, tip), false)]);
        if let Some(base) = base {
            pending.insert((self.commit(base)?.depth, base), true);
        }
        let mut found = Vec::new();
        while pending.values().any(|is_in_base| !is_in_base)
            && let Some(((_, id), is_in_base)) = pending.pop_last()
        {
            let commit = &**self.commit(id)?;
            for &parent in &commit.parents {
                *pending.entry((self.commit(parent)?.depth, parent)).or_default() |= is_in_base;
            }
            if !is_in_base {
                found.push(commit);
            }
        }
        found.reverse();
        Ok(found)
    }

    /// Takes `tip` and all that it leads to.
    pub fn copy_from(&mut self, other: &Self, tip: CommitId) -> Result<()> {
        let mut pending = vec![tip];
        while let Some(id) = pending.pop() {
            let commit = other.commit(id)?;
            if self.commits.insert(id, commit.clone()).is_none() {
                self.blobs.extend(commit.blobs.iter().map(|(id, bytes)| (*id, bytes.clone())));
                pending.extend(&commit.parents);
            }
        }
        Ok(())
    }
}
