//! Lists entries, and follows a path back through them.

use super::change::Change;
use super::walk::{Walk, walk};
use crate::error::refuse;
use crate::model::notes::NewNotes;
use crate::model::{Entry, EntryId, Record, ReplicaId, RepoPath, Timestamp, VersionId, quote};
use crate::replay::{Listing, Timed};
use crate::sections::Block;
use crate::state::Snapshot;
use anyhow::Result;
use serde::Serialize;
use std::collections::HashSet;

#[derive(Debug, Serialize)]
pub struct LogEntry {
    pub id: EntryId,
    pub replica: String,
    pub replica_id: ReplicaId,
    /// What messages call the replica.
    #[serde(skip)]
    pub label: String,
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
            // A file that was renamed carries nothing along, though a directory may have its name now.
            let carries = matches!(record, Record::Moved { .. }) || record.path() == self.path;
            let earlier = from
                .as_ref()
                .filter(|_| carries)
                .and_then(|from| self.path.rebase(&record.path(), from));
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

fn matching_entries(
    snapshot: &Snapshot,
    query: &LogQuery,
    take: impl FnMut(Timed, Entry),
) -> Result<()> {
    matching_in(walk(snapshot, [query.path.clone()])?, snapshot, query, take)
}

/// The simulation holds the index of paths to a reading of the whole log.
#[cfg(test)]
pub fn check_log_of(snapshot: &Snapshot, path: &RepoPath) -> Result<()> {
    let query = LogQuery { path: path.clone(), ..LogQuery::default() };
    let (mut indexed, mut whole) = (Vec::new(), Vec::new());
    matching_entries(snapshot, &query, |_, entry| indexed.extend(entry.records))?;
    let all = super::walk_all(snapshot);
    matching_in(all, snapshot, &query, |_, entry| whole.extend(entry.records))?;
    let missed = whole.iter().find(|record| !indexed.contains(record));
    anyhow::ensure!(indexed == whole, "the log of {path} differs, and lacks {missed:?}");
    Ok(())
}

fn matching_in(
    entries: Walk<'_>,
    snapshot: &Snapshot,
    query: &LogQuery,
    mut take: impl FnMut(Timed, Entry),
) -> Result<()> {
    let replicas = query.replica.as_ref().map(|name| snapshot.replicas_named(name));
    if let (Some(name), Some([])) = (&query.replica, replicas.as_deref()) {
        let known: Vec<String> =
            snapshot.log().heads.keys().map(|id| snapshot.notes().label_of(*id)).collect();
        refuse!("no replica is named {}", quote::one_line(name); "the log knows: {}", known.join(", "));
    }
    let dir = query.path.parent().and_then(|dir| snapshot.tree().find(&dir));
    let listing = Listing::of_ids(snapshot.tree(), snapshot.log(), dir);
    let here = listing.get(&query.path).map(|file| file.live.file);
    let mut trail = (!query.path.is_root())
        .then(|| Trail { path: query.path.clone(), files: here.into_iter().collect() });
    let mut count = 0;
    for next in entries {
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

/// Newest first.
pub fn log(snapshot: &Snapshot, query: &LogQuery) -> Result<Vec<LogEntry>> {
    let mut entries = Vec::new();
    matching_entries(snapshot, query, |timed, Entry { header, message, records, notes }| {
        entries.push(LogEntry {
            id: timed.id,
            replica: snapshot.notes().name_of(header.replica),
            replica_id: header.replica,
            label: snapshot.notes().label_of(header.replica),
            timestamp: timed.time,
            wall_time: header.wall_time,
            message,
            records: records.iter().map(Change::from).collect(),
            notes,
        });
    })?;
    Ok(entries)
}

/// The logical log, oldest first. Entries with notes alone have no part in it.
pub fn log_sections(snapshot: &Snapshot, query: &LogQuery) -> Result<Vec<Block>> {
    let mut blocks: Vec<Block> = Vec::new();
    matching_entries(snapshot, query, |timed, entry| {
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
}
