//! Fills a version with large files and with the log.

use anyhow::Result;

use super::coverage::entries_beyond;
use super::sources::Sources;
use crate::branch::CommitId;
use crate::error::Failure;
use crate::large::{LargeSet, label, large_files, who_has};
use crate::model::notes::Notes;
use crate::model::{Hash, ReplicaId};
use crate::replica::OpenReplica;
use crate::state::Snapshot;
use crate::vault::contents::{Inventory, Metadata};
use crate::vault::{LargeInVault, SegmentWriter};

/// What a replica has to back up, at one moment.
pub(super) struct Holdings<'a> {
    replica: &'a OpenReplica,
    id: ReplicaId,
    pub tip: CommitId,
    pub notes: Notes,
    /// The large files that are in the view, or that somebody is believed to have.
    pub large: LargeSet,
    pub sources: Sources<'a>,
    /// The large files that could not be read, and why.
    pub unread: Vec<(Hash, anyhow::Error)>,
}

impl<'a> Holdings<'a> {
    pub fn of(replica: &'a OpenReplica, snapshot: &Snapshot) -> Result<Self> {
        let notes = snapshot.notes().clone();
        // An old version that nobody has was dropped on purpose.
        let held =
            notes.large_contents().into_iter().filter(|id| notes.holders(*id).next().is_some());
        let current =
            large_files(snapshot)?.into_iter().map(|file| (file.manifest, Some(file.path)));
        let large = held.map(|id| (id, None)).chain(current).collect();
        let sources = Sources::new(replica, snapshot)?;
        let (id, tip) = (snapshot.id(), snapshot.tip());
        Ok(Self { replica, id, tip, notes, large, sources, unread: Vec::new() })
    }

    /// Those that some source has, less those that are `known`. A draft names no others, since one
    /// that turned up before it is resumed would shift all data after it.
    pub fn readable(&mut self, is_known: impl Fn(Hash) -> bool) -> Result<Vec<Hash>> {
        let mut readable = Vec::new();
        for &id in self.large.keys().filter(|id| !is_known(**id)) {
            match self.sources.read(None, |from| Ok(from.manifest(id)))? {
                Ok(_) => readable.push(id),
                Err(error) => self.unread.push((id, error)),
            }
        }
        Ok(readable)
    }

    /// False once `withdraw` or a new epoch has taken the commit off the branch.
    pub fn has_in_history(&self, commit: CommitId) -> bool {
        let beyond =
            self.replica.git_branch().and_then(|it| it.commits_beyond(commit, &[self.tip]));
        beyond.is_ok_and(|commits| commits.is_empty())
    }

    pub fn add_large(
        &mut self,
        files: &[Hash],
        vault: Option<&LargeInVault<'_>>,
        inventory: &mut Inventory,
        segment: &mut SegmentWriter<'_>,
        metadata: &mut Metadata,
    ) -> Result<()> {
        for &id in files {
            let added = self.sources.read(vault, |from| match from.manifest(id) {
                Ok(manifest) => {
                    inventory.add_file(manifest, |chunk| from.chunk(chunk), segment, metadata)
                }
                Err(error) => Ok(Err(error)),
            })?;
            if let Err(error) = added {
                self.unread.push((id, error));
            }
        }
        Ok(())
    }

    /// Appends all that the metadata's tip has and `bases` lack, and returns the metadata.
    pub fn add_log(
        &self,
        bases: &[CommitId],
        segment: &mut SegmentWriter<'_>,
        mut metadata: Metadata,
    ) -> Result<Vec<u8>> {
        let (branch, start) = (self.replica.git_branch()?, segment.offset());
        branch.git().pack_objects(metadata.tip, bases, &mut |bytes| segment.append(bytes))?;
        metadata.pack = start..segment.offset();
        metadata.entries = Some(entries_beyond(&branch, metadata.tip, bases)?);
        Ok(serde_json::to_vec(&metadata)?)
    }

    pub fn failures(&self) -> Vec<Failure> {
        if self.unread.is_empty() {
            return Vec::new();
        }
        let converted = self.replica.write(|txn| txn.converted_files()).unwrap_or_default();
        let failure = |(id, error): &(Hash, anyhow::Error)| {
            let unless = match converted.contains(id) {
                true => ", unless it got it before the convert",
                false => "",
            };
            Failure::new(
                format_args!(
                    "cannot read {}, so the vault lacks it{unless}",
                    label(&self.large, *id)
                ),
                error,
                who_has(&self.notes, *id, self.id),
            )
        };
        self.unread.iter().map(failure).collect()
    }
}
