//! SQLite opens no path of more than 512 bytes, and a folder may lie deeper than that.
//!
//! Such a database is opened through a short link. SQLite would resolve that link and refuse the
//! result, so it gets a copy of its own file layer that takes a path as it is given.

use std::ffi::{CStr, c_char, c_int};
use std::path::Path;
use std::sync::Once;

use anyhow::{Context, Result};
use rusqlite::{Connection, OpenFlags, ffi};

use crate::os;

/// SQLite needs room for its suffixes.
const LONGEST_PATH: usize = 500;
const LAYER: &CStr = c"annexlog-unresolved";

unsafe extern "C" fn copy_path(
    _: *mut ffi::sqlite3_vfs,
    path: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes a string that ends in a NUL, and another buffer of `room` bytes.
    unsafe {
        let length = CStr::from_ptr(path).to_bytes_with_nul().len();
        if length > usize::try_from(room).unwrap_or(0) {
            return ffi::SQLITE_CANTOPEN;
        }
        out.copy_from_nonoverlapping(path, length);
    }
    ffi::SQLITE_OK
}

fn register_layer() {
    static ONCE: Once = Once::new();
    // SAFETY: the default layer lives as long as the process, and so do the copy and its name.
    ONCE.call_once(|| unsafe {
        if let Some(default) = ffi::sqlite3_vfs_find(std::ptr::null()).as_ref() {
            let (name, resolve) = (LAYER.as_ptr(), Some(copy_path as _));
            let layer = ffi::sqlite3_vfs { zName: name, xFullPathname: resolve, ..*default };
            ffi::sqlite3_vfs_register(Box::leak(Box::new(layer)), 0);
        }
    });
}

/// Returns what opens the database at `path`, however long that is.
pub fn opener(path: &Path) -> Result<impl Fn(OpenFlags) -> rusqlite::Result<Connection>> {
    let mut short = None;
    if path.as_os_str().len() > LONGEST_PATH {
        let (dir, name) = path.parent().zip(path.file_name()).context("the path names no file")?;
        short = Some(os::short_path_to(dir)?.join(name));
        register_layer();
    }
    Ok(move |flags| match &short {
        Some(short) => Connection::open_with_flags_and_vfs(short, flags, LAYER),
        None => Connection::open_with_flags(path, flags),
    })
}
