//! Replaces a vault's versions with one that lacks only what the log has forgotten.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result};
use serde::Serialize;

use super::coverage::entries_of;
use super::fill::Holdings;
use super::vaults::{RepairReport, cache_file};
use crate::error::{Failure, Hint, refuse};
use crate::large::label;
use crate::model::{EntryId, Epoch, Hash, ReplicaId};
use crate::replica::OpenReplica;
use crate::state::Waits;
use crate::vault::contents::{Inventory, Metadata};
use crate::vault::{
    LargeInVault, Outline, RepairDepth, Repaired, Survey, Vault, VaultVersion, VersionName,
};

const MEND: &str = "nothing was freed; run `annexlog vault repair NAME`, with `--discard-lost` if it says so, and then this again";

#[derive(Debug, Default, Serialize)]
pub struct VaultPruned {
    /// The versions that give way to a new one. None do where the log has forgotten nothing of theirs.
    pub versions: usize,
    /// Forgotten versions of large files.
    pub large_files: usize,
    /// Versions that no restore reads, and whose data goes too.
    pub leftovers: usize,
    /// About how much the replaced versions give back, in all stores together.
    pub bytes: u64,
    /// The new one, once it is written.
    pub version: Option<VersionName>,
    #[serde(flatten)]
    pub repair: RepairReport,
}

/// What a prune may count on, at one moment.
struct Grounds<'a> {
    holdings: Holdings<'a>,
    entries: HashSet<EntryId>,
    /// Large files that were in git. The vault may have them in a pack, from which no base reads.
    converted: BTreeSet<Hash>,
}

impl Grounds<'_> {
    /// The vault's large files that stay, oldest first.
    fn staying(&self, large: &LargeInVault<'_>) -> Vec<Hash> {
        let Holdings { notes, large: held, .. } = &self.holdings;
        large
            .files
            .iter()
            .copied()
            .filter(|id| notes.knows_large(*id) || held.contains_key(id))
            .collect()
    }
}

/// `kept` are the large files that the new version has.
fn check_converted(
    converted: &BTreeSet<Hash>,
    kept: &HashSet<Hash>,
    holdings: &Holdings<'_>,
) -> Result<()> {
    if let Some(id) = converted.iter().find(|id| !kept.contains(id)) {
        refuse!("nothing was freed: {} was converted, and no store in reach has it, so the vault's copy may be the last", label(&holdings.large, *id);
            "plug in a store that has it, or forget it with `annexlog prune`; or `annexlog vault restore` into a new folder, sync that, and run this there");
    }
    Ok(())
}

fn read_versions(vault: &Vault, survey: &Survey) -> Result<Vec<(VaultVersion, Metadata)>> {
    let read = |version: &VaultVersion| Ok((version.clone(), Metadata::of(vault, version)?));
    let versions = survey.live.iter().map(read).collect::<Result<_>>();
    versions
        .map_err(|error| vault.unless_overtaken(survey, error))
        .context("cannot read what the vault has")
}

