//! Typed, checksummed rows in the database.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::database::{Damaged, Database};
use crate::error::{cause_of, hint_of, problem};
use crate::model::{Hash, Lazy, Name, RepoPath};

/// The first byte of a key. Each says what follows it, and what the value is.
#[derive(Clone, Copy)]
pub enum RowKind {
    /// The one row that says what all the others are for.
    Head,
    /// The files that the user has dropped.
    Dropped,
    /// A path: the tracked directory there.
    TrackedDir,
    /// A directory's id and a path where the index has it.
    TrackedId,
    /// A tracked directory's number: a map of its files.
    TrackedFiles,
    /// A directory's id: its node in the tree.
    Dir,
    /// A directory's id: a map of its slots.
    Slots,
    /// A directory's id: a map of its live directories.
    Children,
    /// A file's id: where a rename has taken it.
    Renamed,
    /// A feature and the id of a directory that has it.
    Feature,
    /// A group of notes: a map of them.
    Notes,
    /// An entry's id: all of it but its records.
    Entry,
    /// A path, a shelf and an entry's time and id: records of that entry there.
    Records,
    /// A directory's id and a path that some record has for it.
    DirPath,
    /// A mark and the start of an id: the ends of the ids that a note has named.
    Marks,
    /// The tip of the last history that was written again, which is never to be taken in.
    Replaced,
    /// An entry's id: the commit that has it, where that is another.
    Commit,
    /// The tip of a history in an earlier epoch, whose entries the log has all.
    Retired,
    /// Whether the view has yet to be held against what has been forgotten.
    OwesReview,
    /// A directory's id and that of one which has joined it. A late entry may have parted them again.
    Joiner,
    /// How often entries have come that may need what has been forgotten.
    Latecomers,
    /// The times of the purges for whose files the folder has been searched.
    FollowedPurges,
}

