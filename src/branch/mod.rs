//! The log in git: read, append, union, fetch and push. `docs/format.md` gives the layout.

mod blobs;
mod commits;
pub mod git;
mod names;
mod open;
mod pack;
mod refs;
pub mod remote;
mod repair;
mod repo;
mod settings;
pub mod setup;

pub use blobs::BlobReader;
pub use commits::{NewCommits, NewerFormat};
pub use names::{CommitId, NAME};
use names::{REF, commit_id, oid};
pub use open::Branch;
pub use pack::{ObjectId, ObjectKind, Pack};
pub use refs::Candidate;
pub use repo::Repo;
