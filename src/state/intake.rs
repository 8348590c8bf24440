//! Takes in another history: checks every new entry, replays them, and joins the two tips.
//!
//! A history is taken whole or not at all, so nothing bad reaches our branch or our other remotes.

use std::time::Duration;

use anyhow::Result;

use super::checking::{Checked, Outcome, Trust};
use super::rows::RowKind;
use super::transaction::Transaction;
use super::{entry_rows, kinship};
use crate::branch::{Candidate, CommitId};
use crate::error::problem;
use crate::model::Epoch;

impl Transaction {
    pub fn take_in(&mut self, tip: CommitId, trust: Trust) -> Outcome {
        let ours = self.tip;
        if tip == ours {
            return Ok(Ok(()));
        }
        let epoch = self.branch.epoch_of(ours)?;
        let is_other_epoch = self.branch.epoch_of(tip).is_ok_and(|theirs| theirs != epoch);
        let is_replay = trust == Trust::Ours && self.log().heads.is_empty();
        if is_other_epoch && epoch != Epoch::FIRST && self.is_retired(tip)? {
            return self.branch.outdate(&[tip]).map(Ok);
        } else if is_other_epoch && !is_replay {
            return self.join_epochs(tip, trust);
        }
        let base = (!is_other_epoch).then_some(ours);
        let Checked { timed, commits, extends_base, .. } =
            match self.check_history((tip, base), trust)? {
                Ok(checked) if !checked.is_contained => checked,
                other => return Ok(other.map(drop)),
            };
        let joined = if extends_base {
            tip
        } else if timed.is_empty()
            && commits.is_empty()
            && trust == Trust::Fetched
            && self.branch.count_entries(ours, Some(tip), 1)? == 0
        {
            // The same entries, joined in another order. A commit to say so would start a ping-pong.
            return Ok(Ok(()));
        } else {
            self.branch.write_union([ours, tip])?
        };
        timed
            .iter()
            .try_for_each(|it| entry_rows::set_commit(&self.rows, it.id, commits[&it.id]))?;
        // They come from an earlier epoch, and may need what has been forgotten.
        if timed.iter().any(|it| commits[&it.id] != it.id) {
            self.set_owes_review(true)?;
        }
        self.arrived += timed.len();
        self.absorb(joined, timed, false).map(Ok)
    }

    /// Like [`Self::take_in`], but refuses the log of an unrelated folder.
    pub fn take_in_related(&mut self, tip: CommitId, source: &str, trust: Trust) -> Outcome {
        if trust == Trust::Pushed {
            // A peer's push ends the time in which the replica is new, as its own first sync does.
            kinship::note_first_remotes(self)?;
        }
        let refusal = kinship::refuse_unrelated(self, tip, source);
        self.check()?;
        match refusal {
            Some(refusal) => Ok(Err(refusal)),
            None => self.take_in(tip, trust),
        }
    }

    /// Takes in every history that git has brought. Returns the source of each that it refused,
    /// and why.
    pub fn take_in_candidates(&mut self) -> Result<Vec<(String, anyhow::Error)>> {
        kinship::note_first_remotes(self)?;
        let mut refused = Vec::new();
        for Candidate { tip, source } in self.branch.candidates()? {
            self.host().progress.detail(&format!("merging {source} at {tip:.12}"));
            if let Err(error) = self.take_in_related(tip, &source, Trust::Fetched)? {
                refused.push((source, error));
            }
        }
        self.settle_branch()?;
        Ok(refused)
    }

    /// Takes in what peers have pushed to our branch, and moves the branch to what we have.
    pub fn settle_branch(&mut self) -> Result<()> {
        for _ in 0..200 {
            let found = self.branch.tip();
            if let Some(pushed) =
                found.filter(|found| *found != self.tip && self.branch.has_commit(*found))
                && self.rows.get(&RowKind::Replaced.key(&[]))? != Some(pushed)
                && let Err(error) = self.take_in_related(pushed, "", Trust::Pushed)?
            {
                self.branch.keep_refused(pushed)?;
                let progress = &self.host().progress;
                progress.notice(
                    "a peer pushed a history that cannot be accepted; `annexlog merge` says why",
                );
                progress.detail(&format!("{error:#}"));
            }
            if found == Some(self.tip) || self.branch.move_tip(found, self.tip)? {
                return Ok(());
            }
            self.home.site.pause(Duration::from_millis(10));
        }
        Err(problem!("the annexlog branch keeps moving under us"; "run the command again"))
    }
}
