//! Puts a past state back, in place or elsewhere. In place, it is a change like the user's own:
//! the next commit records it.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::history::{When, not_in_view};
use super::report::Failure;
use super::session::Session;
use super::update::{Large, Supply};
use super::{CommitOptions, Replica, restored};
use crate::error::{Hint, refuse};
use crate::folder::{
    self, Disk, GitTracked, Index, Presence, Scope, Tracked, TrackedDir, Updated, Wanted,
};
use crate::model::{DirId, Hash, RepoPath};
use crate::os::{self, Root};
use crate::replay::{Listing, Live};

#[derive(Debug, Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub folder: Updated,
    pub failures: Vec<Failure>,
}

/// Stands for the id of a directory that no commit has recorded.
const UNTRACKED: DirId = DirId([0xff; 12]);

/// Whether `dir` is `path`, lies under it, or leads to it.
fn is_involved(dir: &RepoPath, path: &RepoPath) -> bool {
    dir.is_within(path) || path.is_within(dir)
}

/// Conflict copies are left alone, but for those that the user names, or has deleted by mistake.
fn covers(path: &RepoPath, when: &When, file: &RepoPath, is_copy: bool) -> bool {
    file == path || (file.is_within(path) && (!is_copy || *when == When::Latest))
}

impl Session<'_> {
    /// The view at or under `path`, and the directories that lead there.
    fn part_of_view(&self, path: &RepoPath, when: &When) -> Result<Listing<'_>> {
        let mut listing = self.listing();
        if !listing.dirs.contains_key(path) && listing.get(path).is_none() {
            return Err(not_in_view(path, when));
        }
        if self.journal.top.is_none() {
            refuse!("nothing had been committed by then"; "`annexlog log` shows when the entries were made");
        }
        listing.dirs.retain(|dir, _| is_involved(dir, path));
        for (dir, listed) in &mut listing.dirs {
            listed
                .files
                .retain(|file| covers(path, when, &dir.join(&file.name), file.conflict.is_some()));
        }
        Ok(listing)
    }

    /// What is at or under `path` on disk and may be replaced, because the log has it: committed
    /// files, and those that an earlier restore has left.
    fn part_of_index(&self, path: &RepoPath, when: &When) -> Result<Index> {
        let found = self.survey(&CommitOptions::default(), None)?;
        let restored = restored::load(self.replica.site.cache());
        let mut index = Index { held_back: self.local.index.held_back.clone(), ..Index::default() };
        for (dir, found) in found.dirs.iter().filter(|(dir, _)| is_involved(dir, path)) {
            let tracked = self.local.index.dirs.get(dir);
            let mut part = TrackedDir {
                id: tracked.map_or(UNTRACKED, |dir| dir.id),
                identity: found.identity,
                ..Default::default()
            };
            for file in found.contents.iter().flat_map(|contents| &contents.files) {
                let look = file.seen.map(|seen| ((seen.content.blake3, seen.mode), seen.is_stub));
                let mut old = tracked.and_then(|dir| dir.files.get(&file.name)).cloned();
                if old.as_ref().is_none_or(|old| Some(old.look()) != look) {
                    let at = (dir, file.name.as_bytes());
                    let is_there = |left: &&Tracked| {
                        let stat = self.disk.stat(at).ok().flatten();
                        stat.is_some_and(|stat| {
                            left.is_on_disk(&*self.disk, at, &stat).unwrap_or(false)
                        })
                    };
                    match restored.get(&dir.join(&file.name)).into_iter().flatten().find(is_there) {
                        Some(left) => old = Some(Box::new(left.clone())),
                        // Like no version, so that the update finds it in its way and says so.
                        None => old.iter_mut().for_each(|old| {
                            (old.version.content.blake3, old.is_settled) = (Hash::default(), false)
                        }),
                    }
                }
                if let Some(old) = old
                    && covers(path, when, &dir.join(old.name(&file.name)), old.copy_of.is_some())
                {
                    part.files.insert(file.name.clone(), old);
                }
            }
            index.dirs.insert(dir.clone(), part);
        }
        // A directory that the user has made is theirs, unless the log accounts for something in it.
        let unknown: Vec<RepoPath> = index
            .dirs
            .iter()
            .filter(|(_, dir)| dir.id == UNTRACKED)
            .map(|(path, _)| path.clone())
            .collect();
        for path in unknown.iter().rev() {
            if index.subtree(path).all(|(_, dir)| dir.files.is_empty() && dir.id == UNTRACKED) {
                index.dirs.remove(path);
            }
        }
        Ok(index)
    }

    /// Large files of the past that are needed and not here. In place, one that is a stub now stays a stub.
    fn absent_for_restore(
        &self,
        listing: &Listing<'_>,
        is_in_place: bool,
    ) -> Result<Vec<(RepoPath, Hash)>> {
        let contents = self.contents()?;
        let stubs = self.local.index.files().filter(|(_, _, file)| is_in_place && file.is_stub());
        let stubs: HashSet<_> =
            stubs.filter_map(|(_, _, file)| file.version.content.manifest()).collect();
        let absent = listing.files(|file| !contents.has(&file.live.version.content)).into_iter();
        let absent =
            absent.filter_map(|(path, file)| Some((path, file.live.version.content.manifest()?)));
        Ok(absent.filter(|(_, manifest)| !stubs.contains(manifest)).collect())
    }

    /// Before any of it is written, so that a restore which is stopped can be taken back too.
    fn note_restored(&self, wanted: &Wanted<'_>) -> Result<()> {
        let cache = self.replica.site.cache();
        let (mut restored, mut has_grown) = (restored::load(cache), false);
        for (dir, _, files) in wanted.dirs() {
            for (name, file, _) in files {
                let is_same = |other: &Tracked| other.look() == file.look();
                if !self.local.index.get(dir, name).is_some_and(is_same) {
                    let known = restored.entry(dir.join(name)).or_default();
                    known.retain(|other| !is_same(other));
                    known.push(file);
                    has_grown = true;
                }
            }
        }
        if has_grown { restored::save(cache, &restored) } else { Ok(()) }
    }

    /// Also returns the large files that it has vouched for.
    fn restore(
        &self,
        listing: Listing<'_>,
        index: &mut Index,
        to: Option<&dyn Disk>,
    ) -> Result<(Updated, Vec<Hash>)> {
        let (in_place, contents, nothing) =
            (self.presence(Large::Settle)?, self.contents()?, GitTracked::default());
        let stubs: HashSet<_> = index
            .files()
            .filter(|(_, _, file)| file.is_stub())
            .map(|(_, _, file)| file.version.id)
            .collect();
        let presence = |live: &Live| match to {
            None if stubs.contains(&live.version.id) => in_place(live),
            _ if contents.has(&live.version.content) => Presence::Here,
            None => in_place(live),
            Some(_) => Presence::Absent,
        };
        let wanted = Wanted::new(&self.log().tree, listing, presence);
        let git_tracked = if to.is_some() { &nothing } else { &self.git_tracked };
        if to.is_none() {
            self.note_restored(&wanted)?;
        }
        let supply = Supply {
            site: to.is_none().then_some(&*self.replica.site),
            contents,
            arrivals: &self.replica.arrivals,
            lock: &*self.lock,
            git_tracked,
            progress: &*self.replica.host.progress,
            marker: None,
            is_resuming: false,
        };
        let disk = to.unwrap_or(&*self.disk);
        folder::remove_litter(disk, &folder::scan(disk, git_tracked, index, Scope::default())?);
        Ok((folder::update(index, &wanted, disk, &supply)?, supply.contents.vouched()))
    }
}

