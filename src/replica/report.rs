//! The parts that many operations' reports share. Their JSON form is in `docs/json.md`.

use std::collections::BTreeSet;

use serde::Serialize;

use super::conflicts::ConflictCopy;
use crate::error::hint_of;
use crate::folder::{Skip, Skipped, Updated};
use crate::model::{EntryId, Md5, Mode, Record, Removal, RepoPath};
use crate::os::Stamp;

/// A part of the work that failed while the rest went on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Failure {
    pub error: String,
    pub hint: String,
}

impl Failure {
    /// `hint` serves unless the error has its own.
    pub fn new(
        context: impl std::fmt::Display,
        error: &anyhow::Error,
        hint: impl Into<String>,
    ) -> Self {
        Self {
            error: format!("{context}: {error:#}"),
            hint: hint_of(error).map_or_else(|| hint.into(), str::to_owned),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    NewFile,
    Modified,
    Copied,
    Deleted,
    Moved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ItemKind {
    File,
    Executable,
    Symlink,
    Directory,
}

impl From<Mode> for ItemKind {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::File => Self::File,
            Mode::Executable => Self::Executable,
            Mode::Symlink => Self::Symlink,
        }
    }
}

/// A record, as users see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Change {
    pub op: Op,
    pub path: RepoPath,
    pub from: Option<RepoPath>,
    pub directory: bool,
    /// Set on both records of a file's rename.
    pub rename: bool,
    pub size: Option<u64>,
    pub md5: Option<Md5>,
}

impl From<&Record> for Change {
    fn from(record: &Record) -> Self {
        let (op, from, directory, rename) = match record {
            Record::NewDir { .. } => (Op::NewFile, None, true, false),
            Record::Moved { from, .. } => (Op::Moved, Some(from.clone()), true, false),
            Record::Copied(copy) => (Op::Copied, Some(copy.from.path()), false, copy.rename),
            Record::NewFile { .. } => (Op::NewFile, None, false, false),
            Record::Modified { .. } => (Op::Modified, None, false, false),
            Record::Deleted { removal, .. } => {
                (Op::Deleted, None, false, *removal == Removal::Renamed)
            }
            Record::DeletedDir { .. } => (Op::Deleted, None, true, false),
        };
        let content = record.version().map(|version| version.content);
        Self {
            op,
            path: record.path(),
            from,
            directory,
            rename,
            size: content.map(|c| c.size),
            md5: content.map(|c| c.md5),
        }
    }
}

/// What taking in entries did to the folder.
#[derive(Clone, Debug, Default, Serialize)]
pub struct MergeReport {
    pub entries: usize,
    #[serde(flatten)]
    pub folder: Updated,
    /// Conflict copies that were not there before.
    pub conflicts: Vec<ConflictCopy>,
    pub failures: Vec<Failure>,
}

impl MergeReport {
    pub fn is_complete(&self) -> bool {
        self.folder.blocked.is_empty() && self.failures.is_empty()
    }

    pub fn has_news(&self) -> bool {
        self.entries + self.folder.written + self.folder.moved + self.folder.removed > 0
    }

    /// Adds a later merge, whose list of what is still blocked replaces ours.
    pub fn then(&mut self, later: Self) {
        self.entries += later.entries;
        self.folder.written += later.folder.written;
        self.folder.removed += later.folder.removed;
        self.folder.moved += later.folder.moved;
        self.folder.blocked = later.folder.blocked;
        self.folder.held_back.extend(later.folder.held_back);
        self.conflicts.extend(later.conflicts);
        let new: Vec<_> =
            later.failures.into_iter().filter(|failure| !self.failures.contains(failure)).collect();
        self.failures.extend(new);
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct CommitReport {
    /// `None` where there was nothing to record.
    pub entry: Option<EntryId>,
    pub changes: Vec<Change>,
    pub skipped: Vec<Skipped>,
    /// Large files that wait to be read ahead.
    #[serde(skip)]
    pub postponed: Vec<(RepoPath, Stamp)>,
    /// Directories that the next commit must list again.
    #[serde(skip)]
    pub undecided: BTreeSet<RepoPath>,
    /// A commit can settle a conflict or make one, and the folder follows at once.
    pub merge: MergeReport,
}

impl CommitReport {
    /// What was meant to be recorded, and was not.
    pub fn missed(&self) -> impl Iterator<Item = &Skipped> {
        self.skipped
            .iter()
            .filter(|skipped| matches!(skipped.reason, Skip::Unreadable | Skip::Changing))
    }
}
