//! A replica's vaults: where they are, their ledger in the log, and the commands on them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::branch::CommitId;
use crate::error::Failure;
use crate::error::{Hint, refuse};
use crate::model::notes::{NewNotes, check_name, key};
use crate::model::{ReplicaId, quote};
use crate::os;
use crate::replica::OpenReplica;
use crate::secret::Secret;
use crate::state::{Snapshot, identity};
use crate::store::{Access, Location, Opening};
use crate::vault::{
    AuditKey, ChallengeReport, Ledger, MOST_STORES, Marker, OpenedLocation, Raced, RepairDepth,
    Repaired, Vault, VaultStatus,
};

const SECTION: &str = "annexlog-vault";
const ATTEMPTS: u32 = 4;

#[derive(Debug, Serialize)]
pub struct VaultCreated {
    pub id: ReplicaId,
    /// False where this replica joined a vault that was there.
    pub created: bool,
    pub wrote_key: bool,
    pub need: usize,
    pub stores: usize,
}

#[derive(Debug, Default, Serialize)]
pub struct RepairReport {
    #[serde(flatten)]
    pub done: Repaired,
    pub failures: Vec<Failure>,
}

pub fn open_place(location: &Location, opening: Opening, access: &Access) -> OpenedLocation {
    OpenedLocation { location: location.to_string(), store: location.open(opening, access) }
}

pub fn store_failures(name: &str, problems: Vec<String>) -> Vec<Failure> {
    let hint = format!(
        "when the store is back, run `annexlog vault repair {name}`; if it is lost, add `--replace OLD NEW`"
    );
    problems.into_iter().map(|error| Failure { error, hint: hint.clone() }).collect()
}

/// Its name among the replica's caches.
pub fn cache_file(vault: &Vault) -> String {
    format!("vault-{}", vault.id)
}

/// Among the caches, from the end of a push that met no problem until the next change begins.
pub fn sound_file(vault: &Vault) -> String {
    format!("sound-vault-{}", vault.id)
}

/// What stands for a vault among the pushes that have had no answer. No remote's name has a space.
fn as_push_target(name: &str) -> String {
    format!("vault {name}")
}

/// In `.git/config`, since a path or a host must never come from the log.
pub fn remember_vault(
    snapshot: &Snapshot,
    name: &str,
    key_file: &Path,
    vault: &Vault,
) -> Result<()> {
    let set = |key: &str, value: &str| {
        snapshot.branch().set_setting(&format!("{SECTION}.{name}.{key}"), value)
    };
    set("key", key_file.to_str().context("the key file's path must be UTF-8")?)?;
    for share in &vault.shares {
        share
            .location
            .iter()
            .try_for_each(|location| set(&format!("store{}", share.number), location))?;
    }
    set("id", &vault.id.to_string())
}

impl OpenReplica {
    pub fn create_vault(
        &self,
        name: &str,
        need: usize,
        key_file: &Path,
        locations: &[Location],
    ) -> Result<VaultCreated> {
        check_name(name).hint("choose a short name such as `backup`")?;
        for (i, location) in locations.iter().enumerate() {
            self.check_outside(location)?;
            if locations[..i].contains(location) {
                refuse!("{location} is given twice"; "give each store a location of its own");
            }
        }
        let branch = self.branch()?;
        let known = branch.setting(&format!("{SECTION}.{name}.id"));
        let opening = if known.is_some() { Opening::Existing } else { Opening::CreateIfMissing };
        let places: Vec<OpenedLocation> = locations
            .iter()
            .map(|location| open_place(location, opening, &self.access(&*branch)))
            .collect();
        let wrote_key = key_file.symlink_metadata().is_err();
        let secret = if wrote_key { Secret::random()? } else { Secret::load(key_file)? };
        // The key is on disk before any store depends on it, and only if one will.
        let before_first_label = || match known {
            Some(_) => {
                refuse!("a vault named {name} is elsewhere already"; "choose another name, or move a store with `annexlog vault repair {name} --replace OLD NEW`")
            }
            None if wrote_key => secret.save(key_file),
            None => Ok(()),
        };
        let (vault, created) =
            Vault::create(&secret, need, places, self.host().progress.clone(), before_first_label)?;
        if known.is_some_and(|known| known != vault.id.to_string()) {
            refuse!("another vault is named {name} here"; "choose another name");
        }
        self.write(|txn| remember_vault(txn, name, key_file, &vault))?;
        Ok(VaultCreated { id: vault.id, created, wrote_key, need, stores: locations.len() })
    }

