//! Plans the entry that reverts this replica's last commit.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::reversal::Reverser;
use super::walk::walk_all;
use crate::error::Failure;
use crate::model::{Entry, EntryId, Record, Removal};
use crate::state::Snapshot;

pub struct UndoPlan {
    /// The commit that it reverts.
    pub entry: EntryId,
    pub reverted: Entry,
    pub records: Vec<Record>,
    /// How many files it deletes.
    pub deleted: usize,
    /// What it cannot revert.
    pub failures: Vec<Failure>,
}

/// Deletions come last in an entry, so one at a name that a rename fills again would undo the
/// rename. The rename replaces the file instead.
fn merge_deletions_into_renames(records: &mut Vec<Record>) {
    let filled: HashSet<_> =
        records.iter().filter(|record| record.version().is_some()).map(Record::path).collect();
    let refilled = records.extract_if(.., |record| {
        matches!(record, Record::Deleted { removal: Removal::Plain | Removal::Renamed, .. })
            && filled.contains(&record.path())
    });
    let replaced: HashMap<_, _> =
        refilled.map(|deletion| (deletion.path(), deletion.was())).collect();
    for record in records {
        if let Record::Copied(copy) = record {
            copy.was = replaced.get(&copy.to.path()).copied().flatten();
        }
    }
}

/// `None` if this replica has never committed.
pub fn plan_undo(snapshot: &Snapshot) -> Result<Option<UndoPlan>> {
    let is_ours = |(_, entry): &(_, Entry)| {
        entry.header.replica == snapshot.id() && !entry.records.is_empty()
    };
    let last = walk_all(snapshot).find(|next| next.as_ref().map_or(true, is_ours));
    let Some((timed, entry)) = last.transpose()? else { return Ok(None) };
    let mut reverser = Reverser::new(snapshot, &entry, timed.time)?;
    let (mut records, mut failures) = (Vec::new(), Vec::new());
    for record in &entry.records {
        match reverser.reverse(record) {
            Some(opposite) => records.extend(opposite),
            None => failures.push(Failure {
                error: format!("{} was not reverted: another commit has changed it since, or has it too", record.path()),
                hint: "`annexlog log PATH` shows its versions, and `annexlog restore PATH --at WHEN` brings one back".into(),
            }),
        }
    }
    let deleted = records
        .iter()
        .filter(|record| matches!(record, Record::Deleted { removal: Removal::Plain, .. }))
        .count();
    // Directories first and parents before children, as a commit orders them.
    records.sort_by_cached_key(|record| {
        matches!(record, Record::NewDir { .. } | Record::Moved { .. })
            .then(|| record.path())
            .ok_or(())
    });
    merge_deletions_into_renames(&mut records);
    let mut settled = std::mem::take(&mut reverser.settled);
    settled.sort_by_cached_key(|(at, _)| reverser.key(at));
    for copies in settled.chunk_by(|a, b| reverser.key(&a.0) == reverser.key(&b.0)) {
        reverser.revive_copies(copies, &mut records);
    }
    Ok(Some(UndoPlan { entry: timed.id, reverted: entry, records, deleted, failures }))
}
