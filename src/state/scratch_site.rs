//! A site whose state is in memory, for a look at a replica that has no room to build its own.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, bail};

use super::database::Database;
use super::site::{Cache, GrowingFile, Site, SiteLock};
use super::sqlite::Sqlite;
use crate::branch::Repo;
use crate::folder::Disk;
use crate::progress::Progress;
use crate::store::{Access, Guard, Location, Opening, OwnStore, Store};

/// It reads the real caches and never changes them. So to the next command, whatever was done
/// through it looks like the work of one that was killed before it saved.
pub struct ScratchSite {
    real: Arc<dyn Site>,
    /// `None` for a file that was removed.
    changed: Mutex<BTreeMap<String, Option<Vec<u8>>>>,
}

impl ScratchSite {
    pub fn over(real: Arc<dyn Site>) -> Self {
        Self { real, changed: Mutex::default() }
    }

    fn changed(&self) -> MutexGuard<'_, BTreeMap<String, Option<Vec<u8>>>> {
        self.changed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Site for ScratchSite {
    fn read_database(&self) -> Result<Box<dyn Database>> {
        bail!("a state in memory has no reader")
    }

    fn write_database(&self) -> Result<Box<dyn Database>> {
        Ok(Box::new(Sqlite::in_memory()?))
    }

    fn discard_database(&self) -> Result<()> {
        Ok(())
    }

    fn cache(&self) -> &dyn Cache {
        self
    }

    fn repo(&self) -> Result<Box<dyn Repo>> {
        self.real.repo()
    }

    fn disk(&self) -> Result<Arc<dyn Disk>> {
        self.real.disk()
    }

    fn lock(&self, progress: &dyn Progress) -> Result<Box<dyn SiteLock>> {
        self.real.lock(progress)
    }

    fn try_lock(&self) -> Result<Option<Box<dyn SiteLock>>> {
        self.real.try_lock()
    }

    fn lasting_files(&self) -> &dyn Cache {
        self.real.lasting_files()
    }

    fn own_store(&self) -> Result<Arc<dyn OwnStore>> {
        self.real.own_store()
    }

    fn open_store(&self, at: &Location, how: Opening, access: &Access) -> Result<Arc<dyn Store>> {
        self.real.open_store(at, how, access)
    }

    fn aside_disk(&self) -> Result<Arc<dyn Disk>> {
        self.real.aside_disk()
    }

    fn begin_transfer(&self) -> Result<Guard> {
        self.real.begin_transfer()
    }

    fn exclude_transfers(&self) -> Result<Option<Guard>> {
        self.real.exclude_transfers()
    }

    fn is_watched(&self) -> Result<bool> {
        self.real.is_watched()
    }

    fn random(&self) -> Result<[u8; 16]> {
        self.real.random()
    }

    fn pause(&self, time: Duration) {
        self.real.pause(time);
    }

    fn fetches_in_background(&self) -> bool {
        self.real.fetches_in_background()
    }
}

impl Cache for ScratchSite {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let changed = self.changed().get(name).cloned();
        changed.map_or_else(|| self.real.cache().read(name), Ok)
    }

    fn replace(&self, name: &str, parts: &[&[u8]]) -> io::Result<()> {
        self.changed().insert(name.into(), Some(parts.concat()));
        Ok(())
    }

    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.replace(name, &[bytes])
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.changed().insert(name.into(), None);
        Ok(())
    }

    /// Always empty, like the database that would point into it.
    fn open_growing(&self, _: &str) -> io::Result<Box<dyn GrowingFile>> {
        Ok(Box::new(Vec::new()))
    }
}

impl GrowingFile for Vec<u8> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut self.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.extend_from_slice(bytes);
        Ok(())
    }

    fn clear(&mut self) -> io::Result<()> {
        Vec::clear(self);
        Ok(())
    }
}