impl OpenReplica {
    fn grounds(&self) -> Result<Grounds<'_>> {
        self.write(|txn| {
            // The vault may have versions that this replica never had, and so does not keep.
            if txn.is_waiting()? || Waits::load(self.site())?.end() > self.host().now() {
                refuse!("a peer's prune or purge can still be taken back, so nothing leaves a vault yet";
                    "run `annexlog prune --accept` to agree, or `annexlog prune --revoke --yes` to bring the content back");
            }
            let entries: HashSet<_> = txn.timeline().map(|timed| Ok(timed?.id)).collect::<Result<_>>()?;
            let converted = txn.converted_files()?;
            Ok(Grounds { holdings: Holdings::of(self, txn)?, entries, converted })
        })
    }

    /// All but `bytes`. Refuses where a new version from here would lose an entry.
    fn plan_prune(
        &self,
        vault: &Vault,
        survey: &Survey,
        (versions, large): (&[(VaultVersion, Metadata)], &LargeInVault<'_>),
        grounds: &Grounds<'_>,
    ) -> Result<VaultPruned> {
        let (branch, Holdings { tip, notes, .. }) = (self.git_branch()?, &grounds.holdings);
        let mut plan =
            VaultPruned { leftovers: vault.leftovers(survey)?.versions(), ..Default::default() };
        let ours: HashSet<_> = branch.commits_beyond(*tip, &[])?.into_iter().collect();
        let forgotten = large.files.len() - grounds.staying(large).len();
        let is_outdated = forgotten > 0 || versions.iter().any(|(_, it)| !ours.contains(&it.tip));
        if !is_outdated || branch.epoch_of(*tip)? == Epoch::FIRST {
            return Ok(plan);
        }
        let brought = entries_of(vault, versions, &branch, |tip| ours.contains(&tip))?;
        let is_here = |id: &EntryId| grounds.entries.contains(id) || notes.is_skipped(*id);
        let mut all = versions.iter().zip(brought);
        if let Some(((version, _), _)) = all.find(|(_, entries)| !entries.iter().all(is_here)) {
            let writer = notes.label_of(version.marker(vault.id).writer);
            refuse!("the vault has entries from {writer} that this replica lacks, so nothing was freed";
                "run `annexlog sync` there and then here; if that replica is lost, or is this one, `annexlog vault restore` into a new folder, and sync or prune from there");
        }
        (plan.versions, plan.large_files) = (versions.len(), forgotten);
        Ok(plan)
    }

    /// What [`Self::prune_vault`] would do. It changes nothing.
    pub fn plan_vault_prune(&self, name: &str) -> Result<VaultPruned> {
        let (vault, mut grounds) = (self.open_vault(name)?, self.grounds()?);
        let survey = vault.survey()?;
        vault.require_every_store(&survey)?;
        let versions = read_versions(&vault, &survey)?;
        let large = LargeInVault::new(&vault, &versions);
        let mut plan = self.plan_prune(&vault, &survey, (&versions, &large), &grounds)?;
        if plan.versions > 0 {
            let (staying, Grounds { holdings, converted, .. }) =
                (grounds.staying(&large), &mut grounds);
            let others =
                holdings.readable(|id| !converted.contains(&id) || large.manifest(id).is_some())?;
            check_converted(converted, &staying.iter().copied().chain(others).collect(), holdings)?;
            let mut stays = 0;
            self.git_branch()?.git().pack_objects(grounds.holdings.tip, &[], &mut |bytes| {
                stays += bytes.len() as u64;
                Ok(())
            })?;
            let packs: u64 = versions.iter().map(|(_, it)| it.pack.end - it.pack.start).sum();
            let goes = packs + large.bytes_besides(&staying);
            plan.bytes = vault.stored_size(goes.saturating_sub(stays));
        }
        Ok(plan)
    }

    /// Leaves every store with all live versions, or fails.
    fn repair_all(
        vault: &Vault,
        mut survey: Survey,
        writer: ReplicaId,
        done: &mut Repaired,
    ) -> Result<Survey> {
        vault.require_every_store(&survey)?;
        vault.repair(&mut survey, writer, RepairDepth::Markers, done)?;
        match done.problems.first() {
            Some(problem) => {
                Err(vault.unless_overtaken(&survey, anyhow::anyhow!("{problem}"))).hint(MEND)
            }
            None => Ok(survey),
        }
    }

    /// Writes a base if the plan asks for one. Returns the large files that the vault still lacks.
    fn write_base(
        &self,
        name: &str,
        vault: &Vault,
        (writer, may_resume): (ReplicaId, bool),
        report: &mut VaultPruned,
        done: &mut Repaired,
    ) -> Result<Vec<Failure>> {
        let mut survey = vault.survey_patiently()?;
        let grounds = self.grounds()?;
        let is_wanted = |outline: &Outline| {
            may_resume && outline.is_base && grounds.holdings.has_in_history(outline.tip)
        };
        vault.stand_by_interrupted(&mut survey, writer, is_wanted);
        let mut survey = Self::repair_all(vault, survey, writer, done)?;
        let versions = read_versions(vault, &survey)?;
        let large = LargeInVault::new(vault, &versions);
        let plan = self.plan_prune(vault, &survey, (&versions, &large), &grounds)?;
        // After a lost race, the first plan is the one that says what went.
        let has_work = plan.versions > 0;
        if report.version.is_none() {
            *report = plan;
        }
        if !has_work {
            return Ok(Vec::new());
        }
        let staying = grounds.staying(&large);
        let resumed = vault
            .interrupted(&survey, writer, |it| is_wanted(it) && it.files.starts_with(&staying));
        let mut holdings = grounds.holdings;
        let draft = match resumed {
            Some(draft) => draft,
            None => {
                let others = holdings.readable(|id| large.manifest(id).is_some())?;
                let files = [staying, others].concat();
                let outline = Outline { tip: holdings.tip, files, is_base: true };
                vault.draft(&survey, writer, self.host().now(), outline)?
            }
        };
        let Outline { tip, files, .. } = &draft.outline;
        let landing = || self.note_vault_landing(name, *tip);
        let pushed = vault.push(&mut survey, &draft, (self.host().now(), landing), |segment| {
            let (mut metadata, mut inventory) = (Metadata::new(name, *tip), Inventory::for_base());
            holdings.add_large(files, Some(&large), &mut inventory, segment, &mut metadata)?;
            if let Some((id, error)) = holdings.unread.iter().find(|it| large.manifest(it.0).is_some()) {
                refuse!("cannot read {}, which the vault must keep: {error:#}", label(&holdings.large, *id); "{MEND}");
            }
            let unread: HashSet<Hash> = holdings.unread.iter().map(|it| it.0).collect();
            let added: HashSet<Hash> = files.iter().copied().filter(|id| !unread.contains(id)).collect();
            check_converted(&grounds.converted, &added, &holdings)?;
            holdings.add_log(&[], segment, metadata).map(Some)
        });
        if let Some(pushed) = pushed.map_err(|error| vault.unless_overtaken(&survey, error))? {
            let marker = pushed.version.marker(vault.id);
            let before: u64 = versions.iter().map(|(it, _)| it.marker(vault.id).size).sum();
            report.bytes += vault.stored_size(before.saturating_sub(marker.size));
            report.version = Some(marker.into());
            done.markers.push(marker);
        }
        Ok(holdings.failures())
    }

    pub fn prune_vault(&self, name: &str) -> Result<VaultPruned> {
        let (mut vault, _transfer) = (self.open_vault(name)?, self.site().begin_transfer()?);
        self.site().cache().remove(&cache_file(&vault))?;
        let (mut report, mut may_resume) = (VaultPruned::default(), true);
        let prune = |vault: &mut Vault, writer, done: &mut Repaired| {
            let attempt = (writer, std::mem::take(&mut may_resume));
            let unread = self.write_base(name, vault, attempt, &mut report, done)?;
            let mut survey = Self::repair_all(vault, vault.survey_patiently()?, writer, done)?;
            let freed = vault.free_leftovers(&mut survey, writer, self.host().now());
            freed.hint("the vault is whole; mend the store and run this again").map(|()| unread)
        };
        let (unread, repair) = self.change_vault(name, &mut vault, prune)?;
        report.repair = repair;
        report.repair.failures.extend(unread);
        Ok(report)
    }
}
