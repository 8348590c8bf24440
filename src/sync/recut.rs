//! Cuts an entry smaller whose very list of records a host finds too large.

use anyhow::Result;

use crate::branch::CommitId;
use crate::model::Entry;
use crate::model::notes::key;
use crate::replica::OpenReplica;
use crate::state::{Transaction, read_known};

impl OpenReplica {
    /// A peer that fetches from this folder leaves no trace here until it answers. If one has, the
    /// old entry comes back beside its pieces. It says the same as they, and blocks that host again.
    fn is_ours_alone(&self, txn: &Transaction, id: CommitId) -> Result<bool> {
        let branch = self.git_branch()?;
        let pushed = self.last_pushed().filter(|tip| branch.has_commit(*tip));
        let fetched = branch.candidates()?.into_iter().map(|candidate| candidate.tip);
        for other in fetched.chain(branch.sent_tips()?).chain(pushed) {
            if branch.count_entries(id, Some(other), 1)? == 0 {
                return Ok(false);
            }
        }
        let is_private = |entry: Entry| {
            entry.header.replica == txn.id()
                && !entry.notes.keys().any(|it| it.starts_with(key::VAULTS))
        };
        for commit in branch.resting_on(id, txn.tip())?.into_iter().chain([id]) {
            if !branch.read_entry(commit)?.is_none_or(is_private) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// False, with nothing changed, if a remote or vault has the entry, or it cannot be cut.
    pub(super) fn recut(&self, id: CommitId) -> Result<bool> {
        self.write(|txn| {
            let [timed] = txn.entries_starting_with(&id.to_string())?[..] else { return Ok(false) };
            if !self.is_ours_alone(txn, id)? {
                return Ok(false);
            }
            let entry = read_known(txn.branch(), id)?;
            let most = entry.records.len().max(entry.notes.len()) / 2;
            let (before, _) = txn.tree_at(timed.time.saturating_sub(1))?;
            let mut pieces =
                crate::replay::cut_entry(entry, &before, most.clamp(1, txn.host().most_records));
            txn.check()?;
            if pieces.len() == 1 {
                return Ok(false);
            }
            txn.host().progress.notice(&format!(
                "entry {id:.12} is too large for the host, and becomes {} entries",
                pieces.len()
            ));
            let tip = self.git_branch()?.recut(txn.tip(), (id, &mut pieces), txn.name())?;
            txn.replace_history(tip).map(|()| true)
        })
    }
}
