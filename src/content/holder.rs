//! A store that holds large files, and knows its own id.

use std::collections::{BTreeSet, HashSet};
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::manifest::DAMAGED_DIR;
use super::sweep::{MANIFEST_DIRS, sweep};
use super::{Chunk, Manifest, label};
use crate::error::refuse;
use crate::model::{Content, Hash, ReplicaId, Timestamp};
use crate::secret::Secret;
use crate::store::{Encrypted, Guard, Store, Swept};

#[derive(Clone)]
pub struct Holder {
    pub id: ReplicaId,
    pub name: String,
    pub(super) store: Arc<dyn Store>,
}

/// How closely to look at chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Size,
    Hash,
    /// By hash, and what is found is made durable: for chunks that something will count on.
    DurableHash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Whole,
    Damaged,
    Absent,
}

fn damaged_key(id: Hash) -> String {
    format!("{DAMAGED_DIR}/{id}")
}

impl Holder {
    /// With a `secret`, all that is written there is encrypted, whatever the label says.
    pub(super) fn on(
        place: Arc<dyn Store>,
        name: &str,
        id: ReplicaId,
        secret: Option<&Secret>,
    ) -> Self {
        let store = match secret {
            Some(secret) => Arc::new(Encrypted::new(place, secret)),
            None => place,
        };
        Self { id, name: name.into(), store }
    }

    /// Whether the place has a label, of whatever kind.
    pub fn is_at(place: &dyn Store) -> Result<bool> {
        label::is_there(place)
    }

    /// `None` for a place with no label: an empty mount point is never taken for an empty store.
    /// An encrypted store needs its `secret`, and a plain one refuses any.
    pub fn open(
        place: Arc<dyn Store>,
        name: &str,
        secret: Option<&Secret>,
    ) -> Result<Option<Self>> {
        Ok(label::read(&*place, secret)?.map(|id| Self::on(place, name, id, secret)))
    }

    /// Labels the place with `id`, unless it is a store already.
    pub fn open_or_label(
        place: Arc<dyn Store>,
        name: &str,
        id: ReplicaId,
        secret: Option<&Secret>,
    ) -> Result<Self> {
        let id = label::read_or_write(&*place, id, secret)?;
        Ok(Self::on(place, name, id, secret))
    }

    /// A replica's own store, which goes by the replica's id whatever became of its label.
    pub fn own(store: Arc<dyn Store>, name: &str, id: ReplicaId) -> Result<Self> {
        label::insist_on(&*store, id)?;
        Ok(Self::on(store, name, id, None))
    }

    /// A manifest lands after its chunks, so it marks a whole file.
    pub fn has(&self, id: Hash) -> Result<bool> {
        self.store.has(&Manifest::key(id))
    }

    pub fn has_all(&self, ids: &[Hash]) -> Result<bool> {
        let keys: Vec<String> = ids.iter().map(|id| Manifest::key(*id)).collect();
        Ok(keys.is_empty() || self.store.sizes(&keys)?.iter().all(Option::is_some))
    }

    pub fn manifests(&self) -> Result<Vec<Hash>> {
        Ok(self.store.list(Manifest::DIR)?.iter().filter_map(|name| name.parse().ok()).collect())
    }

    /// Every file of which a manifest is here: whole, withdrawn as damaged, leaving, or half swept.
    pub fn known_manifests(&self) -> Result<Vec<Hash>> {
        let mut ids = BTreeSet::<Hash>::new();
        for dir in MANIFEST_DIRS {
            let names = self.store.list(dir)?;
            ids.extend(
                names.iter().filter_map(|name| name.split('.').next()?.parse::<Hash>().ok()),
            );
        }
        Ok(ids.into_iter().collect())
    }

