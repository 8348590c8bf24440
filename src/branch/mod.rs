//! The log in git: read, append, union, fetch and push. `docs/format.md` gives the layout.

mod bare_copy;
mod blobs;
mod commits;
mod complaint;
mod epoch;
mod fetch;
pub mod git;
mod git_config;
mod names;
mod open;
mod outdated;
mod pace;
mod pack;
mod pack_ahead;
mod parcel;
mod push;
mod reading;
mod ref_files;
mod refs;
mod repair;
mod replace;
mod repo;
mod sealed;
mod send;
mod settings;
pub mod setup;
mod shed;
mod strays;
mod upkeep;
pub mod url;

pub use blobs::BlobReader;
pub use commits::Chain;
pub use complaint::Complaint;
pub use epoch::Carried;
#[cfg(test)]
pub use epoch::EpochWriter;
pub use git_config::{ENCRYPTED_SECTION, Remote};
pub use names::{CommitId, LFS_BRANCH, NAME};
use names::{REF, commit_id, oid};
pub use open::Branch;
pub use pace::{Pace, Refused};
pub use pack::{ObjectId, ObjectKind, Pack};
pub use push::Offer;
#[cfg(test)]
pub use reading::EntryCommit;
pub use reading::{Encrypted, NewCommits, NewerFormat};
pub use ref_files::{PACKED_REFS, mend_ref_files};
pub use refs::Candidate;
pub use replace::KeptByRefs;
pub use repo::Repo;
pub use sealed::SealedRemote;
