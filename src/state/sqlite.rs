//! The database in SQLite, as one table.
//!
//! On a native file system it has a write-ahead log, so that readers and the writer never wait
//! for each other. That needs shared memory, which NFS and FUSE may not give. There it has a
//! rollback journal, and the two wait only while a commit is being written out.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, ffi};

use super::database::{Damaged, Database, RowVisitor};
use crate::error::with_hint;
use crate::os;

/// The system frees the locks of a process that dies, so whoever holds one is still at work.
const PATIENCE: Duration = Duration::from_secs(3600);

/// With row ids, since values are large and keys are not.
const SCHEMA: &str =
    "CREATE TABLE IF NOT EXISTS rows (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL)";

pub struct Sqlite(Connection);

fn explain(error: rusqlite::Error) -> anyhow::Error {
    let error = match error.sqlite_error() {
        Some(cause) if cause.code == ErrorCode::DiskFull => {
            io::Error::from(os::Errno::NOSPC).into()
        }
        Some(cause) => match cause.code {
            // Our statements are fixed, so one that is refused has met a damaged schema.
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown => {
                return Damaged::Database.into();
            }
            _ => anyhow::Error::new(error),
        },
        None => return Damaged::Database.into(),
    };
    with_hint(
        error.context("cannot use the replica's state"),
        "free some space, and check that .git/annexlog can be written; it is safe to delete",
    )
}

fn lacks_shared_memory(error: &rusqlite::Error) -> bool {
    let codes = [ffi::SQLITE_IOERR_SHMOPEN, ffi::SQLITE_IOERR_SHMSIZE, ffi::SQLITE_IOERR_SHMMAP];
    error.sqlite_error().is_some_and(|cause| codes.contains(&cause.extended_code.get()))
}

/// The first key past all that start with `prefix`. No key starts with 0xff.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    match prefix.iter().rposition(|byte| *byte < 0xff) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0xff],
    }
}

impl Sqlite {
    fn connect(path: &Path, flags: OpenFlags, start: &str) -> rusqlite::Result<Self> {
        let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(PATIENCE)?;
        connection.execute_batch(start)?;
        Ok(Self(connection))
    }

    /// Fails if there is none.
    pub fn read(path: &Path) -> Result<Self> {
        Self::connect(path, OpenFlags::empty(), "PRAGMA query_only = ON; BEGIN").map_err(explain)
    }

    /// Makes it if there is none.
    pub fn write(path: &Path) -> Result<Self> {
        let journal = match os::is_native(path.parent().unwrap_or(path))? {
            true => "PRAGMA journal_mode = WAL",
            // Spilling would lock readers out for the rest of a long commit.
            false => "PRAGMA journal_mode = TRUNCATE; PRAGMA cache_spill = OFF",
        };
        let start = format!(
            "PRAGMA page_size = 8192; {journal}; PRAGMA synchronous = FULL; \
             PRAGMA temp_store = MEMORY; BEGIN; {SCHEMA}"
        );
        let connect = |start: &str| Self::connect(path, OpenFlags::SQLITE_OPEN_CREATE, start);
        let database = match connect(&start) {
            // As on a full disk, or in a folder that was copied here from a native file system.
            Err(error) if lacks_shared_memory(&error) => {
                connect(&format!("PRAGMA locking_mode = EXCLUSIVE; {start}"))
            }
            other => other,
        }
        .map_err(explain)?;
        // A flipped bit in the header can mark it as read-only.
        if database.0.is_readonly(rusqlite::MAIN_DB).map_err(explain)? && os::can_write(path) {
            return Err(Damaged::Database.into());
        }
        Ok(database)
    }

    /// The database goes first, since without its log it could pass for an older one.
    pub fn discard(path: &Path) -> io::Result<()> {
        for suffix in ["", "-wal", "-shm", "-journal"] {
            let mut name = path.as_os_str().to_owned();
            name.push(suffix);
            os::if_found(fs::remove_file(name))?;
        }
        Ok(())
    }

    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> Result<()> {
        self.0.prepare_cached(sql).and_then(|mut s| s.execute(values)).map(drop).map_err(explain)
    }
}

impl Database for Sqlite {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        (self.0.prepare_cached("SELECT value FROM rows WHERE key = ?1"))
            .and_then(|mut select| select.query_row([key], |row| row.get(0)).optional())
            .map_err(explain)
    }

    fn scan(&self, prefix: &[u8], visit: RowVisitor<'_>) -> Result<()> {
        let sql = "SELECT key, value FROM rows WHERE key >= ?1 AND key < ?2 ORDER BY key";
        let mut select = self.0.prepare_cached(sql).map_err(explain)?;
        let mut rows = select.query([prefix, &end_of(prefix)]).map_err(explain)?;
        while let Some(row) = rows.next().map_err(explain)? {
            let column = |i| row.get_ref(i).ok()?.as_blob().ok();
            let (key, value) = column(0).zip(column(1)).ok_or(Damaged::Database)?;
            visit(key, value)?;
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let sql = "INSERT INTO rows VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2";
        self.execute(sql, [key, value])
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.execute("DELETE FROM rows WHERE key = ?1", [key])
    }

    fn clear(&mut self, prefix: &[u8]) -> Result<()> {
        self.execute("DELETE FROM rows WHERE key >= ?1 AND key < ?2", [prefix, &end_of(prefix)])
    }

    fn commit(&mut self) -> Result<()> {
        os::failpoint::before_write()?;
        self.0.execute_batch("COMMIT; BEGIN").map_err(explain)
    }
}
