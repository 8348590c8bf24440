//! Rebuilds a working replica from any K stores of a vault.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::vaults::{open_place, remember_vault};
use crate::branch::{Branch, CommitId, Repo, setup};
use crate::content::Holder;
use crate::error::Failure;
use crate::error::Hint;
use crate::large::{label, large_files};
use crate::model::{Hash, RepoPath};
use crate::progress::Unit;
use crate::replica::{Absent, InitOptions, MergeReport, OpenReplica, prepare_empty};
use crate::secret::Secret;
use crate::state::{Feature, Host, Transaction, Trust};
use crate::store::{Location, Opening};
use crate::vault::contents::Metadata;
use crate::vault::{LargeInVault, Vault, VaultVersion, VersionName};

/// Marks a repository that `vault restore` made, which the same command may therefore finish.
const RESTORED_KEY: &str = "annexlog.restoredFrom";
const MORE_STORES: &str = "give more of the vault's locations and run this again";

#[derive(Debug, Serialize)]
pub struct VaultRestored {
    pub vault: String,
    pub version: VersionName,
    pub merge: MergeReport,
}

#[derive(Default)]
struct Unpacked {
    /// Each version, what its writer calls the vault, and its tip.
    restored: Vec<(VersionName, String, CommitId)>,
    whole: BTreeSet<Hash>,
    broken: BTreeSet<Hash>,
    failures: Vec<Failure>,
}

/// The oldest epoch first, so that a later one's forgetting starts the 14 days. Within an epoch the
/// newest tip first, since it usually holds all the others.
fn by_epoch(branch: &dyn Repo, tips: impl Iterator<Item = CommitId>) -> Result<Vec<CommitId>> {
    let mut epochs: Vec<(_, Vec<CommitId>)> = Vec::new();
    for tip in tips {
        let epoch = branch.epoch_of(tip)?;
        match epochs.iter_mut().find(|(known, _)| *known == epoch) {
            Some((_, tips)) => tips.push(tip),
            None => epochs.push((epoch, vec![tip])),
        }
    }
    Ok(epochs.into_iter().flat_map(|(_, tips)| tips.into_iter().rev()).collect())
}

fn take_in(txn: &mut Transaction, restored: &[(VersionName, String, CommitId)]) -> Result<()> {
    for tip in by_epoch(txn.branch(), restored.iter().map(|(_, _, tip)| *tip))? {
        txn.take_in(tip, Trust::Fetched)??;
    }
    txn.settle_branch()
}

/// With no path given, all are.
fn is_asked(path: &RepoPath, only: &[RepoPath]) -> bool {
    only.is_empty() || only.iter().any(|top| path.is_within(top))
}

impl OpenReplica {
    /// Stores the versions' packs, up to the first that cannot be read, and their large files: all,
    /// or those that are now at or under `only`.
    fn unpack(
        &self,
        vault: &Vault,
        versions: &[VaultVersion],
        only: &[RepoPath],
        here: &Holder,
    ) -> Result<Unpacked> {
        let (git, mut unpacked) = (self.git_branch()?.git(), Unpacked::default());
        let task = self.host().progress.start("reading the vault", 0, Unit::Bytes);
        let (advance, mut passed_over) = (|bytes| task.advance(bytes), Vec::new());
        for version in versions {
            let mut reader = vault.reader(version);
            let log = Metadata::of(vault, version).and_then(|metadata| {
                git.index_pack(&mut |out| reader.copy(metadata.pack.clone(), out))
                    .map(|()| metadata)
            });
            match log {
                Ok(metadata) => {
                    unpacked.restored.push((version.name(), metadata.name.clone(), metadata.tip));
                    if only.is_empty() {
                        let (whole, broken) =
                            metadata.restore_large(&mut reader, here, &advance)?;
                        unpacked.whole.extend(whole);
                        unpacked.broken.extend(broken);
                    } else {
                        passed_over.push((version.clone(), metadata));
                    }
                }
                Err(error) if unpacked.restored.is_empty() => {
                    return Err(error.context("cannot read the vault's first version"))
                        .hint(MORE_STORES);
                }
                Err(error) => {
                    let what =
                        format!("only the versions before {:.12} were restored", version.root);
                    unpacked.failures.push(Failure::new(what, &error, MORE_STORES));
                    break;
                }
            }
        }
        if !passed_over.is_empty() {
            let current = self.write(|txn| {
                take_in(txn, &unpacked.restored)?;
                large_files(txn)
            })?;
            let asked = current.iter().filter(|file| is_asked(&file.path, only));
            let asked = asked.map(|file| file.manifest).collect();
            let (whole, broken) =
                LargeInVault::new(vault, &passed_over).restore(&asked, here, &advance)?;
            unpacked.whole.extend(whole);
            unpacked.broken.extend(broken);
        }
        Ok(unpacked)
    }