    /// Removes every trace of the `forgotten` files, and all chunks that no other file uses, whole
    /// or damaged. While a transfer to this store, a commit or a drop is running, it removes
    /// nothing and is not complete. After a stop, the next sweep finishes its work.
    ///
    /// It asks for no proof: the caller must know that nobody has stored those files anew.
    ///
    /// A store that cannot erase only stops listing the files, and that is an error.
    pub fn sweep(&self, forgotten: &[Hash], now: Timestamp) -> Result<Swept> {
        if self.can_erase() {
            return self.store.run_sweep(sweep, forgotten, now);
        }
        let keys = forgotten.iter().flat_map(|id| MANIFEST_DIRS.map(|dir| format!("{dir}/{id}")));
        self.store.delete(&Vec::from_iter(keys))?;
        if !forgotten.is_empty() {
            refuse!("Git LFS cannot delete, so the host still has those large versions ({})", forgotten.len();
                "to be rid of them, move to a new repository and delete this one at the host; no later sync says this again");
        }
        Ok(Swept { freed_bytes: 0, is_complete: true })
    }

    /// If not, whatever has been sent there stays with the host.
    pub fn can_erase(&self) -> bool {
        self.store.can_erase()
    }

    /// For whoever counts on chunks that no manifest names yet. Work goes on without it where it
    /// cannot be had, since [`Self::seal`] notices a chunk that has gone.
    pub fn hold_off_sweeps(&self) -> Option<Guard> {
        self.store.hold_off_sweeps().ok()
    }

    pub fn manifest(&self, id: Hash) -> Result<Option<Manifest>> {
        self.store.get(&Manifest::key(id))?.map(|bytes| Manifest::decode(id, &bytes)).transpose()
    }

    /// A sweep that was stopped may have left aside a chunk that it would have put back.
    fn chunk_left_aside(&self, key: &str) -> Option<Vec<u8>> {
        self.store.get(self.store.keys_beside(key).ok()?.first()?).ok()?
    }

    pub fn chunk(&self, chunk: &Chunk) -> Result<Vec<u8>> {
        crate::os::failpoint::before_reading_a_chunk();
        let bytes = self
            .store
            .get(&chunk.key())?
            .or_else(|| self.chunk_left_aside(&chunk.key()))
            .with_context(|| format!("chunk {:.12} is missing", chunk.hash))?;
        ensure!(
            Chunk::of(&bytes) == *chunk,
            "chunk {:.12} is damaged: it does not match its hash",
            chunk.hash
        );
        Ok(bytes)
    }

    /// Those of `chunks` that are missing or wrong here.
    pub fn lacking(&self, chunks: &[Chunk], depth: Depth) -> Result<Vec<Chunk>> {
        let mut lacking = Vec::new();
        for batch in chunks.chunks(256) {
            let keys: Vec<String> = batch.iter().map(Chunk::key).collect();
            let compare = |hashes: Vec<Option<Hash>>| {
                hashes.iter().zip(batch).map(|(hash, c)| *hash == Some(c.hash)).collect()
            };
            let is_good: Vec<bool> = match depth {
                Depth::Size => self
                    .store
                    .sizes(&keys)?
                    .iter()
                    .zip(batch)
                    .map(|(size, c)| *size == Some(c.length.into()))
                    .collect(),
                Depth::Hash => compare(self.store.hashes(&keys)?),
                Depth::DurableHash => compare(self.store.durable_hashes(&keys)?),
            };
            lacking.extend(
                batch.iter().zip(is_good).filter(|(_, is_good)| !is_good).map(|(chunk, _)| *chunk),
            );
        }
        Ok(lacking)
    }

