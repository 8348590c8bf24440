//! Frees the space of large files here, once other copies have been read and found whole.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::history::When;
use super::large::LargeFile;
use super::report::Failure;
use super::session::Session;
use crate::content::{Departure, Holder, Proof, Shortfall};
use crate::model::notes::{ABSENT, NewNotes, key};
use crate::model::{Hash, RepoPath};
use crate::progress::Unit;

#[derive(Clone, Debug, Serialize)]
pub struct Dropped {
    pub path: RepoPath,
    pub size: u64,
    /// No other copy was found or, under `--force`, is known.
    pub last_copy: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct DropReport {
    pub dropped: Vec<Dropped>,
    pub freed_bytes: u64,
    pub failures: Vec<Failure>,
}

#[derive(Clone, Copy, Default)]
pub struct OldOptions {
    pub force: bool,
    pub dry_run: bool,
}

/// The other stores, and how many of them must have a file.
struct Witnesses {
    stores: Vec<Holder>,
    unreachable: Vec<String>,
    needed: usize,
}

impl Witnesses {
    fn refusal(
        &self,
        what: impl std::fmt::Display,
        Shortfall { found, causes }: Shortfall,
        hint: String,
    ) -> Failure {
        let causes: Vec<&str> =
            causes.iter().chain(&self.unreachable).map(String::as_str).collect();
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

    fn copy_hint(&self, path: &RepoPath) -> String {
        match self.stores.first() {
            Some(store) => {
                format!("run `annexlog copy {path} --to {}`, or to another store", store.name)
            }
            None => "run `annexlog store add NAME LOCATION`, then `annexlog sync`".into(),
        }
    }
}

impl Session<'_> {
    /// The content of large files that the folder has in full, but for `except`.
    pub fn in_folder(&self, except: &[LargeFile]) -> BTreeSet<Hash> {
        let except: BTreeSet<_> = except.iter().map(|file| file.file).collect();
        let others = self
            .local
            .index
            .files()
            .filter(|(_, _, file)| !file.is_stub() && !except.contains(&file.file));
        others.filter_map(|(_, _, file)| file.version.content.manifest()).collect()
    }

    /// Removes the proven content that no file in the folder still needs.
    fn release(&mut self, departure: &Departure<'_>, mut proofs: Vec<Proof>) -> Result<u64> {
        let needed = self.in_folder(&[]);
        proofs.retain(|proof| !needed.contains(&proof.id()));
        // The note first: a crash then leaves a copy that the log does not count on.
        let (here, gone) =
            (self.own_store()?.clone(), proofs.iter().map(Proof::id).collect::<Vec<_>>());
        self.note_claims(&here, &gone, false)?;
        departure.remove(&proofs)
    }

    /// Versions in our store that have been in no view since `when`.
    fn replaced_before(&mut self, when: &When) -> Result<BTreeMap<Hash, Dropped>> {
        let mut old: BTreeSet<Hash> = self.own_store()?.manifests()?.into_iter().collect();
        let notes = self.log().notes.clone();
        old = &old - &self.in_folder(&[]);
        old = &old - &self.large_files().iter().map(|file| file.manifest).collect();
        let mut described = BTreeMap::new();
        let cutoff = self.time_of(when)?;
        for next in self.entries() {
            let (timed, entry) = next?;
            for record in &entry.records {
                let Some((manifest, size)) =
                    record.version().and_then(|v| Some((v.content.manifest()?, v.content.size)))
                else {
                    continue;
                };
                if old.remove(&manifest) && cutoff.is_none_or(|cutoff| timed.time <= cutoff) {
                    let last_copy = notes.holders(manifest).all(|holder| holder == self.id);
                    described.insert(manifest, Dropped { path: record.path(), size, last_copy });
                }
            }
        }
        self.travel(when)?;
        self.large_files().iter().for_each(|file| drop(described.remove(&file.manifest)));
        Ok(described)
    }
}

impl Replica {
    fn witnesses(&self) -> Result<Witnesses> {
        let reach = self.reach(|_| true)?;
        self.session(|session| {
            let notes = &session.log().notes;
            let stores =
                reach.holders.iter().filter(|store| !notes.is_dead(store.id)).cloned().collect();
            let unreachable =
                reach.unreachable.iter().map(|store| store.failure.error.clone()).collect();
            Ok(Witnesses { stores, unreachable, needed: notes.numcopies() })
        })
    }

