//! The one rule for a user's bytes: they go only against proof that they can be had again.

use std::io::{self, Read};

use anyhow::Result;

use super::disk::{At, ReadDisk};
use super::tracked::Tracked;
use crate::model::{Content, Name, RepoPath};
use crate::os::{Stamp, Stat};

/// Opens the folder's own file.
pub type Original<'a> = &'a dyn Fn() -> io::Result<Box<dyn Read + Send>>;

/// Where committed content is kept, apart from the folder.
pub trait Keeper: Sync {
    /// Succeeds only once a durable copy has been read through and has matched its hashes. What
    /// the log believes does not count. A lost or damaged copy may be made again from `original`.
    fn vouch_for(&self, content: &Content, original: Original<'_>) -> Result<()>;
}

/// A file that may be removed or overwritten. A disk does neither without one, and only this
/// module can make one.
pub struct Expendable {
    dir: RepoPath,
    name: Box<[u8]>,
    /// What was proved holds only while the file has this stamp.
    stamp: Option<Stamp>,
}

/// Why a file must stay.
pub enum Irreplaceable {
    /// It is not the committed version.
    Changed,
    /// It is, and no other good copy of that could be found or made.
    OnlyCopy(anyhow::Error),
    Unreadable(io::Error),
}

impl Expendable {
    /// Proves that the file with this `stat` is `file`, and that `keeper` has it too.
    pub fn prove(
        disk: &dyn ReadDisk,
        keeper: &dyn Keeper,
        at: At<'_>,
        (file, stat): (&Tracked, &Stat),
    ) -> Result<Self, Irreplaceable> {
        if !file.is_on_disk(disk, at, stat).map_err(Irreplaceable::Unreadable)? {
            return Err(Irreplaceable::Changed);
        }
        // A stub is made from its record alone.
        if !file.is_stub() {
            keeper
                .vouch_for(&file.version.content, &|| disk.read(at, stat.stamp.mode))
                .map_err(Irreplaceable::OnlyCopy)?;
        }
        Ok(Self { dir: at.0.clone(), name: at.1.into(), stamp: Some(stat.stamp) })
    }

    /// A temporary file of ours needs no proof.
    pub fn temporary((dir, name): At<'_>) -> Option<Self> {
        Name::is_temporary(name).then(|| Self { dir: dir.clone(), name: name.into(), stamp: None })
    }

    pub fn at(&self) -> At<'_> {
        (&self.dir, &self.name)
    }

    /// Itself, unless the user has saved since the proof, which may have taken long.
    pub fn if_unchanged(self, disk: &dyn ReadDisk) -> Result<Self, Irreplaceable> {
        let now = disk.stat(self.at()).map_err(Irreplaceable::Unreadable)?;
        if now.map(|stat| stat.stamp) == self.stamp {
            Ok(self)
        } else {
            Err(Irreplaceable::Changed)
        }
    }
}
