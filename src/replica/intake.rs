//! Takes in another history: checks every new entry, replays them, and joins the two tips.
//!
//! A history is taken whole or not at all, so nothing bad reaches our branch or our other remotes.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, anyhow};
use rayon::prelude::*;

use super::report::{Failure, MergeReport};
use super::session::Session;
use super::{Replica, journal};
use crate::branch::{BlobReader, CommitId, NewerFormat};
use crate::error::{refuse, with_hint};
use crate::model::notes::{NewNotes, key};
use crate::model::{Entry, EntryId, Header, Stored, Timestamp};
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

impl Session<'_> {
    pub fn take_in(&mut self, tip: CommitId, trust: Trust) -> Verdict {
        let ours = self.replayed.tip;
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
        self.replayed.tip = if new.extend_base {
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
        self.merged.entries += timed.len();
        self.is_dirty = true;
        self.replayed.log.absorb(timed, &mut self.journal.with(&*self.branch))?;
        Ok(Ok(()))
    }

    /// Like [`Self::take_in`], but refuses the log of an unrelated folder.
    pub fn take_in_related(&mut self, tip: CommitId, source: &str, trust: Trust) -> Verdict {
        match self.refuse_unrelated(tip, source) {
            Some(refusal) => Ok(Err(refusal)),
            None => self.take_in(tip, trust),
        }
    }

    fn check_entries(&mut self, ids: &[CommitId], trust: Trust) -> Verdict<Vec<Timed>> {
        let blobs = self.branch.blobs();
        let task =
            self.replica.host.progress.start("checking entries", ids.len() as u64, Unit::Items);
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
                    self.journal.offer(id, entry);
                }
                Err(cause) => bad.push((id, cause)),
            }
            task.advance(1);
        }
        let is_skipped = |id: EntryId| {
            let is_asked =
                self.replica.host.skipping.iter().any(|prefix| id.to_string().starts_with(prefix));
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
        let (timed, unknown) = assign_times(&headers, self.times_of_known())?;
        match unknown.into_iter().find(|link| !is_skipped(link.entry) && !is_skipped(link.link)) {
            Some(link) => Ok(Err(refusal(
                link.entry,
                anyhow!("it follows {}, which is not in the log", link.link),
            ))),
            None => Ok(Ok(timed)),
        }
    }

    /// Looks back through the journal only as far as it must.
    fn times_of_known(&self) -> impl FnMut(EntryId) -> Result<Option<Timestamp>> {
        let mut known: HashMap<_, _> =
            self.log().heads.values().map(|head| (head.newest.id, head.newest.time)).collect();
        let mut older = self.journal.entries();
        move |id| {
            while !known.contains_key(&id)
                && let Some(entry) = older.next().transpose()?
            {
                known.insert(entry.id, entry.time);
            }
            Ok(known.get(&id).copied())
        }
    }

    /// Takes in every history that git has brought. Returns the sources of those it refused.
    pub fn take_in_candidates(&mut self) -> Result<Vec<String>> {
        self.note_first_remotes()?;
        let mut refused = Vec::new();
        for candidate in self.branch.candidates()? {
            self.replica
                .host
                .progress
                .detail(&format!("merging {} at {:.12}", candidate.source, candidate.tip));
            if let Err(error) =
                self.take_in_related(candidate.tip, &candidate.source, Trust::Fetched)?
            {
                self.fail(Failure::new(
                    format_args!("cannot merge {}", candidate.source),
                    &error,
                    "",
                ));
                refused.push(candidate.source);
            }
        }
        self.settle_branch()?;
        Ok(refused)
    }

    /// Notes in the log that the entries which the user has named are to be left out.
    fn note_skips(&mut self) -> Result<()> {
        let mut commits = self.branch.new_commits(self.replayed.tip, None)?.ids;
        for candidate in self.branch.candidates()? {
            commits.extend(self.branch.new_commits(candidate.tip, Some(self.replayed.tip))?.ids);
        }
        let mut notes = NewNotes::new();
        for prefix in &self.replica.host.skipping {
            let Some(&id) = commits.iter().find(|id| id.to_string().starts_with(prefix)) else {
                refuse!("no entry's id starts with {prefix}"; "copy the id from the error that `annexlog merge` gives");
            };
            notes
                .extend((!self.log().notes.is_skipped(id)).then(|| (key::skip(id), "true".into())));
        }
        self.append_notes(notes, "leave out a bad entry")
    }
}

impl Replica {
    pub fn merge(&self) -> Result<MergeReport> {
        self.session(|session| {
            // The note first, so that no branch ever holds the bad entry without it.
            if !self.host.skipping.is_empty() {
                session.note_skips()?;
            }
            session.take_in_candidates()?;
            session.update_folder(super::update::Large::Settle)?;
            session.tidy_repository();
            Ok(std::mem::take(&mut session.merged))
        })
    }
}