    pub fn drop_files(&self, paths: &[RepoPath]) -> Result<DropReport> {
        let mut report = DropReport::default();
        let (here, mut files, at_stake) = self.session(|session| {
            let mut files = session.select_large(paths)?;
            files.retain(|file| {
                let committed = session.check_committed(&file.path);
                report.failures.extend(
                    committed.as_ref().err().map(|error| Failure::new("cannot drop", error, "")),
                );
                committed.is_ok()
            });
            // Content that another file here shares stays, so dropping its twin risks nothing.
            let (in_full, shared, here) =
                (session.in_folder(&[]), session.in_folder(&files), session.own_store()?.clone());
            let mut at_stake = BTreeSet::new();
            let (mut present, mut declined) = (Vec::new(), NewNotes::new());
            for file in files {
                if in_full.contains(&file.manifest) || here.has(file.manifest)? {
                    at_stake.extend((!shared.contains(&file.manifest)).then_some(file.manifest));
                    present.push(file);
                } else {
                    session.is_dirty |= session.local.dropped.insert(file.file);
                    // So that no peer sends it here, and a rebuilt index still knows of the drop.
                    let is_unsaid = session.log().notes.claim(file.manifest, here.id).is_none();
                    declined.extend(
                        is_unsaid.then(|| (key::location(file.manifest, here.id), ABSENT.into())),
                    );
                }
            }
            session.append_notes(declined, "note large files that are not wanted here")?;
            Ok((here, present, at_stake))
        })?;
        if files.is_empty() {
            return Ok(report);
        }
        let witnesses = self.witnesses()?;
        let departure = Departure::begin(&here, &Vec::from_iter(at_stake.clone()))?;
        let task = self.host.progress.start(
            "checking other copies",
            files.iter().map(|file| file.content.size).sum(),
            Unit::Bytes,
        );
        let mut proofs: BTreeMap<Hash, Proof> = BTreeMap::new();
        files.retain(|file| {
            if at_stake.contains(&file.manifest) && !proofs.contains_key(&file.manifest) {
                match departure.prove(file.manifest, &witnesses.stores, witnesses.needed) {
                    Ok(proof) => drop(proofs.insert(file.manifest, proof)),
                    Err(shortfall) => report.failures.push(witnesses.refusal(
                        &file.path,
                        shortfall,
                        witnesses.copy_hint(&file.path),
                    )),
                }
            }
            task.advance(file.content.size);
            !at_stake.contains(&file.manifest) || proofs.contains_key(&file.manifest)
        });
        drop(task);
        let mut proofs: Vec<Proof> = proofs.into_values().collect();
        report.freed_bytes = self.session(|session| {
            // A commit may have come in between, and its new version has no proof.
            let current: BTreeSet<_> =
                session.large_files().into_iter().map(|file| (file.file, file.manifest)).collect();
            files.retain(|file| current.contains(&(file.file, file.manifest)));
            session.local.dropped.extend(files.iter().map(|file| file.file));
            session.is_dirty = true;
            session.save()?;
            session.update_for_drop(&proofs)?;
            for blocked in &session.merged.folder.blocked {
                let error = format!("cannot update {}: {}", blocked.path, blocked.detail);
                report.failures.push(Failure { error, hint: "run `annexlog commit` first".into() });
            }
            session.release(&departure, std::mem::take(&mut proofs))
        })?;
        report.dropped = files
            .into_iter()
            .map(|file| Dropped { path: file.path, size: file.content.size, last_copy: false })
            .collect();
        Ok(report)
    }

    /// Frees the versions that were replaced or deleted before `when`.
    pub fn drop_old(&self, when: &When, options: OldOptions) -> Result<DropReport> {
        let mut report = DropReport::default();
        let old = self.session(|session| session.replaced_before(when))?;
        if old.is_empty() || options.dry_run {
            return Ok(DropReport { dropped: old.into_values().collect(), ..report });
        }
        let (here, witnesses) = (self.own_store()?, self.witnesses()?);
        let departure = Departure::begin(&here, &old.keys().copied().collect::<Vec<_>>())?;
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
            self.session(|session| session.release(&departure, std::mem::take(&mut proofs)))?;
        Ok(report)
    }
}
