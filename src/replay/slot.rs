//! The versions that compete for one name.

use serde::{Deserialize, Serialize};

use crate::model::{Held, ReplicaId, Timestamp, Version, VersionId};

/// A version that is in the view, open, or both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Live {
    pub file: VersionId,
    pub version: Version,
    pub author: ReplicaId,
    pub time: Timestamp,
    /// No record has knowingly replaced or deleted it.
    pub open: bool,
    /// Its file was renamed, so a record may still look for it under another name.
    pub renamed: bool,
}

impl Live {
    pub fn new(version: Version, author: ReplicaId, time: Timestamp) -> Self {
        let open = version.id != VersionId::ANONYMOUS;
        Self { file: version.id, version, author, time, open, renamed: false }
    }

    pub fn held(&self) -> Held {
        Held { file: self.file, version: self.version.id }
    }

    /// Of rivals in one step, the least takes effect.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        (self.version.content.md5, self.version.content.blake3, self.author)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// What the view has under this name.
    pub shown: Option<Live>,
    /// Open versions that are not in the view, in the order in which they lost.
    pub hidden: Vec<Live>,
}

impl Slot {
    pub fn versions(&self) -> impl Iterator<Item = &Live> {
        self.shown.iter().chain(&self.hidden)
    }

    pub fn versions_mut(&mut self) -> impl Iterator<Item = &mut Live> {
        self.shown.iter_mut().chain(&mut self.hidden)
    }

    pub fn is_empty(&self) -> bool {
        self.shown.is_none() && self.hidden.is_empty()
    }

    pub fn version_of(&self, file: VersionId) -> Option<&Live> {
        self.versions().find(|live| live.file == file)
    }

    /// Keeps a version in sight, unless it is closed.
    pub fn hide(&mut self, live: Live) {
        if live.open {
            self.hidden.push(live);
        }
    }

    pub fn show(&mut self, live: Option<Live>) {
        if let Some(displaced) = std::mem::replace(&mut self.shown, live) {
            self.hide(displaced);
        }
    }

    /// Closes a version and its twins. Versions that look alike make one file in a folder, so
    /// whoever replaces one has replaced them all.
    pub fn close(&mut self, was: Held) {
        let found = self.versions().find(|live| live.version.id == was.version);
        if let Some(look) = found.map(|live| live.version.look()) {
            self.close_where(|live| live.version.look() == look);
        }
    }

    pub fn close_where(&mut self, is_closed: impl Fn(&Live) -> bool) {
        self.hidden.retain(|live| !is_closed(live));
        if let Some(shown) = self.shown.as_mut().filter(|live| is_closed(live)) {
            shown.open = false;
        }
    }
}
