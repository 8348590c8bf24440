//! Carries the mark of a private file or directory over to the ids that take its place.

use std::collections::HashSet;

use crate::folder::{Index, PrivacyChange};
use crate::model::notes::{Mark, NewNotes};
use crate::model::{ItemId, Place, Record, RepoPath};
use crate::state::Transaction;

/// Adds a note for each change that the log does not know. Returns the paths of those that no
/// record speaks of.
pub(super) fn note_changes(
    txn: &Transaction,
    changes: Vec<PrivacyChange>,
    records: &[Record],
    notes: &mut NewNotes,
) -> Vec<RepoPath> {
    if changes.is_empty() {
        return Vec::new();
    }
    let recorded: HashSet<ItemId> = records.iter().filter_map(Record::subject).collect();
    let mut paths = Vec::new();
    for PrivacyChange { path, id, is_private } in changes {
        if txn.marks().has(Mark::Private, id) != is_private {
            notes.insert(Mark::Private.key(id), is_private.to_string());
            if !recorded.contains(&id) {
                paths.push(path);
            }
        }
    }
    paths
}

/// For the records of an undo or a resolve, which bring back or combine what was under a name:
/// each is private if anything there is, or anything that the `earlier` records took from there.
pub(super) fn inherit(txn: &Transaction, records: &[Record], earlier: &[Record]) -> NewNotes {
    let is_private = |id: ItemId| txn.marks().has(Mark::Private, id);
    let was_private = |record: &&Record| {
        record.subject().into_iter().chain(record.was().map(|was| was.file.into())).any(is_private)
    };
    let private: HashSet<RepoPath> =
        earlier.iter().filter(was_private).map(|record| record.place().path()).collect();
    let has_private_rival = |at: &Place| {
        let slot = at.dir.and_then(|dir| txn.tree().slot(txn.tree().resolve(dir)?, &at.name));
        slot.iter().flat_map(|slot| slot.versions()).any(|live| is_private(live.file.into()))
    };
    let heirs = records.iter().filter(|record| {
        (record.version().is_some() || matches!(record, Record::NewDir { .. }))
            && (private.contains(&record.place().path()) || has_private_rival(record.place()))
    });
    let unmarked = heirs.filter_map(Record::subject).filter(|id| !is_private(*id));
    unmarked.map(|id| (Mark::Private.key(id), true.to_string())).collect()
}

/// For private directories that replay has joined with others of their names.
pub(super) fn follow_joins(txn: &Transaction, index: &Index) -> NewNotes {
    let private = index.dirs.values().filter(|dir| txn.marks().has(Mark::Private, dir.id));
    let joined = private.filter_map(|dir| txn.tree().resolve(dir.id));
    let unmarked = joined.filter(|id| !txn.marks().has(Mark::Private, *id));
    unmarked.map(|id| (Mark::Private.key(id.into()), true.to_string())).collect()
}
