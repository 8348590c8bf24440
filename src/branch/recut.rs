//! Writes a history again with one entry in pieces. Only a history that nobody else has may be.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use git2::Sort;

use super::commits::{CONTENT_DIR, write_bare_commit};
use super::pack::Loose;
use super::{Branch, CommitId, ObjectId, ObjectKind, Pack, commit_id, oid};
use crate::model::Entry;
use crate::model::notes::key;

/// Has a new commit list the blobs that an old one has brought.
struct Relisting<'a> {
    loose: Loose<'a>,
    blobs: HashSet<ObjectId>,
}

impl Pack for Relisting<'_> {
    fn add(&self, kind: ObjectKind, data: &[u8]) -> Result<ObjectId> {
        self.loose.add(kind, data)
    }

    fn holds(&self, id: &ObjectId) -> bool {
        self.blobs.contains(id)
    }

    fn finish(&self) -> Result<()> {
        Ok(())
    }
}

impl Branch {
    fn parents_of(&self, commit: CommitId) -> Result<Vec<CommitId>> {
        Ok(self.repo.find_commit(oid(commit.0))?.parent_ids().map(commit_id).collect())
    }

    /// The commits of `tip` that rest on `commit`, parents first.
    pub fn resting_on(&self, commit: CommitId, tip: CommitId) -> Result<Vec<CommitId>> {
        let mut walk = self.walk(tip, &[commit])?;
        walk.set_sorting(Sort::TOPOLOGICAL | Sort::REVERSE)?;
        let (mut found, mut ordered) = (HashSet::from([commit]), Vec::new());
        for id in walk {
            let id = commit_id(id?);
            if self.parents_of(id)?.iter().any(|parent| found.contains(parent)) {
                found.insert(id);
                ordered.push(id);
            }
        }
        Ok(ordered)
    }

    fn write_again(
        &self,
        old: CommitId,
        parent: CommitId,
        entries: &mut [Entry],
        author: &str,
    ) -> Result<Vec<CommitId>> {
        let blobs = self.blobs_in(old, CONTENT_DIR)?.into_iter().map(|(id, _)| commit_id(id).0);
        let pack = Relisting { loose: Loose(self.repo.odb()?), blobs: blobs.collect() };
        self.add_entries(&pack, parent, entries, author)
    }

    /// Returns the new tip. No ref moves.
    pub fn recut(
        &self,
        tip: CommitId,
        (old, pieces): (CommitId, &mut [Entry]),
        author: &str,
    ) -> Result<CommitId> {
        let parent = *self.parents_of(old)?.first().context("an entry has no parent")?;
        let new = self.write_again(old, parent, pieces, author)?;
        let (&first, &last) = new.first().zip(new.last()).context("an entry has no pieces")?;
        let mut renamed = HashMap::from([(old, last)]);
        for commit in self.resting_on(old, tip)? {
            let now = |id: CommitId| renamed.get(&id).copied().unwrap_or(id);
            let parents: Vec<CommitId> = self.parents_of(commit)?.into_iter().map(now).collect();
            let written = match (self.read_entry(commit)?, parents.first()) {
                (Some(mut entry), Some(&parent)) => {
                    entry.header.previous = entry.header.previous.map(now);
                    entry.header.follows = entry.header.follows.map(now);
                    if let Some(start) = entry.first_piece() {
                        let start = if start == old { first } else { now(start) };
                        entry.notes.insert(key::FIRST_PIECE.into(), start.to_string());
                    }
                    self.write_again(commit, parent, &mut [entry], author)?[0]
                }
                _ => {
                    let (loose, seconds) = (Loose(self.repo.odb()?), self.time_after(&parents, 0)?);
                    write_bare_commit(&loose, None, &parents, seconds, "Join two logs")?
                }
            };
            renamed.insert(commit, written);
        }
        renamed.get(&tip).copied().context("the entry is not in the log")
    }
}
