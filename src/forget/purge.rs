//! Forgets every version of some files, with their hashes.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;

use super::naming::{Logged, LoggedVersions};
use super::plan::{Forgetting, Run, gone_notes, lfs_stores_with};
use crate::error::refuse;
use crate::folder::{IGNORE_FILES, stub};
use crate::model::notes::Mark;
use crate::model::{Content, RepoPath, Stored, Verdict};
use crate::replica::{
    Absent, OpenReplica, Purged, Sightings, Untracking, forget_restored, untrack, verdicts_of,
};
use crate::state::Transaction;
use crate::withdraw::remove_kept_aside;

/// Adds the files that have shared a name and a content with a named one. They were one file in
/// the folder.
fn add_twins(versions: &mut LoggedVersions) {
    let look = |it: &Logged| (it.at.clone(), it.content.blake3);
    let named = versions.all.iter().filter(|it| versions.named.contains(&it.file));
    let looks: HashSet<_> = named.map(look).collect();
    versions
        .named
        .extend(versions.all.iter().filter(|it| looks.contains(&look(it))).map(|it| it.file));
}

/// Whether the named files have only passed through `top`, so that a peer may be using it again.
fn is_earlier_name(versions: &LoggedVersions, top: &RepoPath) -> bool {
    let named = || versions.all.iter().filter(|it| versions.named.contains(&it.file));
    let mut met = HashSet::new();
    named().any(|it| it.path == *top)
        && named().filter(|it| met.insert(it.file)).all(|last| !last.path.is_within(top))
}

/// What is to be untracked and ignored: the paths that were named, and the files' present ones.
fn to_untrack(txn: &Transaction, versions: &LoggedVersions) -> Vec<RepoPath> {
    let listing = txn.listing_at(&RepoPath::root());
    let files =
        listing.files(|file| file.conflict.is_none() && versions.named.contains(&file.live.file));
    let tops = versions.tops.iter();
    let tops =
        tops.filter(|top| listing.dirs.contains_key(*top) || !is_earlier_name(versions, top));
    files.into_iter().map(|(path, _)| path).chain(tops.cloned()).collect()
}

impl OpenReplica {
    /// Also returns the contents that are to leave git, each with a path.
    fn purge_in(
        &self,
        txn: &mut Transaction,
        paths: &[RepoPath],
        run: Run,
    ) -> Result<(Forgetting, Vec<(RepoPath, Content)>)> {
        let mut versions = LoggedVersions::read(txn, paths)?;
        add_twins(&mut versions);
        let is_named = |it: &Logged| versions.named.contains(&it.file);
        let going =
            || versions.all.iter().filter(|it| is_named(it) && it.content.stored != Stored::Purged);
        let mut report = Forgetting::of(going());
        report.still_in_lfs = lfs_stores_with(txn.notes(), going());
        let hashes: HashSet<_> =
            going().filter(|it| it.content.size > 0).map(|it| it.content.blake3).collect();
        let twins =
            versions.all.iter().filter(|it| !is_named(it) && hashes.contains(&it.content.blake3));
        let (shared, same_content): (HashSet<_>, _) =
            twins.map(|it| (it.content.blake3, it.path.clone())).unzip();
        report.same_content = same_content;
        let contents = &going().map(|it| it.content).collect();
        let purged = Purged { files: &versions.named, contents, tops: &versions.tops };
        let Sightings { escapees, stubs, moved_in } = Sightings::find(txn, &purged)?;
        if let Some((from, to)) = moved_in.first() {
            refuse!("nothing was changed: {from} has been moved to {to}, and once that is ignored, it would be deleted on every other replica";
                "move it elsewhere first, or run `annexlog commit` to have it purged too");
        }
        let is_stub = |path: &RepoPath| {
            path.split()
                .is_some_and(|(dir, name)| stubs.contains(&dir.join(&stub::name_behind(&name))))
        };
        report.held_back = escapees.paths().filter(|path| !is_stub(path)).cloned().collect();
        report.only_stubs = stubs;
        if run == Run::Dry {
            return Ok((report, Vec::new()));
        }
        escapees.hold_back(txn)?;
        // Untracking goes by the ignore files on disk, which a stopped command may have left behind.
        report.merge = self.update_folder(txn, Absent::Stub)?;
        if untrack(txn, &to_untrack(txn, &versions), Untracking::ForPurge)?.entry.is_some() {
            report.merge.then(self.update_folder(txn, Absent::Stub)?);
        }
        let mut verdicts = Vec::new();
        let mut notes = gone_notes(&versions.all, is_named);
        for file in BTreeSet::from_iter(going().map(|it| it.file)) {
            verdicts.push(Verdict::Purged { file });
            notes.insert(Mark::Untracked.key(file.into()), true.to_string());
        }
        report.merge.then(self.start_epoch(txn, (&verdicts, notes), "purge")?);
        // What a peer has forgotten of these files need not wait either.
        let (mut kept, all) = (txn.kept()?, verdicts_of(txn)?);
        let named = kept
            .0
            .values_mut()
            .filter(|it| versions.named.contains(&it.file) && all.is_purged(it.file));
        named.for_each(|it| it.until = 0);
        kept.save(txn.branch())?;
        forget_restored(self.site().cache())?;
        self.forget_failures()?;
        let named = versions.all.iter().filter(|it| is_named(it));
        remove_kept_aside(self.root(), named.map(|it| &it.path).chain(&versions.tops))?;
        let leaving =
            going().filter(|it| it.content.size > 0 && !shared.contains(&it.content.blake3));
        Ok((report, leaving.map(|it| (it.path.clone(), it.content)).collect()))
    }

    pub fn purge(&self, paths: &[RepoPath], run: Run) -> Result<Forgetting> {
        if paths.iter().any(RepoPath::is_root) {
            refuse!("the whole folder cannot be purged"; "name files or directories in it; to start again, make a new folder and hub");
        }
        if paths.iter().filter_map(RepoPath::split).any(|it| it.1.as_bytes() == IGNORE_FILES[0]) {
            refuse!("an .annexlogignore cannot be purged, since that would untrack it";
                "edit it and commit; `annexlog prune` forgets its old versions");
        }
        let (report, leaving) = self.write(|txn| self.purge_in(txn, paths, run))?;
        let mut report = self.finish_forgetting(report, run);
        let blobs = self.branch()?.blobs();
        let stays =
            |content: &Content| content.blob().is_some_and(|it| blobs.verify(it, content).is_ok());
        if report.failures.is_empty() {
            report.still_in_git =
                leaving.into_iter().filter(|it| stays(&it.1)).map(|it| it.0).collect();
        }
        Ok(report)
    }
}
