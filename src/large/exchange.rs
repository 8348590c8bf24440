//! Moves large files between this replica and stores. The lock is free while bytes travel.

use super::due::{Lacking, due_at, lacking_at, wanted_and_absent};
use super::files::{
    LargeFile, LargeSet, label, large_files, only_here, select_large, versions_under, who_has,
};
use super::thinning::loose_files;
use crate::content::{Holder, transfer};
use crate::error::Failure;
use crate::model::{Hash, RepoPath, total_size};
use crate::replica::{Absent, MergeReport, OpenReplica, Role, Sent};
use crate::state::{Feature, Reach, unjoined_remotes};
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Versions {
    Current,
    All,
}

#[derive(Debug, Default, Serialize)]
pub struct TransferReport {
    pub sent: Vec<Sent>,
    pub fetched: usize,
    pub fetched_bytes: u64,
    /// Wanted here, and on no store that can be reached.
    pub unavailable: Vec<RepoPath>,
    /// No other replica or store is known to have these.
    pub only_here: Vec<RepoPath>,
    pub lacking: Vec<Lacking>,
    pub failures: Vec<Failure>,
    /// Another thread was fetching some of the files, or a remote does not have our log yet.
    #[serde(skip)]
    pub is_postponed: bool,
}

fn set_of(files: &[LargeFile]) -> LargeSet {
    files.iter().map(|file| (file.manifest, Some(file.path.clone()))).collect()
}

impl OpenReplica {
    /// What is neither in this replica's store nor in its folder comes from `others`.
    fn send(
        &self,
        due: &LargeSet,
        others: impl FnOnce() -> Result<Vec<Holder>>,
        to: &Holder,
        report: &mut TransferReport,
    ) -> Result<()> {
        let here = self.own_store()?;
        let is_stored = |manifest| here.has(manifest).unwrap_or(false);
        let loose =
            self.read(|it| loose_files(it, |id| due.contains_key(&id) && !is_stored(id)))?;
        let mut moved = self.send_from_folder(&loose, to)?;
        let tried: BTreeSet<Hash> =
            moved.failed.iter().map(|(manifest, _)| manifest).chain(&moved.done).copied().collect();
        let rest: Vec<Hash> = due.keys().filter(|it| !tried.contains(it)).copied().collect();
        let mut sources = vec![here.holder.clone()];
        if !rest.iter().copied().all(is_stored) {
            sources.extend(others()?);
        }
        moved.then(transfer(&rest, &sources, to, &*self.host().progress)?);
        self.write(|txn| txn.note_claims(to, &moved.done, true))?;
        report.sent.extend(Sent::of(to, &moved));
        report.failures.extend(moved.failed.iter().map(|(manifest, error)| {
            let hint = "run the command again to resume; if content is damaged or missing here, run `annexlog fsck`";
            Failure::new(format_args!("cannot send {} to {}", label(due, *manifest), to.name), error, hint)
        }));
        Ok(())
    }

    fn receive(
        &self,
        due: &LargeSet,
        sources: &[Holder],
        report: &mut TransferReport,
    ) -> Result<()> {
        let here = self.own_store()?;
        let files: Vec<Hash> = due.keys().copied().collect();
        let moved = transfer(&files, sources, &here, &*self.host().progress)?;
        report.fetched += moved.done.len();
        report.fetched_bytes += moved.bytes;
        self.write(|txn| {
            report.failures.extend(moved.failed.iter().map(|(manifest, error)| {
                let hint = who_has(txn.notes(), *manifest, txn.id());
                Failure::new(format_args!("cannot get {}", label(due, *manifest)), error, hint)
            }));
            txn.note_claims(&here, &moved.done, true)
        })
    }

    /// A thin replica gets the files into its folder, and any other into its store. Returns the
    /// failures for which no store is to blame.
    fn bring(
        &self,
        files: &[LargeFile],
        sources: &[Holder],
        report: &mut TransferReport,
    ) -> Result<Vec<Failure>> {
        if !self.write(|txn| Ok(txn.is_thin()))? {
            return self.receive(&set_of(files), sources, report).map(|()| Vec::new());
        }
        // One that has just become thin still has the chunks that would make room.
        let bytes = total_size(files.iter().map(|file| file.content.size));
        if bytes > self.own_store()?.room() {
            self.let_go_of_held(|name| sources.iter().any(|store| store.name == name))?;
        }
        let parcels: Vec<_> = files.iter().map(|file| (file.path.clone(), file.content)).collect();
        let delivered = self.deliver(&parcels, sources)?;
        report.fetched += delivered.files;
        report.fetched_bytes += delivered.bytes;
        self.write(|txn| {
            report.failures.extend(delivered.failed.iter().map(|((path, content), cause)| {
                Failure {
                    error: format!("cannot get {path}: {cause}"),
                    hint: who_has(txn.notes(), content.manifest().unwrap_or_default(), txn.id()),
                }
            }));
            Ok(())
        })?;
        Ok(delivered.refused)
    }

