//! What a file holds, and one version of it.

use serde::{Deserialize, Serialize};

use super::{BlobId, Hash, Md5, VersionId};

/// Where the bytes are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Stored {
    Blob(BlobId),
    /// Outside git, in chunks. This is the hash of the manifest that lists them.
    Chunks(Hash),
    /// Nowhere.
    Forgotten,
    /// Nowhere, and the size and the hashes beside it are made up.
    Purged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    pub md5: Md5,
    pub blake3: Hash,
    pub stored: Stored,
}

/// A peer may claim any size, so the sum stops at the largest number.
pub fn total_size(sizes: impl IntoIterator<Item = u64>) -> u64 {
    sizes.into_iter().fold(0, u64::saturating_add)
}

impl Content {
    pub fn purged(version: VersionId) -> Self {
        let made_up = [b"purged ", &version.0[..]].concat();
        Self { size: 0, md5: Md5::of(&made_up), blake3: Hash::of(&made_up), stored: Stored::Purged }
    }

    pub fn is_forgotten(&self) -> bool {
        matches!(self.stored, Stored::Forgotten | Stored::Purged)
    }

    pub fn blob(&self) -> Option<BlobId> {
        match self.stored {
            Stored::Blob(blob) => Some(blob),
            _ => None,
        }
    }

    pub fn manifest(&self) -> Option<Hash> {
        match self.stored {
            Stored::Chunks(manifest) => Some(manifest),
            _ => None,
        }
    }
}

/// The content of a symlink is its target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    File,
    Executable,
    Symlink,
}

/// Seconds since 1970, which may be negative, and nanoseconds on top.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Mtime(pub i64, pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub id: VersionId,
    pub content: Content,
    pub mode: Mode,
    pub mtime: Mtime,
}

impl Version {
    /// Equal for two versions that make the same file.
    pub fn look(&self) -> (Hash, Mode) {
        (self.content.blake3, self.mode)
    }
}
