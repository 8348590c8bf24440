//! Getting content back out of the log: cat, diff and restore.

mod cat;
mod conflict_diff;
mod diff;
mod patch;
mod purged;
mod record_diff;
mod restore;

pub use diff::FileDiff;
pub use patch::Difference;
pub use record_diff::RecordDiffs;
