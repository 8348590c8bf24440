//! The view and its files, now or at a moment in the past.

use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::journal::read_known;
use super::report::ItemKind;
use super::session::Session;
use crate::error::{Hint, refuse};
use crate::model::{Entry, Hash, Md5, ReplicaId, RepoPath, Timestamp, Version};
use crate::replay::{Listed, Timed};

/// A moment in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum When {
    /// After every entry, even those dated in the future.
    Latest,
    Time(Timestamp),
    /// The start of an entry's id. If no entry has it and it is all digits, a timestamp.
    Entry(String),
    /// Just before the entry whose id starts so.
    Before(String),
}

#[derive(Debug, Serialize)]
pub struct ViewItem {
    pub path: RepoPath,
    pub kind: ItemKind,
    #[serde(flatten)]
    pub file: Option<ViewFile>,
}

#[derive(Debug, Serialize)]
pub struct ViewFile {
    pub size: u64,
    pub md5: Md5,
    pub blake3: Hash,
    /// Unix milliseconds.
    pub mtime: i64,
    pub replica: String,
    pub large: bool,
}

impl Session<'_> {
    /// `None` for the latest moment.
    pub fn time_of(&self, when: &When) -> Result<Option<Timestamp>> {
        let prefix = match when {
            When::Latest => return Ok(None),
            When::Time(time) => return Ok(Some(*time)),
            When::Entry(prefix) | When::Before(prefix) => prefix,
        };
        let matching = self
            .journal
            .entries()
            .filter(|timed| timed.as_ref().map_or(true, |t| t.id.to_string().starts_with(prefix)));
        match (&matching.take(2).collect::<Result<Vec<Timed>>>()?[..], prefix.parse()) {
            ([only], _) if matches!(when, When::Before(_)) => Ok(Some(only.time.saturating_sub(1))),
            ([only], _) => Ok(Some(only.time)),
            ([], Ok(time)) if matches!(when, When::Entry(_)) => Ok(Some(time)),
            ([], _) => {
                refuse!("no entry's id starts with {prefix}"; "`annexlog log` lists the entries")
            }
            _ => refuse!("several entries' ids start with {prefix}"; "give more of the id"),
        }
    }

    /// Takes the tree in memory back to `when`, which spends the session.
    pub fn travel(&mut self, when: &When) -> Result<()> {
        let Some(time) = self.time_of(when)? else { return Ok(()) };
        self.spend()?;
        let undone = self
            .replayed
            .log
            .rewind(time.saturating_add(1), &mut self.journal.with(&*self.branch))?;
        // A year, 20260304 or Unix seconds, in a log from this century.
        if (1970..10_000_000_000).contains(&time)
            && self.journal.top.is_none()
            && undone.iter().all(|entry| entry.time > 100_000_000_000)
        {
            refuse!("{time} counts as Unix milliseconds, which is a moment in 1970"; "write a date as YYYY-MM-DD");
        }
        if matches!(when, When::Time(_))
            && undone.iter().any(|entry| entry.time > self.replica.host.now().max(time) + 60_000)
        {
            self.replica.host.progress.notice("a wrong clock has dated some entries in the future; name those by id, from `annexlog log`");
        }
        Ok(())
    }

    /// Each entry, newest first.
    pub fn entries(&self) -> impl Iterator<Item = Result<(Timed, Entry)>> {
        self.journal
            .entries()
            .map(|timed| timed.and_then(|timed| Ok((timed, read_known(&*self.branch, timed.id)?))))
    }

    /// The replicas and stores with this name, or whose id starts so.
    pub fn replicas_named(&self, name: &str) -> Vec<ReplicaId> {
        let names = self.log().notes.names().chain([(self.id, &*self.name)]);
        let is_meant = |(id, known): &(ReplicaId, &str)| {
            *known == name || (name.len() >= 8 && id.to_string().starts_with(name))
        };
        let ids: std::collections::BTreeSet<ReplicaId> =
            names.filter(is_meant).map(|(id, _)| id).collect();
        ids.into_iter().collect()
    }

    pub fn view_item(&self, path: RepoPath, file: &Listed<'_>) -> ViewItem {
        let Version { content, mode, mtime, .. } = file.live.version;
        let file = ViewFile {
            size: content.size,
            md5: content.md5,
            blake3: content.blake3,
            mtime: mtime.0.saturating_mul(1000).saturating_add(i64::from(mtime.1 / 1_000_000)),
            replica: self.log().notes.name_of(file.live.author),
            large: content.manifest().is_some(),
        };
        ViewItem { path, kind: mode.into(), file: Some(file) }
    }
}

pub(super) fn not_in_view(path: &RepoPath, when: &When) -> anyhow::Error {
    let then =
        if *when == When::Latest { "is not in the view" } else { "was not in the view then" };
    crate::error::problem!("{path} {then}"; "`annexlog log PATH` shows the entry that deleted it, and `--at ENTRY~` means just before that")
}

impl Replica {
    /// The files and directories at or under `path`, in order.
    pub fn view(&self, path: &RepoPath, when: &When) -> Result<Vec<ViewItem>> {
        self.session(|session| {
            session.travel(when)?;
            let listing = session.listing();
            let files = listing.view().into_iter().filter(|(file, _)| file.is_within(path));
            let mut items: Vec<ViewItem> =
                files.map(|(path, file)| session.view_item(path, file)).collect();
            let dirs = listing.dirs.keys().filter(|dir| dir.is_within(path) && !dir.is_root());
            items.extend(dirs.map(|dir| ViewItem {
                path: dir.clone(),
                kind: ItemKind::Directory,
                file: None,
            }));
            items.sort_by(|a, b| a.path.cmp(&b.path));
            if items.is_empty() && !path.is_root() {
                Err(not_in_view(path, when))
            } else {
                Ok(items)
            }
        })
    }

    /// Finds a file's committed content, fetching it if it is large and not here. The result
    /// writes it out, and needs no lock, so a slow reader holds nobody up.
    pub fn open_version(
        &self,
        path: &RepoPath,
        when: &When,
    ) -> Result<impl FnOnce(&mut dyn Write) -> Result<()> + use<>> {
        let (content, contents) = self.session(|session| {
            session.travel(when)?;
            let listing = session.listing();
            if listing.dirs.contains_key(path) {
                refuse!("{path} is a directory"; "`annexlog view` lists a directory");
            }
            let file = listing.get(path).ok_or_else(|| not_in_view(path, when))?;
            Ok((file.live.version.content, session.contents()?))
        })?;
        if let Some(manifest) = content.manifest().filter(|_| !contents.has(&content))
            && let Some(failure) = self.fetch_large(vec![(path.clone(), manifest)])?.failures.pop()
        {
            refuse!("{}", failure.error; "{}", failure.hint);
        }
        Ok(move |out: &mut dyn Write| contents.write(&content, out).hint("run `annexlog fsck`"))
    }
}
