//! Records the folder's changes as one entry.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::Result;

use super::due::{Absent, trim_backlog};
use super::handle::{OpenReplica, Updates};
use super::narrowing::{index_for_edits, scope_from_watch};
use super::only::follow_limit;
use super::recording::{record, unlink_copies};
use super::report::CommitReport;
use super::restored::forget_restored;
use super::review::has_purged_files;
use super::stowing::Streaming;
use super::survey::{CommitOptions, remove_litter, survey};
use super::update::update;
use super::waiting::{Direction, note_waits};
use super::{privacy, untracked_marks};
use crate::content::Condition;
use crate::error::Hint;
use crate::folder::{
    self, ChangedDisk, Changes, Found, Index, Portion, Ration, Scope, Skipped, Tracked,
};
use crate::history::Change;
use crate::model::notes::{NewNotes, key};
use crate::model::{EntryId, Hash, Record, Removal, RepoPath};
use crate::state::{OpenIndex, Transaction};

const ENTRIES_IN_A_ROUND: usize = 25;

/// The guard has refused a commit.
#[derive(Debug)]
pub struct MassDelete(String);

impl std::fmt::Display for MassDelete {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "nothing was committed: {}", self.0)
    }
}

impl std::error::Error for MassDelete {}

fn check_mass_delete(changes: &Changes) -> Result<()> {
    let (deleted, all) = (changes.deleted, changes.tracked_before);
    let (cause, first_try) = match changes.changed_disks.first() {
        _ if !changes.is_mass_delete() => return Ok(()),
        Some(ChangedDisk { path, is_mounted, lacks_every_file }) => {
            let gone = match lacks_every_file {
                true => format!("every file under {path} is gone"),
                false => format!("files under {path} are gone or different"),
            };
            match is_mounted {
                true => (
                    format!("{gone}, and another disk may be mounted there"),
                    "put back the disk that was there, or ",
                ),
                false => (format!("{gone}, and a disk was mounted there"), "mount it again, or "),
            }
        }
        None => (format!("{deleted} of {all} files are gone"), ""),
    };
    Err(MassDelete(cause)).hint(format!(
        "{first_try}run `annexlog restore --at now` to get them back; \
         if you meant it, run `annexlog commit --allow-mass-delete`"
    ))
}

/// What a commit would record and skip, and the index that it would leave. Nothing of that is
/// stored, so a look leaves no trace.
pub fn trial_commit(txn: &mut Transaction) -> Result<(Changes, Vec<Skipped>, OpenIndex)> {
    let mut index = txn.index()?;
    let options = CommitOptions { scope: scope_from_watch(txn, &index), ..Default::default() };
    let part = index_for_edits(txn, options.to_scope())?;
    let whole = part.map(|part| std::mem::replace(&mut index, part));
    let found = survey(txn, &index, (&options, options.to_scope()), None)?;
    // A commit that reads a large file again also mends its stored copy.
    let here = txn.own_store()?.clone();
    let is_safe = |id| {
        (txn.is_thin() && txn.notes().is_held_beside(id, txn.id()))
            || matches!(here.examine(id), Ok(Condition::Whole))
    };
    let needs_no_mending = |file: &Tracked| file.large_in_full().is_none_or(is_safe);
    folder::refresh_stamps(&mut index, &found, needs_no_mending);
    txn.store_index(&mut index)?;
    let mut changes = record(txn, &mut index, &found)?;
    unlink_copies(txn, &mut changes.records);
    if let Some(whole) = whole {
        let part = std::mem::take(&mut std::mem::replace(&mut index, whole).dirs);
        index.dirs.extend(part);
    }
    Ok((changes, found.skipped, index))
}

/// Keeps the files of a commit that the guard will refuse, such as those of a wrong disk, from going
/// to stores. No file in `found` has been read yet, so a trial must confirm any doubt.
fn check_before_stores(txn: &mut Transaction, mut index: OpenIndex, found: &Found) -> Result<()> {
    let rough = record(txn, &mut index, found)?;
    drop(index);
    if rough.is_mass_delete() || rough.suspects_a_disk {
        check_mass_delete(&trial_commit(txn)?.0)?;
    }
    Ok(())
}

