//! Finds the files that are being written, where no file event has told us.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

fn children(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    dir.as_ref().read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The files under `root` that are open for writing and have been written `within` that time.
/// Only root can see those of other users.
pub fn files_being_written(root: &Path, within: Duration) -> Vec<PathBuf> {
    let Ok(real_root) = root.canonicalize() else { return Vec::new() };
    let written_through = |handle: PathBuf| {
        // By name first, since a look at a file elsewhere could hang on a dead mount.
        let path = root.join(handle.read_link().ok()?.strip_prefix(&real_root).ok()?);
        // The link's own mode says how the file was opened.
        let is_writable = handle.symlink_metadata().ok()?.permissions().mode() & 0o200 != 0;
        let quiet_for = path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
        (is_writable && quiet_for < within).then_some(path)
    };
    let handles = children("/proc").flat_map(|process| children(process.join("fd")));
    handles.filter_map(written_through).collect()
}
