//! Moves large files between this replica and stores. The lock is free while bytes travel.

use super::Replica;
use super::large::{Cargo, LargeFile, label, who_has};
use super::report::{Failure, MergeReport};
use super::session::Session;
use super::settings::WantedGlobs;
use super::stores::Reach;
use super::update::Large;
use crate::content::{Holder, transfer};
use crate::model::{Hash, ReplicaId, RepoPath};
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeSet;

#[derive(Debug, Serialize)]
pub struct Moved {
    pub store: String,
    pub files: usize,
    pub bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct TransferReport {
    pub sent: Vec<Moved>,
    pub fetched: usize,
    pub fetched_bytes: u64,
    /// Wanted here, and on no store that can be reached.
    pub unavailable: Vec<RepoPath>,
    /// No other replica or store is known to have these.
    pub only_here: Vec<RepoPath>,
    pub failures: Vec<Failure>,
    /// Another thread was fetching some of the files, or a remote does not have our log yet.
    #[serde(skip)]
    pub is_postponed: bool,
}

impl Session<'_> {
    /// What a sync sends to a store: all that we have and it lacks. Another replica gets only the
    /// current files that it wants and has not dropped.
    fn cargo_for(&self, store: ReplicaId, current: &[LargeFile]) -> Result<Cargo> {
        let notes = &self.log().notes;
        let mut cargo = Cargo::new();
        if store == self.id || notes.is_dead(store) {
            return Ok(cargo);
        }
        let is_replica = self.log().heads.contains_key(&store);
        let is_due = |manifest| {
            notes.claim(manifest, self.id) == Some(true)
                && notes.claim(manifest, store).is_none_or(|has| !has && !is_replica)
        };
        if !is_replica {
            cargo.extend(
                notes
                    .large_contents()
                    .into_iter()
                    .filter(|manifest| is_due(*manifest))
                    .map(|manifest| (manifest, None)),
            );
        }
        let wanted = WantedGlobs::of(notes, store)?;
        let due = current.iter().filter(|file| is_due(file.manifest) && wanted.wants(&file.path));
        cargo.extend(due.map(|file| (file.manifest, Some(file.path.clone()))));
        // A folder that was copied shares our id, and its claims pass for ours.
        let here = self.own_store()?;
        cargo.retain(|manifest, _| here.has(*manifest).unwrap_or(true));
        Ok(cargo)
    }

    fn wanted_and_absent(&self, current: &[LargeFile]) -> Result<Vec<LargeFile>> {
        let wanted = WantedGlobs::of(&self.log().notes, self.id)?;
        let mut absent = Vec::new();
        for file in current
            .iter()
            .filter(|file| wanted.wants(&file.path) && !self.local.dropped.contains(&file.file))
        {
            absent.extend((!self.own_store()?.has(file.manifest)?).then(|| file.clone()));
        }
        Ok(absent)
    }
}

impl Replica {
    fn send(
        &self,
        cargo: &Cargo,
        sources: &[Holder],
        to: &Holder,
        report: &mut TransferReport,
    ) -> Result<()> {
        let files: Vec<Hash> = cargo.keys().copied().collect();
        let moved = transfer(&files, sources, to, &*self.host.progress)?;
        self.session(|session| session.note_claims(to, &moved.done, true))?;
        report.sent.extend((!moved.done.is_empty()).then(|| Moved {
            store: to.name.clone(),
            files: moved.done.len(),
            bytes: moved.bytes,
        }));
        report.failures.extend(moved.failed.iter().map(|(manifest, error)| {
            let hint = "run the command again to resume; if content is damaged or missing here, run `annexlog fsck`";
            Failure::new(format_args!("cannot send {} to {}", label(cargo, *manifest), to.name), error, hint)
        }));
        Ok(())
    }

    fn receive(
        &self,
        cargo: &Cargo,
        sources: &[Holder],
        report: &mut TransferReport,
    ) -> Result<()> {
        let here = self.own_store()?;
        let files: Vec<Hash> = cargo.keys().copied().collect();
        let moved = transfer(&files, sources, &here, &*self.host.progress)?;
        report.fetched += moved.done.len();
        report.fetched_bytes += moved.bytes;
        self.session(|session| {
            report.failures.extend(moved.failed.iter().map(|(manifest, error)| {
                let hint = who_has(&session.log().notes, *manifest, session.id);
                Failure::new(format_args!("cannot get {}", label(cargo, *manifest)), error, hint)
            }));
            session.note_claims(&here, &moved.done, true)
        })
    }

    /// Brings content into this replica's store, from wherever it can be found.
    pub(super) fn fetch_large(&self, files: Vec<(RepoPath, Hash)>) -> Result<TransferReport> {
        let mut report = TransferReport::default();
        if !files.is_empty() {
            let reach = self.reach(|_| true)?;
            let cargo = files.into_iter().map(|(path, manifest)| (manifest, Some(path))).collect();
            self.receive(&cargo, &reach.holders, &mut report)?;
            if !report.failures.is_empty() {
                report
                    .failures
                    .splice(..0, reach.unreachable.into_iter().map(|store| store.failure));
            }
        }
        Ok(report)
    }

