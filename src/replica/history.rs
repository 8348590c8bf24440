//! Looking at the log and at the past.

use std::collections::HashSet;
use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::journal::read_known;
use super::report::{Change, ItemKind};
use super::session::Session;
use crate::error::{Hint, refuse};
use crate::model::notes::NewNotes;
use crate::model::{
    Entry, EntryId, Hash, Md5, Record, ReplicaId, RepoPath, Timestamp, Version, VersionId, quote,
};
use crate::replay::{Listed, Timed};
use crate::sections::Block;

/// A moment in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum When {
    /// After every entry, even those dated in the future.
    Latest,
    Time(Timestamp),
    /// The start of an entry's id. If no entry has it and it is all digits, a timestamp.
    Entry(String),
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

#[derive(Debug, Serialize)]
pub struct LogEntry {
    pub id: EntryId,
    pub replica: String,
    pub replica_id: ReplicaId,
    /// The time at which it counts.
    pub timestamp: Timestamp,
    pub wall_time: Timestamp,
    pub message: String,
    pub records: Vec<Change>,
    pub notes: NewNotes,
}

#[derive(Default)]
pub struct LogQuery {
    pub path: RepoPath,
    pub replica: Option<String>,
    /// Keeps entries that change no file: settings, locations and vault markers.
    pub with_notes: bool,
    /// Keeps the newest so many.
    pub limit: Option<usize>,
}

/// Follows a path back through renames and moves.
struct Trail {
    path: RepoPath,
    files: HashSet<VersionId>,
}

impl Trail {
    /// Keeps the records that touch the trail, then steps back to before the entry.
    fn follow(&mut self, records: &mut Vec<Record>) {
        let files_of = |record: &Record| {
            let renamed = match record {
                Record::Deleted { was, .. } => was.map(|was| was.file),
                _ => record.renamed().map(|source| source.file),
            };
            [renamed, record.was().map(|was| was.file), record.version().map(|version| version.id)]
                .into_iter()
                .flatten()
        };
        for record in records.iter().filter(|record| record.path().is_within(&self.path)) {
            self.files.extend(files_of(record));
        }
        let mut carried = Vec::new();
        records.retain(|record| {
            let from = match record {
                Record::Moved { from, .. } => Some(from.clone()),
                Record::Copied(copy) if copy.rename => Some(copy.from.path()),
                _ => None,
            };
            let earlier = from.as_ref().and_then(|from| self.path.rebase(&record.path(), from));
            carried.extend(earlier.clone().map(|earlier| (record.path(), earlier)));
            earlier.is_some()
                || from.iter().chain([&record.path()]).any(|path| path.is_within(&self.path))
                || files_of(record).any(|file| self.files.contains(&file))
        });
        // The deepest mover decides.
        if let Some((_, earlier)) = carried.into_iter().max() {
            self.path = earlier;
        }
    }
}

impl Session<'_> {
    /// `None` for the latest moment.
    pub fn time_of(&self, when: &When) -> Result<Option<Timestamp>> {
        let prefix = match when {
            When::Latest => return Ok(None),
            When::Time(time) => return Ok(Some(*time)),
            When::Entry(prefix) => prefix,
        };
        let matching = self
            .journal
            .entries()
            .filter(|timed| timed.as_ref().map_or(true, |t| t.id.to_string().starts_with(prefix)));
        match (&matching.take(2).collect::<Result<Vec<Timed>>>()?[..], prefix.parse()) {
            ([only], _) => Ok(Some(only.time)),
            ([], Ok(time)) => Ok(Some(time)),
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
            .rewind(time.saturating_add(1), &mut self.journal.with(&self.branch))?;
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
            .map(|timed| timed.and_then(|timed| Ok((timed, read_known(&self.branch, timed.id)?))))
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

    fn matching_entries(&self, query: &LogQuery, mut take: impl FnMut(Timed, Entry)) -> Result<()> {
        let replicas = query.replica.as_ref().map(|name| self.replicas_named(name));
        if let (Some(name), Some([])) = (&query.replica, replicas.as_deref()) {
            let known: Vec<String> =
                self.log().heads.keys().map(|id| self.log().notes.name_of(*id)).collect();
            refuse!("no replica is named {}", quote::one_line(name); "the log knows: {}", known.join(", "));
        }
        let here = self.listing().get(&query.path).map(|file| file.live.file);
        let mut trail = (!query.path.is_root())
            .then(|| Trail { path: query.path.clone(), files: here.into_iter().collect() });
        let mut count = 0;
        for next in self.entries() {
            let (timed, mut entry) = next?;
            if query.limit.is_some_and(|limit| count >= limit) {
                break;
            }
            trail.iter_mut().for_each(|trail| trail.follow(&mut entry.records));
            let is_by =
                replicas.as_ref().is_none_or(|replicas| replicas.contains(&entry.header.replica));
            if is_by && (!entry.records.is_empty() || (query.with_notes && trail.is_none())) {
                count += 1;
                take(timed, entry);
            }
        }
        Ok(())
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
    crate::error::problem!("{path} {then}"; "`annexlog log PATH` shows when it came and went, and `--at WHEN` looks back")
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

    /// Newest first.
    pub fn log(&self, query: &LogQuery) -> Result<Vec<LogEntry>> {
        self.session(|session| {
            let mut entries = Vec::new();
            session.matching_entries(
                query,
                |timed, Entry { header, message, records, notes }| {
                    entries.push(LogEntry {
                        id: timed.id,
                        replica: session.log().notes.name_of(header.replica),
                        replica_id: header.replica,
                        timestamp: timed.time,
                        wall_time: header.wall_time,
                        message,
                        records: records.iter().map(Change::from).collect(),
                        notes,
                    });
                },
            )?;
            Ok(entries)
        })
    }

    /// The logical log, oldest first. Entries with notes alone have no part in it.
    pub fn log_sections(&self, query: &LogQuery) -> Result<Vec<Block>> {
        self.session(|session| {
            let mut blocks: Vec<Block> = Vec::new();
            session.matching_entries(query, |timed, entry| {
                if !entry.records.is_empty()
                    && blocks.last().is_none_or(|block| block.timestamp != timed.time)
                {
                    blocks.push(Block { timestamp: timed.time, ..Block::default() });
                }
                if let Some(block) = blocks.last_mut() {
                    entry.records.iter().for_each(|record| block.add(record));
                }
            })?;
            blocks.reverse();
            Ok(blocks)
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
