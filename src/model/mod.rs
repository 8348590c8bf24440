//! Entries, records, paths, ids and the clock. No I/O.

pub mod clock;
mod content;
mod entry;
mod globs;
mod ids;
pub mod json;
pub mod key_file;
mod lazy;
pub mod limits;
pub mod notes;
mod only;
mod path;
pub mod quote;
pub mod text;
mod verdict;

pub use clock::Timestamp;
pub use content::{Content, Mode, Mtime, Stored, Version, total_size};
pub use entry::{Collisions, Copy, Entry, Header, Held, Place, Record, Removal};
pub use globs::{Globs, MergeText};
pub use ids::{BlobId, DirId, EntryId, Epoch, Hash, IdSource, ItemId, Md5, ReplicaId, VersionId};
pub use lazy::Lazy;
pub use only::Only;
pub use path::{Name, RepoPath};
pub use verdict::Verdict;