    /// Runs `fetch` on all stores in reach. If it fails, those out of reach may be the cause.
    fn with_all_stores(
        &self,
        fetch: impl FnOnce(&[Holder], &mut TransferReport) -> Result<()>,
    ) -> Result<TransferReport> {
        let (reach, mut report) = (self.reach(|_| true)?, TransferReport::default());
        fetch(&reach.holders, &mut report)?;
        if !report.failures.is_empty() {
            report.failures.splice(..0, reach.unreachable.into_iter().map(|store| store.failure));
        }
        Ok(report)
    }

    /// Brings content into this replica's store, from wherever it can be found.
    pub fn fetch_large(&self, files: Vec<(RepoPath, Hash)>) -> Result<TransferReport> {
        let due: LargeSet = files.into_iter().map(|(path, id)| (id, Some(path))).collect();
        if due.is_empty() {
            return Ok(TransferReport::default());
        }
        self.with_all_stores(|stores, report| self.receive(&due, stores, report))
    }

    /// The sending half of a sync. A thin replica keeps what no store takes.
    pub fn refill(&self, is_asked: impl Fn(&str) -> bool) -> Result<TransferReport> {
        let stores = self.reach_joined(&is_asked)?;
        let mut report = TransferReport::default();
        for store in &stores {
            let due = self.write(|txn| due_at(txn, store.id, &large_files(txn)?))?;
            self.send(&due, || Ok(stores.clone()), store, &mut report)?;
        }
        self.thin_out(is_asked).map(|()| report)
    }

    /// Sends and fetches for a sync, among the remotes and stores that `is_asked` picks.
    pub fn exchange_large(&self, is_asked: impl Fn(&str) -> bool) -> Result<TransferReport> {
        let mut report = TransferReport::default();
        if !self.write(|txn| Ok(txn.notes().knows_any_large()))? {
            return Ok(report);
        }
        let strangers = self.write(|txn| unjoined_remotes(txn, &is_asked))?;
        let Reach { holders, unreachable } =
            self.reach(|name| is_asked(name) && strangers.iter().all(|other| other != name))?;
        unreachable
            .iter()
            .for_each(|it| self.note_outcome(Role::Store, &it.name, Some(&it.failure)));
        holders.iter().for_each(|store| self.mark_as_used(store));
        let traffic = self.write(|txn| {
            let current = large_files(txn)?;
            let absent = wanted_and_absent(txn, &current)?;
            let has_traffic = |store: &Holder| {
                let is_there =
                    |it: &LargeFile| txn.notes().claim(it.manifest, store.id) == Some(true);
                Ok(absent.iter().any(is_there) || !due_at(txn, store.id, &current)?.is_empty())
            };
            holders.iter().map(has_traffic).collect::<Result<Vec<bool>>>()
        })?;
        let mut failures = Vec::new();
        for (store, has_traffic) in holders.iter().zip(traffic) {
            let failure = |error| {
                Failure::new(
                    format_args!("cannot list {}", store.name),
                    &error,
                    "run the command again",
                )
            };
            failures.push(self.notice_losses(store, has_traffic).err().map(failure));
        }
        report.failures.extend(failures.iter().flatten().cloned());
        let (current, mut files) = self.write(|txn| {
            let current = large_files(txn)?;
            let notes = txn.notes();
            let is_on = |file: &LargeFile, store| notes.claim(file.manifest, store) == Some(true);
            let absent = wanted_and_absent(txn, &current)?;
            // A disk that is unplugged matters only while there is something to carry.
            for store in &unreachable {
                let is_needed = |id| {
                    anyhow::Ok(
                        !due_at(txn, id, &current)?.is_empty()
                            || absent.iter().any(|file| {
                                is_on(file, id)
                                    && !notes.is_dead(id)
                                    && holders.iter().all(|other| !is_on(file, other.id))
                            }),
                    )
                };
                match store.id.map_or(Ok(true), is_needed)? {
                    true => report.failures.push(store.failure.clone()),
                    false => self.host().progress.detail(&store.failure.error),
                }
            }
            let (inbound, unavailable): (Vec<_>, Vec<_>) = absent
                .into_iter()
                .partition(|file| holders.iter().any(|store| is_on(file, store.id)));
            report.unavailable = unavailable.into_iter().map(|file| file.path).collect();
            Ok((current, inbound))
        })?;
        let mut inbound = set_of(&files);
        report.is_postponed = self.arrivals().claim(&mut inbound) || !strangers.is_empty();
        if !inbound.is_empty() {
            let known = report.failures.len();
            files.retain(|file| inbound.contains_key(&file.manifest));
            let received = self.bring(&files, &holders, &mut report);
            // With several to ask, it is not known which has failed.
            if let [only @ None] = &mut failures[..] {
                *only = report.failures.get(known).cloned();
            }
            self.arrivals().release(&inbound);
            report.failures.extend(received?);
        }
        for (store, earlier) in holders.iter().zip(failures) {
            let (due, known) =
                (self.write(|txn| due_at(txn, store.id, &current))?, report.failures.len());
            if !due.is_empty()
                && let Err(error) = self.send(&due, || Ok(holders.clone()), store, &mut report)
            {
                let what = format_args!("cannot send to {}", store.name);
                report.failures.push(Failure::new(what, &error, "run the command again to resume"));
            }
            self.note_outcome(
                Role::Store,
                &store.name,
                earlier.as_ref().or(report.failures.get(known)),
            );
        }
        if report.failures.is_empty() {
            report.lacking = self
                .write(|txn| Ok(holders.iter().filter_map(|it| lacking_at(txn, it)).collect()))?;
        }
        Ok(report)
    }

