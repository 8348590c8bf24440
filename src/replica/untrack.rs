//! Takes paths out of the view and ignores them, while every folder keeps what it has.

use std::collections::BTreeMap;

use anyhow::Result;

use super::amend::amend;
use super::due::Absent;
use super::handle::{OpenReplica, Updates};
use super::report::CommitReport;
use super::survey::check_committed;
use crate::branch::Pack;
use crate::error::refuse;
use crate::folder::{IGNORE_FILES, Index, LiveRules, with_patterns_for};
use crate::history::{When, not_in_view, written_version};
use crate::model::notes::{Mark, NewNotes};
use crate::model::{Collisions, ItemId, Mode, Name, Place, Record, Removal, RepoPath};
use crate::state::Transaction;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Untracking {
    Plain,
    /// Conflict copies leave the view too, and a path that is gone already is still ignored.
    ForPurge,
}

/// The deletions of all that the view has at or under `top`, and a mark for each.
fn take_out(
    txn: &Transaction,
    (top, kind): (&RepoPath, Untracking),
    notes: &mut NewNotes,
) -> Result<Vec<Record>> {
    let mut mark = |id: ItemId| notes.insert(Mark::Untracked.key(id), true.to_string());
    let mut records = Vec::new();
    for (path, dir) in txn.listing_at(top).dirs.iter().rev() {
        for file in &dir.files {
            let name = file.conflict.map_or(&*file.name, |conflict| conflict.beside);
            let at = Place { dir: Some(dir.id), dir_path: path.clone(), name: name.clone() };
            if !at.path().is_within(top) && path.join(&file.name) != *top {
                continue;
            }
            if file.conflict.is_some() && kind == Untracking::Plain {
                refuse!("nothing was untracked: {} has a conflict copy", at.path();
                    "settle it first: delete the copy and commit, or run `annexlog resolve PATH --keep REPLICA`");
            }
            for twin in txn.tree().slot(dir.id, name).iter().flat_map(|slot| slot.versions()) {
                mark(twin.file.into());
            }
            let removal = match file.conflict {
                Some(_) => Removal::ConflictCopy(Name::clone(&file.name)),
                None => Removal::Plain,
            };
            records.push(Record::Deleted { at, was: Some(file.live.held()), removal });
        }
        if path.is_within(top) {
            mark(dir.id.into());
            let at = Place::new(path, path.parent().and_then(|parent| txn.tree().find(&parent)));
            records.extend(at.map(|at| Record::DeletedDir { at, id: Some(dir.id) }));
        }
    }
    Ok(records)
}

/// The record that adds `paths`, which start at `dir`, to its `.annexlogignore`.
fn ignore(
    txn: &Transaction,
    index: &Index,
    (dir, paths): (&RepoPath, &[RepoPath]),
    pack: &dyn Pack,
) -> Result<Record> {
    let Some(id) = txn.tree().find(dir) else {
        refuse!("nothing was untracked: {dir} has not been committed";
            "run `annexlog commit` first, or list the path in an ignore file");
    };
    let at = Place { dir: Some(id), dir_path: dir.clone(), name: Name::new(IGNORE_FILES[0])? };
    let shown = txn.tree().slot(id, &at.name).and_then(|slot| slot.shown);
    if txn.git_tracked()?.has(dir, &at.name)
        || LiveRules::new(txn.disk(), &index.only).covers(&at.path(), index)
        || shown.is_some_and(|shown| shown.version.mode == Mode::Symlink)
    {
        refuse!("nothing was untracked: {} is ignored, tracked by git, or a symlink", at.path();
            "list the path in an ignore file yourself, and run the command again");
    }
    check_committed(txn, index, &at.path())?;
    let old = shown.map(|shown| txn.contents()?.read(&shown.version.content)).transpose()?;
    let text = with_patterns_for(&old.unwrap_or_default(), paths);
    let mode = shown.map(|shown| shown.version.mode).unwrap_or_default();
    let version = written_version(txn, (&text, mode), pack)?;
    Ok(match shown {
        Some(shown) => Record::Modified { at, version, was: Some(shown.held()) },
        None => Record::NewFile { at, version, collisions: Collisions::FirstWins },
    })
}

pub fn untrack(
    txn: &mut Transaction,
    paths: &[RepoPath],
    kind: Untracking,
) -> Result<CommitReport> {
    let index = txn.index_of(paths.iter().filter_map(RepoPath::parent))?;
    let behind_stub = |path: &RepoPath| {
        let stub = path.split().and_then(|(dir, name)| Some((index.get(&dir, &name)?, dir)));
        stub.and_then(|(file, dir)| Some(dir.join(file.stub_of.as_ref()?))).unwrap_or(path.clone())
    };
    let tops = RepoPath::outermost(&Vec::from_iter(paths.iter().map(behind_stub)));
    let (mut records, mut notes) = (Vec::new(), NewNotes::new());
    let mut to_ignore: BTreeMap<RepoPath, Vec<RepoPath>> = BTreeMap::new();
    let mut rules = LiveRules::new(txn.disk(), &index.only);
    for top in &tops {
        let Some((dir, name)) = top.split().filter(|(_, name)| name.as_bytes() != IGNORE_FILES[0])
        else {
            refuse!("neither the whole folder nor an .annexlogignore can be untracked";
                "name other files or directories in the folder");
        };
        let deletions = take_out(txn, (top, kind), &mut notes)?;
        // Where case is folded, another spelling would lead to a file that stays tracked.
        let is_listed = || {
            txn.disk().list(&dir).is_ok_and(|all| all.iter().any(|it| *it.0 == *name.as_bytes()))
        };
        if deletions.is_empty() && kind == Untracking::Plain && !is_listed() {
            return Err(not_in_view(top, &When::Latest));
        }
        records.extend(deletions);
        if !rules.covers(top, &index) {
            let can_hold_rule =
                |it: &RepoPath| kind == Untracking::Plain || txn.tree().find(it).is_some();
            let home = dir.ancestors().find(can_hold_rule).unwrap_or_default();
            let below = top.rebase(&home, &RepoPath::root());
            to_ignore.entry(home).or_default().extend(below);
        }
    }
    let pack = txn.branch().new_pack();
    for (dir, paths) in &to_ignore {
        records.insert(0, ignore(txn, &index, (dir, paths), &*pack)?);
    }
    let shown: Vec<String> = tops.iter().take(10).map(RepoPath::to_string).collect();
    amend(txn, pack, (records, notes), &format!("untrack {}", shown.join(", ")))
}

impl OpenReplica {
    pub fn untrack(&self, paths: &[RepoPath]) -> Result<CommitReport> {
        self.record_and_update(Updates::AfterAnEntry, |txn| {
            // It goes by the ignore files on disk, which a stopped `untrack` may have left behind.
            let merge = self.update_folder(txn, Absent::Stub)?;
            Ok(CommitReport { merge, ..untrack(txn, paths, Untracking::Plain)? })
        })
    }
}
