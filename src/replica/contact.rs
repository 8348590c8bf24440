//! What this replica remembers of its dealings with each remote and store. All of it may be lost.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::handle::OpenReplica;
use crate::branch::{CommitId, Pace, Remote};
use crate::error::Failure;
use crate::model::{Hash, ReplicaId, Timestamp};
use crate::state::Host;

const LAST_PUSHED: &str = "last-pushed";

/// A remote may be both, and fail as one alone.
#[derive(Clone, Copy)]
pub enum Role {
    Remote,
    Store,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failing {
    pub error: String,
    pub hint: String,
    /// The first failure after the last success, and the latest.
    pub since: Timestamp,
    pub last: Timestamp,
}

fn file_of(what: &str, name: &str) -> String {
    format!("{what}-{:.16}", Hash::of(name.as_bytes()))
}

pub(super) fn warn_of(host: &Host, remote: &Remote, caught: &str) {
    let remedy = "each replica's next sync gives it back what it lacks";
    host.progress.notice(&format!("{} {caught}; {remedy}", remote.name));
}

impl Role {
    fn file_of(self, name: &str) -> String {
        file_of(
            match self {
                Self::Remote => "failing-remote",
                Self::Store => "failing-store",
            },
            name,
        )
    }
}

impl OpenReplica {
    fn recall<T: DeserializeOwned>(&self, file: &str) -> Option<T> {
        serde_json::from_slice(&self.site().cache().read(file).ok()??).ok()
    }

    fn remember(&self, file: &str, value: &impl Serialize) {
        if let Ok(bytes) = serde_json::to_vec(value) {
            let _ = self.site().cache().overwrite(file, &bytes);
        }
    }

    /// Warns of what a fetch has caught the host of an encrypted remote at.
    pub fn tell_caught(&self, remote: &Remote, caught: Option<String>) {
        caught.iter().for_each(|it| warn_of(self.host(), remote, it));
    }

    pub fn note_synced(&self, remote: &str) {
        self.remember(&file_of("synced", remote), &self.host().now());
    }

    /// It outlasts the remote, and its tracking ref.
    pub fn note_pushed(&self, tip: CommitId) {
        self.remember(LAST_PUSHED, &tip);
    }

    pub fn last_pushed(&self) -> Option<CommitId> {
        self.recall(LAST_PUSHED)
    }

    /// Before a push, its tip. `None` once the remote has taken or refused it.
    pub fn note_pushing(&self, remote: &str, tip: Option<CommitId>) {
        let file = file_of("pushing", remote);
        match tip {
            Some(tip) => self.remember(&file, &tip),
            None => drop(self.site().cache().remove(&file)),
        }
    }

    /// The tip of a push that was cut off, and may have arrived.
    pub fn unanswered_push(&self, remote: &str) -> Option<CommitId> {
        self.recall(&file_of("pushing", remote))
    }

    pub fn last_synced(&self, remote: &str) -> Option<Timestamp> {
        self.recall(&file_of("synced", remote))
    }

    pub fn failing(&self, role: Role, name: &str) -> Option<Failing> {
        self.recall(&role.file_of(name))
    }

    /// `None` is a success.
    pub fn note_outcome(&self, role: Role, name: &str, failure: Option<&Failure>) {
        let (before, last) = (self.failing(role, name), self.host().now());
        match failure.cloned() {
            Some(Failure { error, hint }) => {
                let since = before.map_or(last, |before| before.since);
                self.remember(&role.file_of(name), &Failing { error, hint, since, last });
            }
            None if before.is_some() => drop(self.site().cache().remove(&role.file_of(name))),
            None => {}
        }
        if let (Role::Store, None) = (role, failure) {
            self.remember(&file_of("reached", name), &last);
        }
    }

    /// When a sync last had a store in reach.
    pub fn last_reached(&self, store: &str) -> Option<Timestamp> {
        self.recall(&file_of("reached", store))
    }

    /// What had been forgotten when the store was last swept.
    pub fn last_swept(&self, store: &str) -> Option<Hash> {
        self.recall(&file_of("swept", store))
    }

    pub fn note_swept(&self, store: &str, stamp: Hash) {
        self.remember(&file_of("swept", store), &stamp);
    }

    /// Whether the store has been told that this folder uses it.
    pub fn has_marked(&self, store: ReplicaId) -> bool {
        self.recall(&format!("marked-{store}")).unwrap_or(false)
    }

    pub fn note_marked(&self, store: ReplicaId) {
        self.remember(&format!("marked-{store}"), &true);
    }

    /// A host's words may quote a hash.
    pub fn forget_failures(&self) -> anyhow::Result<()> {
        for name in self.remote_names()? {
            for file in
                [Role::Remote.file_of(&name), Role::Store.file_of(&name), file_of("pace", &name)]
            {
                self.site().cache().remove(&file)?;
            }
        }
        Ok(())
    }

    /// Runs a push with what earlier ones have shown, and keeps what this one shows.
    pub fn at_pace<T>(&self, remote: &str, push: impl FnOnce(&mut Pace) -> T) -> T {
        let file = file_of("pace", remote);
        let mut pace: Pace = self.recall(&file).unwrap_or_default();
        (pace.now, pace.retry) = (self.host().now(), self.host().retry);
        let before = pace.clone();
        let outcome = push(&mut pace);
        if pace != before {
            self.remember(&file, &pace);
        }
        outcome
    }
}
