//! Questions about the log. None waits for another command, or holds one up.

use anyhow::Result;

use super::handle::OpenReplica;
use crate::history::{self, Advice, ConflictCopy, LogEntry, LogQuery, ViewItem, When};
use crate::model::{ReplicaId, RepoPath};
use crate::sections::Block;

impl OpenReplica {
    /// The files and directories at or under `path`, in order.
    pub fn view(&self, path: &RepoPath, when: &When) -> Result<Vec<ViewItem>> {
        self.read(|snapshot| history::view(snapshot, path, when))
    }

    /// Newest first.
    pub fn log(&self, query: &LogQuery) -> Result<Vec<LogEntry>> {
        self.read(|snapshot| history::log(snapshot, query))
    }

    /// The logical log, oldest first. Entries with notes alone have no part in it.
    pub fn log_sections(&self, query: &LogQuery) -> Result<Vec<Block>> {
        self.read(|snapshot| history::log_sections(snapshot, query))
    }

    pub fn conflicts(&self) -> Result<Vec<ConflictCopy>> {
        self.read(|snapshot| history::conflicts(snapshot, |_| true))
    }

    /// Empty where the state cannot be read as it is.
    pub fn advise(&self, conflicts: &[ConflictCopy]) -> Advice {
        let paths: Vec<RepoPath> = conflicts.iter().map(|conflict| conflict.path.clone()).collect();
        let advise = || self.peek(|snapshot| history::advise(snapshot, &paths));
        (!paths.is_empty()).then(advise).flatten().unwrap_or_default()
    }

    pub fn namesakes(&self) -> Vec<ReplicaId> {
        self.peek(|snapshot| Ok(snapshot.namesakes())).unwrap_or_default()
    }
}
