//! The round with the remotes and stores, and where it stands.

mod recut;
mod round;
mod status;

pub use round::{SyncReport, remote_failure};