    fn vault_key_file(&self, name: &str) -> Result<PathBuf> {
        let branch = self.branch()?;
        match branch.setting(&format!("{SECTION}.{name}.key")) {
            Some(path) => Ok(path.into()),
            None => refuse!("there is no vault named {} here", quote::one_line(name);
                "`annexlog vault create` makes one, or joins one with the same key and locations; this replica has: {}",
                Some(branch.subsections(SECTION)?.join(", ")).filter(|names| !names.is_empty()).unwrap_or("none".into())),
        }
    }

    pub fn open_vault(&self, name: &str) -> Result<Vault> {
        let (secret, branch) = (Secret::load(&self.vault_key_file(name)?)?, self.branch()?);
        let (setting, access) =
            (|key: &str| branch.setting(&format!("{SECTION}.{name}.{key}")), self.access(&*branch));
        let mut places = Vec::new();
        for number in 1..=MOST_STORES {
            if let Some(location) = setting(&format!("store{number}")) {
                places.push((
                    Some(number),
                    open_place(
                        &Location::parse(&location, self.root())?,
                        Opening::Existing,
                        &access,
                    ),
                ));
            }
        }
        let mut vault = Vault::open(
            &secret,
            setting("id").and_then(|id| id.parse().ok()),
            places,
            self.host().progress.clone(),
        )?;
        vault.ledger = self.write(|txn| {
            let recorded = txn.notes().under(&key::vault(vault.id));
            let mut ledger = Ledger::default();
            for marker in recorded.filter_map(|(_, signed)| vault.verify(signed)) {
                ledger.add(marker);
            }
            Ok(ledger)
        })?;
        Ok(vault)
    }

    /// Records in the log each marker that the ledger lacks.
    pub fn record_markers(&self, name: &str, vault: &mut Vault, markers: &[Marker]) -> Result<()> {
        let mut notes = NewNotes::new();
        for marker in markers {
            if vault.ledger.add(*marker) {
                let kind = if marker.reverts.is_some() { "rollback" } else { "write" };
                notes.insert(
                    format!("{}{}/{kind}", key::vault(vault.id), marker.subject()),
                    vault.sign(marker)?,
                );
            }
        }
        self.write(|txn| {
            txn.append_notes(notes.clone(), &format!("record markers of the vault {name}"))
        })
    }

    /// Runs `work` again while it loses races to another replica. What it has done is recorded either way.
    pub fn change_vault<T>(
        &self,
        name: &str,
        vault: &mut Vault,
        mut work: impl FnMut(&mut Vault, ReplicaId, &mut Repaired) -> Result<T>,
    ) -> Result<(T, RepairReport)> {
        let (writer, _) = identity(&*self.branch()?)?;
        let mut done = Repaired::default();
        let mut attempt = 0;
        self.site().cache().remove(&sound_file(vault))?;
        loop {
            attempt += 1;
            done.problems.clear();
            let result = work(vault, writer, &mut done);
            let markers = std::mem::take(&mut done.markers);
            self.record_markers(name, vault, &markers)?;
            if result.is_ok() && (done.problems.is_empty() || !markers.is_empty()) {
                self.note_pushing(&as_push_target(name), None);
            }
            if attempt == ATTEMPTS || !result.as_ref().is_err_and(Raced::is_cause_of) {
                let failures = store_failures(name, std::mem::take(&mut done.problems));
                return Ok((result?, RepairReport { done, failures }));
            }
            vault.may_sample = false;
            std::thread::sleep(
                Duration::from_millis(100 + u64::from(os::random::<1>()?[0])) * attempt,
            );
        }
    }

