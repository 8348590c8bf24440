//! Appends one entry to this replica's chain.

use anyhow::Result;

use super::report::{Change, CommitReport};
use super::session::Session;
use super::update::Large;
use crate::branch::Pack;
use crate::model::notes::{NewNotes, key};
use crate::model::{Entry, EntryId, Record};
use crate::replay::Timed;

impl Session<'_> {
    /// `pack` holds the records' new content, and the index must reflect the records already or
    /// not at all. The order is objects, state, ref: a crash before the state leaves the changes
    /// uncommitted, and after it the next command moves the ref.
    pub fn append(
        &mut self,
        pack: Box<dyn Pack>,
        records: Vec<Record>,
        mut notes: NewNotes,
        message: &str,
    ) -> Result<EntryId> {
        let name_key = key::name(self.id);
        if self.log().notes.get(&name_key) != Some(&self.name) {
            notes.insert(name_key, self.name.clone());
        }
        let header = self.log().next_header(self.id, self.replica.host.now());
        let entry = Entry { header, message: message.into(), records, notes };
        let id = self.branch.write_entry(pack, self.replayed.tip, &entry, &self.name)?;
        let timed = Timed {
            time: header.timestamp,
            id,
            seen: self.log().newest().map(|newest| newest.time),
        };
        self.journal.offer(id, entry);
        self.replayed.log.absorb(vec![timed], &mut self.journal.with(&*self.branch))?;
        let before = std::mem::replace(&mut self.replayed.tip, id);
        self.is_dirty = true;
        self.save()?;
        if !self.branch.move_tip(Some(before), id)? {
            self.settle_branch()?;
        }
        Ok(id)
    }

    /// Appends records that the folder does not reflect yet, and updates it.
    pub fn append_and_update(
        &mut self,
        pack: Box<dyn Pack>,
        records: Vec<Record>,
        message: &str,
    ) -> Result<CommitReport> {
        let changes = records.iter().map(Change::from).collect();
        let entry = Some(self.append(pack, records, NewNotes::new(), message)?);
        self.update_folder(Large::Settle)?;
        Ok(CommitReport {
            entry,
            changes,
            merge: std::mem::take(&mut self.merged),
            ..CommitReport::default()
        })
    }

    /// Writes nothing where there is nothing to note.
    pub fn append_notes(&mut self, notes: NewNotes, message: &str) -> Result<()> {
        if !notes.is_empty() {
            self.append(self.branch.new_pack(), Vec::new(), notes, message)?;
        }
        Ok(())
    }

    /// Housekeeping, whose failure must not fail the command.
    pub fn tidy_repository(&self) {
        if let Err(error) = self.branch.tidy() {
            self.replica.host.progress.detail(&format!("cannot tidy the repository: {error:#}"));
        }
    }
}
