//! Tells whether other programs have a file open, or locked.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustix::process::{Flock, FlockOffsetType, FlockType};

/// The handles that count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opened {
    ForWriting,
    AtAll,
}

/// Asks the kernel, which knows of every user, container and memory map: it grants no lease on a
/// file that is open. `None` where it will not say, as for another user's file.
pub(super) fn lease_is_refused(file: &File, how: Opened) -> Option<bool> {
    const F_SETSIG: libc::c_int = 10;
    let lease = if how == Opened::ForWriting { libc::F_RDLCK } else { libc::F_WRLCK };
    // SAFETY: each request takes one int, and the handle is open.
    let ask =
        |request, value: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), request, value) };
    // A program that opens the file meanwhile sends us a signal, and the usual one would kill us.
    if ask(F_SETSIG, libc::SIGURG) == 0 && ask(libc::F_SETLEASE, lease) == 0 {
        ask(libc::F_SETLEASE, libc::F_UNLCK);
        return Some(false);
    }
    (io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock).then_some(true)
}

/// Whether another process holds a write lock on any of these bytes.
pub(super) fn is_write_locked(file: &File, start: u64, length: u64) -> bool {
    let (typ, offset_type) = (FlockType::ReadLock, FlockOffsetType::Set);
    let wish = Flock { start, length, pid: None, typ, offset_type };
    matches!(rustix::process::fcntl_getlk(file, &wish), Ok(Some(_)))
}

fn children(dir: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    dir.as_ref().read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The path of each file that another process has open, and whether for writing. Only root sees
/// those of other users. It looks at no file, since that could hang on a dead mount.
fn open_files() -> impl Iterator<Item = (PathBuf, bool)> {
    let own = Path::new("/proc/self").read_link().unwrap_or_default();
    let is_other = move |process: &PathBuf| !process.is_symlink() && !process.ends_with(&own);
    let handles = children("/proc").filter(is_other).flat_map(|other| children(other.join("fd")));
    handles.filter_map(|handle| {
        let path = handle.read_link().ok().filter(|path| path.is_absolute())?;
        // The link's own mode says how the file was opened.
        Some((path, handle.symlink_metadata().ok()?.permissions().mode() & 0o200 != 0))
    })
}

/// The processes' lists of open files, for where there are no leases.
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<Option<(Instant, HashMap<PathBuf, bool>)>>);

impl OpenFiles {
    pub fn has(&self, file: &File, how: Opened) -> bool {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.take_if(|(expiry, _)| *expiry < Instant::now());
        let (_, files) = known.get_or_insert_with(|| {
            let (start, mut files) = (Instant::now(), HashMap::new());
            open_files().for_each(|(path, writes)| *files.entry(path).or_default() |= writes);
            // So that reading the lists takes at most half of a long update.
            (Instant::now() + start.elapsed(), files)
        });
        let path = Path::new("/proc/self/fd").join(file.as_raw_fd().to_string()).read_link();
        let is_written = path.ok().and_then(|path| files.get(&path).copied());
        is_written.is_some_and(|is_written| is_written || how == Opened::AtAll)
    }
}

/// The files under `root` that are open for writing and have been written `within` that time.
pub fn files_being_written(root: &Path, within: Duration) -> Vec<PathBuf> {
    let Ok(real_root) = root.canonicalize() else { return Vec::new() };
    let written_lately = |(path, is_writable): (PathBuf, bool)| {
        let path = root.join(path.strip_prefix(&real_root).ok().filter(|_| is_writable)?);
        let quiet_for = path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
        (quiet_for < within).then_some(path)
    };
    open_files().filter_map(written_lately).collect()
}
