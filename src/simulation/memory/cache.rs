//! A replica's cache files in memory.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::folder::memory_disk::WriteBudget;
use crate::state::{Cache, GrowingFile};

type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone)]
pub struct MemoryCache {
    files: Arc<Mutex<Files>>,
    budget: WriteBudget,
}

struct OpenFile {
    cache: MemoryCache,
    name: String,
}

impl MemoryCache {
    pub fn new(budget: WriteBudget) -> Self {
        Self { files: Arc::default(), budget }
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock().unwrap()
    }
}

impl Cache for MemoryCache {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files().get(name).cloned())
    }

    fn replace(&self, name: &str, parts: &[&[u8]]) -> io::Result<()> {
        self.budget.spend()?;
        self.files().insert(name.into(), parts.concat());
        Ok(())
    }

    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.replace(name, &[bytes])
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.budget.spend()?;
        self.files().remove(name);
        Ok(())
    }

    fn open_growing(&self, name: &str) -> io::Result<Box<dyn GrowingFile>> {
        Ok(Box::new(OpenFile { cache: self.clone(), name: name.into() }))
    }
}

impl GrowingFile for OpenFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.cache.files().get(&self.name).map_or(0, |bytes| bytes.len() as u64))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let files = self.cache.files();
        let part =
            files.get(&self.name).and_then(|all| all.get(offset as usize..)?.get(..buffer.len()));
        buffer.copy_from_slice(part.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.cache.budget.spend()?;
        self.cache.files().entry(self.name.clone()).or_default().extend(bytes);
        Ok(())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.cache.remove(&self.name)
    }
}
