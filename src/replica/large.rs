//! Moves large files between this replica and stores. The lock is free while bytes travel.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::history::{When, not_in_view};
use super::report::{Failure, MergeReport};
use super::session::Session;
use super::settings::WantedGlobs;
use super::stores::Reach;
use super::update::Large;
use crate::content::{Depth, Holder, transfer};
use crate::error::refuse;
use crate::model::notes::{NewNotes, Notes, key};
use crate::model::{Hash, ReplicaId, RepoPath, VersionId};

/// A large file in the view, or a large conflict copy.
#[derive(Clone)]
pub struct LargeFile {
    pub path: RepoPath,
    pub file: VersionId,
    pub manifest: Hash,
    pub size: u64,
}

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
    /// Another thread was fetching, so this one did not.
    #[serde(skip)]
    pub is_postponed: bool,
}

#[derive(Debug, Serialize)]
pub struct Whereabouts {
    pub path: RepoPath,
    pub size: u64,
    pub here: bool,
    /// The names of all that have it, this replica included.
    pub copies: Vec<String>,
}

/// Content to move, each with a path to call it by. An old version has none.
type Cargo = BTreeMap<Hash, Option<RepoPath>>;

pub(super) fn label(cargo: &Cargo, manifest: Hash) -> String {
    cargo
        .get(&manifest)
        .cloned()
        .flatten()
        .map_or_else(|| format!("an old version ({manifest:.12})"), |path| path.to_string())
}

pub(super) fn who_has(notes: &Notes, manifest: Hash, except: ReplicaId) -> String {
    let names: Vec<String> =
        notes.holders(manifest).filter(|id| *id != except).map(|id| notes.name_of(id)).collect();
    match names.is_empty() {
        true => "no replica or store is known to have it; `annexlog sync` may bring news".into(),
        false => format!(
            "it is on: {}; sync there with a store that both can reach, or add one with `annexlog store add` or `git remote add`",
            names.join(", ")
        ),
    }
}

impl Session<'_> {
    pub fn large_files(&self) -> Vec<LargeFile> {
        if !self.log().notes.knows_any_large() {
            return Vec::new();
        }
        let listing = self.listing();
        let large =
            listing.files(|file| file.live.version.content.manifest().is_some()).into_iter();
        let describe = |(path, file): (RepoPath, &crate::replay::Listed<'_>)| {
            let content = file.live.version.content;
            Some(LargeFile {
                path,
                file: file.live.file,
                manifest: content.manifest()?,
                size: content.size,
            })
        };
        large.filter_map(describe).collect()
    }

    /// The large files at or under `paths`. A stub's name stands for its file.
    pub fn select_large(&self, paths: &[RepoPath]) -> Result<Vec<LargeFile>> {
        let listing = self.listing();
        let mut tops = BTreeSet::new();
        for path in paths {
            let behind_stub = path.split().and_then(|(dir, name)| {
                Some(dir.join(self.local.index.get(&dir, &name)?.name(&name)))
            });
            let path = behind_stub.unwrap_or_else(|| path.clone());
            match listing.get(&path) {
                Some(file) if file.live.version.content.manifest().is_none() => {
                    self.replica.host.progress.notice(&format!(
                        "{path} is a small file, which git carries to every replica"
                    ));
                }
                None if !listing.dirs.contains_key(&path) => {
                    if self.replica.root.join(crate::os::path_of(path.as_bytes())).exists() {
                        refuse!("{path} is not committed"; "run `annexlog commit` first");
                    }
                    return Err(not_in_view(&path, &When::Latest));
                }
                _ => drop(tops.insert(path)),
            }
        }
        Ok(self
            .large_files()
            .into_iter()
            .filter(|file| file.path.ancestors().any(|top| tops.contains(&top)))
            .collect())
    }

    pub fn only_here(&self) -> Vec<RepoPath> {
        let is_alone = |file: &LargeFile| self.log().notes.holders(file.manifest).eq([self.id]);
        self.large_files().into_iter().filter(is_alone).map(|file| file.path).collect()
    }

    /// Notes that `holder` has these files, or lacks them.
    pub fn note_claims(&mut self, holder: &Holder, files: &[Hash], is_present: bool) -> Result<()> {
        let notes = &self.log().notes;
        let mut new = NewNotes::new();
        files
            .iter()
            .for_each(|&manifest| notes.correct_claim(&mut new, manifest, holder.id, is_present));
        if !new.is_empty() && holder.id != self.id && notes.get(&key::name(holder.id)).is_none() {
            new.insert(key::name(holder.id), holder.name.clone());
        }
        let name = if holder.id == self.id { &self.name } else { &holder.name };
        self.append_notes(
            new,
            &format!("note large files {} {name}", if is_present { "on" } else { "gone from" }),
        )
    }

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
    pub(super) fn own_store(&self) -> Result<Holder> {
        self.session(|session| session.own_store().cloned())
    }

    fn send(
        &self,
        cargo: &Cargo,
        sources: &[Holder],
        to: &Holder,
        report: &mut TransferReport,
    ) -> Result<()> {
        let files: Vec<Hash> = cargo.keys().copied().collect();
        let moved = transfer(&files, sources, to, Depth::Size, &*self.host.progress)?;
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
        let moved = transfer(&files, sources, &here, Depth::Hash, &*self.host.progress)?;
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
                report.failures.extend(reach.unreachable.into_iter().map(|store| store.failure));
            }
        }
        Ok(report)
    }

    /// Sends and fetches for a sync, among the remotes and stores that `is_asked` picks.
    pub(super) fn exchange_large(&self, is_asked: impl Fn(&str) -> bool) -> Result<TransferReport> {
        let mut report = TransferReport::default();
        if !self.session(|session| Ok(session.log().notes.knows_any_large()))? {
            return Ok(report);
        }
        let Reach { holders, unreachable } = self.reach(is_asked)?;
        let (here, current, inbound) = self.session(|session| {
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
        if !inbound.is_empty() {
            match self.receiving.try_lock() {
                Ok(_receiving) => self.receive(&inbound, &holders, &mut report)?,
                Err(_) => report.is_postponed = true,
            }
        }
        for store in &holders {
            let cargo = self.session(|session| session.cargo_for(store.id, &current))?;
            if !cargo.is_empty() {
                self.send(&cargo, std::slice::from_ref(&here), store, &mut report)?;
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
                let is_more_coming = self.receiving.try_lock().is_err();
                session.update_folder(if is_more_coming { Large::Await } else { Large::Settle })?;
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
        let mut sources = vec![here.clone()];
        if !cargo.keys().all(|manifest| here.has(*manifest).unwrap_or(false)) {
            sources.extend(self.reach(|_| true)?.holders);
        }
        let mut report = TransferReport::default();
        self.send(&cargo, &sources, &to, &mut report).map(|()| report)
    }

    /// What the log believes. No store is asked.
    pub fn whereis(&self, paths: &[RepoPath]) -> Result<Vec<Whereabouts>> {
        self.session(|session| {
            let notes = &session.log().notes;
            let files = if paths.is_empty() {
                session.large_files()
            } else {
                session.select_large(paths)?
            };
            let locate = |LargeFile { path, manifest, size, .. }| {
                let mut copies: Vec<String> =
                    notes.holders(manifest).map(|id| notes.name_of(id)).collect();
                copies.sort();
                Whereabouts {
                    path,
                    size,
                    here: notes.claim(manifest, session.id) == Some(true),
                    copies,
                }
            };
            Ok(files.into_iter().map(locate).collect())
        })
    }
}
