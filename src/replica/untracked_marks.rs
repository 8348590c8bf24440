//! Keeps the marks of `untrack` true when later entries concern the same files.

use crate::model::notes::{Mark, NewNotes};
use crate::model::{Entry, Record};
use crate::state::Transaction;

/// A file can outlive its `untrack`, as by a peer's rename. Whoever then changes it wants it tracked.
pub(super) fn lift(txn: &Transaction, records: &[Record]) -> NewNotes {
    let survivor = |record: &Record| {
        let file = record.renamed().or(record.was())?.file;
        let at = match record {
            Record::Copied(copy) if copy.rename => &copy.from,
            _ => record.place(),
        };
        let dir = at.dir.filter(|_| txn.marks().has(Mark::Untracked, file))?;
        let shown = txn.tree().slot(txn.tree().resolve(dir)?, &at.name)?.shown?;
        (shown.file == file).then(|| (Mark::Untracked.key(file.into()), false.to_string()))
    };
    records.iter().filter_map(survivor).collect()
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
