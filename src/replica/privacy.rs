//! Carries the mark of a private file or directory over to the ids that take its place.

use std::collections::HashSet;

use anyhow::Result;

use crate::folder::{Index, PrivacyChange};
use crate::history::walk;
use crate::model::notes::{Mark, NewNotes};
use crate::model::{DirId, Held, ItemId, Place, Record, Removal, RepoPath};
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

/// Whether the directory that the place is in, or one above it, is private.
fn is_in_private_dir(txn: &Transaction, at: &Place) -> bool {
    let (mut next, tree) = (at.dir, txn.tree());
    while let Some(dir) = next.and_then(|dir| tree.resolve(dir)).filter(|dir| *dir != DirId::ROOT) {
        if txn.marks().has(Mark::Private, dir) {
            return true;
        }
        next = tree.key_of(dir).map(|(parent, _)| parent);
    }
    false
}

/// Whether a private directory has ever been deleted at this path.
fn was_private_dir(txn: &Transaction, path: &RepoPath) -> Result<bool> {
    for next in walk(txn, [path.clone()])? {
        let was_here = |record: &Record| {
            matches!(record, Record::DeletedDir { at, id: Some(id) }
                if at.path() == *path && txn.marks().has(Mark::Private, *id))
        };
        if next?.1.records.iter().any(was_here) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// For a commit's records in `blind`, the directories whose disks have no permissions, and often no
/// way to follow a move either. What may have been private before counts as private.
pub(super) fn presume(
    txn: &Transaction,
    records: &[Record],
    blind: &HashSet<RepoPath>,
) -> Result<NewNotes> {
    let mut notes = NewNotes::new();
    if blind.is_empty() {
        return Ok(notes);
    }
    let is_private = |id: ItemId| txn.marks().has(Mark::Private, id);
    let was_hidden = |at: &Place, file: Option<Held>| {
        file.is_some_and(|held| is_private(held.file.into())) || is_in_private_dir(txn, at)
    };
    let in_blind = || records.iter().filter(|record| blind.contains(&record.place().dir_path));
    let has_lost_file = in_blind().any(|record| {
        matches!(record, Record::Deleted { at, was, removal: Removal::Plain } if was_hidden(at, *was))
    });
    let has_lost_dir = in_blind().any(|record| {
        matches!(record, Record::DeletedDir { id: Some(id), .. } if is_private((*id).into()))
    });
    for record in in_blind() {
        let may_be_private = match record {
            Record::NewDir { at, .. } => has_lost_dir || was_private_dir(txn, &at.path())?,
            Record::NewFile { .. } => has_lost_file,
            Record::Copied(copy) => was_hidden(&copy.from, copy.source),
            _ => false,
        };
        let is_covered = record.renamed().is_some() && is_in_private_dir(txn, record.place());
        if let Some(id) =
            record.subject().filter(|id| may_be_private && !is_covered && !is_private(*id))
        {
            notes.insert(Mark::Private.key(id), true.to_string());
        }
    }
    Ok(notes)
}

/// For private directories that replay has joined with others of their names.
pub(super) fn follow_joins(txn: &Transaction, index: &Index) -> NewNotes {
    let private = index.dirs.values().filter(|dir| txn.marks().has(Mark::Private, dir.id));
    let joined = private.filter_map(|dir| txn.tree().resolve(dir.id));
    let unmarked = joined.filter(|id| !txn.marks().has(Mark::Private, *id));
    unmarked.map(|id| (Mark::Private.key(id.into()), true.to_string())).collect()
}
