//! The one way back through history: over the whole log, or over what concerns some paths.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::model::{Entry, Record, RepoPath};
use crate::replay::Timed;
use crate::state::{Filed, Snapshot, origin_of, read_known};

/// Past so many paths, reading the whole log is about as quick as looking each one up.
const MOST_PATHS: usize = 256;

/// Entries, newest first.
pub type Walk<'a> = Box<dyn Iterator<Item = Result<(Timed, Entry)>> + 'a>;

/// Every entry, whole.
pub fn walk_all(snapshot: &Snapshot) -> Walk<'_> {
    Box::new(snapshot.timeline().map(|timed| {
        let timed = timed?;
        Ok((timed, read_known(snapshot.branch(), timed.id)?))
    }))
}

/// Where else a record says that the things at `path` have been, or have come from.
fn other_names(record: &Record, path: &RepoPath) -> Vec<RepoPath> {
    let Some(from) = origin_of(record) else { return Vec::new() };
    let across = |here: &RepoPath, there: &RepoPath| {
        path.rebase(here, there).or_else(|| here.is_within(path).then(|| there.clone()))
    };
    let (to, is_copy) = (record.path(), matches!(record, Record::Copied(copy) if !copy.rename));
    across(&to, &from).into_iter().chain(across(&from, &to).filter(|_| !is_copy)).collect()
}

/// At least every record about the files and directories at or under `paths`, under any name that
/// a replica has had for them, and about what they were copied from. Other records may be left
/// out, so the cost follows the history of those paths.
pub fn walk(snapshot: &Snapshot, paths: impl IntoIterator<Item = RepoPath>) -> Result<Walk<'_>> {
    let mut pending: Vec<RepoPath> = paths.into_iter().collect();
    let (mut done, mut filed) = (BTreeSet::new(), Filed::new());
    while let Some(path) = pending.pop() {
        if path.ancestors().any(|above| done.contains(&above)) {
            continue;
        }
        if path.is_root() || done.len() == MOST_PATHS {
            return Ok(walk_all(snapshot));
        }
        for (entry, records) in snapshot.records_about(&path)? {
            pending.extend(records.values().flat_map(|record| other_names(record, &path)));
            filed.entry(entry).or_default().extend(records);
        }
        done.insert(path);
    }
    Ok(Box::new(filed.into_iter().rev().map(|((_, id), records)| {
        let (timed, entry) = snapshot.outline(id)?;
        Ok((timed, Entry { records: records.into_values().collect(), ..entry }))
    })))
}
