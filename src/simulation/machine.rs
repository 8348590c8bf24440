//! A replica in memory. Scanning, records, replay, planning and applying are the real code;
//! only the disk and git are stand-ins.

use std::collections::{BTreeSet, HashMap};
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};

use crate::folder::memory_disk::{MemoryDisk, Quirks};
use crate::folder::{
    self, GitTracked, Index, Intake, Presence, Recording, Source, Updated, Wanted,
};
use crate::model::notes::key;
use crate::model::*;
use crate::os::Stamp;
use crate::progress::{Progress, Silent};
use crate::replay::{History, Listing, Log, Step, assign_times};

/// All that has been committed anywhere.
#[derive(Default)]
pub struct Universe {
    pub entries: HashMap<EntryId, Arc<Entry>>,
    /// For each entry, those that git would bring along with it.
    pub ancestors: HashMap<EntryId, BTreeSet<EntryId>>,
    pub blobs: Mutex<HashMap<Hash, Vec<u8>>>,
    /// What users have knowingly replaced or deleted.
    pub replaced: Vec<(Hash, Mode)>,
    git_tracked: GitTracked,
}

impl Intake for Universe {
    fn large_from(&self) -> u64 {
        u64::MAX
    }

    fn take_small(&self, bytes: &[u8], blake3: Hash) -> Result<Content> {
        self.blobs.lock().unwrap().insert(blake3, bytes.into());
        Ok(Content {
            size: bytes.len() as u64,
            md5: Md5::of(bytes),
            blake3,
            stored: Stored::Blob(BlobId(blake3.prefix())),
        })
    }

    fn take_large(&self, _: &Stamp, _: &mut (dyn Read + Send)) -> Result<Content> {
        bail!("the simulation has no large files")
    }

    fn knows_large(&self, _: &Content) -> bool {
        false
    }
}

struct Supply<'a> {
    universe: &'a Universe,
    disk: &'a MemoryDisk,
    is_resuming: bool,
}

impl folder::Keeper for Universe {
    fn vouch_for(&self, content: &Content, _: folder::Original<'_>) -> Result<()> {
        ensure!(self.blobs.lock().unwrap().contains_key(&content.blake3), "no such blob");
        Ok(())
    }
}

impl Source for Supply<'_> {
    fn keeper(&self) -> &dyn folder::Keeper {
        self.universe
    }

    fn save_held_back(&self, _: &folder::HeldBack) -> Result<()> {
        Ok(())
    }

    fn pass(&self) -> folder::Pass {
        if self.is_resuming { folder::Pass::Resumed } else { folder::Pass::First }
    }

    fn write_content(&self, content: &Content, out: &mut dyn Write) -> Result<()> {
        Ok(out.write_all(&self.universe.blobs.lock().unwrap()[&content.blake3])?)
    }

    fn before_changes(&self) -> Result<()> {
        Ok(())
    }

    fn file_system_time(&self) -> std::io::Result<Mtime> {
        Ok(self.disk.now())
    }

    fn git_tracked(&self) -> &GitTracked {
        &self.universe.git_tracked
    }

    fn progress(&self) -> &dyn Progress {
        &Silent
    }
}

impl History for (&Universe, &mut Vec<Step>) {
    fn entry(&mut self, id: EntryId) -> Result<Arc<Entry>> {
        self.0.entries.get(&id).cloned().context("no such entry")
    }

    fn push(&mut self, step: Step) -> Result<()> {
        self.1.push(step);
        Ok(())
    }

    fn pop_since(&mut self, time: Timestamp) -> Result<Option<Step>> {
        Ok(self.1.pop_if(|step| step.entries[0].time >= time))
    }
}

pub struct Machine {
    pub id: ReplicaId,
    pub disk: MemoryDisk,
    pub index: Index,
    pub log: Log,
    pub known: BTreeSet<EntryId>,
    pub steps: Vec<Step>,
}

impl Machine {
    pub fn new(number: u8, quirks: Quirks) -> Self {
        let (index, log, known, steps) = Default::default();
        Self {
            id: ReplicaId([number; 16]),
            disk: MemoryDisk::new(quirks),
            index,
            log,
            known,
            steps,
        }
    }

    pub fn listing(&self) -> Listing<'_> {
        Listing::whole(&self.log.tree, &self.log)
    }

    /// Returns whether there was anything to record.
    pub fn commit(
        &mut self,
        universe: &mut Universe,
        now: Timestamp,
        collisions: Collisions,
    ) -> Result<bool> {
        let scan_time = self.disk.now();
        let mut found =
            folder::scan(&self.disk, &universe.git_tracked, &self.index, Default::default())?;
        folder::identify(&mut found, &self.disk, &self.index, universe, scan_time, &Silent)?;
        let held: HashMap<_, _> =
            self.index.files().map(|(_, _, file)| (file.version.id, file.version.look())).collect();
        let ids = IdSource::new(Hash::of(&universe.entries.len().to_le_bytes()).prefix());
        let recording =
            Recording { tree: &self.log.tree, git_tracked: &universe.git_tracked, collisions, ids };
        let records = folder::record(&mut self.index, &found, recording).records;
        if records.is_empty() {
            return Ok(false);
        }
        universe
            .replaced
            .extend(records.iter().filter_map(|record| Some(held[&record.was()?.version])));
        let notes = [(key::name(self.id), format!("r{}", self.id.0[0]))].into();
        let entry = Entry {
            header: self.log.next_header(self.id, now),
            message: String::new(),
            records,
            notes,
        };
        let text = json::encode(&entry)?;
        ensure!(json::decode(&text)? == entry, "an entry changed on its way through JSON");
        let id = EntryId(Hash::of(&text).prefix());
        universe.entries.insert(id, Arc::new(entry));
        universe.ancestors.insert(id, self.known.clone());
        self.receive(universe, vec![id]).map(|()| true)
    }

    pub fn receive(&mut self, universe: &Universe, mut ids: Vec<EntryId>) -> Result<()> {
        ids.retain(|id| self.known.insert(*id));
        let headers: Vec<_> = ids.iter().map(|id| (*id, universe.entries[id].header)).collect();
        let time_of = |id| {
            Ok(self
                .steps
                .iter()
                .flat_map(|step| &step.entries)
                .find(|timed| timed.id == id)
                .map(|timed| timed.time))
        };
        let (timed, unknown) = assign_times(&headers, time_of)?;
        ensure!(unknown.is_empty(), "an entry came before one that it follows");
        self.log.absorb(timed, &mut (universe, &mut self.steps))?;
        self.log.tree.check_shape()
    }

    pub fn update(&mut self, universe: &Universe, is_resuming: bool) -> Result<Updated> {
        let wanted =
            Wanted::new((&self.log.tree, &self.log.marks), self.listing(), |_| Presence::Here);
        let mut index = self.index.clone();
        let updated = folder::update(
            &mut index,
            &wanted,
            &self.disk,
            &Supply { universe, disk: &self.disk, is_resuming },
        );
        self.index = index;
        updated
    }
}