impl RowKind {
    pub fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(64);
        key.push(self as u8);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

/// A map is cut into rows of about so many items, so that a change rewrites little of it. Where a
/// row ends depends on the names alone, so an insertion moves no other boundary for long.
const USUAL_ROW_ITEMS: u32 = 64;
const LEAST_ROW_ITEMS: usize = 24;

/// Its order is that of its bytes.
pub trait MapKey: Serialize + DeserializeOwned + Ord {
    fn bytes(&self) -> &[u8];
}

impl MapKey for Name {
    fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl MapKey for String {
    fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

struct Open {
    database: Box<dyn Database>,
    has_writes: bool,
    /// The first failure of a read that could not return it.
    failure: Option<anyhow::Error>,
    /// SQLite may then have rolled back the writes before it.
    has_failed_write: bool,
    /// By the prefix of a map.
    last_hidden: BTreeMap<Vec<u8>, Box<[u8]>>,
}

/// A handle on one transaction, which lazy parts of the state share.
#[derive(Clone)]
pub struct Rows(Arc<Mutex<Open>>);

/// SQLite does not notice a flipped bit in a value.
fn checksum(key: &[u8], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

fn seal(key: &[u8], value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = postcard::to_stdvec(value)?;
    bytes.extend(checksum(key, &bytes));
    Ok(bytes)
}

fn unseal<T: DeserializeOwned>(key: &[u8], bytes: &[u8]) -> Result<T> {
    let intact = bytes.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum);
    Ok(intact.and_then(|(body, _)| postcard::from_bytes(body).ok()).ok_or(Damaged::Database)?)
}

impl Rows {
    pub fn new(database: Box<dyn Database>) -> Self {
        let open = Open {
            database,
            has_writes: false,
            failure: None,
            has_failed_write: false,
            last_hidden: BTreeMap::new(),
        };
        Self(Arc::new(Mutex::new(open)))
    }

    fn open(&self) -> MutexGuard<'_, Open> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, change: impl FnOnce(&mut dyn Database) -> Result<()>) -> Result<()> {
        let mut open = self.open();
        open.has_writes = true;
        change(&mut *open.database).inspect_err(|_| open.has_failed_write = true)
    }

    /// For a read on behalf of code that cannot fail. That code goes on with an empty value, so
    /// nothing that it has derived may be used before [`Self::check`].
    pub fn deferring<T: Default>(&self, read: impl FnOnce(&Self) -> Result<T>) -> T {
        read(self).unwrap_or_else(|error| {
            self.open().failure.get_or_insert(error);
            T::default()
        })
    }

    /// Fails if any deferred read has.
    pub fn check(&self) -> Result<()> {
        let open = self.open();
        let Some(error) = &open.failure else { return Ok(()) };
        Err(match cause_of::<Damaged>(error) {
            Some(damage) => (*damage).into(),
            None => problem!("{error:#}"; "{}", hint_of(error).unwrap_or("run the command again")),
        })
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let bytes = self.open().database.get(key)?;
        bytes.map(|bytes| unseal(key, &bytes)).transpose()
    }

    /// Visits each row under `prefix`, with the rest of its key. `visit` must not use the rows.
    pub fn scan<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], T) -> Result<()>,
    ) -> Result<()> {
        self.open().database.scan(prefix, &mut |key, bytes| {
            visit(key.strip_prefix(prefix).ok_or(Damaged::Database)?, unseal(key, bytes)?)
        })
    }

    /// For rows whose keys end in a path, and that have no value.
    pub fn paths_after(&self, prefix: &[u8]) -> Result<Vec<RepoPath>> {
        let mut paths = Vec::new();
        self.scan(prefix, |path, (): ()| {
            paths.push(RepoPath::from_checked(path));
            Ok(())
        })?;
        Ok(paths)
    }

    pub fn put(&self, key: &[u8], value: &impl Serialize) -> Result<()> {
        let bytes = seal(key, value)?;
        self.write(|database| database.put(key, &bytes))
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.write(|database| database.delete(key))
    }

    pub fn clear(&self, prefix: &[u8]) -> Result<()> {
        self.write(|database| database.clear(prefix))
    }

    /// Has the map read as if it lacked the items up to `last`, and keeps those when it is written.
    pub fn hide_up_to(&self, prefix: Vec<u8>, last: &[u8]) {
        self.open().last_hidden.insert(prefix, last.into());
    }

    pub fn last_hidden(&self, prefix: &[u8]) -> Option<Box<[u8]>> {
        self.open().last_hidden.get(prefix).cloned()
    }

    pub fn show_all(&self) {
        self.open().last_hidden.clear();
    }

    pub fn get_map<K: MapKey, V: DeserializeOwned>(&self, prefix: &[u8]) -> Result<BTreeMap<K, V>> {
        let (mut items, last_hidden) = (Vec::new(), self.last_hidden(prefix));
        let start = [prefix, last_hidden.as_deref().unwrap_or_default()].concat();
        self.open().database.scan_from(prefix, &start, &mut |key, bytes| {
            let row: Vec<(K, V)> = unseal(key, bytes)?;
            items.extend(row.into_iter().filter(|it| Some(it.0.bytes()) > last_hidden.as_deref()));
            Ok(())
        })?;
        Ok(items.into_iter().collect())
    }

    pub fn lazy_map<K: MapKey, V: DeserializeOwned>(
        &self,
        prefix: Vec<u8>,
    ) -> Lazy<BTreeMap<K, V>> {
        let rows = self.clone();
        Lazy::stored(move || rows.deferring(|rows| rows.get_map(&prefix)))
    }

    /// Writes the rows of the map that differ, and returns whether there were any.
    pub fn put_map<K: MapKey, V: Serialize + DeserializeOwned>(
        &self,
        prefix: &[u8],
        map: &BTreeMap<K, V>,
    ) -> Result<bool> {
        let (mut stored, last_hidden) = (BTreeMap::new(), self.last_hidden(prefix));
        let start = [prefix, last_hidden.as_deref().unwrap_or_default()].concat();
        // Those that share a row with the first in view. Cutting from there gives the usual rows.
        let mut hidden = Vec::new();
        self.open().database.scan_from(prefix, &start, &mut |key, bytes| {
            if let Some(last) = last_hidden.as_deref().filter(|_| key <= &*start) {
                let row: Vec<(K, V)> = unseal(key, bytes)?;
                hidden.extend(row.into_iter().filter(|it| it.0.bytes() <= last));
            }
            stored.insert(key.to_vec(), Hash::of(bytes));
            Ok(())
        })?;
        let items: Vec<_> = hidden.iter().map(|(name, value)| (name, value)).chain(map).collect();
        let (mut length, mut has_changed) = (0, false);
        let ends_row = |(name, _): &(&K, &V)| {
            length += 1;
            length >= LEAST_ROW_ITEMS
                && crc32fast::hash(name.bytes()).is_multiple_of(USUAL_ROW_ITEMS)
                && std::mem::take(&mut length) > 0
        };
        for row in items.split_inclusive(ends_row) {
            let key = [prefix, row[0].0.bytes()].concat();
            let bytes = seal(&key, &row)?;
            if stored.remove(&key).is_none_or(|hash| hash != Hash::of(&bytes)) {
                self.write(|database| database.put(&key, &bytes))?;
                has_changed = true;
            }
        }
        stored.keys().try_for_each(|key| self.delete(key))?;
        Ok(has_changed || !stored.is_empty())
    }

    /// All must be committed.
    pub fn compact(&self) -> Result<()> {
        self.open().database.compact()
    }

    pub fn check_structure(&self) -> Result<()> {
        self.open().database.check_structure()
    }

    /// Equal for two databases whose rows of these kinds are.
    pub fn digest(&self, kinds: &[RowKind]) -> Result<Hash> {
        let mut hasher = blake3::Hasher::new();
        for kind in kinds {
            self.open().database.scan(&kind.key(&[]), &mut |key, bytes| {
                hasher.update(key).update(bytes);
                Ok(())
            })?;
        }
        Ok(hasher.finalize().into())
    }

    /// Does nothing, and costs no sync, where nothing was written.
    pub fn commit(&self) -> Result<()> {
        self.check()?;
        ensure!(
            !self.open().has_failed_write,
            "an earlier write to the replica's state has failed"
        );
        if self.open().has_writes {
            self.write(|database| database.commit())?;
            self.open().has_writes = false;
        }
        Ok(())
    }
}
