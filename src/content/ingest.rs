//! Puts new large files in a replica's own store. Syncs follow the bytes, not the files, and
//! run beside the reading.

use std::collections::HashSet;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};

use super::cutting::cut;
use super::{Chunk, Depth, Holder, Manifest};
use crate::model::Content;
use crate::store::{Directory, Staged};

/// So much is made durable at a time, and is not written again after a crash.
const BATCH_BYTES: usize = 64 << 20;

/// Many threads may add to it. No file is in the store until [`Self::finish`].
pub struct Ingest<'a> {
    into: &'a Holder,
    directory: Arc<Directory>,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    chunks: HashSet<Chunk>,
    manifests: Vec<Manifest>,
    batch: Vec<Staged>,
    batch_bytes: usize,
    publishing: Option<JoinHandle<Result<bool>>>,
}

impl Taken {
    fn await_publishing(&mut self) -> Result<()> {
        let Some(thread) = self.publishing.take() else { return Ok(()) };
        thread.join().map_err(|_| anyhow!("a worker thread failed"))?.map(drop)
    }
}

impl<'a> Ingest<'a> {
    /// `path` is the directory of `into`.
    pub fn begin(into: &'a Holder, path: &Path) -> Result<Self> {
        Ok(Self { into, directory: Arc::new(Directory::open(path)?), taken: Mutex::default() })
    }

    fn taken(&self) -> MutexGuard<'_, Taken> {
        self.taken.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes up to `size` bytes as one file.
    pub fn add(&self, reader: &mut dyn Read, size: u64) -> Result<Content> {
        let (content, manifest) = cut(reader, size, |chunk, bytes| self.add_chunk(chunk, bytes))?;
        self.taken().manifests.push(manifest);
        Ok(content)
    }

    fn add_chunk(&self, chunk: Chunk, bytes: &[u8]) -> Result<()> {
        let is_new = self.taken().chunks.insert(chunk);
        // By hash, so that a new version never leans on a chunk that has rotted.
        if !is_new || self.into.lacking(&[chunk], Depth::Hash)?.is_empty() {
            return Ok(());
        }
        let staged = self.directory.stage(&chunk.key(), bytes)?;
        let mut taken = self.taken();
        taken.batch.push(staged);
        taken.batch_bytes += bytes.len();
        if taken.batch_bytes >= BATCH_BYTES {
            taken.await_publishing()?;
            let (directory, batch) = (self.directory.clone(), std::mem::take(&mut taken.batch));
            taken.publishing = Some(std::thread::spawn(move || directory.publish(&batch, true)));
            taken.batch_bytes = 0;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        let mut taken = self.taken();
        taken.await_publishing()?;
        self.directory.publish(&std::mem::take(&mut taken.batch), true)?;
        self.into.seal(&taken.manifests)
    }
}

impl Drop for Ingest<'_> {
    fn drop(&mut self) {
        let mut taken = self.taken();
        let _ = taken.await_publishing();
        self.directory.discard(&taken.batch);
    }
}
