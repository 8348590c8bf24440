//! All that depends on the operating system.

#[cfg(not(target_os = "linux"))]
compile_error!("annexlog runs on Linux only; a port starts in src/os");

pub mod durable;
pub mod failpoint;
mod file_system;
mod lock;
mod root;
mod stat;
mod writers;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
pub use lock::{Lock, clear_stale_git_lock};
pub use root::{Listed, Root};
pub use stat::{Identity, Kind, Stamp, Stat};
pub use writers::files_being_written;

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

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("the system gives no random numbers")?;
    Ok(bytes)
}

pub fn copy_symlink(from: &Path, to: &Path) -> std::io::Result<()> {
    std::os::unix::fs::symlink(from.read_link()?, to)
}

/// A temporary file with the permissions of any new file, and not private ones.
pub fn ordinary_temporary_in(dir: &Path) -> std::io::Result<tempfile::NamedTempFile> {
    let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    tempfile::Builder::new().permissions(permissions).tempfile_in(dir)
}

/// Whether it is a symlink, or one of several hard links.
pub fn is_link(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|meta| meta.is_symlink() || std::os::unix::fs::MetadataExt::nlink(&meta) > 1)
}

/// Asks a child process to end.
pub fn terminate(child: u32) {
    if let Some(pid) = i32::try_from(child).ok().and_then(rustix::process::Pid::from_raw) {
        let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Fills `buffer` from `offset`, without moving the file's position.
pub fn read_exact_at(file: &std::fs::File, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

/// Turns "no such file" into `None`.
pub fn if_found<T>(result: std::io::Result<T>) -> std::io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
