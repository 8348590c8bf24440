//! Frees the histories that a later epoch has replaced, here or in a hub on this machine.
//!
//! Both lists are only candidates: what anything else still reaches stays.

use std::collections::BTreeSet;
use std::fs;

use anyhow::Result;

use super::names::NEXT;
use super::refs::is_ours_to_drop;
use super::setup::{FOLDER_BRANCH, holds_no_code};
use super::{Branch, CommitId, NAME, REF, commit_id};
use crate::model::{EntryId, quote};
use crate::os::{self, durable, failpoint};

/// The tips of those histories.
const TIPS: &str = "annexlog-outdated";
/// Their objects, since a history that is half gone cannot be walked.
const OBJECTS: &str = "annexlog-outdated-objects";

impl Branch {
    fn read_list(&self, name: &str) -> Result<BTreeSet<CommitId>> {
        let bytes = os::if_found(fs::read(self.git_dir().join(name)))?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&bytes).lines().filter_map(|line| line.parse().ok()).collect())
    }

    /// Returns the whole list.
    fn add_to_list(&self, name: &str, ids: &[CommitId]) -> Result<BTreeSet<CommitId>> {
        let mut all = self.read_list(name)?;
        if ids.iter().filter(|id| all.insert(**id)).count() > 0 {
            let lines: String = all.iter().map(|id| format!("{id}\n")).collect();
            let path = self.git_dir().join(name);
            durable::replace(&path, &[b"annexlog outdated 1\n", lines.as_bytes()])?;
            os::Sharing::of_repository(&self.git_dir()).apply(|| fs::File::open(&path));
        }
        Ok(all)
    }

    pub fn outdate(&self, tips: &[CommitId]) -> Result<()> {
        self.add_to_list(TIPS, tips).map(drop)
    }

    pub fn has_outdated(&self) -> bool {
        [TIPS, OBJECTS].iter().any(|name| self.git_dir().join(name).exists())
    }

    /// Those of our refs that lead to an outdated history, with their tips. `git pull` merges the
    /// log into a folder's branch, which holds nothing else.
    fn refs_to(&self, tips: &BTreeSet<CommitId>) -> Result<Vec<(String, CommitId)>> {
        let mut found = Vec::new();
        for reference in self.repo.references()?.flatten() {
            let (Ok(name), Some(tip)) = (reference.name(), reference.target().map(commit_id))
            else {
                continue;
            };
            let last = name.rsplit('/').next().unwrap_or(name);
            let is_part = last.starts_with(NEXT) && name.starts_with("refs/remotes/");
            if last.starts_with(FOLDER_BRANCH)
                || is_part
                || (is_ours_to_drop(name) && tips.contains(&tip))
            {
                found.push((name.to_owned(), tip));
            }
        }
        Ok(found)
    }

    /// The user's tags and branches that lead into the log as it was, by names that are fit to show.
    pub(super) fn refs_into_other_logs(&self, tip: CommitId) -> Result<Vec<String>> {
        let roots_of = |start: &str| -> Result<BTreeSet<CommitId>> {
            let listed = self.git().run(["rev-list", "--max-parents=0", start, "--"])?;
            Ok(str::from_utf8(&listed)?.lines().filter_map(|line| line.parse().ok()).collect())
        };
        let (others, mut names) = (&roots_of("--all")? - &roots_of(&tip.to_string())?, Vec::new());
        for root in others.into_iter().filter(|it| self.is_log_commit(*it)) {
            let contains = format!("--contains={root}");
            let listed = self.git().run(["for-each-ref", "--format=%(refname)", &contains])?;
            names.extend(String::from_utf8_lossy(&listed).lines().map(quote::one_line));
        }
        // A peer may be pushing a later epoch.
        names.retain(|name| name != REF && !name.starts_with(&format!("refs/heads/{NEXT}")));
        Ok(names)
    }

    fn drop_ref(&self, name: &str) -> Result<()> {
        if name.starts_with(&format!("refs/heads/{FOLDER_BRANCH}")) {
            return self.restart_folder_branch(name);
        }
        self.delete_ref(name)
    }

    /// No reflog of the user's own is touched.
    fn drop_reflogs(&self) -> Result<()> {
        let logs = self.git_dir().join("logs");
        if holds_no_code(&self.git_dir()) && self.is_on_folder_branch() {
            os::if_found(fs::remove_file(self.git_dir().join("ORIG_HEAD")))?;
            return Ok(os::if_found(fs::remove_dir_all(logs)).map(drop)?);
        }
        for reference in self.repo.references()?.flatten() {
            let (Ok(name), Ok(target)) = (reference.name(), reference.resolve()) else { continue };
            let is_log = target.name().is_ok_and(|it| it.ends_with(&format!("/{NAME}")))
                && target.target().is_some_and(|tip| self.is_log_commit(commit_id(tip)));
            if (is_log && name.starts_with("refs/remotes/")) || name.starts_with("refs/annexlog/") {
                os::if_found(fs::remove_file(logs.join(name)))?;
            }
        }
        Ok(())
    }

    fn drop_fetched(&self, tips: &BTreeSet<CommitId>) -> Result<()> {
        let path = self.git_dir().join("FETCH_HEAD");
        let listed = os::if_found(fs::read(&path))?.unwrap_or_default();
        let stays =
            |line: &&[u8]| !tips.iter().any(|it| line.starts_with(it.to_string().as_bytes()));
        let kept: Vec<&[u8]> =
            listed.split_inclusive(|byte| *byte == b'\n').filter(stays).collect();
        if kept.concat() != listed {
            durable::replace(&path, &kept)?;
        }
        Ok(())
    }

    /// Returns the bytes freed. A history that has not been replaced after all stays listed.
    pub fn shed_outdated(&self, tip: CommitId) -> Result<u64> {
        let tips = self.read_list(TIPS)?;
        if tips.contains(&tip) {
            return Ok(0);
        }
        let refs = self.refs_to(&tips)?;
        let starts = tips.iter().chain(refs.iter().map(|(_, tip)| tip)).copied();
        let starts: Vec<CommitId> = starts.filter(|it| self.has_commit(*it)).collect();
        let objects = Vec::from_iter(self.objects_of(&starts)?.into_iter().map(EntryId));
        let listed = self.add_to_list(OBJECTS, &objects)?;
        self.drop_reflogs()?;
        refs.iter().try_for_each(|(name, _)| self.drop_ref(name))?;
        self.drop_fetched(&tips)?;
        let epoch = self.epoch_of(tip)?;
        let strays = self
            .stray_objects(|id| !listed.contains(&id) && self.epoch_of(id).ok() != Some(epoch))?;
        let objects =
            self.add_to_list(OBJECTS, &Vec::from_iter(strays.into_iter().map(EntryId)))?;
        failpoint::before_write()?;
        os::if_found(fs::remove_file(self.git_dir().join(TIPS)))?;
        durable::sync_path(&self.git_dir())?;
        let freed = self.shed(&Vec::from_iter(objects.into_iter().map(|id| id.0)), tip)?;
        os::if_found(fs::remove_file(self.git_dir().join(OBJECTS)))?;
        Ok(freed)
    }
}
