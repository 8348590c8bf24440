//! The log has the limit on paths that all replicas are to have, and git's config the one that is
//! in force here. A peer's change takes effect as one to an ignore file does.

use anyhow::Result;

use crate::folder;
use crate::model::RepoPath;
use crate::state::Transaction;

/// Puts the log's limit in force. Returns what was ignored until now, and is therefore held back.
pub(super) fn follow_limit(txn: &mut Transaction) -> Result<Vec<RepoPath>> {
    let only = txn.notes().only();
    if only == txn.only_in_force() {
        return Ok(Vec::new());
    }
    let mut index = txn.index()?;
    let held_before = index.held_back.clone();
    folder::raise_shield(txn.disk(), txn.git_tracked()?, &mut index, &[RepoPath::root()].into())?;
    txn.set_held_back(&index.held_back)?;
    txn.put_in_force(&only)?;
    index.only = only;
    let mut held = folder::lower_shield(txn.disk(), txn.git_tracked()?, &mut index)?;
    held.retain(|path| !held_before.0.contains_key(path));
    folder::mark_ignored(&mut index, txn.disk(), |_| true);
    txn.store_index(&mut index)?;
    Ok(held)
}
