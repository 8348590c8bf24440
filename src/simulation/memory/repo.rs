//! Git, as one replica in memory sees it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::Write;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result, ensure};

use super::history::{Blobs, Commit, History};
use super::{Network, Place};
use crate::branch::{
    BlobReader, Candidate, CommitId, KeptByRefs, NewCommits, ObjectId, ObjectKind, Pack, Repo,
};
use crate::branch::{Carried, Chain, EntryCommit, EpochWriter, Offer, Pace, Remote};
use crate::folder::memory_disk::WriteBudget;
use crate::model::{BlobId, Content, Entry, EntryId, Epoch, Hash, Md5, json};
use crate::os::Link;

#[derive(Clone, Default)]
pub struct Config {
    pub settings: BTreeMap<String, String>,
    pub remotes: Vec<Remote>,
}

#[derive(Clone)]
pub struct MemoryRepo {
    pub network: Arc<Network>,
    pub place: Arc<Place>,
    pub config: Arc<Mutex<Config>>,
    pub budget: WriteBudget,
}

struct MemoryPack {
    repo: MemoryRepo,
    blobs: Mutex<Blobs>,
}

struct MemoryChain {
    repo: MemoryRepo,
    pack: Box<dyn Pack>,
    tip: CommitId,
}

impl Chain for MemoryChain {
    fn add_blob(&self, data: &[u8]) -> Result<BlobId> {
        self.pack.add_blob(data)
    }

    fn add(&mut self, entry: &Entry, brought: &HashSet<BlobId>) -> Result<EntryId> {
        self.pack.finish()?;
        let text = json::encode(entry)?;
        let decoded = json::decode(&text)?;
        ensure!(decoded == *entry, "an entry changed on its way through JSON");
        let mut history = self.repo.place.history();
        let blobs = history.pick_blobs(brought.iter().copied())?;
        self.tip = history.add(&[self.tip], &text, Some(decoded), blobs)?;
        Ok(self.tip)
    }

    fn finish(self: Box<Self>) -> Result<CommitId> {
        self.repo.budget.spend()?;
        Ok(self.tip)
    }
}

struct MemoryEpoch<'a> {
    repo: &'a MemoryRepo,
    epoch: Epoch,
}

impl EpochWriter for MemoryEpoch<'_> {
    fn carry(&mut self, Carried { id, entry, mut parents, .. }: Carried<'_>) -> Result<CommitId> {
        let (text, mut history) = (json::encode(entry)?, self.repo.place.history());
        if parents.is_empty() {
            parents.push(history.add_in((self.epoch, None), &[], b"", None, Blobs::new())?);
        }
        let blobs = history.pick_blobs(entry.blobs())?;
        history.add_in((self.epoch, Some(id)), &parents, &text, Some(entry.clone()), blobs)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(self.repo.budget.spend()?)
    }
}

impl MemoryRepo {
    pub fn config(&self) -> MutexGuard<'_, Config> {
        self.config.lock().unwrap()
    }

    fn history_to_write(&self) -> Result<MutexGuard<'_, History>> {
        self.budget.spend()?;
        Ok(self.place.history())
    }

    fn reach(&self, remote: &Remote) -> Result<Arc<Place>> {
        let place = self.network.reach(&remote.url)?;
        ensure!(!Arc::ptr_eq(&place, &self.place), "a replica cannot be its own remote");
        Ok(place)
    }
}

impl Repo for MemoryRepo {
    fn tip(&self) -> Option<CommitId> {
        self.place.history().tip
    }

    fn move_tip(&self, from: Option<CommitId>, to: CommitId) -> Result<bool> {
        let mut history = self.history_to_write()?;
        history.commit(to)?;
        let is_unmoved = history.tip == from;
        if is_unmoved {
            history.tip = Some(to);
        }
        Ok(is_unmoved)
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        let history = self.place.history();
        let fetched = history.remote_tips.iter().map(|(name, tip)| (name.clone(), *tip));
        let refused = history.refused.iter().map(|tip| (format!("refused/{tip}"), *tip));
        Ok(fetched.chain(refused).map(|(source, tip)| Candidate { tip, source }).collect())
    }

    fn sent_tips(&self) -> Result<Vec<CommitId>> {
        Ok(Vec::new())
    }

    fn keep_refused(&self, tip: CommitId) -> Result<()> {
        self.history_to_write()?.refused.insert(tip);
        Ok(())
    }

    fn has_commit(&self, id: CommitId) -> bool {
        self.place.history().commit(id).is_ok()
    }

    fn new_commits(&self, tip: CommitId, base: Option<CommitId>) -> Result<NewCommits> {
        let history = self.place.history();
        let new = history.beyond(tip, base)?;
        Ok(NewCommits {
            ids: new.iter().map(|commit| commit.id).collect(),
            extend_base: base.is_none_or(|base| new.iter().any(|new| new.parents.contains(&base))),
        })
    }

