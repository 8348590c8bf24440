//! Cuts an entry smaller whose very list of records a host finds too large.

use anyhow::Result;

use crate::branch::CommitId;
use crate::replica::{OpenReplica, Replacement, private_entries, rewrite};

impl OpenReplica {
    /// False, with nothing changed, if a remote or vault has the entry, or it cannot be cut.
    pub(super) fn recut(&self, id: CommitId) -> Result<bool> {
        self.write(|txn| {
            let private = private_entries(txn, &self.tips_elsewhere(txn.branch())?)?;
            let from_there = private.into_iter().skip_while(|(timed, _)| timed.id != id);
            let mut replacements: Vec<_> = from_there.map(Replacement::unchanged).collect();
            let Some(Replacement { old, new: pieces, .. }) = replacements.first_mut() else {
                return Ok(false);
            };
            let (entry, (before, _)) = (pieces.remove(0), txn.tree_at(old.time.saturating_sub(1))?);
            let most = entry.records.len().max(entry.notes.len()) / 2;
            *pieces =
                crate::replay::cut_entry(entry, &before, most.clamp(1, txn.host().most_records));
            txn.check()?;
            if pieces.len() == 1 {
                return Ok(false);
            }
            txn.host().progress.notice(&format!(
                "entry {id:.12} is too large for the host, and becomes {} entries",
                pieces.len()
            ));
            let tip = rewrite(txn, replacements)?;
            txn.replace_history(tip, |_| Ok(())).map(|()| true)
        })
    }
}