fn is_believed_here(txn: &Transaction, manifest: Hash) -> bool {
    txn.notes().claim(manifest, txn.id()) == Some(true)
}

/// Has the scan read each large file that the folder has in full and our store does not.
fn doubt_unstored(txn: &Transaction, index: &mut Index) {
    let is_unstored =
        |file: &Tracked| file.large_in_full().is_some_and(|id| !is_believed_here(txn, id));
    for dir in index.dirs.values_mut().filter(|_| !txn.is_thin()) {
        if dir.files.may_match(|summary| summary.large > summary.stubs)
            && dir.files.values().any(|file| is_unstored(file))
        {
            dir.files.values_mut().for_each(|file| file.is_settled &= !is_unstored(file));
        }
    }
}

/// Claims each large file that the folder has in full, and wants it here again.
fn claim_large_files(
    txn: &mut Transaction,
    index: &Index,
    new: &[Record],
    options: &CommitOptions,
) -> Result<NewNotes> {
    let (mut notes, mut in_full, mut manifests) =
        (NewNotes::new(), BTreeSet::new(), HashSet::new());
    let committed = new.iter().filter_map(|record| record.version()?.content.manifest());
    for manifest in committed.filter(|manifest| txn.notes().is_gone(*manifest)) {
        notes.insert(key::gone(manifest), false.to_string());
    }
    for (file, manifest) in index.large_in_full() {
        in_full.insert(file.file);
        manifests.insert(manifest);
    }
    // A thin replica's store has few of them.
    let listed: Option<HashSet<Hash>> = match txn.is_thin() {
        true => Some(txn.own_store()?.manifests()?.into_iter().collect()),
        false => None,
    };
    for &manifest in
        manifests.iter().filter(|it| listed.as_ref().is_none_or(|all| all.contains(it)))
    {
        if !is_believed_here(txn, manifest) && txn.own_store()?.has(manifest)? {
            txn.notes().correct_claim(&mut notes, manifest, txn.id(), true);
        }
    }
    options.stowing.claim(txn, &manifests, &mut notes);
    txn.edit_dropped(|dropped| dropped.retain(|file| !in_full.contains(file)))?;
    Ok(notes)
}

/// Whether a scan of some directories has found something gone that no event has told of yet. It
/// may have just moved into one of the others.
fn may_have_missed_a_move(options: &CommitOptions, records: &[Record]) -> bool {
    let Some(watch) = options.watching.as_ref().filter(|_| options.scope.is_some()) else {
        return false;
    };
    let mut deletions = records.iter().filter(|record| {
        matches!(
            record,
            Record::DeletedDir { .. } | Record::Deleted { removal: Removal::Plain, .. }
        )
    });
    deletions.any(|record| record.path().ancestors().all(|path| !watch.heard_of.contains(&path)))
}

/// One turn of a commit. Very many new files take several, which bounds the memory.
#[derive(Default)]
struct Round {
    /// The commit's first entry, once it has one.
    first: Option<EntryId>,
    is_unbounded: bool,
    needs_whole_index: bool,
    /// What is left for the next.
    unlisted: Vec<RepoPath>,
    /// The last portion of each directory that is taken in portions.
    portions: BTreeMap<RepoPath, Portion>,
    /// Those of them that the round before has added to.
    advanced: Vec<RepoPath>,
}

impl Round {
    /// Takes note of what a scan has taken and left.
    fn follow(&mut self, mut unlisted: Vec<RepoPath>, portions: BTreeMap<RepoPath, Portion>) {
        // It has not come to those under a directory that it did not list.
        let unentered: HashSet<_> =
            unlisted.iter().filter(|dir| !portions.contains_key(*dir)).collect();
        self.unlisted.retain(|dir| dir.ancestors().skip(1).any(|it| unentered.contains(&it)));
        self.unlisted.append(&mut unlisted);
        let taken = portions.iter().filter(|(_, portion)| portion.last_name().is_some());
        self.advanced = taken.map(|(dir, _)| dir.clone()).collect();
        self.portions.extend(portions);
    }