    /// Puts what has come into the folder, and stubs for what has not.
    pub fn settle_large(
        &self,
        report: &mut TransferReport,
        merged: &mut MergeReport,
    ) -> Result<()> {
        self.write(|txn| {
            if txn.notes().knows_any_large() {
                let is_fetching = !self.arrivals().claimed().is_empty();
                let absent = if is_fetching { Absent::Await } else { Absent::Stub };
                txn.revisit(Feature::LargeFile);
                merged.then(self.update_folder(txn, absent)?);
                report.only_here = only_here(txn)?;
            }
            Ok(())
        })
    }

    pub fn get(&self, paths: &[RepoPath]) -> Result<(TransferReport, MergeReport)> {
        let absent = self.write(|txn| {
            let mut absent = Vec::new();
            let (mut present, here) = (Vec::new(), txn.own_store()?.clone());
            let (files, loose) = (select_large(txn, paths)?, txn.loose_files()?);
            let wanted: BTreeSet<_> = files.iter().map(|file| file.file).collect();
            txn.edit_dropped(|dropped| dropped.retain(|file| !wanted.contains(file)))?;
            for file in files {
                if here.has(file.manifest)? {
                    present.push(file.manifest)
                } else if !loose.contains_key(&file.manifest) {
                    absent.push(file)
                }
            }
            txn.note_claims(&here, &present, true).map(|()| absent)
        })?;
        let mut refused = Vec::new();
        let mut report = match absent.is_empty() {
            true => TransferReport::default(),
            false => self.with_all_stores(|stores, report| {
                self.bring(&absent, stores, report).map(|it| refused = it)
            })?,
        };
        report.failures.append(&mut refused);
        let mut merged = MergeReport::default();
        self.settle_large(&mut report, &mut merged)?;
        report.only_here.clear();
        Ok((report, merged))
    }

    /// Content that is not here goes straight from another store.
    pub fn copy_to(
        &self,
        paths: &[RepoPath],
        versions: Versions,
        store: &str,
    ) -> Result<TransferReport> {
        let to = self.reach_named(store)?;
        self.mark_as_used(&to);
        let due = self.write(|txn| {
            let (mut due, mut named) = (LargeSet::new(), paths.to_vec());
            if versions == Versions::All {
                let old = versions_under(txn, paths)?.into_iter();
                // One that nobody has was dropped on purpose.
                let is_due = |id: &Hash| {
                    txn.notes().holders(*id).next().is_some() && !txn.notes().is_gone(*id)
                };
                due.extend(old.filter(is_due).map(|manifest| (manifest, None)));
                // A deleted path has old versions alone.
                named.retain(|path| {
                    due.is_empty() || select_large(txn, std::slice::from_ref(path)).is_ok()
                });
            }
            let files = select_large(txn, &named)?;
            due.extend(files.into_iter().map(|file| (file.manifest, Some(file.path))));
            Ok(due)
        })?;
        let mut report = TransferReport::default();
        self.send(&due, || Ok(self.reach(|_| true)?.holders), &to, &mut report)?;
        self.thin_out(|_| true).map(|()| report)
    }
}