    fn count_entries(&self, tip: CommitId, base: Option<CommitId>, most: usize) -> Result<usize> {
        let history = self.place.history();
        Ok(history.beyond(tip, base)?.iter().filter(|new| new.entry.is_some()).take(most).count())
    }

    fn read_commit(&self, id: CommitId) -> Result<Option<EntryCommit>> {
        let commit = self.place.history().commit(id)?.clone();
        let (id, epoch) = (commit.carried_id.unwrap_or(id), commit.epoch);
        Ok(commit.entry.clone().map(|entry| EntryCommit { id, epoch, entry }))
    }

    fn epoch_of(&self, id: CommitId) -> Result<Epoch> {
        Ok(self.place.history().commit(id)?.epoch)
    }

    fn listed_blobs(&self, id: CommitId) -> Result<HashSet<BlobId>> {
        Ok(self.place.history().commit(id)?.blobs.keys().copied().collect())
    }

    fn start_epoch(&self, epoch: Epoch) -> Box<dyn EpochWriter + '_> {
        Box::new(MemoryEpoch { repo: self, epoch })
    }

    fn outdate(&self, tips: &[CommitId]) -> Result<()> {
        self.history_to_write().map(|mut history| history.outdated.extend(tips))
    }

    fn has_outdated(&self) -> bool {
        !self.place.history().outdated.is_empty()
    }

    fn shed_outdated(&self, tip: CommitId) -> Result<u64> {
        self.history_to_write()?.shed_outdated(tip).map(|()| 0)
    }

    fn shed_in_hubs(&self, remote: &Remote) -> Result<Option<KeptByRefs>> {
        let place = self.reach(remote)?;
        let mut hub = place.history();
        if let Some(tip) = hub.tip.filter(|_| !hub.is_replicas && !hub.outdated.is_empty()) {
            self.budget.spend()?;
            hub.shed_outdated(tip)?;
        }
        Ok(None)
    }

    fn kept_tip(&self) -> Option<CommitId> {
        self.place.history().kept
    }

    fn set_kept_tip(&self, tip: Option<CommitId>) -> Result<()> {
        self.history_to_write().map(|mut history| history.kept = tip)
    }

    fn ask_tip(&self, remote: &Remote, _: &Link) -> Result<Option<CommitId>> {
        Ok(self.reach(remote)?.history().tip)
    }

    fn blobs(&self) -> Arc<dyn BlobReader> {
        self.place.clone()
    }

    fn new_pack(&self) -> Box<dyn Pack> {
        Box::new(MemoryPack { repo: self.clone(), blobs: Mutex::default() })
    }

    fn write_entries(
        &self,
        pack: Box<dyn Pack>,
        parent: CommitId,
        pieces: &mut [Entry],
        _: &str,
    ) -> Result<Vec<EntryId>> {
        // As in git, only the pack's blobs travel with a commit. An ancestor must bring the rest.
        let new: HashSet<_> =
            pieces.iter().flat_map(Entry::blobs).filter(|blob| pack.holds(&blob.0)).collect();
        pack.finish()?;
        self.budget.spend()?;
        let mut chain = MemoryChain { repo: self.clone(), pack: self.new_pack(), tip: parent };
        Entry::write_linked(pieces, |_, entry| {
            chain.add(entry, &entry.blobs().filter(|blob| new.contains(blob)).collect())
        })
    }

    fn start_chain(&self, tip: CommitId, _: &str) -> Result<Box<dyn Chain>> {
        Ok(Box::new(MemoryChain { repo: self.clone(), pack: self.new_pack(), tip }))
    }

    fn write_root(&self) -> Result<CommitId> {
        let mut history = self.history_to_write()?;
        history.is_replicas = true;
        history.add(&[], b"", None, Blobs::new())
    }

    fn write_union(&self, mut tips: [CommitId; 2]) -> Result<CommitId> {
        tips.sort_unstable();
        self.history_to_write()?.add(&tips, b"", None, Blobs::new())
    }

    fn objects_beyond(&self, tip: CommitId, base: CommitId) -> Result<Vec<ObjectId>> {
        let history = self.place.history();
        Ok(history.beyond(tip, Some(base))?.into_iter().flat_map(Commit::objects).collect())
    }

    /// More than was asked for, which tries shedding harder.
    fn stray_objects(&self) -> Result<Vec<ObjectId>> {
        Ok(self.place.history().all_objects().collect())
    }

    fn shed(&self, candidates: &[ObjectId], tip: CommitId) -> Result<u64> {
        self.history_to_write()?.shed(candidates, tip).map(|()| 0)
    }

    fn carried_blobs(&self, _: CommitId) -> Result<HashSet<BlobId>> {
        Ok(HashSet::new())
    }

    fn remotes(&self) -> Result<Vec<Remote>> {
        Ok(self.config().remotes.clone())
    }

    fn is_local(&self, remote: &Remote) -> bool {
        remote.url.starts_with(b"/")
    }

    fn remote_tip(&self, remote: &str) -> Option<CommitId> {
        self.place.history().remote_tips.get(remote).copied()
    }

    fn fetch(&self, remote: &Remote, _: &Link) -> Result<Option<String>> {
        let place = self.reach(remote)?;
        let theirs = place.history();
        if theirs.tip == self.remote_tip(&remote.name) {
            return Ok(None);
        }
        let mut ours = self.history_to_write()?;
        match theirs.tip {
            Some(tip) => {
                ours.copy_from(&theirs, tip)?;
                ours.remote_tips.insert(remote.name.clone(), tip);
            }
            None => drop(ours.remote_tips.remove(&remote.name)),
        }
        Ok(None)
    }

    fn push(&self, remote: &Remote, _: &Link, offer: &Offer, _: &mut Pace) -> Result<usize> {
        let tip = offer.tip;
        let entries = self.count_entries(tip, self.remote_tip(&remote.name), usize::MAX)?;
        let place = self.reach(remote)?;
        let (mut theirs, mut ours) = (place.history(), self.history_to_write()?);
        if let Some(old) = theirs.tip.filter(|old| offer.retired.contains(old)) {
            if !theirs.is_replicas {
                theirs.outdated.insert(old);
            }
        } else if let Some(old) = theirs.tip {
            let is_forward = ours.beyond(old, Some(tip)).is_ok_and(|lost| lost.is_empty());
            ensure!(is_forward, "the push is no fast-forward");
        }
        theirs.copy_from(&ours, tip)?;
        theirs.tip = Some(tip);
        self.budget.spend()?;
        ours.remote_tips.insert(remote.name.clone(), tip);
        Ok(entries)
    }

    fn setting(&self, key: &str) -> Option<String> {
        self.config().settings.get(key).cloned()
    }

    fn subsections(&self, section: &str) -> Result<Vec<String>> {
        let name = |key: &String| {
            Some(key.strip_prefix(section)?.strip_prefix('.')?.rsplit_once('.')?.0.to_owned())
        };
        let names: BTreeSet<String> = self.config().settings.keys().filter_map(name).collect();
        Ok(names.into_iter().collect())
    }

    fn set_setting(&self, key: &str, value: &str) -> Result<()> {
        self.budget.spend()?;
        self.config().settings.insert(key.into(), value.into());
        Ok(())
    }

    /// These repositories hold no code.
    fn tracked_paths(&self) -> Result<Vec<Box<[u8]>>> {
        Ok(Vec::new())
    }

    fn make_private(&self) -> Result<()> {
        Ok(())
    }

    fn tidy(&self) -> Result<()> {
        Ok(())
    }
}