    /// Keeps the portions so far out of memory, unless the next round is to take all that is left.
    fn make_room(&mut self, txn: &mut Transaction) -> Result<()> {
        for dir in std::mem::take(&mut self.advanced) {
            if let Some(last) = self.portions[&dir].last_name().filter(|_| !self.is_unbounded) {
                self.is_unbounded = !txn.hide_files(&dir, last)?;
            }
        }
        txn.forget_loaded();
        Ok(())
    }
}

fn commit_in_rounds(txn: &mut Transaction, options: &CommitOptions) -> Result<CommitReport> {
    let is_plain = options.include.is_empty() && txn.held_back()?.0.is_empty();
    let first = options.stowing.continues;
    let mut round = Round { first, is_unbounded: !is_plain, ..Round::default() };
    let mut report = commit_round(txn, options, &mut round)?;
    while !round.unlisted.is_empty() && !report.awaits_move {
        round.make_room(txn)?;
        let scope = Some(RepoPath::with_ancestors(&round.unlisted));
        report.then(commit_round(txn, &CommitOptions { scope, ..options.clone() }, &mut round)?);
    }
    Ok(report)
}

fn narrow_by_watch(txn: &Transaction, options: &CommitOptions) -> Result<Option<CommitOptions>> {
    let CommitOptions { scope: None, watching: None, rehash: false, include, .. } = options else {
        return Ok(None);
    };
    if !include.is_empty() || !txn.home().site.is_watched()? {
        return Ok(None);
    }
    let mut index = txn.index()?;
    doubt_unstored(txn, &mut index);
    let scope = scope_from_watch(txn, &index);
    Ok(scope.is_some().then(|| CommitOptions { scope, ..options.clone() }))
}

/// Leaves the folder as it is. An update should follow, since a commit can make or settle a conflict.
pub fn commit(txn: &mut Transaction, options: &CommitOptions) -> Result<CommitReport> {
    follow_limit(txn)?;
    // A peer may have pushed a purge here, and the folder must let go of those files first.
    let merge = has_purged_files(txn)?.then(|| update(txn, Absent::Await, &[])).transpose()?;
    let narrowed = narrow_by_watch(txn, options)?;
    let report = commit_in_rounds(txn, narrowed.as_ref().unwrap_or(options));
    txn.show_all();
    let mut report = CommitReport { merge: merge.unwrap_or_default(), ..report? };
    // The update that follows says what is still in the way.
    report.merge.folder.blocked.clear();
    note_waits(txn.home(), Direction::Local, report.waiting());
    if (options.scope.is_none() || report.has_widened) && !report.awaits_move {
        forget_restored(txn.home().site.cache())?;
    }
    Ok(report)
}

