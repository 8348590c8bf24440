//! How each conflict copy differs from the file that has its name.

use anyhow::Result;
use serde::Serialize;

use super::patch::Difference;
use crate::history::{ConflictCopy, conflicts};
use crate::replica::OpenReplica;

/// From the first line that differs to the last. The diff takes up to the square of it.
const MOST_LINES: usize = 20_000;

fn are_far_apart(old: &[u8], new: &[u8]) -> bool {
    let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let (old, new) = (&old[start..], &new[start..]);
    let end = old.iter().rev().zip(new.iter().rev()).take_while(|(a, b)| a == b).count();
    let lines =
        |text: &[u8]| text[..text.len() - end].iter().filter(|byte| **byte == b'\n').count();
    lines(old) + lines(new) > MOST_LINES
}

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
                    let after = contents.read(&lost)?;
                    match are_far_apart(before.as_deref().unwrap_or_default(), &after) {
                        true => Difference::BINARY,
                        false => Difference::between(old, Some((&conflict.copy, &after))),
                    }
                };
                Ok(ConflictDiff { conflict, difference })
            };
            conflicts(snapshot, |_| true)?.into_iter().map(diff).collect()
        })
    }
}
