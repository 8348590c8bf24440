//! Brings the folder in line with the log.

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::{Context, Result};

use super::due::{Absent, open_due};
use super::only::follow_limit;
use super::privacy;
use super::report::MergeReport;
use super::waiting::{Direction, note_waits};
use crate::content::{Errand, ErrandState, Proof};
use crate::error::Hint;
use crate::folder::{self, Forerunner, GitTracked, HeldBack, Index, Keeper, Pass, Scope, Source};
use crate::history::conflicts;
use crate::model::{Content, Mtime, VersionId};
use crate::progress::Progress;
use crate::state::{Contents, Feature, Home, Site, SiteLock, Transaction, Trust, save_held_back};

/// Holds the tip that an update is applying, its [`Absent`], and whether it is a resumed one, from
/// its first change until the index is saved.
const MARKER: &str = "updating";
const RESUMED: &str = " resumed";

fn word_for(absent: Absent) -> &'static str {
    match absent {
        Absent::Await => "await",
        Absent::Stub => "settle",
    }
}

/// What an update needs from the replica.
pub struct Supply<'a> {
    pub contents: Contents,
    home: &'a Home,
    lock: &'a dyn SiteLock,
    /// `None` for a directory other than the folder, where git tracks nothing and nothing is held back.
    git_tracked: Option<&'a GitTracked>,
    /// What to leave in the marker before the first change.
    marker: Option<String>,
    pass: Pass,
}

impl<'a> Supply<'a> {
    pub fn for_elsewhere(txn: &'a Transaction) -> Result<Self> {
        let (contents, home, lock) = (txn.contents()?, txn.home(), txn.lock());
        Ok(Self { contents, home, lock, git_tracked: None, marker: None, pass: Pass::First })
    }

    pub fn for_folder(txn: &'a Transaction) -> Result<Self> {
        Ok(Self { git_tracked: Some(txn.git_tracked()?), ..Self::for_elsewhere(txn)? })
    }
}

impl Forerunner for Supply<'_> {
    fn has_examined(&self, content: &Content) -> bool {
        let errands = &self.home.arrivals.errands;
        if errands.state_of(Errand::Examine, content).is_none() {
            errands.start(Errand::Examine, content);
        }
        // One that has succeeded since this update began is of use only to the next.
        self.contents.is_examined(content)
            || errands.state_of(Errand::Examine, content) == Some(ErrandState::Failed)
    }

    fn has_staged(&self, content: &Content) -> bool {
        let arrivals = &self.home.arrivals;
        match arrivals.errands.state_of(Errand::Stage, content) {
            _ if arrivals.is_staged(content) => return true,
            Some(ErrandState::Failed) => return true,
            Some(ErrandState::Running) => {}
            Some(ErrandState::Succeeded) | None => arrivals.errands.start(Errand::Stage, content),
        }
        false
    }
}

impl Source for Supply<'_> {
    fn forerunner(&self) -> Option<&dyn Forerunner> {
        self.home.arrivals.errands.has_runner().then_some(self)
    }

    fn keeper(&self) -> &dyn Keeper {
        &self.contents
    }

    fn save_held_back(&self, list: &HeldBack) -> Result<()> {
        if self.git_tracked.is_some() { save_held_back(&*self.home.site, list) } else { Ok(()) }
    }

    fn write_content(&self, content: &Content, out: &mut dyn Write) -> Result<()> {
        self.contents.write(content, out)
    }

    fn take_staged(&self, content: &Content) -> Option<tempfile::TempPath> {
        self.home.arrivals.take_staged(content)
    }

    fn before_changes(&self) -> Result<()> {
        let Some(text) = &self.marker else { return Ok(()) };
        Ok(self.home.site.cache().replace(MARKER, &[text.as_bytes()])?)
    }

    fn pass(&self) -> Pass {
        self.pass
    }

    fn spares_ignored(&self) -> bool {
        self.marker.is_some()
    }

    fn file_system_time(&self) -> io::Result<Mtime> {
        self.lock.file_system_time()
    }

    fn git_tracked(&self) -> &GitTracked {
        static NOTHING: GitTracked = GitTracked::NOTHING;
        self.git_tracked.unwrap_or(&NOTHING)
    }

    fn progress(&self) -> &dyn Progress {
        &*self.home.host.progress
    }
}

