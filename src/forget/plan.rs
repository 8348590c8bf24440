//! What a purge, a prune or a convert would do. A dry run shows the very plan that `--yes` runs.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::Result;
use serde::Serialize;

use super::naming::Logged;
use crate::error::Failure;
use crate::model::notes::{NewNotes, Notes, key};
use crate::model::{Content, RepoPath, Verdict, total_size};
use crate::replica::{Absent, MergeReport, OpenReplica, Texts};
use crate::state::{Snapshot, Transaction};
use crate::store::LFS_PREFIX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Run {
    Dry,
    Real,
}

#[derive(Debug, Serialize)]
pub struct PathVersions {
    pub path: RepoPath,
    pub versions: usize,
    pub bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Forgetting {
    /// False for a dry run.
    pub done: bool,
    pub paths: Vec<PathVersions>,
    pub versions: usize,
    /// Of content, each counted once and before compression.
    pub bytes: u64,
    /// These stay in the log, with content that a purged version had.
    pub same_content: BTreeSet<RepoPath>,
    /// Uncommitted files that a commit would have brought back into the log.
    pub held_back: BTreeSet<RepoPath>,
    /// The folder does not have these in full, so it cannot keep them.
    pub only_stubs: BTreeSet<RepoPath>,
    /// Something else in the repository holds their content, such as git's index, a stash or a tag.
    pub still_in_git: BTreeSet<RepoPath>,
    /// The stores that have some of the content, and cannot delete it.
    pub still_in_lfs: BTreeSet<String>,
    pub freed_bytes: u64,
    pub merge: MergeReport,
    pub failures: Vec<Failure>,
}

impl Forgetting {
    /// Each version is counted under the first path that it comes with.
    pub(super) fn of<'a>(versions: impl Iterator<Item = &'a Logged>) -> Self {
        let (mut ids, mut contents, mut paths) = (HashSet::new(), HashSet::new(), BTreeMap::new());
        for it in versions.filter(|it| ids.insert(it.id)) {
            let (count, bytes): &mut (usize, u64) = paths.entry(it.path.clone()).or_default();
            *count += 1;
            if contents.insert(it.content) {
                *bytes = bytes.saturating_add(it.content.size);
            }
        }
        let paths = paths.into_iter().map(|(path, (versions, bytes))| PathVersions {
            path,
            versions,
            bytes,
        });
        let paths: Vec<_> = paths.collect();
        let bytes = total_size(paths.iter().map(|it| it.bytes));
        Self { versions: ids.len(), bytes, paths, ..Self::default() }
    }
}

/// The names of the stores in Git LFS to which any of these versions has been sent.
pub(super) fn lfs_stores_with<'a>(
    notes: &Notes,
    versions: impl Iterator<Item = &'a Logged>,
) -> BTreeSet<String> {
    let manifests = Vec::from_iter(versions.filter_map(|it| it.content.manifest()));
    let stores = notes.names().filter(|(store, _)| {
        notes.get(&key::store(*store)).is_some_and(|location| location.starts_with(LFS_PREFIX))
            && manifests.iter().any(|id| notes.claim(*id, *store).is_some())
    });
    stores.map(|(store, _)| notes.name_of(store)).collect()
}

/// The notes for the large contents that only `going` have.
pub(super) fn gone_notes(all: &[Logged], goes: impl Fn(&Logged) -> bool) -> NewNotes {
    let manifests = |is_going: bool| -> HashSet<_> {
        let versions = all.iter().filter(|it| goes(it) == is_going);
        versions.map(|it| &it.content).filter_map(Content::manifest).collect()
    };
    (&manifests(true) - &manifests(false))
        .into_iter()
        .map(|id| (key::gone(id), true.to_string()))
        .collect()
}

impl OpenReplica {
    /// Starts an epoch, and brings the folder in line with it.
    pub(super) fn start_epoch(
        &self,
        txn: &mut Transaction,
        (verdicts, notes): (&[Verdict], NewNotes),
        message: &str,
    ) -> Result<MergeReport> {
        if !verdicts.is_empty() {
            txn.forget(verdicts, notes, message)?;
        }
        // What has been fetched and not merged holds the old history too.
        Ok(self.merge_fetched(txn, Absent::Stub, Texts::Leave)?.0)
    }

    /// Frees the space here, which a command that was stopped may have left undone too.
    pub(super) fn finish_forgetting(&self, mut report: Forgetting, run: Run) -> Forgetting {
        if run == Run::Real {
            report.done = true;
            if self.peek(Snapshot::is_waiting) == Some(true) {
                self.host().progress.notice("hubs and stores keep it while another replica's prune or purge is in its 14 days; `annexlog prune --accept` ends those");
            }
            match self.free_space_patiently() {
                Ok(freed) => report.freed_bytes = freed,
                Err(error) => report.failures.push(Failure::new(
                    "the old content is still in .git",
                    &error,
                    "the next `annexlog sync` or `annexlog fsck` removes it",
                )),
            }
        }
        report
    }
}
