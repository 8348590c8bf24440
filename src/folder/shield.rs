//! Holds back what an update stops ignoring.
//!
//! Before a step that can change what the rules cover, all that they cover there is held back,
//! durably. Afterwards, whatever is still ignored is let go. So a crash errs on the safe side.

use std::collections::BTreeSet;

use anyhow::Result;

use super::disk::ReadDisk;
use super::found::Found;
use super::held_back::Hold;
use super::ignore_rules::{GitTracked, is_ignore_file};
use super::index::Index;
use super::plan::Plan;
use super::scan::{Extent, Scope, scan};
use super::updater::Updater;
use crate::model::{Name, RepoPath};

/// Lists what is at or under `tops`, and the directories that lead there.
fn scan_around(
    (disk, git_tracked): (&dyn ReadDisk, &GitTracked),
    index: &Index,
    tops: &BTreeSet<RepoPath>,
) -> Result<Found> {
    Ok(scan(disk, git_tracked, index, Scope { extent: Extent::Around(tops), ..Scope::default() })?)
}

/// Call before the rules for what is under `tops` change, and save the holds. Returns what it has
/// found there.
pub fn raise_shield(
    disk: &dyn ReadDisk,
    git_tracked: &GitTracked,
    index: &mut Index,
    tops: &BTreeSet<RepoPath>,
) -> Result<Found> {
    let found = scan_around((disk, git_tracked), index, tops)?;
    let above_tops: BTreeSet<RepoPath> = tops.iter().flat_map(RepoPath::ancestors).collect();
    let mut at_risk: Vec<_> =
        found.out_of_sight.iter().map(|path| (path.clone(), Hold::default())).collect();
    for (path, dir) in &found.dirs {
        let ignored = dir.contents.iter().flat_map(|contents| &contents.ignored);
        at_risk.extend(ignored.map(|(name, (_, identity))| (path.join(name), Hold::on(*identity))));
    }
    at_risk.retain(|(path, _)| {
        above_tops.contains(path) || path.ancestors().any(|above| tops.contains(&above))
    });
    index.held_back.0.extend(at_risk);
    Ok(found)
}

/// Lets go of what is ignored still, or is as the log has it. Returns the rest.
pub fn lower_shield(
    disk: &dyn ReadDisk,
    git_tracked: &GitTracked,
    index: &mut Index,
) -> Result<Vec<RepoPath>> {
    if index.held_back.0.is_empty() {
        return Ok(Vec::new());
    }
    let tops = index.held_back.0.keys().cloned().collect();
    let found = scan_around((disk, git_tracked), index, &tops)?;
    index.held_back = found.held_back;
    Ok(found.skipped.iter().filter_map(|skipped| skipped.held_back()).collect())
}

impl Updater<'_> {
    pub(super) fn shield(&mut self, tops: BTreeSet<RepoPath>) -> Result<Found> {
        if tops.is_empty() {
            return Ok(Found::default());
        }
        let before = self.index.held_back.clone();
        let found = raise_shield(self.disk, self.source.git_tracked(), self.index, &tops)?;
        if self.index.held_back != before {
            self.source.save_held_back(&self.index.held_back)?;
        }
        Ok(found)
    }

    /// The directories in which the plan changes the rules.
    pub(super) fn ruled_by(&self, plan: &Plan) -> BTreeSet<RepoPath> {
        let is_rule = |name: &Name| is_ignore_file(name.as_bytes());
        let puts = plan
            .put
            .iter()
            .filter(|put| is_rule(&put.name) || put.supersedes.as_ref().is_some_and(is_rule));
        let removals = plan.remove.iter().filter(|(_, name)| is_rule(name));
        // A pattern such as `*~` no longer hides a directory once it is tracked.
        let adopted = plan.make_dirs.iter().filter(|path| path.as_bytes().ends_with(b"~"));
        let dirs = puts.map(|put| &put.dir).chain(removals.map(|(dir, _)| dir));
        let has_rules = |path: &&RepoPath| {
            self.index.dirs.get(*path).is_some_and(|dir| dir.files.keys().any(is_rule))
        };
        dirs.chain(adopted).chain(plan.remove_dirs.iter().filter(has_rules)).cloned().collect()
    }
}