    /// A store that was restored from a backup lacks what the log places there, and is refilled.
    fn withdraw_false_claims(&self, store: &Holder) -> Result<()> {
        // The claims before the listing, so that a file which arrives meanwhile is not among them.
        let mut claimed =
            self.session(|session| Ok(session.log().notes.large_contents_on(store.id)))?;
        let listed: BTreeSet<Hash> = store.manifests()?.into_iter().collect();
        claimed.retain(|manifest| !listed.contains(manifest));
        self.session(|session| session.note_claims(store, &claimed, false))
    }

    /// Sends and fetches for a sync, among the remotes and stores that `is_asked` picks.
    pub(super) fn exchange_large(&self, is_asked: impl Fn(&str) -> bool) -> Result<TransferReport> {
        let mut report = TransferReport::default();
        if !self.session(|session| Ok(session.log().notes.knows_any_large()))? {
            return Ok(report);
        }
        let strangers = self.session(|session| session.unjoined_remotes(&is_asked))?;
        let Reach { holders, unreachable } =
            self.reach(|name| is_asked(name) && strangers.iter().all(|other| other != name))?;
        for store in &holders {
            if let Err(error) = self.withdraw_false_claims(store) {
                report.failures.push(Failure::new(
                    format_args!("cannot list {}", store.name),
                    &error,
                    "run the command again",
                ));
            }
        }
        let (here, current, mut inbound) = self.session(|session| {
            let current = session.large_files();
            let notes = &session.log().notes;
            let is_on = |file: &LargeFile, store| notes.claim(file.manifest, store) == Some(true);
            let absent = session.wanted_and_absent(&current)?;
            // A disk that is unplugged matters only while there is something to carry.
            for store in &unreachable {
                let is_needed = |id| {
                    anyhow::Ok(
                        !session.cargo_for(id, &current)?.is_empty()
                            || absent.iter().any(|file| {
                                is_on(file, id)
                                    && !notes.is_dead(id)
                                    && holders.iter().all(|other| !is_on(file, other.id))
                            }),
                    )
                };
                match store.id.map_or(Ok(true), is_needed)? {
                    true => report.failures.push(store.failure.clone()),
                    false => self.host.progress.detail(&store.failure.error),
                }
            }
            let (inbound, unavailable): (Vec<_>, Vec<_>) = absent
                .into_iter()
                .partition(|file| holders.iter().any(|store| is_on(file, store.id)));
            report.unavailable = unavailable.into_iter().map(|file| file.path).collect();
            let inbound: Cargo =
                inbound.into_iter().map(|file| (file.manifest, Some(file.path))).collect();
            Ok((session.own_store()?.clone(), current, inbound))
        })?;
        report.is_postponed = self.arrivals.claim(&mut inbound) || !strangers.is_empty();
        if !inbound.is_empty() {
            let received = self.receive(&inbound, &holders, &mut report);
            let arrived = current.iter().filter(|file| inbound.contains_key(&file.manifest));
            self.arrivals.stage(arrived.map(|file| file.content), &here);
            self.arrivals.release(&inbound);
            received?;
        }
        for store in &holders {
            let cargo = self.session(|session| session.cargo_for(store.id, &current))?;
            if !cargo.is_empty() {
                self.send(&cargo, std::slice::from_ref(&here.holder), store, &mut report)?;
            }
        }
        Ok(report)
    }

    /// Puts what has come into the folder, and stubs for what has not.
    pub(super) fn settle_large(
        &self,
        report: &mut TransferReport,
        merged: &mut MergeReport,
    ) -> Result<()> {
        self.session(|session| {
            if session.log().notes.knows_any_large() {
                let coming = self.arrivals.claimed();
                session.update_folder(if coming.is_empty() {
                    Large::Settle
                } else {
                    Large::Await
                })?;
                self.arrivals.discard_unused(&coming);
                report.only_here = session.only_here();
                merged.then(std::mem::take(&mut session.merged));
            }
            Ok(())
        })
    }

    pub fn get(&self, paths: &[RepoPath]) -> Result<(TransferReport, MergeReport)> {
        let absent = self.session(|session| {
            let mut absent = Vec::new();
            let (mut present, here) = (Vec::new(), session.own_store()?.clone());
            for file in session.select_large(paths)? {
                session.is_dirty |= session.local.dropped.remove(&file.file);
                if here.has(file.manifest)? {
                    present.push(file.manifest)
                } else {
                    absent.push((file.path, file.manifest))
                }
            }
            session.note_claims(&here, &present, true).map(|()| absent)
        })?;
        let (mut report, mut merged) = (self.fetch_large(absent)?, MergeReport::default());
        self.settle_large(&mut report, &mut merged)?;
        report.only_here.clear();
        Ok((report, merged))
    }

    /// Content that is not here goes straight from another store.
    pub fn copy_to(&self, paths: &[RepoPath], store: &str) -> Result<TransferReport> {
        let files = self.session(|session| session.select_large(paths))?;
        let (here, to) = (self.own_store()?, self.reach_named(store)?);
        let cargo: Cargo = files.into_iter().map(|file| (file.manifest, Some(file.path))).collect();
        let mut sources = vec![here.holder.clone()];
        if !cargo.keys().all(|manifest| here.has(*manifest).unwrap_or(false)) {
            sources.extend(self.reach(|_| true)?.holders);
        }
        let mut report = TransferReport::default();
        self.send(&cargo, &sources, &to, &mut report).map(|()| report)
    }
}
