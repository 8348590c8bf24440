//! The database's files, before SQLite opens them and after it has given up on them.
//!
//! Closing a file drops every POSIX lock that the process has on it. So nothing here opens a
//! database that another connection could go on using.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::database::Damaged;
use crate::os;

pub const PAGE_SIZE: u64 = 8192;
const MAGIC: [u8; 16] = *b"SQLite format 3\0";

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Refuses what SQLite would open wrongly.
pub fn check(path: &Path) -> Result<()> {
    // The released binary may have put state 1 here after a crash of ours. SQLite would lay the
    // log that we left over it, and so bring back an older index.
    if fs::metadata(path).is_ok_and(|file| !file.len().is_multiple_of(PAGE_SIZE)) {
        let mut start = [0; MAGIC.len()];
        let is_read = File::open(path)?.read_exact(&mut start).is_ok();
        if !is_read || start != MAGIC {
            return Err(Damaged::Database.into());
        }
    }
    Ok(())
}

/// Makes sure that the database exists, and is this replica's alone. It is written in place,
/// which would change a copy of the folder that is made of hard links.
pub fn own(path: &Path) -> io::Result<()> {
    if !path.try_exists()? {
        // SQLite would make it private for writing, whatever the umask.
        return File::create(path).map(drop);
    }
    if os::is_link(path) {
        // The database goes last, since it says whether this is still to do.
        os::if_found(fs::remove_file(with_suffix(path, "-shm")))?;
        for file in ["-wal", "-journal", ""].map(|suffix| with_suffix(path, suffix)) {
            if let Some(bytes) = os::if_found(fs::read(&file))? {
                os::durable::replace(&file, &[&bytes])?;
            }
        }
    }
    Ok(())
}

/// The database goes first, since without its log it could pass for an older one.
pub fn discard(path: &Path) -> io::Result<()> {
    for suffix in ["", "-wal", "-shm", "-journal"] {
        os::if_found(fs::remove_file(with_suffix(path, suffix)))?;
    }
    Ok(())
}
