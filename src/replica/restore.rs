//! Puts a past state back, in place or elsewhere. In place, it is a change like the user's own:
//! the next commit records it.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::Replica;
use super::history::{When, not_in_view};
use super::report::Failure;
use super::session::Session;
use super::update::{Large, Supply};
use crate::error::{Hint, refuse};
use crate::folder::{self, Disk, GitTracked, Index, Presence, Updated, Wanted};
use crate::model::{Hash, RepoPath};
use crate::os::{self, Root};
use crate::replay::{Listing, Live};

#[derive(Debug, Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub folder: Updated,
    pub failures: Vec<Failure>,
}

/// Whether `dir` is `path`, lies under it, or leads to it.
fn is_involved(dir: &RepoPath, path: &RepoPath) -> bool {
    dir.is_within(path) || path.is_within(dir)
}

impl Session<'_> {
    /// The view at or under `path`, and the directories that lead there.
    fn part_of_view(&self, path: &RepoPath, when: &When) -> Result<Listing<'_>> {
        let mut listing = self.listing();
        if !listing.dirs.contains_key(path)
            && listing.get(path).is_none_or(|file| file.conflict.is_some())
        {
            return Err(not_in_view(path, when));
        }
        if self.journal.top.is_none() {
            refuse!("nothing had been committed by then"; "`annexlog log` shows when the entries were made");
        }
        listing.dirs.retain(|dir, _| is_involved(dir, path));
        for (dir, listed) in &mut listing.dirs {
            // A conflict copy that the user has deleted by mistake is part of the present.
            listed.files.retain(|file| {
                (file.conflict.is_none() || *when == When::Latest)
                    && dir.join(&file.name).is_within(path)
            });
        }
        Ok(listing)
    }

    /// The index at or under `path`, less what is missing from the disk, which is free to be filled.
    fn part_of_index(&self, path: &RepoPath, when: &When) -> Result<Index> {
        let mut index = Index::default();
        for (dir, tracked) in self.local.index.dirs.iter().filter(|(dir, _)| is_involved(dir, path))
        {
            let Some(stat) = self.disk.stat_dir(dir)? else { continue };
            let mut part = folder::TrackedDir {
                id: tracked.id,
                identity: stat.stamp.identity,
                ..Default::default()
            };
            for (name, file) in &tracked.files {
                let is_ours = (file.copy_of.is_none() || *when == When::Latest)
                    && dir.join(file.name(name)).is_within(path);
                if is_ours && Disk::stat(&self.disk, (dir, name.as_bytes()))?.is_some() {
                    part.files.insert(name.clone(), file.clone());
                }
            }
            index.dirs.insert(dir.clone(), part);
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
        let stubs: std::collections::HashSet<_> =
            stubs.filter_map(|(_, _, file)| file.version.content.manifest()).collect();
        let absent = listing.files(|file| !contents.has(&file.live.version.content)).into_iter();
        let absent =
            absent.filter_map(|(path, file)| Some((path, file.live.version.content.manifest()?)));
        Ok(absent.filter(|(_, manifest)| !stubs.contains(manifest)).collect())
    }

    fn restore(
        &self,
        listing: Listing<'_>,
        mut index: Index,
        to: Option<&Root>,
    ) -> Result<Updated> {
        let (in_place, contents, nothing) =
            (self.presence(Large::Settle)?, self.contents()?, GitTracked::default());
        let presence = |live: &Live| match to {
            None if index
                .files()
                .any(|(_, _, file)| file.is_stub() && file.version.id == live.version.id) =>
            {
                in_place(live)
            }
            _ if contents.has(&live.version.content) => Presence::Here,
            None => in_place(live),
            Some(_) => Presence::Absent,
        };
        let wanted = Wanted::new(&self.log().tree, listing, presence);
        let git_tracked = if to.is_some() { &nothing } else { &self.git_tracked };
        let supply = Supply {
            contents,
            lock: &self.lock,
            git_tracked,
            progress: &*self.replica.host.progress,
            marker: None,
        };
        let disk = to.unwrap_or(&self.disk);
        for (dir, name) in folder::scan(disk, git_tracked, None)?.litter {
            let _ = Disk::remove(disk, (&dir, &name), os::Kind::File);
        }
        folder::update(&mut index, &wanted, disk, &supply)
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
        let folder = self.session(|session| {
            let index =
                if to.is_some() { Index::default() } else { session.part_of_index(path, when)? };
            session.travel(when)?;
            session.restore(session.part_of_view(path, when)?, index, elsewhere.as_ref())
        })?;
        Ok(RestoreReport { folder, failures })
    }
}
