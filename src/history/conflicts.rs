//! Lists conflict copies, and who lost to whom.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;

use super::walk::walk;
use crate::model::{Content, Record, Removal, ReplicaId, RepoPath, Timestamp, VersionId};
use crate::replay::{Live, Winner};
use crate::state::{Feature, Snapshot};

/// How far back to look for who deleted a file. It only words a message.
const RECENT_ENTRIES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LostTo {
    Version,
    Deletion,
    Directory,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ConflictCopy {
    pub path: RepoPath,
    pub copy: RepoPath,
    /// Whose version the copy holds.
    pub replica: String,
    pub replica_id: ReplicaId,
    pub timestamp: Timestamp,
    pub lost_to: LostTo,
    pub winner: Option<String>,
    pub winner_id: Option<ReplicaId>,
    /// What messages call the copy's author and the winner.
    #[serde(skip)]
    pub labels: (String, Option<String>),
    /// Of the file, if there is one, and of the copy.
    #[serde(skip)]
    pub contents: (Option<Content>, Content),
}

pub fn conflicts(snapshot: &Snapshot, keep: impl Fn(&Live) -> bool) -> Result<Vec<ConflictCopy>> {
    let notes = snapshot.notes();
    let listing = snapshot.listing_with(Feature::Conflict)?;
    let mut conflicts = Vec::new();
    let mut deleted: HashMap<VersionId, Vec<usize>> = HashMap::new();
    for (copy, file) in listing.files(|file| file.conflict.is_some() && keep(file.live)) {
        let Some(conflict) = file.conflict else { continue };
        let (lost_to, shown) = match conflict.winner {
            Winner::File(shown) => (LostTo::Version, Some(shown)),
            Winner::Directory => (LostTo::Directory, None),
            Winner::Nothing => (LostTo::Deletion, None),
        };
        if lost_to == LostTo::Deletion {
            deleted.entry(file.live.file).or_default().push(conflicts.len());
        }
        let path = copy.parent().unwrap_or_default().join(conflict.beside);
        conflicts.push(ConflictCopy {
            path,
            copy,
            replica: notes.name_of(file.live.author),
            replica_id: file.live.author,
            timestamp: file.live.time,
            lost_to,
            winner: None,
            winner_id: shown.map(|shown| shown.author),
            labels: (notes.label_of(file.live.author), None),
            contents: (shown.map(|shown| shown.version.content), file.live.version.content),
        });
    }
    let paths = deleted.values().flatten().map(|&i| conflicts[i].path.clone());
    let mut recent = walk(snapshot, paths)?.take(RECENT_ENTRIES);
    while !deleted.is_empty()
        && let Some((_, entry)) = recent.next().transpose()?
    {
        for record in &entry.records {
            if let Record::Deleted { was: Some(was), removal: Removal::Plain, .. } = record {
                for i in deleted.remove(&was.file).unwrap_or_default() {
                    conflicts[i].winner_id = Some(entry.header.replica);
                }
            }
        }
    }
    for conflict in &mut conflicts {
        conflict.winner = conflict.winner_id.map(|id| notes.name_of(id));
        conflict.labels.1 = conflict.winner_id.map(|id| notes.label_of(id));
    }
    Ok(conflicts)
}
