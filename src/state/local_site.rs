//! The site of a real replica: a folder on this machine, with a git repository in it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::database::Database;
use super::site::{ASIDE_DIR, Cache, DATABASE_FILE, GrowingFile, Site, SiteLock};
use super::sqlite::Sqlite;
use super::{question, sqlite_files};
use crate::branch::{Branch, Repo};
use crate::error::Hint;
use crate::folder::Disk;
use crate::lfs::Lfs;
use crate::model::{Mtime, RepoPath};
use crate::os::{self, Lock, Root};
use crate::progress::{Progress, Unit};
use crate::store::{Access, Directory, Guard, Location, Opening, OwnStore, Store};

pub struct LocalSite {
    root: PathBuf,
    cache: CacheDir,
    git_dir: CacheDir,
}

/// These are in `.git` itself, so that they hold while a user deletes the caches.
const REPLICA_LOCK: &str = "annexlog-replica.lock";
const TRANSFER_LOCK: &str = "annexlog-transfer.lock";
/// The only one that release 0.1.0 takes.
const RELEASED_REPLICA_LOCK: &str = "annexlog/lock";

struct ReplicaLock {
    released: Lock,
    _lasting: Lock,
}

struct CacheDir(PathBuf);

/// Holds caches and locks only. Removing it loses nothing that was committed.
pub fn state_dir(root: &Path) -> PathBuf {
    root.join(".git/annexlog")
}

/// A watch holds both. Release 0.1.0 knows only the second, which goes with the caches.
pub fn watch_locks(root: &Path) -> [PathBuf; 2] {
    [root.join(".git/annexlog-watch.lock"), state_dir(root).join("watch.lock")]
}

impl LocalSite {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.into(),
            cache: CacheDir(state_dir(root)),
            git_dir: CacheDir(root.join(".git")),
        }
    }

    fn database(&self) -> PathBuf {
        self.cache.0.join(DATABASE_FILE)
    }

    fn with_lock_file<T>(
        &self,
        name: &str,
        take: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<T> {
        let path = self.git_dir.0.join(name);
        (fs::create_dir_all(&self.cache.0).and_then(|()| take(&path)))
            .with_context(|| format!("cannot lock {}", os::shown(&path)))
            .hint("annexlog needs to write inside .git")
    }
}

impl Site for LocalSite {
    fn repo(&self) -> Result<Box<dyn Repo>> {
        Ok(Box::new(Branch::open(&self.root)?))
    }

    fn disk(&self) -> Result<Arc<dyn Disk>> {
        Ok(Arc::new(Root::open_folder(&self.root)?))
    }

    fn lock(&self, progress: &dyn Progress) -> Result<Box<dyn SiteLock>> {
        if let Some(lock) = self.try_lock()? {
            return Ok(lock);
        }
        let _waiting = progress.start("waiting for another annexlog command", 0, Unit::Items);
        let _lasting = self.with_lock_file(REPLICA_LOCK, Lock::exclusive)?;
        let released = self.with_lock_file(RELEASED_REPLICA_LOCK, Lock::exclusive)?;
        Ok(Box::new(ReplicaLock { released, _lasting }))
    }

    fn try_lock(&self) -> Result<Option<Box<dyn SiteLock>>> {
        let take = |name| self.with_lock_file(name, Lock::try_exclusive);
        let Some(_lasting) = take(REPLICA_LOCK)? else { return Ok(None) };
        let released = take(RELEASED_REPLICA_LOCK)?;
        Ok(released.map(|released| Box::new(ReplicaLock { released, _lasting }) as _))
    }

    fn read_database(&self) -> Result<Box<dyn Database>> {
        Ok(Box::new(Sqlite::read(&self.database())?))
    }

    fn write_database(&self) -> Result<Box<dyn Database>> {
        Ok(Box::new(Sqlite::write(&self.database())?))
    }

    fn discard_database(&self) -> Result<()> {
        os::failpoint::before_write()?;
        Ok(sqlite_files::discard(&self.database())?)
    }

    fn cache(&self) -> &dyn Cache {
        &self.cache
    }

    fn lasting_files(&self) -> &dyn Cache {
        &self.git_dir
    }

    fn own_store(&self) -> Result<Arc<dyn OwnStore>> {
        Ok(Arc::new(Directory::in_repository(&self.root.join(".git"))?))
    }

    fn open_store(
        &self,
        location: &Location,
        opening: Opening,
        access: &Access,
    ) -> Result<Arc<dyn Store>> {
        let Location::Lfs(remote) = location else { return location.open(opening, access) };
        let replica = Branch::open(&self.root)?;
        Ok(Arc::new(Lfs::connect(&replica, &state_dir(&self.root), remote, &access.link)?))
    }

    fn aside_disk(&self) -> Result<Arc<dyn Disk>> {
        let path = self.root.join(ASIDE_DIR);
        os::make_private_dir(&path)?;
        Ok(Arc::new(Root::open_folder(&path)?))
    }

    fn begin_transfer(&self) -> Result<Guard> {
        Ok(Box::new(self.with_lock_file(TRANSFER_LOCK, Lock::shared)?))
    }

    fn exclude_transfers(&self) -> Result<Option<Guard>> {
        let lock = self.with_lock_file(TRANSFER_LOCK, Lock::try_exclusive)?;
        Ok(lock.map(|lock| Box::new(lock) as Guard))
    }

    /// A watcher holds the replica's lock too while it takes its own.
    fn is_watched(&self) -> Result<bool> {
        for path in watch_locks(&self.root) {
            if path.exists() && Lock::try_exclusive(&path)?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn ask_watch(&self) -> Option<Vec<RepoPath>> {
        self.is_watched().ok()?.then(|| question::ask(&self.root))?
    }

    fn random(&self) -> Result<[u8; 16]> {
        os::random()
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn fetches_in_background(&self) -> bool {
        true
    }
}

impl SiteLock for ReplicaLock {
    fn file_system_time(&self) -> io::Result<Mtime> {
        self.released.file_system_time()
    }
}

impl Cache for CacheDir {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        os::if_found(fs::read(self.0.join(name)))
    }

    fn replace(&self, name: &str, parts: &[&[u8]]) -> io::Result<()> {
        os::durable::replace(&self.0.join(name), parts)
    }

    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        os::replace_unsynced(&self.0.join(name), bytes)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        os::if_found(fs::remove_file(self.0.join(name))).map(drop)
    }

    fn open_growing(&self, name: &str) -> io::Result<Box<dyn GrowingFile>> {
        Ok(Box::new(File::options().read(true).append(true).create(true).open(self.0.join(name))?))
    }
}

impl GrowingFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        os::read_exact_at(self, buffer, offset)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        os::failpoint::before_write()?;
        self.write_all(bytes)
    }

    fn clear(&mut self) -> io::Result<()> {
        os::failpoint::before_write()?;
        self.set_len(0)
    }
}
