//! Brings our log and another into one epoch: the one that has the forgettings of both.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow};

use super::checking::{Outcome, Trust};
use super::journal::read_at;
use super::rows::RowKind;
use super::side::Side;
use super::transaction::Transaction;
use super::waits::{WAIT_MS, Waits};
use crate::branch::CommitId;
use crate::error::with_hint;
use crate::model::notes::NewNotes;
use crate::model::{Timestamp, Verdict};
use crate::replay::{Timed, epoch_of};

/// The histories that go into an epoch, of which ours is the first.
struct Joining {
    sides: Vec<Side>,
    timeline: Vec<Timed>,
    waits: Waits,
}

impl Transaction {
    pub(super) fn is_retired(&self, tip: CommitId) -> Result<bool> {
        Ok(self.rows.get::<()>(&RowKind::Retired.key(&[&tip.0]))?.is_some())
    }

    fn retire(&self, tips: &[CommitId]) -> Result<()> {
        self.branch.outdate(tips)?;
        tips.iter().try_for_each(|tip| self.rows.put(&RowKind::Retired.key(&[&tip.0]), &()))
    }

    /// Whether the view has yet to be held against what has been forgotten.
    pub fn owes_review(&self) -> Result<bool> {
        Ok(self.rows.get(&RowKind::OwesReview.key(&[]))?.unwrap_or(false))
    }

    /// It changes when entries come from before a forgetting.
    pub fn latecomers(&self) -> Result<u64> {
        Ok(self.rows.get(&RowKind::Latecomers.key(&[]))?.unwrap_or(0))
    }

    pub fn followed_purges(&self) -> Result<BTreeSet<Timestamp>> {
        Ok(self.rows.get(&RowKind::FollowedPurges.key(&[]))?.unwrap_or_default())
    }

    pub fn set_followed_purges(&self, times: &BTreeSet<Timestamp>) -> Result<()> {
        self.rows.put(&RowKind::FollowedPurges.key(&[]), times)
    }

    pub fn set_owes_review(&self, owes: bool) -> Result<()> {
        if self.owes_review()? == owes {
            return Ok(());
        } else if owes {
            self.rows.put(&RowKind::Latecomers.key(&[]), &(self.latecomers()? + 1))?;
        }
        self.rows.put(&RowKind::OwesReview.key(&[]), &owes)
    }

    /// Takes in a history of another epoch.
    pub(super) fn join_epochs(&mut self, tip: CommitId, trust: Trust) -> Outcome {
        let checked = match self.check_history((tip, None), trust)? {
            Ok(checked) => checked,
            refused => return Ok(refused.map(drop)),
        };
        if epoch_of(&checked.forgettings) != self.branch.epoch_of(tip)? {
            return Ok(Err(with_hint(
                anyhow!("its epoch does not follow from its entries"),
                "put an empty repository in its place, and sync each replica with that",
            )));
        }
        let (mut joining, now) = (self.start_joining()?, self.host().now());
        for id in &checked.forgettings {
            joining.waits.start(*id, &read_at(self.branch(), checked.commits[id])?, now);
        }
        // During a wait, an old history may have content that is to be kept.
        if checked.timed.is_empty() && joining.waits.end() <= now {
            return self.retire(&[tip]).map(Ok);
        }
        let arrived = checked.timed.len();
        joining.sides.push(Side { tip, commits: checked.commits });
        joining.timeline.extend(checked.timed);
        joining.timeline.sort_unstable();
        let (mut verdicts, mut until) = (Vec::new(), 0);
        for (one, other) in [(0, 1), (1, 0)] {
            let Joining { sides, timeline, waits } = &joining;
            let found = sides[one].lookalikes(&sides[other], timeline, self.branch())?;
            for path in &found.overwritten {
                self.host().progress.notice(&format!(
                    "a version of {path} has a purged file's content, and is shared like any other; `annexlog purge` that file too, which costs its history"
                ));
            }
            verdicts.extend(found.files.into_iter().map(|file| Verdict::Purged { file }));
            let ends = found.purges.iter().filter_map(|id| waits.0.get(id)).copied();
            until = ends
                .chain(found.has_other_large.then(|| now.saturating_add(WAIT_MS)))
                .fold(until, u64::max);
        }
        if !verdicts.is_empty() {
            let notes = verdicts.iter().map(|verdict| verdict.to_note()).collect();
            self.add_forgetting(&mut joining, (notes, "purge what has crossed a purge"), until)?;
        }
        self.write_epoch(joining)?;
        self.arrived += arrived;
        Ok(Ok(()))
    }

    /// Appends an entry with these verdicts and notes, and writes the branch again. It is this
    /// replica's own word, so nothing waits. All is saved on return, or nothing.
    pub fn forget(
        &mut self,
        verdicts: &[Verdict],
        mut notes: NewNotes,
        message: &str,
    ) -> Result<()> {
        notes.extend(verdicts.iter().map(|verdict| verdict.to_note()));
        let mut joining = self.start_joining()?;
        self.add_forgetting(&mut joining, (notes, message), 0)?;
        self.write_epoch(joining)
    }

    fn start_joining(&self) -> Result<Joining> {
        let timeline = self.timeline().collect::<Result<Vec<Timed>>>()?;
        let commits = timeline.iter().map(|it| Ok((it.id, self.commit_of(it.id)?)));
        let ours = Side { tip: self.tip, commits: commits.collect::<Result<_>>()? };
        let mut waits = Waits::load(&*self.home.site)?;
        for timed in &timeline {
            let (_, entry) = self.outline(timed.id)?;
            if entry.is_forgetting() {
                waits.start(timed.id, &entry, self.host().now());
            }
        }
        Ok(Joining { sides: vec![ours], timeline, waits })
    }

    /// Its first commit only gives it an id. No branch ever has that.
    fn add_forgetting(
        &self,
        joining: &mut Joining,
        (notes, message): (NewNotes, &str),
        until: Timestamp,
    ) -> Result<()> {
        let (timed, _) = self.write_pieces(self.branch.new_pack(), (Vec::new(), notes), message)?;
        let tip = timed.last().map_or(self.tip, |last| last.id);
        joining.sides.push(Side { tip, commits: timed.iter().map(|it| (it.id, it.id)).collect() });
        joining.waits.0.extend(timed.iter().map(|it| (it.id, until)));
        joining.timeline.extend(timed);
        joining.timeline.sort_unstable();
        Ok(())
    }

    fn write_epoch(&mut self, Joining { sides, timeline, waits }: Joining) -> Result<()> {
        waits.save(&*self.home.site)?;
        let before = self.kept()?;
        let mut kept = before.clone();
        let tip = self.carry_over((&timeline, &sides), &waits, &mut kept)?;
        if kept != before {
            kept.save(self.branch())?;
        }
        let (epoch, mut retired) = (self.branch.epoch_of(tip)?, Vec::new());
        let is_merged = |tip: &CommitId| {
            self.branch.count_entries(*tip, Some(self.tip), 1).is_ok_and(|lacking| lacking == 0)
        };
        let fetched = self.branch.candidates()?.into_iter().map(|candidate| candidate.tip);
        let merged = fetched.chain(self.branch.sent_tips()?).filter(is_merged);
        for old in sides.iter().map(|side| side.tip).chain(merged) {
            if self.branch.epoch_of(old)? != epoch {
                retired.push(old);
            }
        }
        if tip == self.tip {
            return self.retire(&retired).and(self.set_owes_review(true));
        }
        let arrived = self.arrived;
        self.replace_history(tip, |txn| txn.retire(&retired).and(txn.set_owes_review(true)))?;
        self.arrived += arrived;
        Ok(())
    }
}
