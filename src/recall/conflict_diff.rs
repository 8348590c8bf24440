//! How each conflict copy differs from the file that has its name.

use anyhow::Result;
use serde::Serialize;

use super::patch::Difference;
use crate::history::{ConflictCopy, conflicts};
use crate::replica::OpenReplica;

#[derive(Debug, Serialize)]
pub struct ConflictDiff {
    #[serde(flatten)]
    pub conflict: ConflictCopy,
    #[serde(flatten)]
    pub difference: Difference,
}

impl OpenReplica {
    /// It compares the versions in the log, whatever the folder has.
    pub fn conflict_diffs(&self) -> Result<Vec<ConflictDiff>> {
        self.read(|snapshot| {
            let contents = snapshot.contents()?;
            let diff = |conflict: ConflictCopy| {
                let (kept, lost) = conflict.contents;
                let difference = if kept.is_some_and(|kept| kept.blake3 == lost.blake3) {
                    Difference::default()
                } else if kept.iter().chain([&lost]).any(|content| content.manifest().is_some()) {
                    Difference::BINARY
                } else {
                    let before = kept.map(|kept| contents.read(&kept)).transpose()?;
                    let old = before.as_deref().map(|bytes| (&conflict.path, bytes));
                    Difference::between(old, Some((&conflict.copy, &contents.read(&lost)?)))
                };
                Ok(ConflictDiff { conflict, difference })
            };
            conflicts(snapshot, |_| true)?.into_iter().map(diff).collect()
        })
    }
}
