//! Fills a vault's next version with what it lacks of the log and of large content.

use anyhow::{Context, Result};
use serde::Serialize;

use super::fill::Holdings;
use super::vaults::{RepairReport, cache_file, sound_file, store_failures};
use crate::branch::{Branch, CommitId, Repo};
use crate::error::Failure;
use crate::model::ReplicaId;
use crate::model::notes::key;
use crate::replica::{OpenReplica, trial_commit};
use crate::vault::contents::{Inventory, Metadata};
use crate::vault::{Outline, Pushed, RepairDepth, Repaired, Vault, VersionName};

#[derive(Debug, Default, Serialize)]
pub struct PushReport {
    /// `None` where there was nothing new.
    pub version: Option<VersionName>,
    /// Before encryption and coding.
    pub bytes: u64,
    pub stores: usize,
    /// The folder has changes that no commit has, and so no vault.
    pub uncommitted: bool,
    #[serde(flatten)]
    pub repair: RepairReport,
}

/// Whether the branch has an entry that the vault lacks, other than a record of markers.
fn has_news(branch: &Branch, tip: CommitId, in_vault: &[CommitId]) -> Result<bool> {
    for id in branch.commits_beyond(tip, in_vault)? {
        let is_bookkeeping =
            |key: &String| key.starts_with(key::VAULTS) || key.starts_with(key::NAMES);
        let is_news = |entry: crate::model::Entry| {
            !entry.records.is_empty()
                || !entry.notes.keys().all(is_bookkeeping)
                || entry.notes.keys().all(|key| key.starts_with(key::NAMES))
        };
        // One that cannot be read is an entry that all replicas skip.
        if branch.read_entry(id).ok().flatten().is_some_and(is_news) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What one pass over the vault has done.
struct Round {
    pushed: Option<Pushed>,
    /// It has finished an earlier push, which lacks what was committed since.
    is_resumed: bool,
    unread: Vec<Failure>,
}

impl OpenReplica {
    fn push_round(
        &self,
        name: &str,
        vault: &mut Vault,
        writer: ReplicaId,
        may_resume: bool,
        done: &mut Repaired,
    ) -> Result<Round> {
        let mut survey = vault.survey_patiently()?;
        let mut holdings = self.write(|txn| Holdings::of(self, txn))?;
        let is_wanted = |outline: &Outline| {
            may_resume && !outline.is_base && holdings.has_in_history(outline.tip)
        };
        vault.stand_by_interrupted(&mut survey, writer, is_wanted);
        vault.repair(&mut survey, writer, RepairDepth::Markers, done)?;
        if let Some(new) = vault.update_cache(&survey).context("cannot read what the vault has")? {
            // Without it, the next push is only slower.
            let _ = self.site().cache().overwrite(&cache_file(vault), &new);
        }
        let (mut inventory, branch) = (Inventory::read(vault, &survey.live)?, self.git_branch()?);
        inventory.tips.retain(|tip| branch.has_commit(*tip));
        let draft = match vault.interrupted(&survey, writer, is_wanted) {
            Some(draft) => draft,
            None => {
                let files = holdings.readable(|id| inventory.has(id))?;
                let outline = Outline { tip: holdings.tip, files, is_base: false };
                vault.draft(&survey, writer, self.host().now(), outline)?
            }
        };
        let Outline { tip, files, .. } = &draft.outline;
        let landing = || self.note_vault_landing(name, *tip);
        let pushed = vault.push(&mut survey, &draft, (self.host().now(), landing), |segment| {
            let mut metadata = Metadata::new(name, *tip);
            holdings.add_large(files, None, &mut inventory, segment, &mut metadata)?;
            if !metadata.has_large_content() && !has_news(&branch, *tip, &inventory.tips)? {
                return Ok(None);
            }
            holdings.add_log(&inventory.tips, segment, metadata).map(Some)
        })?;
        done.markers.extend(pushed.iter().map(|pushed| pushed.version.marker(vault.id)));
        Ok(Round { pushed, is_resumed: draft.is_resumed, unread: holdings.failures() })
    }

    pub fn push_vault(&self, name: &str) -> Result<PushReport> {
        let (mut vault, _transfer) = (self.open_vault(name)?, self.site().begin_transfer()?);
        let cache = self.site().cache().read(&cache_file(&vault));
        vault.load_cache(cache.ok().flatten().unwrap_or_default());
        vault.may_sample = matches!(self.site().cache().read(&sound_file(&vault)), Ok(Some(_)));
        let mut has_missed_stores = false;
        // Only the first round resumes: a draft that has come out otherwise would do so again.
        let (mut report, mut may_resume) = (PushReport::default(), true);
        let push = |vault: &mut Vault, writer, done: &mut Repaired| loop {
            let round =
                self.push_round(name, vault, writer, std::mem::take(&mut may_resume), done)?;
            let mut failures = Vec::new();
            if let Some(pushed) = round.pushed {
                (report.version, report.stores) = (Some(pushed.version.name()), pushed.stores);
                report.bytes += pushed.size;
                has_missed_stores |= !pushed.problems.is_empty();
                failures = store_failures(name, pushed.problems);
            }
            if !round.is_resumed {
                failures.extend(round.unread);
                return Ok(failures);
            }
            // The next round's repair meets them again.
            done.problems.clear();
        };
        let (failures, repair) = self.change_vault(name, &mut vault, push)?;
        if !has_missed_stores && repair.failures.is_empty() && repair.done.mended.is_empty() {
            // Without it, the next push is only slower.
            let _ = self.site().cache().overwrite(&sound_file(&vault), b"");
        }
        report.repair = repair;
        report.repair.failures.extend(failures);
        report.uncommitted = self.write(|txn| Ok(!trial_commit(txn)?.0.records.is_empty()))?;
        Ok(report)
    }
}
