//! Keeps the marks of `untrack` true when later entries concern the same files.

use crate::model::notes::{Mark, NewNotes};
use crate::model::{Entry, Record};
use crate::state::Transaction;

/// A file can outlive its `untrack`, as by a peer's rename. Whoever then changes it wants it tracked.
pub(super) fn lift(txn: &Transaction, records: &[Record]) -> NewNotes {
    let known = records.iter().filter(|record| record.was().or(record.renamed()).is_some());
    let marked =
        known.filter_map(Record::subject).filter(|id| txn.marks().has(Mark::Untracked, *id));
    marked.map(|id| (Mark::Untracked.key(id), false.to_string())).collect()
}

/// For the `records` that undo `entry`. Undoing the undo of an `untrack` untracks again.
pub(super) fn reverse(entry: &Entry, records: &[Record]) -> NewNotes {
    let is_mark = |key: &str| Mark::of_key(key).is_some_and(|(mark, _)| mark == Mark::Untracked);
    let marks = entry.notes.iter().filter(|(key, _)| is_mark(key));
    let mut notes: NewNotes =
        marks.map(|(key, value)| (key.clone(), (value != "true").to_string())).collect();
    if notes.values().any(|value| value == "true") {
        let deletions = records
            .iter()
            .filter(|record| matches!(record, Record::Deleted { .. } | Record::DeletedDir { .. }))
            .filter(|record| record.place().name.as_bytes() != crate::folder::IGNORE_FILES[0]);
        let ids = deletions.filter_map(Record::subject);
        notes.extend(ids.map(|id| (Mark::Untracked.key(id), true.to_string())));
    }
    notes
}
