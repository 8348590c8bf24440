//! Takes in another history: checks every new entry, replays them, and joins the two tips.
//!
//! A history is taken whole or not at all, so nothing bad reaches our branch or our other remotes.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rayon::prelude::*;

use super::rows::RowKind;
use super::transaction::Transaction;
use super::{entry_rows, journal, kinship};
use crate::branch::{BlobReader, Candidate, CommitId, NewerFormat};
use crate::error::{problem, with_hint};
use crate::model::notes::key;
use crate::model::{Entry, EntryId, Header, Stored};
use crate::progress::Unit;
use crate::replay::{Timed, assign_times};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    /// We accepted it before, so its content needs no second check.
    Ours,
    /// A peer has pushed it to our own branch, which may only move forward from there.
    Pushed,
    Fetched,
}

/// The outer error is ours, such as a full disk. The inner one says why the history is refused.
pub type Verdict<T = ()> = Result<Result<T>>;

fn verify_content(entry: &Entry, blobs: &dyn BlobReader) -> Result<()> {
    entry.records.par_iter().try_for_each(|record| {
        match record.version().map(|version| version.content) {
            Some(content) => match content.stored {
                Stored::Blob(blob) => blobs
                    .verify(blob, &content)
                    .map_err(|cause| anyhow!("{}: {cause}", record.path())),
                Stored::Chunks(_) => Ok(()),
            },
            None => Ok(()),
        }
    })
}

fn refusal(id: EntryId, cause: anyhow::Error) -> anyhow::Error {
    let skip = format!("run `annexlog merge --skip {id:.12}` to leave it out, on every replica");
    let hint = match cause.is::<NewerFormat>() {
        true => format!("upgrade annexlog; if no newer one wrote it, {skip}"),
        false => format!("if `annexlog fsck` finds no damage here, {skip}"),
    };
    with_hint(
        anyhow!(
            "entry {id} is not acceptable: {:.300}",
            crate::model::quote::one_line(&format!("{cause:#}"))
        ),
        hint,
    )
}

impl Transaction {
    pub fn take_in(&mut self, tip: CommitId, trust: Trust) -> Verdict {
        let ours = self.tip;
        if tip == ours {
            return Ok(Ok(()));
        }
        let new = match self.branch.new_commits(tip, Some(ours)) {
            Ok(new) if new.ids.is_empty() => return Ok(Ok(())),
            Ok(new) => new,
            Err(error) => {
                return Ok(Err(with_hint(
                    error,
                    "run `annexlog fsck`, which fetches damaged objects again",
                )));
            }
        };
        let timed = match self.check_entries(&new.ids, trust)? {
            Ok(timed) => timed,
            refused => return Ok(refused.map(drop)),
        };
        let joined = if new.extend_base {
            tip
        } else if timed.is_empty()
            && trust == Trust::Fetched
            && self.branch.count_entries(ours, Some(tip), 1)? == 0
        {
            // The same entries, joined in another order. A commit to say so would start a ping-pong.
            return Ok(Ok(()));
        } else {
            self.branch.write_union([ours, tip])?
        };
        self.arrived += timed.len();
        self.absorb(joined, timed, false).map(Ok)
    }

    /// Like [`Self::take_in`], but refuses the log of an unrelated folder.
    pub fn take_in_related(&mut self, tip: CommitId, source: &str, trust: Trust) -> Verdict {
        let refusal = kinship::refuse_unrelated(self, tip, source);
        self.check()?;
        match refusal {
            Some(refusal) => Ok(Err(refusal)),
            None => self.take_in(tip, trust),
        }
    }

    fn check_entries(&mut self, ids: &[CommitId], trust: Trust) -> Verdict<Vec<Timed>> {
        let blobs = self.branch.blobs();
        let task = self.host().progress.start("checking entries", ids.len() as u64, Unit::Items);
        let mut headers: Vec<(EntryId, Header)> = Vec::new();
        let mut bad = Vec::new();
        let mut skip_notes = HashSet::new();
        for &id in ids {
            let checked = self.branch.read_entry(id).and_then(|entry| match &entry {
                Some(whole) if trust != Trust::Ours => {
                    verify_content(whole, &*blobs).map(|()| entry)
                }
                _ => Ok(entry),
            });
            match checked {
                Ok(None) => {}
                Ok(Some(entry)) => {
                    skip_notes.extend(
                        entry.notes.keys().filter(|key| key.starts_with(key::SKIPS)).cloned(),
                    );
                    headers.push((id, entry.header));
                    self.snapshot.journal.offer(id, entry);
                }
                Err(cause) => bad.push((id, cause)),
            }
            task.advance(1);
        }
        let is_skipped = |id: EntryId| {
            let is_asked =
                self.host().skipping.iter().any(|prefix| id.to_string().starts_with(prefix));
            is_asked || skip_notes.contains(&key::skip(id)) || self.log().notes.is_skipped(id)
        };
        if trust == Trust::Ours {
            // Other replicas left these out if their content was wrong, and so must we.
            let is_sound = |id| {
                journal::read_known(&*self.branch, id)
                    .and_then(|e| verify_content(&e, &*blobs))
                    .is_ok()
            };
            headers.retain(|&(id, _)| !is_skipped(id) || is_sound(id));
        }
        if let Some((id, cause)) = bad.into_iter().find(|(id, _)| !is_skipped(*id)) {
            return Ok(Err(refusal(id, cause)));
        }
        let (timed, unknown) = assign_times(&headers, |id| entry_rows::time_of(&self.rows, id))?;
        match unknown.into_iter().find(|link| !is_skipped(link.entry) && !is_skipped(link.link)) {
            Some(link) => Ok(Err(refusal(
                link.entry,
                anyhow!("it follows {}, which is not in the log", link.link),
            ))),
            None => Ok(Ok(timed)),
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