fn commit_round(
    txn: &mut Transaction,
    options: &CommitOptions,
    round: &mut Round,
) -> Result<CommitReport> {
    if round.is_unbounded {
        txn.show_all();
    }
    let may_take_part = !round.needs_whole_index && round.unlisted.is_empty();
    let part =
        may_take_part.then(|| index_for_edits(txn, options.to_scope())).transpose()?.flatten();
    let (has_part, mut index) = (part.is_some(), part.map_or_else(|| txn.index(), Ok)?);
    doubt_unstored(txn, &mut index);
    let pack = txn.branch().new_pack();
    let ration = Ration {
        most_new_files: txn.host().most_records * ENTRIES_IN_A_ROUND,
        least_portion: txn.host().most_records,
        earlier: &round.portions,
    };
    let scope = Scope { ration: (!round.is_unbounded).then_some(ration), ..options.to_scope() };
    let mut found = survey(txn, &index, (options, scope), Some(&*pack))?;
    remove_litter(txn, &mut found);
    let is_first_stop = found.awaits_move
        && options.stowing.stops_for_more
        && round.first.is_none()
        && round.portions.is_empty();
    if is_first_stop && !options.allow_mass_delete {
        drop(pack);
        check_before_stores(txn, index, &found)?;
        let Found { skipped, postponed, deferred, .. } = found;
        return Ok(CommitReport {
            skipped,
            postponed,
            deferred,
            awaits_move: true,
            ..Default::default()
        });
    }
    let changes = match found.awaits_move {
        true => Changes::default(),
        false => record(txn, &mut index, &found)?,
    };
    // The folder has changed since it was first looked at, or names have been swapped.
    let is_edit = |record: &Record| matches!(record, Record::Modified { .. });
    if has_part && !(changes.records.iter().all(is_edit) && found.unlisted.is_empty()) {
        drop((pack, index));
        round.needs_whole_index = true;
        return commit_round(txn, options, round);
    }
    let Found { skipped, postponed, deferred, awaits_move, dirs, unlisted, portions, .. } = found;
    let blind = dirs.into_iter().filter_map(|(path, dir)| dir.is_private.is_none().then_some(path));
    let blind: HashSet<RepoPath> = blind.collect();
    // What has left its place may be in a directory that was not listed.
    let is_addition = |it: &Record| {
        it.renamed().is_none()
            && (it.version().is_some() || matches!(it, Record::NewDir { .. }))
            && txn.is_unhidden(it.place())
    };
    let is_only_round = unlisted.is_empty() && round.unlisted.is_empty();
    let is_partial = !round.is_unbounded && !is_only_round;
    let needs_all = is_partial && !changes.records.iter().all(is_addition);
    if needs_all || may_have_missed_a_move(options, &changes.records) {
        round.is_unbounded |= needs_all;
        drop((pack, index));
        let mut report =
            commit_round(txn, &CommitOptions { scope: None, ..options.clone() }, round)?;
        report.has_widened = true;
        return Ok(report);
    }
    if !options.allow_mass_delete {
        check_mass_delete(&changes)?;
    }
    let Changes { mut records, undecided, privacy, .. } = changes;
    let mut report =
        CommitReport { skipped, postponed, awaits_move, deferred, undecided, ..Default::default() };
    round.follow(unlisted, portions);
    // Files that no round can take would use up every one, unless they were in a portion.
    round.is_unbounded |=
        round.advanced.is_empty() && records.iter().all(|record| record.version().is_none());
    if awaits_move {
        return Ok(report);
    }
    let mut notes = claim_large_files(txn, &index, &records, options)?;
    notes.extend(untracked_marks::lift(txn, &records));
    notes.extend(privacy::presume(txn, &records, &blind)?);
    // Only now, since a copy of a private file may have to be presumed private.
    unlink_copies(txn, &mut records);
    report.privacy = privacy::note_changes(txn, privacy, &records, &mut notes);
    txn.store_index(&mut index)?;
    drop(index);
    if records.is_empty() {
        drop(pack);
        let what =
            if report.privacy.is_empty() { "large files that are here" } else { "what is private" };
        txn.append_notes(notes, &format!("note {what}"))?;
    } else {
        report.changes = records.iter().map(Change::from).collect();
        notes.extend(round.first.map(|first| (key::FIRST_PIECE.into(), first.to_string())));
        let entry = txn.append(pack, (records, notes), &options.message, trim_backlog)?;
        (report.entry, round.first) = (Some(entry), Some(txn.start_of(entry)?));
    }
    Ok(report)
}

impl OpenReplica {
    pub fn commit(&self, options: &CommitOptions) -> Result<CommitReport> {
        let run = |options: &_| self.record_and_update(Updates::Always, |txn| commit(txn, options));
        let begun = run(&options.stopping_for_stores())?;
        self.commit_through_stores(begun, (options, Streaming::WhenShort), run)
    }
}
