//! Getting content back out of the log: cat, diff and restore.

mod cat;
mod diff;
mod restore;

pub use diff::FileDiff;