    /// The log records a version's markers only after they have landed.
    pub(super) fn note_vault_landing(&self, name: &str, tip: CommitId) {
        self.note_pushing(&as_push_target(name), Some(tip));
    }

    /// Each vault whose last version may have landed with no record in the log, and its tip.
    pub fn unsettled_vault_pushes(&self) -> Result<Vec<(String, CommitId)>> {
        let names = self.branch()?.subsections(SECTION)?.into_iter();
        let with_tip =
            |name: String| self.unanswered_push(&as_push_target(&name)).map(|tip| (name, tip));
        Ok(names.filter_map(with_tip).collect())
    }

    pub fn vault_status(&self, name: &str) -> Result<VaultStatus> {
        self.open_vault(name)?.status()
    }

    pub fn audit_key(&self, name: &str) -> Result<AuditKey> {
        self.open_vault(name)?.audit_key()
    }

    pub fn challenge_vault(
        &self,
        name: &str,
        root: Option<&str>,
        blocks: usize,
    ) -> Result<ChallengeReport> {
        self.open_vault(name)?.challenge(root, blocks)
    }

    /// Never tried again after a lost race, since the pre-committed version may be another by then.
    pub fn roll_back_vault(&self, name: &str) -> Result<RepairReport> {
        let (mut vault, mut done) = (self.open_vault(name)?, Repaired::default());
        self.site().cache().remove(&sound_file(&vault))?;
        vault.roll_back(&mut vault.survey()?, identity(&*self.branch()?)?.0, &mut done)?;
        self.record_markers(name, &mut vault, &done.markers)?;
        Ok(RepairReport {
            failures: store_failures(name, std::mem::take(&mut done.problems)),
            done,
        })
    }

    /// `replace` gives the share of a store, named by its location or its number, to a new location.
    pub fn repair_vault(
        &self,
        name: &str,
        replace: Option<(&[String], &Location)>,
        discard_lost: bool,
    ) -> Result<RepairReport> {
        let mut vault = self.open_vault(name)?;
        if let Some((old, new)) = replace {
            let is_meant = |share: &&crate::vault::Share| {
                old.contains(&share.number.to_string())
                    || share.location.as_ref().is_some_and(|at| old.contains(at))
            };
            // Running the command again after a crash finds the new location in the old one's place.
            let is_done = |share: &&crate::vault::Share| share.location == Some(new.to_string());
            let Some(number) = vault
                .shares
                .iter()
                .find(is_meant)
                .or_else(|| vault.shares.iter().find(is_done))
                .map(|share| share.number)
            else {
                refuse!("{} is no store of the vault {name}", quote::one_line(&old[0]); "give a location or a number that `annexlog vault status {name}` shows");
            };
            self.check_outside(new)?;
            let key_file = self.vault_key_file(name)?;
            vault.replace(
                &Secret::load(&key_file)?,
                number,
                open_place(new, Opening::CreateIfMissing, &self.access(&*self.branch()?)),
            )?;
            self.write(|txn| remember_vault(txn, name, &key_file, &vault))?;
        }
        let repair = |vault: &mut Vault, writer, done: &mut Repaired| {
            let mut survey = vault.survey()?;
            if discard_lost {
                vault.discard_undecodable(&mut survey, writer, done)?;
            }
            vault.repair(&mut survey, writer, RepairDepth::Shards, done)?;
            vault.mend_rolled_back(&survey)?;
            vault.clear_temporary(&mut survey, writer, self.host().now(), done)
        };
        self.change_vault(name, &mut vault, repair).map(|((), report)| report)
    }
}
