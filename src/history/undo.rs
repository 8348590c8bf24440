//! Plans the entry that reverts this replica's last commit.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::aftermath::Reverser;
use super::walk::walk_all;
use crate::error::Failure;
use crate::model::{DirId, Entry, EntryId, Place, Record, Removal, Timestamp, limits};
use crate::replay::{Timed, Tree};
use crate::state::Snapshot;

pub struct UndoPlan {
    /// The commit that it reverts.
    pub entry: EntryId,
    pub reverted: Entry,
    pub records: Vec<Record>,
    /// How many files it deletes.
    pub deleted: usize,
    /// What it cannot revert.
    pub failures: Vec<Failure>,
}

/// Every release has written it so, which is how an undo is known again.
pub fn undo_message(reverted: EntryId) -> String {
    format!("undo {reverted:.12}")
}

/// The start of the id of the entry that this one reverts, if it is an undo.
pub fn undone_by(entry: &Entry) -> Option<&str> {
    let is_id = |id: &&str| id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    entry.message.strip_prefix("undo ").filter(is_id)
}

/// A peer may have made the same merge, and its version may be the one in the view.
fn adopt_twins(snapshot: &Snapshot, entry: &mut Entry) {
    for record in &mut entry.records {
        if let Record::Modified { at, version, .. } = record
            && let Some(dir) = at.dir.and_then(|dir| snapshot.tree().resolve(dir))
            && let Some(shown) = snapshot.tree().slot(dir, &at.name).and_then(|slot| slot.shown)
            && shown.version.look() == version.look()
        {
            *version = shown.version;
        }
    }
}

/// Deletions come last in an entry, so one at a name that a rename fills again would undo the
/// rename. The rename replaces the file instead.
fn merge_deletions_into_renames(reverser: &Reverser<'_>, records: &mut Vec<Record>) {
    let key = |at: &Place| reverser.key(at).ok_or_else(|| at.path());
    let filling = records.iter().filter(|record| record.version().is_some());
    let filled: HashSet<_> = filling.map(|record| key(record.place())).collect();
    let refilled = records.extract_if(.., |record| {
        matches!(record, Record::Deleted { removal: Removal::Plain | Removal::Renamed, .. })
            && filled.contains(&key(record.place()))
    });
    let replaced: HashMap<_, _> =
        refilled.map(|deletion| (key(deletion.place()), deletion.was())).collect();
    for record in records {
        if let Record::Copied(copy) = record {
            copy.was = replaced.get(&key(&copy.to)).copied().flatten();
        }
    }
}

/// Directories first and parents before children, as a commit orders them. It goes by ids, since
/// the records' paths are from different times.
fn put_parents_first(tree: &Tree, records: &mut [Record]) {
    let resolved = |id: DirId| tree.resolve(id).unwrap_or(id);
    let placed = |record: &Record| match record {
        Record::NewDir { at, id } | Record::Moved { to: at, id: Some(id), .. } => {
            Some((resolved(*id), resolved(at.dir?)))
        }
        _ => None,
    };
    let parents: HashMap<DirId, DirId> = records.iter().filter_map(placed).collect();
    let parent = |dir: &DirId| parents.get(dir).copied().or_else(|| Some(tree.key_of(*dir)?.0));
    // A peer's later move may close a circle.
    let depth = |dir| std::iter::successors(Some(dir), parent).take(limits::PATH_BYTES).count();
    records.sort_by_cached_key(|record| {
        placed(record).map(|(dir, _)| (depth(dir), record.path())).ok_or(())
    });
}

/// This replica's last commit as one entry, with the id of its first piece and the times of all.
fn last_commit(snapshot: &Snapshot) -> Result<Option<(EntryId, Entry, Vec<Timestamp>)>> {
    let mut pieces: Vec<(Timed, Entry)> = Vec::new();
    let commit_of = |(timed, entry): &(Timed, Entry)| entry.first_piece().unwrap_or(timed.id);
    for next in walk_all(snapshot) {
        let piece = next?;
        let is_wanted = match pieces.first() {
            Some(last) => commit_of(last) == commit_of(&piece),
            None => !piece.1.records.is_empty(),
        };
        if is_wanted && piece.1.header.replica == snapshot.id() {
            let is_first = commit_of(&piece) == piece.0.id;
            pieces.push(piece);
            if is_first {
                break;
            }
        }
    }
    let Some((first, mut whole)) = pieces.pop() else { return Ok(None) };
    let mut times = vec![first.time];
    for (timed, piece) in pieces.into_iter().rev() {
        times.push(timed.time);
        whole.records.extend(piece.records);
        whole.notes.extend(piece.notes);
    }
    Ok(Some((first.id, whole, times)))
}

/// `None` if this replica has never committed.
pub fn plan_undo(snapshot: &Snapshot) -> Result<Option<UndoPlan>> {
    let Some((id, mut entry, times)) = last_commit(snapshot)? else { return Ok(None) };
    if entry.is_automatic() {
        adopt_twins(snapshot, &mut entry);
    }
    let mut reverser = Reverser::new(snapshot, &entry, &times)?;
    let (mut records, mut failures) = (Vec::new(), Vec::new());
    for record in &entry.records {
        match reverser.reverse(record) {
            Some(opposite) => records.extend(opposite),
            None => failures.push(Failure {
                error: format!("{} was not reverted: another commit has changed it since, or has it too", record.path()),
                hint: "`annexlog log PATH` shows its versions, and `annexlog restore PATH --at WHEN` brings one back".into(),
            }),
        }
    }
    let deleted = records
        .iter()
        .filter(|record| matches!(record, Record::Deleted { removal: Removal::Plain, .. }))
        .count();
    merge_deletions_into_renames(&reverser, &mut records);
    let mut settled = std::mem::take(&mut reverser.settled);
    settled.sort_by_cached_key(|(at, _)| reverser.key(at));
    for copies in settled.chunk_by(|a, b| reverser.key(&a.0) == reverser.key(&b.0)) {
        reverser.revive_copies(copies, &mut records);
    }
    reverser.aim_at_successors(&mut records);
    put_parents_first(snapshot.tree(), &mut records);
    Ok(Some(UndoPlan { entry: id, reverted: entry, records, deleted, failures }))
}
