//! Getting content back out of the log: cat, diff and restore.

mod cat;
mod conflict_diff;
mod diff;
mod patch;
mod restore;

pub use diff::FileDiff;
