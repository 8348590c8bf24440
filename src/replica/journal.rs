//! Replay's steps on disk, so that a late entry or a look at the past costs only the steps since.
//!
//! The file only grows, and each frame points back to the one before, so the state file's pointer
//! stays good whatever happens later. It is never synced: a damaged one is rebuilt.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::site::{Cache, GrowingFile};
use crate::branch::Repo;
use crate::error::Hint;
use crate::model::{Entry, EntryId, Hash, Timestamp};
use crate::replay::{History, Step, Timed, Undo};

const FILE: &str = "journal";
const BUFFER_BYTES: usize = 1 << 20;
/// Entries that were just read stay in memory up to this many records, and are read again past it.
const CACHED_RECORDS: usize = 1 << 20;

#[derive(Debug)]
pub struct Damaged;

impl fmt::Display for Damaged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the replay journal is damaged")
    }
}

impl std::error::Error for Damaged {}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    offset: u64,
    length: u64,
    checksum: [u8; 8],
}

#[derive(Serialize, Deserialize)]
struct Frame {
    below: Option<Pointer>,
    entries: Vec<Timed>,
    undo: Pointer,
    /// Roughly what this frame and those below it take. The rest of the file was rewound.
    live_bytes: u64,
}

pub struct Journal {
    file: Box<dyn GrowingFile>,
    written: u64,
    unwritten: Vec<u8>,
    pub top: Option<Pointer>,
    cache: HashMap<EntryId, Arc<Entry>>,
    cached_records: usize,
}

impl Journal {
    pub fn open(cache: &dyn Cache, top: Option<Pointer>) -> Result<Self> {
        let file = cache.open_growing(FILE)?;
        let written = file.size()?;
        Ok(Self {
            file,
            written,
            unwritten: Vec::new(),
            top,
            cache: HashMap::new(),
            cached_records: 0,
        })
    }

    /// False if it is damaged at the top, or is mostly frames that were rewound.
    pub fn is_usable(&self) -> bool {
        self.live_bytes().is_ok_and(|live| self.written <= 4 * live + (64 << 20))
    }

    fn live_bytes(&self) -> Result<u64> {
        self.top.map_or(Ok(0), |top| Ok(self.read::<Frame>(top)?.live_bytes))
    }

    pub fn clear(&mut self) -> Result<()> {
        (self.written, self.unwritten, self.top) = (0, Vec::new(), None);
        Ok(self.file.clear()?)
    }

    fn append(&mut self, value: &impl Serialize) -> Result<Pointer> {
        let start = self.unwritten.len();
        self.unwritten = postcard::to_extend(value, std::mem::take(&mut self.unwritten))?;
        let bytes = &self.unwritten[start..];
        Ok(Pointer {
            offset: self.written + start as u64,
            length: bytes.len() as u64,
            checksum: Hash::of(bytes).prefix(),
        })
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.unwritten.is_empty() {
            self.file.append(&self.unwritten).context("cannot write the replay journal")?;
            self.written += std::mem::take(&mut self.unwritten).len() as u64;
        }
        Ok(())
    }

    fn read<T: DeserializeOwned>(&self, at: Pointer) -> Result<T> {
        let mut stored = Vec::new();
        let bytes = match at.offset.checked_sub(self.written) {
            Some(start) => self
                .unwritten
                .get(start as usize..)
                .and_then(|rest| rest.get(..at.length as usize))
                .ok_or(Damaged)?,
            None => {
                stored.resize(at.length.min(self.written) as usize, 0);
                self.file.read_at(&mut stored, at.offset).map_err(|_| Damaged)?;
                &stored
            }
        };
        let is_intact = Hash::of(bytes).prefix() == at.checksum;
        Ok(is_intact.then(|| postcard::from_bytes(bytes).ok()).flatten().ok_or(Damaged)?)
    }

    /// Every entry, newest first.
    pub fn entries(&self) -> impl Iterator<Item = Result<Timed>> {
        let mut next = self.top;
        let mut pending: Vec<Timed> = Vec::new();
        std::iter::from_fn(move || {
            if pending.is_empty() {
                match self.read::<Frame>(next.take()?) {
                    Ok(frame) => (next, pending) = (frame.below, frame.entries),
                    Err(error) => return Some(Err(error)),
                }
            }
            pending.pop().map(Ok)
        })
    }

    /// What the step at `time` overwrote.
    pub fn overwritten_at(&self, time: Timestamp) -> Result<Vec<Undo>> {
        let mut next = self.top;
        while let Some(pointer) = next {
            let frame: Frame = self.read(pointer)?;
            if frame.entries.iter().any(|entry| entry.time == time) {
                return self.read(frame.undo);
            }
            next = frame.below;
        }
        Ok(Vec::new())
    }

    /// Keeps an entry that replay is about to ask for.
    pub fn offer(&mut self, id: EntryId, entry: Entry) {
        self.cached_records += entry.records.len() + entry.notes.len() + 2;
        if self.cached_records <= CACHED_RECORDS || self.cache.is_empty() {
            self.cache.insert(id, Arc::new(entry));
        }
    }

    pub fn with<'a>(&'a mut self, branch: &'a dyn Repo) -> impl History + 'a {
        Ledger { journal: self, branch }
    }
}

/// Reads an entry that the log has accepted.
pub fn read_known(branch: &dyn Repo, id: EntryId) -> Result<Entry> {
    (branch.read_entry(id).and_then(|entry| entry.context("it holds no entry")))
        .with_context(|| format!("cannot read entry {id:.12}"))
        .hint("run `annexlog fsck`, which fetches damaged objects again")
}

struct Ledger<'a> {
    journal: &'a mut Journal,
    branch: &'a dyn Repo,
}

impl History for Ledger<'_> {
    fn entry(&mut self, id: EntryId) -> Result<Arc<Entry>> {
        self.journal.cache.remove(&id).map_or_else(|| read_known(self.branch, id).map(Arc::new), Ok)
    }

    fn push(&mut self, Step { entries, undo }: Step) -> Result<()> {
        const FRAME_BYTES: u64 = 100;
        let journal = &mut *self.journal;
        let below_bytes = journal.live_bytes()?;
        let undo = journal.append(&undo)?;
        let frame = Frame {
            below: journal.top,
            entries,
            undo,
            live_bytes: below_bytes + undo.length + FRAME_BYTES,
        };
        journal.top = Some(journal.append(&frame)?);
        if journal.unwritten.len() > BUFFER_BYTES { journal.flush() } else { Ok(()) }
    }

    fn pop_since(&mut self, time: Timestamp) -> Result<Option<Step>> {
        let Some(top) = self.journal.top else { return Ok(None) };
        let frame: Frame = self.journal.read(top)?;
        if frame.entries.iter().all(|entry| entry.time < time) {
            return Ok(None);
        }
        self.journal.top = frame.below;
        Ok(Some(Step { entries: frame.entries, undo: self.journal.read(frame.undo)? }))
    }
}
