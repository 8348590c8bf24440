//! What a check has found.

use serde::Serialize;

use crate::error::Failure;

#[derive(Debug, Default, Serialize)]
pub struct FsckReport {
    pub entries: usize,
    pub blobs: usize,
    pub large_files: usize,
    /// For a remote whose log cannot be checked from here, what to do instead.
    pub log_unchecked: Option<String>,
    pub repaired: Vec<String>,
    /// What is still wrong.
    pub failures: Vec<Failure>,
}
