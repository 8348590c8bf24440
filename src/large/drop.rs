//! Frees the space of large files here, once other copies have been read and found whole.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::files::{LargeFile, large_files, large_in, select_large};
use crate::content::{Departure, Holder, Proof, Shortfall};
use crate::error::Failure;
use crate::folder::Index;
use crate::history::{Moment, When, time_of, walk_all};
use crate::model::notes::{ABSENT, NewNotes, key};
use crate::model::{Hash, RepoPath, total_size};
use crate::progress::Unit;
use crate::replica::{Absent, OpenReplica, check_committed};
use crate::state::{Feature, Reach, Snapshot, Transaction, Unreachable};

#[derive(Clone, Debug, Serialize)]
pub struct Dropped {
    pub path: RepoPath,
    pub size: u64,
    /// No other copy was found or, under `--force`, is known.
    pub last_copy: bool,
}

impl Dropped {
    fn of(file: LargeFile) -> Self {
        Self { path: file.path, size: file.content.size, last_copy: false }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct DropReport {
    pub dropped: Vec<Dropped>,
    pub freed_bytes: u64,
    pub failures: Vec<Failure>,
    /// The paths have no large file.
    #[serde(skip)]
    pub has_only_small: bool,
}

#[derive(Clone, Copy, Default)]
pub struct OldOptions {
    pub force: bool,
    pub dry_run: bool,
}

/// The other stores, and how many of them must have a file.
struct Witnesses {
    stores: Vec<Holder>,
    unreachable: Vec<Unreachable>,
    needed: usize,
}

impl Witnesses {
    fn refusal(
        &self,
        what: impl std::fmt::Display,
        Shortfall { found, causes }: Shortfall,
        hint: String,
    ) -> Failure {
        let unreachable = self.unreachable.iter().map(|store| &store.failure.error);
        let causes: Vec<&str> = causes.iter().chain(unreachable).map(String::as_str).collect();
        let causes =
            if causes.is_empty() { String::new() } else { format!(" ({})", causes.join("; ")) };
        Failure {
            error: format!(
                "cannot drop {what}: found {found} of {} other copies{causes}",
                self.needed
            ),
            hint,
        }
    }

    /// `holders` are the names of those that the log places it on.
    fn copy_hint(&self, path: &RepoPath, holders: &[String]) -> String {
        if let Some(store) = self.unreachable.iter().find(|store| holders.contains(&store.name)) {
            return format!("{} should have it: {}", store.name, store.failure.hint);
        }
        match self.stores.first() {
            Some(store) => {
                format!("run `annexlog copy {path} --to {}`, or to another store", store.name)
            }
            None if let Some(store) = self.unreachable.first() => {
                format!("{} is out of reach: {}", store.name, store.failure.hint)
            }
            None => "run `annexlog store add NAME LOCATION`, then `annexlog sync`".into(),
        }
    }
}

/// The content of large files that the folder has in full, but for `except`.
pub fn in_folder(index: &Index, except: &[LargeFile]) -> BTreeSet<Hash> {
    let except: BTreeSet<_> = except.iter().map(|file| file.file).collect();
    let others = index.large_in_full().filter(|(file, _)| !except.contains(&file.file));
    others.map(|(_, manifest)| manifest).collect()
}

/// Removes the proven content that no file in the folder still needs.
fn release(
    txn: &mut Transaction,
    departure: &Departure<'_>,
    mut proofs: Vec<Proof>,
) -> Result<u64> {
    let needed = in_folder(&*txn.index()?, &[]);
    txn.check()?;
    proofs.retain(|proof| !needed.contains(&proof.id()));
    // The note first: a crash then leaves a copy that the log does not count on.
    let (here, gone) = (txn.own_store()?.clone(), proofs.iter().map(Proof::id).collect::<Vec<_>>());
    txn.note_claims(&here, &gone, false)?;
    departure.remove(&proofs)
}

/// Versions in our store that have been in no view since `when`.
fn replaced_before(txn: &Transaction, when: &When) -> Result<BTreeMap<Hash, Dropped>> {
    let mut old: BTreeSet<Hash> = txn.own_store()?.manifests()?.into_iter().collect();
    let notes = txn.notes();
    old = &old - &in_folder(&*txn.index()?, &[]);
    old = &old - &large_files(txn)?.iter().map(|file| file.manifest).collect();
    let mut described = BTreeMap::new();
    let cutoff = time_of(txn, when)?;
    for next in walk_all(txn) {
        let (timed, entry) = next?;
        for record in &entry.records {
            let Some((manifest, size)) =
                record.version().and_then(|v| Some((v.content.manifest()?, v.content.size)))
            else {
                continue;
            };
            if old.remove(&manifest) && cutoff.is_none_or(|cutoff| timed.time <= cutoff) {
                let last_copy = notes.holders(manifest).all(|holder| holder == txn.id());
                described.insert(manifest, Dropped { path: record.path(), size, last_copy });
            }
        }
    }
    for file in large_in(&Moment::at(txn, when)?.listing_with(Feature::LargeFile)?) {
        described.remove(&file.manifest);
    }
    Ok(described)
}

impl OpenReplica {
    /// Marks those that may come to have the last copy of one of `files`.
    fn witnesses(&self, files: &[Hash]) -> Result<Witnesses> {
        let Reach { holders: mut stores, unreachable } = self.reach(|_| true)?;
        let needed = self.write(|txn| {
            stores.retain(|store| !txn.notes().is_dead(store.id));
            Ok(txn.notes().numcopies())
        })?;
        for store in stores.iter().filter(|store| !self.has_marked(store.id)) {
            if files.iter().any(|file| store.has(*file).unwrap_or(false)) {
                self.mark_as_used(store);
            }
        }
        Ok(Witnesses { stores, unreachable, needed })
    }

    fn holder_names(&self, manifest: Hash) -> Vec<String> {
        let names = |it: &Snapshot| {
            Ok(it.notes().holders(manifest).map(|id| it.notes().name_of(id)).collect())
        };
        self.peek(names).unwrap_or_default()
    }

    /// Drops the files at or under `paths` that `wanted` does not match. They come back once it does.
    pub fn drop_unwanted(&self, paths: &[RepoPath], dry_run: bool) -> Result<DropReport> {
        let (files, dropped_before) = self.write(|txn| {
            let (wanted, index) = (txn.notes().wanted_by(txn.id())?, txn.index()?);
            let in_full: BTreeSet<_> = index.large_in_full().map(|(file, _)| file.file).collect();
            let mut files = select_large(txn, paths)?;
            files.retain(|file| in_full.contains(&file.file) && !wanted.matches(&file.path));
            Ok((files, txn.dropped()?))
        })?;
        if dry_run || files.is_empty() {
            let dropped = files.into_iter().map(Dropped::of).collect();
            return Ok(DropReport { dropped, ..DropReport::default() });
        }
        let report = self.drop_chosen(|_| Ok(files.clone()))?;
        self.write(|txn| {
            // One whose content is still here, for its twin, would be back with the next update.
            let (shared, here) = (in_folder(&*txn.index()?, &[]), txn.own_store()?.clone());
            let is_gone = |file: &&LargeFile| {
                !shared.contains(&file.manifest) && !here.has(file.manifest).unwrap_or(true)
            };
            let gone = files.iter().filter(is_gone).map(|file| file.file).collect();
            txn.edit_dropped(|dropped| *dropped = &*dropped - &(&gone - &dropped_before))
        })?;
        Ok(report)
    }

    pub fn drop_files(&self, paths: &[RepoPath]) -> Result<DropReport> {
        self.drop_chosen(|txn| select_large(txn, paths))
    }

    fn drop_chosen(
        &self,
        choose: impl Fn(&Transaction) -> Result<Vec<LargeFile>>,
    ) -> Result<DropReport> {
        let mut report = DropReport::default();
        let (here, mut files, at_stake) = self.write(|txn| {
            let mut files = choose(txn)?;
            report.has_only_small = files.is_empty();
            let index = txn.index()?;
            files.retain(|file| {
                let committed = check_committed(txn, &index, &file.path);
                if let Err(error) = &committed {
                    report.failures.push(Failure::new("cannot drop", error, ""));
                }
                committed.is_ok()
            });
            // Content that another file here shares stays, so dropping its twin risks nothing.
            let (in_full, shared, here) =
                (in_folder(&index, &[]), in_folder(&index, &files), txn.own_store()?.clone());
            let mut at_stake = BTreeSet::new();
            let (mut present, mut declined) = (Vec::new(), NewNotes::new());
            let mut unwanted = Vec::new();
            for file in files {
                if in_full.contains(&file.manifest) || here.has(file.manifest)? {
                    if !shared.contains(&file.manifest) {
                        at_stake.insert(file.manifest);
                    }
                    present.push(file);
                } else {
                    unwanted.push(file.file);
                    // So that no peer sends it here, and a rebuilt index still knows of the drop.
                    if txn.notes().claim(file.manifest, here.id).is_none() {
                        declined.insert(key::location(file.manifest, here.id), ABSENT.into());
                    }
                }
            }
            txn.edit_dropped(|dropped| dropped.extend(unwanted))?;
            txn.append_notes(declined, "note large files that are not wanted here")?;
            Ok((here, present, at_stake))
        })?;
        if files.is_empty() {
            return Ok(report);
        }
        let leaving = Vec::from_iter(at_stake.clone());
        let witnesses = self.witnesses(&leaving)?;
        let departure = Departure::begin(&here, &leaving)?;
        let task = self.host().progress.start(
            "checking other copies",
            total_size(files.iter().map(|file| file.content.size)),
            Unit::Bytes,
        );
        let mut proofs: BTreeMap<Hash, Proof> = BTreeMap::new();
        let mut refused = BTreeSet::new();
        for file in &files {
            if at_stake.contains(&file.manifest) && !proofs.contains_key(&file.manifest) {
                match departure.prove(file.manifest, &witnesses.stores, witnesses.needed) {
                    Ok(proof) => drop(proofs.insert(file.manifest, proof)),
                    Err(shortfall) => {
                        let hint =
                            witnesses.copy_hint(&file.path, &self.holder_names(file.manifest));
                        report.failures.push(witnesses.refusal(&file.path, shortfall, hint));
                        refused.insert(file.file);
                    }
                }
            }
            task.advance(file.content.size);
        }
        // A file and its conflict copies become stubs together.
        files.retain(|file| !refused.contains(&file.file));
        drop(task);
        let mut proofs: Vec<Proof> = proofs.into_values().collect();
        report.freed_bytes = self.write(|txn| {
            // A commit may have come in between, and its new version has no proof.
            let current: BTreeSet<_> =
                large_files(txn)?.into_iter().map(|file| (file.file, file.manifest)).collect();
            files.retain(|file| current.contains(&(file.file, file.manifest)));
            txn.edit_dropped(|dropped| dropped.extend(files.iter().map(|file| file.file)))?;
            txn.save()?;
            for blocked in self.update_counting_on(txn, Absent::Stub, &proofs)?.folder.blocked {
                let error = format!("cannot update {}: {}", blocked.path, blocked.detail);
                report.failures.push(Failure { error, hint: "run `annexlog commit` first".into() });
            }
            release(txn, &departure, std::mem::take(&mut proofs))
        })?;
        report.dropped = files.into_iter().map(Dropped::of).collect();
        Ok(report)
    }

    /// Frees the versions that were replaced or deleted before `when`.
    pub fn drop_old(&self, when: &When, options: OldOptions) -> Result<DropReport> {
        let mut report = DropReport::default();
        let old = self.write(|txn| replaced_before(txn, when))?;
        if old.is_empty() || options.dry_run {
            return Ok(DropReport { dropped: old.into_values().collect(), ..report });
        }
        let leaving = Vec::from_iter(old.keys().copied());
        let (here, witnesses) = (self.own_store()?, self.witnesses(&leaving)?);
        let departure = Departure::begin(&here, &leaving)?;
        let mut proofs = Vec::new();
        for (manifest, version) in old {
            match departure.prove(manifest, &witnesses.stores, witnesses.needed) {
                Ok(proof) => {
                    proofs.push(proof);
                    report.dropped.push(Dropped { last_copy: false, ..version });
                }
                Err(shortfall) if options.force => {
                    proofs.push(Proof::waived(manifest));
                    report.dropped.push(Dropped { last_copy: shortfall.found == 0, ..version });
                }
                Err(shortfall) => {
                    let what =
                        format!("an old version of {} ({} bytes)", version.path, version.size);
                    let hint =
                        "`annexlog sync` sends it to a store; with --force it goes, even for good"
                            .into();
                    report.failures.push(witnesses.refusal(what, shortfall, hint));
                }
            }
        }
        report.freed_bytes =
            self.write(|txn| release(txn, &departure, std::mem::take(&mut proofs)))?;
        Ok(report)
    }
}