fn conflict_copies(index: &Index) -> HashSet<VersionId> {
    let copies = index.files().filter(|(_, _, file)| file.copy_of.is_some());
    copies.map(|(_, _, file)| file.version.id).collect()
}

fn apply(
    txn: &mut Transaction,
    absent: Absent,
    proofs: &[Proof],
    pass: Pass,
) -> Result<MergeReport> {
    if txn.backlog().is_empty() && pass == Pass::First {
        return Ok(MergeReport::default());
    }
    let (mut index, wanted) = open_due(txn, absent)?;
    let (copies_before, joins) = (conflict_copies(&index), privacy::follow_joins(txn, &index));
    let resumed = if pass == Pass::First { "" } else { RESUMED };
    let errands = &txn.home().arrivals.errands;
    errands.forget_stale();
    let supply = Supply {
        contents: txn.contents()?.counting_on(proofs).having_examined(errands.examined()),
        marker: Some(format!("{} {}{resumed}", txn.tip(), word_for(absent))),
        pass,
        ..Supply::for_folder(txn)?
    };
    let updated = folder::update(&mut index, &wanted, txn.disk(), &supply)
        .context("cannot update the folder")
        .hint("free some space, and run `annexlog merge`")?;
    let (unfinished, vouched) = (wanted.unmet(&index), supply.contents.vouched());
    drop(wanted);
    txn.store_index(&mut index)?;
    txn.clear_backlog(unfinished);
    txn.save()?;
    txn.home().site.cache().remove(MARKER)?;
    txn.note_claims(&txn.own_store()?.holder.clone(), &vouched, true)?;
    if !joins.is_empty() {
        txn.append_notes(joins, "note what is private")?;
    }
    let new_copies = &conflict_copies(&index) - &copies_before;
    let mut report = MergeReport { folder: updated, ..MergeReport::default() };
    if !new_copies.is_empty() {
        report.conflicts = conflicts(txn, |live| new_copies.contains(&live.version.id))?;
    }
    Ok(report)
}

/// No file is removed or overwritten without proof that its bytes can be had again.
pub(super) fn update(
    txn: &mut Transaction,
    absent: Absent,
    proofs: &[Proof],
) -> Result<MergeReport> {
    let mut held_back = follow_limit(txn)?;
    let mut report = apply(txn, absent, proofs, Pass::First)?;
    if !held_back.is_empty() {
        // An ignore file may have come along.
        let still_held = txn.held_back()?;
        held_back.retain(|path| still_held.0.contains_key(path));
    }
    report.folder.held_back.extend(held_back);
    let blocked = report.folder.blocked.iter().map(|it| (it.path.clone(), it.detail.clone()));
    note_waits(txn.home(), Direction::Incoming, blocked);
    Ok(report)
}

/// True also while an update is running.
pub(super) fn is_interrupted(site: &dyn Site) -> bool {
    !matches!(site.cache().read(MARKER), Ok(None))
}

/// The disk is somewhere between the index and the marked tip. Planning the same update again
/// finds each step done or not, so neither is taken for a change of the user's.
pub(super) fn finish_interrupted(txn: &mut Transaction) -> Result<Option<MergeReport>> {
    let Some(marked) = txn.home().site.cache().read(MARKER)? else { return Ok(None) };
    txn.host().progress.detail("finishing an interrupted update");
    let marked = String::from_utf8_lossy(&marked);
    let (marked, pass) = match marked.strip_suffix(RESUMED) {
        Some(rest) => (rest, Pass::ResumedAgain),
        None => (&*marked, Pass::Resumed),
    };
    let (tip, word) = marked.split_once(' ').unwrap_or_default();
    let absent = if word == word_for(Absent::Await) { Absent::Await } else { Absent::Stub };
    if let Some(tip) = tip.parse().ok().filter(|tip| txn.branch().has_commit(*tip)) {
        txn.take_in(tip, Trust::Ours)??;
    }
    let found = folder::scan(txn.disk(), txn.git_tracked()?, &*txn.index()?, Scope::default())?;
    found.remove_litter(txn.disk());
    // The command that was stopped may have added to the backlog without saving it.
    txn.revisit(Feature::LargeFile);
    apply(txn, absent, &[], pass).map(Some)
}
