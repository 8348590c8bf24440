//! Paths as bytes, and as people and git read them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn bytes_of(text: &(impl AsRef<OsStr> + ?Sized)) -> &[u8] {
    text.as_ref().as_bytes()
}

/// A path, made safe for a terminal.
pub fn shown(path: &Path) -> String {
    crate::model::quote::for_display(bytes_of(path)).into_owned()
}

/// The git directory of the repository at `path`, bare or not, found as git finds it.
pub fn find_git_dir(path: &Path) -> Option<PathBuf> {
    let spellings = [path.join(".git"), path.into(), path.with_added_extension("git")];
    spellings.into_iter().find(|dir| dir.join("HEAD").is_file() && dir.join("objects").is_dir())
}
