//! A remote that has yet to take a `convert` may hold the last copy of what was converted, since a
//! store can be lost in between. So its branch is replaced only once another copy has been found.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use crate::branch::Remote;
use crate::content::Holder;
use crate::history::walk_all;
use crate::model::{Epoch, Hash};
use crate::replica::{MergeReport, OpenReplica, store_converted};
use crate::state::Transaction;

/// Cuts those of `lacking` into the own store that the remote's history has in git. Returns how many.
fn rescue(txn: &mut Transaction, remote: &Remote, lacking: &BTreeSet<Hash>) -> Result<usize> {
    let Some(theirs) = txn.branch().remote_tip(&remote.name) else { return Ok(0) };
    let mut due = HashMap::new();
    for next in walk_all(txn) {
        for (_, _, content) in next?.1.versions() {
            let manifest = content.manifest().filter(|it| lacking.contains(it));
            due.extend(manifest.map(|manifest| (content.blake3, manifest)));
        }
    }
    let mut rescued = Vec::new();
    for commit in txn.branch().new_commits(theirs, None)?.ids {
        let Some(entry) = txn.branch().read_entry(commit)? else { continue };
        for (_, _, was) in entry.versions().filter(|(_, _, it)| it.blob().is_some()) {
            if let Some(manifest) = due.remove(&was.blake3)
                && store_converted(txn, &was, manifest)?
            {
                rescued.push(manifest);
            }
        }
    }
    let here = txn.own_store()?.clone();
    txn.note_claims(&here, &rescued, true).map(|()| rescued.len())
}

impl OpenReplica {
    /// Those that are whole neither here nor in a store in reach.
    fn not_found(&self, mut files: BTreeSet<Hash>) -> Result<BTreeSet<Hash>> {
        let mut look_in = |store: &Holder| {
            files.retain(|id| !store.is_whole_at_a_glance(*id).unwrap_or(false));
            files.is_empty()
        };
        if !look_in(&self.own_store()?.holder) {
            let mut stores = self.reach(|_| true)?.holders;
            self.read(|snapshot| {
                stores.retain(|store| !snapshot.notes().is_dead(store.id));
                Ok(())
            })?;
            stores.iter().any(look_in);
        }
        Ok(files)
    }

    /// Goes before a push, which may replace the remote's branch. No earlier look counts, since the
    /// remote may have been restored from a backup.
    pub(super) fn spare_converted(&self, remote: &Remote, merged: &mut MergeReport) -> Result<()> {
        let branch = self.branch()?;
        let epoch_of = |tip: Option<_>| tip.and_then(|tip| branch.epoch_of(tip).ok());
        let ours = epoch_of(branch.tip());
        if ours == Some(Epoch::FIRST) || ours == epoch_of(branch.remote_tip(&remote.name)) {
            return Ok(());
        }
        let lacking = self.not_found(self.write(|txn| txn.converted_files())?)?;
        if !lacking.is_empty() {
            self.fetch_even_if_shed(remote)?;
            if !self.take_in_fetched(merged)?.contains(&remote.name)
                && let count @ 1.. = self.write(|txn| rescue(txn, remote, &lacking))?
            {
                self.host().progress.notice(&format!(
                    "no store in reach has some converted versions ({count}), so they were fetched again from {}",
                    remote.name
                ));
            }
        }
        Ok(())
    }
}
