//! During the wait a restore can bring a purged file, which the next commit must not publish again.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;

use crate::folder::{HeldBack, Index, Wanted, lower_shield};
use crate::model::RepoPath;
use crate::os::{self, Identity};
use crate::replica::verdicts_of;
use crate::state::{Transaction, save_held_back};

/// Where a restore is to put purged files in the folder.
pub(super) struct PurgedPaths(Vec<RepoPath>);

/// `None` for a directory outside the folder.
pub(super) fn place_in_folder(root: &Path, dir: &Path) -> Option<RepoPath> {
    let dir = dir.canonicalize().ok()?;
    RepoPath::new(os::bytes_of(dir.strip_prefix(root).ok()?)).ok()
}

impl PurgedPaths {
    /// Holds them back before any is written. `top` is where the restore goes, if into the folder.
    pub fn hold(txn: &Transaction, wanted: &Wanted<'_>, top: Option<&RepoPath>) -> Result<Self> {
        let (kept, mut paths) = (txn.kept()?, Self(Vec::new()));
        let Some(top) = top.filter(|_| !kept.0.is_empty()) else { return Ok(paths) };
        let verdicts = verdicts_of(txn)?;
        let purged = kept.0.values().filter(|it| verdicts.is_purged(it.file));
        let purged: HashSet<_> = purged.map(|it| (it.file, it.content.blake3)).collect();
        for (dir, _, files) in wanted.dirs() {
            for (name, file, _) in files {
                if purged.contains(&(file.file, file.version.content.blake3)) {
                    paths.0.extend(dir.join(name).rebase(&RepoPath::root(), top));
                }
            }
        }
        if !paths.0.is_empty() {
            let mut held = txn.held_back()?;
            paths.add_to(&mut held);
            save_held_back(&*txn.home().site, &held)?;
        }
        Ok(paths)
    }

    pub fn add_to(&self, held: &mut HeldBack) {
        self.0.iter().for_each(|path| held.add(path.clone(), Identity::default()));
    }

    /// Once they are written. Returns those that no rule covers, which stay held back in `index`.
    pub fn settle(&self, txn: &Transaction, index: &mut Index) -> Result<Vec<RepoPath>> {
        if self.0.is_empty() {
            return Ok(Vec::new());
        }
        // An update lets go of them, since it takes the past for the log.
        self.add_to(&mut index.held_back);
        let mut held = lower_shield(txn.disk(), txn.git_tracked()?, index)?;
        save_held_back(&*txn.home().site, &index.held_back)?;
        held.retain(|top| self.0.iter().any(|path| path.is_within(top)));
        Ok(held)
    }
}
