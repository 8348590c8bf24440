//! The round with the remotes and stores, and where it stands.

mod converted;
mod offer;
mod recut;
mod remotes;
mod round;
mod status;

pub use round::{SyncReport, remote_failure};