    pub(super) fn put_each<'a, B: AsRef<[u8]> + 'a>(
        &self,
        objects: impl Iterator<Item = (String, &'a B)>,
    ) -> Result<()> {
        let objects: Vec<_> = objects.collect();
        let borrowed: Vec<_> =
            objects.iter().map(|(key, bytes)| (&**key, bytes.as_ref())).collect();
        if borrowed.is_empty() { Ok(()) } else { self.store.put_all(&borrowed) }
    }

    pub fn put_chunks(&self, chunks: &[(Chunk, Vec<u8>)]) -> Result<()> {
        let keys: Vec<String> = chunks.iter().map(|(chunk, _)| chunk.key()).collect();
        let objects: Vec<_> =
            keys.iter().zip(chunks).map(|(key, (_, bytes))| (&**key, &**bytes)).collect();
        if objects.is_empty() { Ok(()) } else { self.store.put_ahead(&objects) }
    }

    /// Declares files whole, once their chunks are stored.
    pub fn seal(&self, manifests: &[Manifest]) -> Result<()> {
        let texts: Vec<Vec<u8>> = manifests.iter().map(Manifest::encode).collect();
        let ids: Vec<Hash> = texts.iter().map(|text| Hash::of(text)).collect();
        self.put_each(ids.iter().map(|id| Manifest::key(*id)).zip(&texts))?;
        // The race: a drop or a sweep here may have taken a chunk after we saw it and before the
        // manifest could protect it. This check waits for any sweep that is under way.
        let chunks: Vec<Chunk> = manifests.iter().flat_map(Manifest::distinct_chunks).collect();
        let swept: HashSet<Chunk> = self.lacking(&chunks, Depth::Size)?.into_iter().collect();
        if !swept.is_empty() {
            let broken = manifests.iter().filter(|file| file.0.iter().any(|c| swept.contains(c)));
            self.store.delete(&broken.map(|file| Manifest::key(file.id())).collect::<Vec<_>>())?;
            refuse!("a chunk vanished from {} while a file was stored", self.name; "run the command again");
        }
        let marks: Vec<String> = ids.into_iter().map(damaged_key).collect();
        let found = self.store.sizes(&marks)?.into_iter().zip(marks);
        let outdated: Vec<String> = found.filter_map(|(size, mark)| size.and(Some(mark))).collect();
        if outdated.is_empty() { Ok(()) } else { self.store.delete(&outdated) }
    }

    /// Withdraws a file that is not whole, and deletes nothing of it: with chunks from other
    /// damaged copies it may be made whole again.
    pub fn withdraw(&self, id: Hash) -> Result<()> {
        let _no_sweep = self.hold_off_sweeps();
        if let Some(bytes) = self.store.get(&Manifest::key(id))? {
            self.store.put(&damaged_key(id), &bytes)?;
            self.store.delete(&[Manifest::key(id)])?;
        }
        Ok(())
    }

    /// The manifest, even of a file that has been withdrawn.
    pub fn any_manifest(&self, id: Hash) -> Result<Manifest> {
        let withdrawn = || {
            self.store.get(&damaged_key(id))?.map(|bytes| Manifest::decode(id, &bytes)).transpose()
        };
        self.manifest(id)?
            .map_or_else(withdrawn, |whole| Ok(Some(whole)))?
            .context("it does not have the file")
    }

    /// How to check the chunks that a copy to this store would count on. Where hashing means a
    /// download, that is kept for a file that the store has had before.
    pub(super) fn depth_for(&self, id: Hash) -> Result<Depth> {
        let is_worth_it =
            self.store.hashes_in_place() || self.has(id)? || self.store.has(&damaged_key(id))?;
        Ok(if is_worth_it { Depth::DurableHash } else { Depth::Size })
    }

    /// Reads every chunk through.
    pub fn examine(&self, id: Hash) -> Result<Condition> {
        self.examine_to(Depth::Hash, id)
    }

    /// Goes by sizes alone where hashing means a download.
    pub fn is_whole_at_a_glance(&self, id: Hash) -> Result<bool> {
        let depth = if self.store.hashes_in_place() { Depth::Hash } else { Depth::Size };
        Ok(self.examine_to(depth, id)? == Condition::Whole)
    }

    /// Like [`Self::examine`], and a file that is whole is durable too, whoever wrote it.
    pub fn secure(&self, id: Hash) -> Result<Condition> {
        self.store.durable_hashes(&[Manifest::key(id)])?;
        self.examine_to(Depth::DurableHash, id)
    }

    fn examine_to(&self, depth: Depth, id: Hash) -> Result<Condition> {
        let Some(bytes) = self.store.get(&Manifest::key(id))? else { return Ok(Condition::Absent) };
        let Ok(manifest) = Manifest::decode(id, &bytes) else { return Ok(Condition::Damaged) };
        crate::os::failpoint::before_reading_a_chunk();
        let is_whole = self.lacking(&manifest.distinct_chunks(), depth)?.is_empty();
        Ok(if is_whole { Condition::Whole } else { Condition::Damaged })
    }

    pub fn write_file(&self, id: Hash, content: &Content, out: &mut dyn Write) -> Result<()> {
        let manifest = self.manifest(id)?.context("its content is not here")?;
        manifest.write_out(content, |chunk| self.chunk(chunk), out)
    }
}
