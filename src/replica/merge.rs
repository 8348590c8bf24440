//! Takes in the histories that git has brought, and updates the folder.

use anyhow::Result;

use super::amend::yield_on_modes;
use super::auto_merge::merge_text;
use super::due::Absent;
use super::handle::OpenReplica;
use super::report::MergeReport;
use crate::error::{Failure, refuse};
use crate::model::notes::{NewNotes, key};
use crate::state::Transaction;

/// Whether `merge-text` has a say.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Texts {
    Leave,
    Merge,
}

/// Notes in the log that the entries which the user has named are to be left out.
fn note_skips(txn: &mut Transaction) -> Result<()> {
    let branch = txn.branch();
    let mut commits = branch.new_commits(txn.tip(), None)?.ids;
    for candidate in branch.candidates()? {
        commits.extend(branch.new_commits(candidate.tip, Some(txn.tip()))?.ids);
    }
    let mut notes = NewNotes::new();
    for prefix in &txn.host().skipping {
        let Some(&id) = commits.iter().find(|id| id.to_string().starts_with(prefix)) else {
            refuse!("no entry's id starts with {prefix}"; "copy the id from the error that `annexlog merge` gives");
        };
        if !txn.notes().is_skipped(id) {
            notes.insert(key::skip(id), "true".into());
        }
    }
    txn.append_notes(notes, "leave out a bad entry")
}

impl OpenReplica {
    pub fn merge_and_update(
        &self,
        txn: &mut Transaction,
        absent: Absent,
        texts: Texts,
    ) -> Result<MergeReport> {
        let merged = if texts == Texts::Merge { merge_text(txn)? } else { None };
        let mut report = self.update_folder(txn, absent)?;
        report.text_merges.extend(merged);
        Ok(report)
    }

    /// Also returns the sources whose histories were refused.
    pub fn merge_fetched(
        &self,
        txn: &mut Transaction,
        absent: Absent,
        texts: Texts,
    ) -> Result<(MergeReport, Vec<String>)> {
        let refused = txn.take_in_candidates()?;
        let mut report = self.merge_and_update(txn, absent, texts)?;
        if !report.conflicts.is_empty() && yield_on_modes(txn, &mut report.conflicts)? {
            report.then(self.update_folder(txn, absent)?);
        }
        for (source, error) in &refused {
            report.failures.push(Failure::new(format_args!("cannot merge {source}"), error, ""));
        }
        txn.tidy_repository();
        Ok((report, refused.into_iter().map(|(source, _)| source).collect()))
    }

    pub fn merge(&self) -> Result<MergeReport> {
        self.write(|txn| {
            // The note first, so that no branch ever holds the bad entry without it.
            if !self.host().skipping.is_empty() {
                note_skips(txn)?;
            }
            Ok(self.merge_fetched(txn, Absent::Stub, Texts::Leave)?.0)
        })
    }
}
