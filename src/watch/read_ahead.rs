//! Reads large files into the store on a thread of its own, so that no commit waits for one.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use anyhow::{Context, Result, ensure};

use super::message::{Message, Reading};
use crate::content::Ingest;
use crate::model::{Content, RepoPath};
use crate::os::{Root, Stamp, Stat};
use crate::replica::OpenReplica;

/// Files that are read together share their syncs, and wait for each other.
const BATCH_BYTES: u64 = 256 << 20;

pub struct ReadAhead {
    queue: Sender<(RepoPath, Stamp)>,
    files: HashMap<RepoPath, (Stamp, Reading)>,
}

fn read_one(disk: &Root, ingest: &Ingest<'_>, path: &RepoPath, stamp: &Stamp) -> Result<Content> {
    let (dir, name) = path.split().context("it is no file")?;
    let mut file = disk.open_file(&dir, name.as_bytes())?;
    // A commit takes the result only for a file that still has this stamp.
    ensure!(Stat::of(&file)?.stamp == *stamp, "it has changed");
    ingest.add(&mut file, stamp.size)
}

fn read_batch(replica: &OpenReplica, files: &[(RepoPath, Stamp)]) -> Result<Vec<Reading>> {
    let (disk, here) = (Root::open(replica.root())?, replica.own_store()?);
    let ingest = Ingest::begin(&here);
    let read = files.iter().map(|(path, stamp)| read_one(&disk, &ingest, path, stamp));
    let readings = read.map(|content| content.map_or(Reading::Failed, Reading::Done)).collect();
    ingest.finish().map(|()| readings)
}

impl ReadAhead {
    pub(super) fn start(replica: Arc<OpenReplica>, main: Sender<Message>) -> Self {
        let (queue, queued) = mpsc::channel::<(RepoPath, Stamp)>();
        std::thread::spawn(move || {
            while let Ok(first) = queued.recv() {
                let (mut bytes, mut batch) = (first.1.size, vec![first]);
                while bytes < BATCH_BYTES
                    && let Ok(next) = queued.try_recv()
                {
                    bytes = bytes.saturating_add(next.1.size);
                    batch.push(next);
                }
                let readings = read_batch(&replica, &batch)
                    .unwrap_or_else(|_| vec![Reading::Failed; batch.len()]);
                let finished = batch
                    .into_iter()
                    .zip(readings)
                    .map(|((path, stamp), reading)| (path, stamp, reading));
                let _ = main.send(Message::Read(finished.collect()));
            }
        });
        Self { queue, files: HashMap::new() }
    }

    pub fn note(&mut self, path: &RepoPath, stamp: Stamp, reading: Reading) {
        if let Some(file) = self.files.get_mut(path).filter(|(queued, _)| *queued == stamp) {
            file.1 = reading;
        }
    }

    /// Every commit must list these, since [`Self::follow_commit`] forgets what it has not seen.
    pub fn dirs(&self) -> impl Iterator<Item = RepoPath> {
        self.files.keys().filter_map(RepoPath::parent)
    }

    /// For [`crate::replica::CommitOptions::read_ahead`].
    pub fn results(&self) -> HashMap<Stamp, Option<Content>> {
        let result = |(stamp, reading): &(Stamp, Reading)| match reading {
            Reading::Queued => None,
            Reading::Done(content) => Some((*stamp, Some(*content))),
            Reading::Failed => Some((*stamp, None)),
        };
        self.files.values().filter_map(result).collect()
    }

    /// Queues what a commit has postponed, and forgets what it has dealt with.
    pub fn follow_commit(
        &mut self,
        mut postponed: Vec<(RepoPath, Stamp)>,
        deferred: &BTreeSet<RepoPath>,
    ) {
        let mut before = std::mem::take(&mut self.files);
        self.files.extend(before.extract_if(|path, _| deferred.contains(path)));
        postponed.sort_by_key(|(_, stamp)| stamp.size);
        for (path, stamp) in postponed {
            if before.get(&path).is_none_or(|(queued, _)| *queued != stamp) {
                let _ = self.queue.send((path.clone(), stamp));
            }
            self.files.insert(path, (stamp, Reading::Queued));
        }
    }
}
