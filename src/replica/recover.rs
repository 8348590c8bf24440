//! Rebuilds a lost index from the log and the disk. What is missing is never taken for deleted.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::commit::CommitOptions;
use super::journal::read_known;
use super::session::Session;
use crate::folder::{Index, Presence, Seen, Tracked, TrackedDir, Wanted};
use crate::model::{Name, RepoPath};
use crate::os::Stamp;

/// A file on disk that is not what the view has there.
struct Odd {
    dir: RepoPath,
    name: Name,
    stamp: Stamp,
    seen: Seen,
}

impl Session<'_> {
    pub fn rebuild_index(&mut self) -> Result<()> {
        self.is_dirty = true;
        if self.log().heads.is_empty() {
            return Ok(());
        }
        self.replica
            .host
            .progress
            .notice("the folder's index is missing or damaged; rebuilding it from the log");
        // Seeded with the view, so that files of the right size are read and compared.
        let wanted = Wanted::new(&self.log().tree, self.listing(), |_| Presence::Here);
        let mut view = Index::default();
        for (path, id, files) in wanted.dirs() {
            let guess = |(name, file, live): (&Name, Tracked, &crate::replay::Live)| {
                (name.clone(), Box::new(Tracked { is_guess: live.author != self.id, ..file }))
            };
            view.dirs.insert(
                path.clone(),
                TrackedDir { id, files: files.map(guess).collect(), ..TrackedDir::default() },
            );
        }
        self.local.index = view;
        let found = self.survey(&CommitOptions::default(), None)?;
        let view = std::mem::take(&mut self.local.index);
        let mut odd = HashMap::new();
        for (path, dir) in &found.dirs {
            let Some(expected) = view.dirs.get(path) else { continue };
            let mut tracked =
                TrackedDir { id: expected.id, identity: dir.identity, ..TrackedDir::default() };
            for file in dir.contents.iter().flat_map(|contents| &contents.files) {
                let Some(seen) = file.seen else { continue };
                let name = if seen.is_stub {
                    crate::folder::stub::name_behind(&file.name)
                } else {
                    file.name.clone()
                };
                let expected = expected
                    .files
                    .get(&name)
                    .map(|file| Tracked { stub_of: seen.is_stub.then_some(name), ..*file.clone() });
                let is_same = expected
                    .as_ref()
                    .is_some_and(|file| file.version.look() == (seen.content.blake3, seen.mode));
                // Unsettled, so that the next commit reads it and stores a large file that the store lacks.
                let expected = expected.map(|old| {
                    if is_same {
                        Tracked { is_guess: false, stamp: file.stamp, ..old }
                    } else {
                        old
                    }
                });
                tracked
                    .files
                    .extend(expected.map(|expected| (file.name.clone(), Box::new(expected))));
                if !is_same && !seen.is_stub {
                    odd.insert(
                        path.join(&file.name),
                        Odd { dir: path.clone(), name: file.name.clone(), stamp: file.stamp, seen },
                    );
                }
            }
            self.local.index.dirs.insert(path.clone(), tracked);
        }
        self.recognise_old_versions(odd)
    }

    /// A file that holds a version which another replica has since replaced is behind, not edited.
    fn recognise_old_versions(&mut self, mut odd: HashMap<RepoPath, Odd>) -> Result<()> {
        let contents = self.contents()?;
        let mut replaced_by_others = HashSet::new();
        for timed in self.journal.entries() {
            if odd.is_empty() {
                break;
            }
            let entry = read_known(&self.branch, timed?.id)?;
            for record in &entry.records {
                if entry.header.replica != self.id {
                    replaced_by_others.extend(record.was().map(|was| was.version));
                }
                let Some(version) = record
                    .version()
                    .filter(|v| replaced_by_others.contains(&v.id) && contents.has(&v.content))
                else {
                    continue;
                };
                let is_it = |odd: &Odd| version.look() == (odd.seen.content.blake3, odd.seen.mode);
                if odd.get(&record.path()).is_some_and(is_it)
                    && let Some(Odd { dir, name, stamp, .. }) = odd.remove(&record.path())
                {
                    let file = record.was().map_or(version.id, |was| was.file);
                    let home =
                        self.local.index.dirs.get(&dir).map(|dir| dir.id).unwrap_or_default();
                    self.local.index.set(
                        &dir,
                        &name,
                        Some(Tracked { stamp, ..Tracked::new(file, *version, home) }),
                    );
                }
            }
        }
        Ok(())
    }
}
