//! One file, as the folder last agreed on it with the log.

use serde::{Deserialize, Serialize};

use super::disk::{At, ReadDisk};
use super::stub;
use crate::model::{DirId, Hash, Held, Mode, Name, Version, VersionId};
use crate::os::{Kind, Stamp, Stat};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tracked {
    pub file: VersionId,
    pub version: Version,
    /// The directory that replay has it in. A blocked update can leave it in another one on disk.
    pub home: DirId,
    /// For a conflict copy, the name that it stands beside.
    pub copy_of: Option<Name>,
    /// For a stub, the name that it stands for.
    pub stub_of: Option<Name>,
    pub stamp: Stamp,
    /// While the stamp is unchanged, so is the file.
    pub is_settled: bool,
    /// It was ignored at the last scan, so its absence is no deletion.
    pub is_ignored: bool,
    /// After a lost index or a crash, we cannot tell that this is the version that the user had.
    pub is_guess: bool,
    /// As it was on disk. Where the disk cannot say, and in what is wanted, as the log has it.
    pub is_private: bool,
}

impl Tracked {
    /// One whose stamp is not known yet.
    pub fn new(file: VersionId, version: Version, home: DirId) -> Self {
        let (copy_of, stub_of, stamp) = (None, None, Stamp::default());
        Self {
            file,
            version,
            home,
            copy_of,
            stub_of,
            stamp,
            is_settled: false,
            is_ignored: false,
            is_guess: false,
            is_private: false,
        }
    }

    pub fn held(&self) -> Held {
        Held { file: self.file, version: self.version.id }
    }

    pub fn is_stub(&self) -> bool {
        self.stub_of.is_some()
    }

    /// The manifest of a large file that the folder has in full.
    pub fn large_in_full(&self) -> Option<Hash> {
        self.version.content.manifest().filter(|_| !self.is_stub())
    }

    /// The name that it has for the user, given the one on disk.
    pub fn name<'a>(&'a self, on_disk: &'a Name) -> &'a Name {
        self.stub_of.as_ref().unwrap_or(on_disk)
    }

    /// Equal for two items that put the same thing on disk.
    pub fn look(&self) -> ((Hash, Mode), bool) {
        (self.version.look(), self.is_stub())
    }

    /// The hash and the mode of what is on disk.
    pub fn disk_look(&self) -> (Hash, Mode) {
        match self.stub_of {
            Some(_) => (Hash::of(stub::text(&self.version).as_bytes()), Mode::File),
            None => self.version.look(),
        }
    }

    pub fn is_unchanged(&self, stamp: &Stamp) -> bool {
        self.is_settled && self.stamp == *stamp
    }

    /// Whether the file with this `stat` is this one, reading it only if the stamp cannot tell.
    pub fn is_on_disk(
        &self,
        disk: &dyn ReadDisk,
        at: At<'_>,
        stat: &Stat,
    ) -> std::io::Result<bool> {
        if stat.kind != Kind::File || self.is_unchanged(&stat.stamp) {
            return Ok(stat.kind == Kind::File);
        }
        let (hash, mode) = self.disk_look();
        let size = match self.stub_of {
            Some(_) => stub::text(&self.version).len() as u64,
            None => self.version.content.size,
        };
        let has_hash = || match self.large_in_full() {
            Some(_) => disk.hash_large_file(at, stat.stamp).map(|found| found == Some(hash)),
            None => Ok(disk.hash(at, stat.stamp.mode)? == hash),
        };
        Ok(stat.stamp.size == size
            && self.mode_of(&stat.stamp, stat.permissions.is_some()) == mode
            && has_hash()?
            && disk.stat(at)?.is_some_and(|after| after.stamp == stat.stamp))
    }

    /// The mode that a stamp stands for. A file system may refuse the executable bit that we ask
    /// for, so only a change in it counts, and none where it has no permissions.
    pub fn mode_of(&self, stamp: &Stamp, has_permissions: bool) -> Mode {
        if !has_permissions && stamp.mode != Mode::Symlink {
            return Some(self.disk_look().1)
                .filter(|own| *own != Mode::Symlink)
                .unwrap_or_default();
        }
        let is_known = self.stamp != Stamp::default();
        if is_known && stamp.mode == self.stamp.mode { self.disk_look().1 } else { stamp.mode }
    }
}
