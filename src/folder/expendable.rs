//! The one rule for a user's bytes: they go only against proof that they can be had again.

use std::io;

use anyhow::Result;

use super::databases;
use super::disk::{At, ReadDisk};
use super::tracked::Tracked;
use crate::model::{Content, Mode, Name, RepoPath};
use crate::os::{Opened, Stamp, Stat};

/// The folder's own file.
#[derive(Clone, Copy)]
pub struct Original<'a> {
    pub disk: &'a dyn ReadDisk,
    pub at: At<'a>,
    pub mode: Mode,
}

/// Where committed content is kept, apart from the folder.
pub trait Keeper: Sync {
    /// Succeeds only once a durable copy has been read through and has matched its hashes. What
    /// the log believes does not count. A lost or damaged copy may be made again from `original`.
    fn vouch_for(&self, content: &Content, original: Original<'_>) -> Result<()>;
}

/// A file as it was at one look.
pub struct Sighting {
    /// Where its side files would be, wherever it is taken.
    name: Box<[u8]>,
    stamp: Stamp,
    is_database: bool,
}

/// A file that may be removed or overwritten. A disk does neither without one, and only this
/// module can make one.
pub struct Expendable {
    dir: RepoPath,
    name: Box<[u8]>,
    /// What was proved holds only while the file is like this. `None` for a temporary file of ours.
    seen: Option<Sighting>,
}

/// Why a file must stay.
pub enum Irreplaceable {
    /// It is not the committed version.
    Changed,
    /// A program would go on writing to it.
    OpenForWriting,
    DatabaseInUse,
    /// It is the committed version, and no other good copy of that could be found or made.
    OnlyCopy(anyhow::Error),
    Failed(io::Error),
}

impl From<io::Error> for Irreplaceable {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Sighting {
    pub fn of(disk: &dyn ReadDisk, at: At<'_>, stamp: Stamp) -> Self {
        Self { name: at.1.into(), stamp, is_database: databases::is_database(disk, at, stamp.size) }
    }

    /// An open handle follows a rename, and side files do not.
    pub fn check_movable(&self, disk: &dyn ReadDisk, at: At<'_>) -> Result<(), Irreplaceable> {
        if self.is_database { self.check_idle(disk, at) } else { Ok(()) }
    }

    pub fn check_idle(&self, disk: &dyn ReadDisk, at: At<'_>) -> Result<(), Irreplaceable> {
        if self.is_database {
            let has_data_beside = || databases::has_data_beside(disk, (at.0, &self.name));
            if disk.is_open(at, Opened::AtAll) || has_data_beside() {
                return Err(Irreplaceable::DatabaseInUse);
            }
        } else if self.stamp.mode != Mode::Symlink && disk.is_open(at, Opened::ForWriting) {
            return Err(Irreplaceable::OpenForWriting);
        }
        Ok(())
    }

    /// The handles come first: whoever has closed one before that has changed the stamp. A rename
    /// changes the ctime, and on some file systems the inode number.
    fn check(
        &self,
        disk: &dyn ReadDisk,
        at: At<'_>,
        is_renamed: bool,
    ) -> Result<(), Irreplaceable> {
        self.check_idle(disk, at)?;
        let mut now = disk.stat(at)?.ok_or(Irreplaceable::Changed)?.stamp;
        if is_renamed {
            now.ctime = self.stamp.ctime;
            now.identity = now.identity.proof().unwrap_or(self.stamp.identity);
        }
        if now == self.stamp { Ok(()) } else { Err(Irreplaceable::Changed) }
    }

    pub fn is_untouched_at(&self, disk: &dyn ReadDisk, at: At<'_>) -> bool {
        self.check(disk, at, true).is_ok()
    }
}

impl Expendable {
    /// Proves that the file with this `stat` is `file`, that no program is at work on it, and that
    /// `keeper` has it too.
    pub fn prove(
        disk: &dyn ReadDisk,
        keeper: &dyn Keeper,
        at: At<'_>,
        (file, stat): (&Tracked, &Stat),
    ) -> Result<Self, Irreplaceable> {
        let seen = Sighting::of(disk, at, stat.stamp);
        seen.check_idle(disk, at)?;
        if !file.is_on_disk(disk, at, stat)? {
            return Err(Irreplaceable::Changed);
        }
        // A stub is made from its record alone.
        if !file.is_stub() {
            keeper
                .vouch_for(&file.version.content, Original { disk, at, mode: stat.stamp.mode })
                .map_err(Irreplaceable::OnlyCopy)?;
        }
        Ok(Self { dir: at.0.clone(), name: at.1.into(), seen: Some(seen) })
    }

    /// A temporary file of ours needs no proof.
    pub fn temporary((dir, name): At<'_>) -> Option<Self> {
        Name::is_temporary(name).then(|| Self { dir: dir.clone(), name: name.into(), seen: None })
    }

    pub fn at(&self) -> At<'_> {
        (&self.dir, &self.name)
    }

    /// The file with this stamp, which is to take its place.
    pub fn successor(&self, stamp: Stamp) -> Sighting {
        let is_database = self.seen.as_ref().is_some_and(|seen| seen.is_database);
        Sighting { name: self.name.clone(), stamp, is_database }
    }

    /// Itself, unless the user has saved or opened it since the proof, which may have taken long.
    pub fn if_unchanged(self, disk: &dyn ReadDisk) -> Result<Self, Irreplaceable> {
        self.seen.iter().try_for_each(|seen| seen.check(disk, self.at(), false)).map(|()| self)
    }

    /// The same, after a rename to `at`.
    pub fn if_unchanged_at(self, disk: &dyn ReadDisk, at: At<'_>) -> Result<Self, Irreplaceable> {
        self.seen.iter().try_for_each(|seen| seen.check(disk, at, true))?;
        Ok(Self { dir: at.0.clone(), name: at.1.into(), ..self })
    }
}