    /// With `only`, stubs stand for the large files that are elsewhere, and those are not read.
    pub fn restore_vault(
        dir: &Path,
        key_file: &Path,
        locations: &[Location],
        name: Option<&str>,
        only: &[RepoPath],
        host: Host,
    ) -> Result<(Self, VaultRestored)> {
        let places = locations
            .iter()
            .map(|location| (None, open_place(location, Opening::Existing, &host.access)));
        let vault =
            Vault::open(&Secret::load(key_file)?, None, places.collect(), host.progress.clone())?;
        let (mut versions, newer) = vault.newest_readable()?;
        if let Some(newer) = newer {
            host.progress.notice(&format!("a newer version, {:.12}, is on too few of these stores; more of them might give it", newer.root));
        }
        let id = vault.id.to_string();
        if !Branch::open(dir).is_ok_and(|branch| branch.setting(RESTORED_KEY).as_ref() == Some(&id))
        {
            prepare_empty(dir)?;
            setup::create_repository(dir, &[(RESTORED_KEY, &id)])?;
        }
        let (replica, _) = Self::init(dir, InitOptions::named(name), host)?;
        let here = replica.own_store()?;
        // A version builds on the chunks of earlier ones, even of files that are not whole.
        let _no_sweep = here.hold_off_sweeps();
        let Unpacked { restored, whole, broken, failures } = loop {
            let unpacked = replica.unpack(&vault, &versions, only, &here);
            if unpacked.as_ref().is_ok_and(|it| it.broken.is_empty() && it.failures.is_empty()) {
                break unpacked?;
            }
            // A prune may have freed these versions meanwhile.
            let first = |versions: &[VaultVersion]| versions.first().map(|first| first.root);
            match vault.newest_readable() {
                Ok((newer, _)) if first(&newer) != first(&versions) => versions = newer,
                _ => break unpacked?,
            }
        };
        let (version, vault_name, _) = restored.last().cloned().context("the vault is empty")?;
        let merge = replica.write(|txn| {
            take_in(txn, &restored)?;
            // A claim would make the log know a forgotten file again.
            let known = whole.iter().copied().filter(|id| txn.notes().knows_large(*id));
            txn.note_claims(&here, &Vec::from_iter(known), true)?;
            remember_vault(txn, &vault_name, key_file, &vault)?;
            // An earlier run may have left stubs.
            txn.revisit(Feature::LargeFile);
            let mut merge = replica.update_folder(txn, Absent::Stub)?;
            let current = large_files(txn)?;
            for id in &broken {
                let path =
                    current.iter().find(|file| file.manifest == *id).map(|file| file.path.clone());
                let error =
                    format!("{} is damaged on too many stores", label(&[(*id, path)].into(), *id));
                merge.failures.push(Failure { error, hint: MORE_STORES.into() });
            }
            for file in current
                .iter()
                .filter(|file| is_asked(&file.path, only))
                .filter(|file| !whole.contains(&file.manifest) && !broken.contains(&file.manifest))
                // A converted file may have come from a pack.
                .filter(|file| !here.has(file.manifest).unwrap_or(false))
            {
                let hint = "a push could not read it; `annexlog whereis` says who has it".into();
                merge.failures.push(Failure {
                    error: format!("the vault lacks {}, so a stub stands for it", file.path),
                    hint,
                });
            }
            for path in only {
                let listing = txn.listing_at(path);
                if listing.get(path).is_none() && !listing.dirs.contains_key(path) {
                    let hint = "write it from the top of the folder, as its stub there shows, and run this again";
                    let error = format!("the vault's folder has no {path}");
                    merge.failures.push(Failure { error, hint: hint.into() });
                }
            }
            merge.failures.extend(failures.clone());
            txn.tidy_repository();
            Ok(merge)
        })?;
        Ok((replica, VaultRestored { vault: vault_name, version, merge }))
    }
}
