//! What has changed, what conflicts, what is not yet pushed, and what was skipped.

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::conflicts::ConflictCopy;
use super::report::Change;
use super::session::Session;
use super::update::Large;
use crate::folder::{Skipped, Wanted};
use crate::model::{ReplicaId, RepoPath, Timestamp};

/// Further than any time zone that was set wrong.
const FAR_AHEAD_MS: u64 = 24 * 60 * 60 * 1000;

#[derive(Debug, Serialize)]
pub struct RemoteStatus {
    pub name: String,
    /// Entries that it lacked when we last heard.
    pub unpushed: usize,
    pub last_synced: Option<Timestamp>,
}

#[derive(Debug, Serialize)]
pub struct FastClock {
    pub replica: String,
    pub wall_time: Timestamp,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub replica: ReplicaId,
    pub name: String,
    pub changes: Vec<Change>,
    /// A commit would be refused without `--allow-mass-delete`.
    pub mass_delete: bool,
    pub conflicts: Vec<ConflictCopy>,
    pub skipped: Vec<Skipped>,
    /// Entries that git has brought and that are not merged yet.
    pub unmerged: usize,
    /// Paths where the folder is behind the log.
    pub behind: usize,
    pub remotes: Vec<RemoteStatus>,
    pub clocks_ahead: Vec<FastClock>,
    /// Large files that no other replica or store is known to have.
    pub only_here: Vec<RepoPath>,
    pub stubs: usize,
    pub watching: bool,
}

impl Session<'_> {
    fn count_behind(&self) -> Result<usize> {
        let wanted = Wanted::new(&self.log().tree, self.listing(), self.presence(Large::Settle)?);
        let plan = wanted.plan(&self.local.index);
        let is_ignored =
            |dir, name| self.local.index.get(dir, name).is_some_and(|file| file.is_ignored);
        let puts = plan.put.iter().filter(|put| !is_ignored(&put.dir, &put.name));
        Ok(puts.count() + plan.remove.len() + plan.make_dirs.len())
    }

    fn count_unmerged(&self) -> Result<usize> {
        let lacking =
            |tip| self.branch.count_entries(tip, Some(self.replayed.tip), usize::MAX).unwrap_or(0);
        Ok(self
            .branch
            .candidates()?
            .into_iter()
            .map(|candidate| lacking(candidate.tip))
            .max()
            .unwrap_or(0))
    }

    fn clocks_ahead(&self) -> Vec<FastClock> {
        let limit = self.replica.host.now().saturating_add(FAR_AHEAD_MS);
        let ahead = self.log().heads.iter().filter(|(_, head)| head.furthest_wall_time > limit);
        ahead
            .map(|(id, head)| FastClock {
                replica: self.log().notes.name_of(*id),
                wall_time: head.furthest_wall_time,
            })
            .collect()
    }
}

impl Replica {
    pub fn status(&self) -> Result<Status> {
        self.session(|session| {
            let mut remotes = Vec::new();
            for remote in session.branch.remotes()? {
                let theirs = session.branch.remote_tip(&remote.name);
                let unpushed =
                    session.branch.count_entries(session.replayed.tip, theirs, usize::MAX)?;
                remotes.push(RemoteStatus {
                    last_synced: self.last_synced(&remote.name),
                    name: remote.name,
                    unpushed,
                });
            }
            let (behind, only_here) = (session.count_behind()?, session.only_here());
            let (changes, found) = session.trial_commit()?;
            // A trial does not hash large files in full.
            let unhashed = |change: Change| Change {
                md5: change.md5.filter(|md5| *md5 != Default::default()),
                ..change
            };
            Ok(Status {
                replica: session.id,
                name: session.name.clone(),
                changes: changes.records.iter().map(Change::from).map(unhashed).collect(),
                mass_delete: changes.is_mass_delete(),
                conflicts: session.conflicts(|_| true)?,
                skipped: found.skipped,
                unmerged: session.count_unmerged()?,
                behind,
                remotes,
                clocks_ahead: session.clocks_ahead(),
                only_here,
                stubs: session.local.index.files().filter(|(_, _, file)| file.is_stub()).count(),
                watching: self.site.is_watched()?,
            })
        })
    }
}