impl Replica {
    pub fn restore(
        &self,
        path: &RepoPath,
        when: &When,
        to: Option<&Path>,
    ) -> Result<RestoreReport> {
        let absent = self.session(|session| {
            session.travel(when)?;
            session.absent_for_restore(&session.part_of_view(path, when)?, to.is_none())
        })?;
        let failures = self.fetch_large(absent)?.failures;
        let open = |dir: &Path| {
            std::fs::create_dir_all(dir)
                .and_then(|()| Root::open(dir))
                .with_context(|| format!("cannot use {}", os::shown(dir)))
        };
        let elsewhere = to.map(open).transpose().hint("name a directory that you can write to")?;
        let (mut folder, vouched) = self.session(|session| {
            let mut index =
                if to.is_some() { Index::default() } else { session.part_of_index(path, when)? };
            session.travel(when)?;
            let disk = elsewhere.as_ref().map(|root| root as _);
            let done = session.restore(session.part_of_view(path, when)?, &mut index, disk)?;
            if to.is_none() {
                session.take_held_back(index.held_back)?;
            }
            Ok(done)
        })?;
        if to.is_some() {
            folder.held_back.clear();
        }
        if !vouched.is_empty() {
            let here = self.own_store()?;
            self.session(|session| session.note_claims(&here, &vouched, true))?;
        }
        Ok(RestoreReport { folder, failures })
    }
}
