//! Finds what would spare a user conflicts like these.

use anyhow::Result;

use super::contest::Contest;
use super::lineage::Asker;
use super::text_merge::Merger;
use super::walk::walk;
use crate::line_merge::{Budget, Clashes};
use crate::model::{Record, Removal, RepoPath};
use crate::state::Snapshot;

/// It is only for hints, and must not make `status` slow.
const MOST_PATHS: usize = 20;
const MOST_BYTES: u64 = 256 << 10;

const OFTEN: usize = 3;
const LATELY_MS: u64 = 30 * 24 * 60 * 60 * 1000;

#[derive(Debug, Default)]
pub struct Advice {
    /// The `merge-text` setting.
    pub merge_text: String,
    /// These would merge if the setting covered them.
    pub would_merge: Vec<RepoPath>,
    /// The setting does, so the next sync merges them.
    pub will_merge: Vec<RepoPath>,
    /// These conflict again and again.
    pub recurring: Vec<RepoPath>,
}

fn is_mergeable(snapshot: &Snapshot, contest: &Contest) -> Result<bool> {
    let rivals = contest.rivals();
    if rivals.iter().chain(&contest.shown).any(|live| live.version.content.size > MOST_BYTES) {
        return Ok(false);
    }
    Ok(Merger::new(snapshot, contest, Asker::Sync)?
        .within(Budget::tenth())
        .merge(&rivals, Clashes::KeepInsertions)
        .is_ok())
}

/// Counts the copies that are there, and the entries by which users have lately settled others.
fn is_recurring(snapshot: &Snapshot, contest: &Contest) -> Result<bool> {
    let (path, mut times) = (contest.path(), contest.copies.len());
    let since = snapshot.log().newest().map_or(0, |newest| newest.time.saturating_sub(LATELY_MS));
    let is_settling = |record: &Record| matches!(record, Record::Deleted { at, removal: Removal::ConflictCopy(_), .. } if at.path() == path);
    for next in walk(snapshot, [path.clone()])? {
        let (timed, entry) = next?;
        if timed.time < since || times >= OFTEN {
            break;
        }
        times += usize::from(!entry.is_automatic() && entry.records.iter().any(is_settling));
    }
    Ok(times >= OFTEN)
}

/// `paths` are those of files that have conflict copies. Only the first few are looked at.
pub fn advise(snapshot: &Snapshot, paths: &[RepoPath]) -> Result<Advice> {
    let setting = snapshot.notes().merge_text();
    let mut advice = Advice { merge_text: setting.text().into(), ..Advice::default() };
    let paths = &paths[..paths.len().min(MOST_PATHS)];
    for contest in Contest::all(snapshot)?.iter().filter(|it| paths.contains(&it.path())) {
        let (path, is_mergeable) = (contest.path(), is_mergeable(snapshot, contest)?);
        if is_mergeable && setting.covers(&path) {
            advice.will_merge.push(path);
            continue;
        }
        if is_mergeable {
            advice.would_merge.push(path.clone());
        }
        if is_recurring(snapshot, contest)? {
            advice.recurring.push(path);
        }
    }
    Ok(advice)
}