impl Pack for MemoryPack {
    fn add(&self, _: ObjectKind, data: &[u8]) -> Result<ObjectId> {
        let id = Hash::of(data).prefix();
        self.blobs.lock().unwrap().insert(BlobId(id), data.into());
        Ok(id)
    }

    fn holds(&self, id: &ObjectId) -> bool {
        self.blobs.lock().unwrap().contains_key(&BlobId(*id))
    }

    fn finish(&self) -> Result<()> {
        let blobs = std::mem::take(&mut *self.blobs.lock().unwrap());
        if !blobs.is_empty() {
            self.repo.history_to_write()?.blobs.extend(blobs);
        }
        Ok(())
    }
}

impl Place {
    /// Whether a peer that fetched the branch would get all that its records name.
    pub fn lists_every_blob(&self) -> Result<bool> {
        let history = self.history();
        let commits = history.beyond(history.tip.context("there is no branch")?, None)?;
        let listed: BTreeSet<ObjectId> = commits.iter().flat_map(|it| it.objects()).collect();
        let mut named = commits.iter().flat_map(|it| &it.entry).flat_map(Entry::blobs);
        Ok(named.all(|blob| listed.contains(&blob.0)))
    }

    fn load(&self, id: BlobId, content: &Content) -> Result<Arc<[u8]>> {
        let bytes = self.history().blobs.get(&id).cloned();
        let bytes = bytes.with_context(|| format!("blob {id} is missing"))?;
        let is_it = bytes.len() as u64 == content.size && Hash::of(&bytes) == content.blake3;
        ensure!(is_it, "blob {id} does not match its record");
        Ok(bytes)
    }
}

impl BlobReader for Place {
    fn write(&self, id: BlobId, content: &Content, out: &mut dyn Write) -> Result<()> {
        Ok(out.write_all(&self.load(id, content)?)?)
    }

    fn verify(&self, id: BlobId, content: &Content) -> Result<()> {
        let md5 = Md5::of(&self.load(id, content)?);
        ensure!(md5 == content.md5, "blob {id} does not match its MD5 hash");
        Ok(())
    }
}
