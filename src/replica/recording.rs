//! Turns what a survey has found into records, by the log's settings.

use anyhow::Result;

use crate::folder::{self, Changes, Found, Index, Recording};
use crate::model::Record;
use crate::state::Transaction;

/// Brings `index` in line with `found`, in memory.
pub(super) fn record(txn: &Transaction, index: &mut Index, found: &Found) -> Result<Changes> {
    let recording = Recording {
        tree: txn.tree(),
        git_tracked: txn.git_tracked()?,
        collisions: txn.notes().collisions(),
        ids: txn.home().fresh_ids()?,
    };
    Ok(folder::record(index, found, recording))
}

/// Where copies are independent, each is a new file, which no edit of its original reaches.
pub(super) fn unlink_copies(txn: &Transaction, records: &mut [Record]) {
    if !txn.notes().has_independent_copies() {
        return;
    }
    for record in records {
        if let Record::Copied(copy) = record
            && let (false, Some(version)) = (copy.rename, copy.version)
        {
            let (at, collisions) = (copy.to.clone(), txn.notes().collisions());
            *record = Record::NewFile { at, version, collisions };
        }
    }
}
