//! Records the folder's changes as one entry.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;

use anyhow::{Context, Result};

use super::report::{Change, CommitReport};
use super::session::Session;
use super::update::Large;
use super::{Replica, held_back, restored};
use crate::branch::Pack;
use crate::content::{Condition, Ingest};
use crate::error::{Hint, refuse};
use crate::folder::{self, ChangedDisk, Changes, Found, Index, Intake, Recording, Scope};
use crate::model::notes::{NewNotes, Notes};
use crate::model::{BlobId, Content, Hash, Md5, RepoPath, Stored};
use crate::os::Kind;
use crate::os::Stamp;

const CANNOT_STORE: &str = "cannot store a large file";

#[derive(Clone, Default)]
pub struct CommitOptions {
    pub message: String,
    pub allow_mass_delete: bool,
    /// Reads every file, whatever its stamp says.
    pub rehash: bool,
    /// Held-back paths that the user wants committed after all.
    pub include: Vec<RepoPath>,
    /// Lists these directories only. It must hold all above them.
    pub scope: Option<BTreeSet<RepoPath>>,
    /// Files that are still being written.
    pub deferred: BTreeSet<RepoPath>,
    /// If set, large files are postponed until the caller has read them into the store, which it
    /// can do without the lock. These are the ones that it has read, or with `None` has failed to.
    pub read_ahead: Option<HashMap<Stamp, Option<Content>>>,
}

/// Takes content in, or with no `storage` only hashes it.
struct Reading<'a> {
    notes: &'a Notes,
    index: &'a Index,
    options: &'a CommitOptions,
    storage: Option<(&'a dyn Pack, &'a Ingest<'a>)>,
    /// What [`CommitOptions::read_ahead`] has, as far as it is still in the store.
    ready: HashMap<Stamp, Content>,
}

impl Intake for Reading<'_> {
    fn large_from(&self) -> u64 {
        self.notes.large_files()
    }

    fn take_small(&self, bytes: &[u8], blake3: Hash) -> Result<Content> {
        let blob = self.storage.map_or(Ok(BlobId::default()), |(pack, _)| pack.add_blob(bytes))?;
        Ok(Content {
            size: bytes.len() as u64,
            md5: Md5::of(bytes),
            blake3,
            stored: Stored::Blob(blob),
        })
    }

    fn take_large(&self, stamp: &Stamp, reader: &mut (dyn Read + Send)) -> Result<Content> {
        if let Some(content) = self.ready.get(stamp) {
            return Ok(*content);
        }
        if let Some((_, ingest)) = self.storage {
            return ingest.add(reader, stamp.size).context(CANNOT_STORE);
        }
        // A size that no tracked file has is new content, and a trial need not read gigabytes to say so.
        let has_size =
            |(_, _, file): (_, _, &folder::Tracked)| file.version.content.size == stamp.size;
        let blake3 = match self.options.rehash || self.index.files().any(has_size) {
            true => blake3::Hasher::new().update_reader(reader)?.finalize().into(),
            false => Hash::of(&stamp.identity.inode.to_le_bytes()),
        };
        Ok(Content {
            size: stamp.size,
            md5: Md5::default(),
            blake3,
            stored: Stored::Chunks(Hash::default()),
        })
    }

    fn knows_large(&self, content: &Content) -> bool {
        content.manifest().is_some_and(|manifest| self.notes.knows_large(manifest))
    }

    fn postpones(&self, stamp: &Stamp) -> bool {
        self.options.read_ahead.as_ref().is_some_and(|read| !read.contains_key(stamp))
    }

    fn rehashes(&self) -> bool {
        self.options.rehash
    }
}

/// The guard has refused a commit.
#[derive(Debug)]
pub struct MassDelete(String);

impl std::fmt::Display for MassDelete {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "nothing was committed: {}", self.0)
    }
}

impl std::error::Error for MassDelete {}

fn check_mass_delete(changes: &Changes) -> Result<()> {
    let (deleted, all) = (changes.deleted, changes.tracked_before);
    let (cause, first_try) = match changes.changed_disks.first() {
        _ if !changes.is_mass_delete() => return Ok(()),
        Some(ChangedDisk { path, is_mounted, lacks_every_file }) => {
            let gone = match lacks_every_file {
                true => format!("every file under {path} is gone"),
                false => format!("files under {path} are gone"),
            };
            match is_mounted {
                true => (
                    format!("{gone}, and another disk may be mounted there"),
                    "put back the disk that was there, or ",
                ),
                false => (format!("{gone}, and a disk was mounted there"), "mount it again, or "),
            }
        }
        None => (format!("{deleted} of {all} files are gone"), ""),
    };
    Err(MassDelete(cause)).hint(format!(
        "{first_try}run `annexlog restore --at now` to get them back; \
         if you meant it, run `annexlog commit --allow-mass-delete`"
    ))
}

impl Session<'_> {
    /// Scans the folder and identifies its files. New content goes to `pack`, if there is one.
    pub fn survey(&self, options: &CommitOptions, pack: Option<&dyn Pack>) -> Result<Found> {
        let index = &self.local.index;
        let now = self.lock.file_system_time()?;

        let scope = Scope { dirs: options.scope.as_ref(), including: &options.include };
        let mut found = folder::scan(&*self.disk, &self.git_tracked, index, scope)
            .context("cannot read the folder")?;
        held_back::check_included(&options.include, &found)?;
        options.deferred.iter().for_each(|path| found.defer(path));
        let (here, mut ready) = (self.own_store()?, HashMap::new());
        for (stamp, content) in options.read_ahead.iter().flatten() {
            // A drop may have come in between.
            let is_stored = |content: &Content| {
                content.manifest().is_some_and(|id| here.has(id).unwrap_or(false))
            };
            ready.extend(content.filter(is_stored).map(|content| (*stamp, content)));
        }
        let ingest = Ingest::begin(here);
        let storage = pack.map(|pack| (pack, &ingest));
        let reading = Reading { notes: &self.log().notes, index, options, storage, ready };
        let progress = &*self.replica.host.progress;
        folder::identify(&mut found, &*self.disk, index, &reading, now, progress)
            .and_then(|()| ingest.finish().context(CANNOT_STORE))
            .hint("free some space, and run the command again")?;
        Ok(found)
    }

    /// Brings the index in memory in line with `found`.
    pub fn record(&mut self, found: &Found) -> Result<Changes> {
        let log = &self.replayed.log;
        let (tree, collisions) = (&log.tree, log.notes.collisions());
        let recording = Recording {
            tree,
            git_tracked: &self.git_tracked,
            collisions,
            ids: self.replica.fresh_ids()?,
        };
        Ok(folder::record(&mut self.local.index, found, recording))
    }

    /// What a commit would record. It spends the session, so that a look leaves no trace.
    pub fn trial_commit(&mut self) -> Result<(Changes, Found)> {
        let found = self.survey(&CommitOptions::default(), None)?;
        // A commit that reads a large file again also mends its stored copy.
        let here = self.own_store()?.clone();
        let needs_no_mending = |file: &folder::Tracked| {
            let manifest = file.version.content.manifest().filter(|_| !file.is_stub());
            manifest.is_none_or(|id| matches!(here.examine(id), Ok(Condition::Whole)))
        };
        self.is_dirty |= folder::refresh_stamps(&mut self.local.index, &found, needs_no_mending);
        self.spend()?;
        Ok((self.record(&found)?, found))
    }

    /// Fails if the file at `path` holds work that no commit has.
    pub fn check_committed(&self, path: &RepoPath) -> Result<()> {
        let Some((dir, name)) = path.split() else { return Ok(()) };
        let stat = self.disk.stat((&dir, name.as_bytes()))?.filter(|stat| stat.kind == Kind::File);
        let Some(stat) = stat else { return Ok(()) };
        match self.local.index.get(&dir, &name) {
            Some(file) if file.is_on_disk(&*self.disk, (&dir, name.as_bytes()), &stat)? => Ok(()),
            _ => refuse!("{path} has uncommitted changes"; "run `annexlog commit` first"),
        }
    }

    fn believes_here(&self, content: &Content) -> bool {
        content
            .manifest()
            .is_none_or(|manifest| self.log().notes.claim(manifest, self.id) == Some(true))
    }

    /// Has the next scan read each large file that the folder has in full and our store does not.
    fn doubt_unstored(&mut self) {
        let notes = &self.replayed.log.notes;
        for file in self.local.index.dirs.values_mut().flat_map(|dir| dir.files.values_mut()) {
            file.is_settled &= file.is_stub()
                || file
                    .version
                    .content
                    .manifest()
                    .is_none_or(|id| notes.claim(id, self.id) == Some(true));
        }
    }

    /// Claims each large file that the folder has in full, and wants it here again.
    fn claim_large_files(&mut self) -> Result<NewNotes> {
        let mut notes = NewNotes::new();
        let mut undropped = BTreeSet::new();
        for (_, _, file) in self.local.index.files().filter(|(_, _, file)| !file.is_stub()) {
            let Some(manifest) = file.version.content.manifest() else { continue };
            undropped.extend(self.local.dropped.get(&file.file).copied());
            if !self.believes_here(&file.version.content) && self.own_store()?.has(manifest)? {
                self.log().notes.correct_claim(&mut notes, manifest, self.id, true);
            }
        }
        self.is_dirty |= !undropped.is_empty();
        self.local.dropped.retain(|file| !undropped.contains(file));
        Ok(notes)
    }

    pub fn commit(&mut self, options: &CommitOptions) -> Result<CommitReport> {
        self.doubt_unstored();
        let pack = self.branch.new_pack();
        let found = self.survey(options, Some(&*pack))?;
        folder::remove_litter(&*self.disk, &found);
        let changes = self.record(&found)?;
        let Found { skipped, postponed, dirs, .. } = found;
        drop(dirs);
        let mut report = CommitReport { skipped, postponed, ..CommitReport::default() };
        if !options.allow_mass_delete {
            check_mass_delete(&changes)?;
        }
        self.is_dirty |= changes.index_changed;
        report.undecided = changes.undecided;
        let notes = self.claim_large_files()?;
        if options.scope.is_none() {
            restored::forget(self.replica.site.cache())?;
        }
        if changes.records.is_empty() {
            drop(pack);
            self.append_notes(notes, "note large files that are here")?;
        } else {
            report.changes = changes.records.iter().map(Change::from).collect();
            report.entry = Some(self.append(pack, changes.records, notes, &options.message)?);
        }
        Ok(report)
    }
}

impl Replica {
    pub fn commit(&self, options: &CommitOptions) -> Result<CommitReport> {
        self.session(|session| {
            let report = session.commit(options)?;
            session.update_folder(Large::Settle)?;
            session.tidy_repository();
            Ok(CommitReport { merge: std::mem::take(&mut session.merged), ..report })
        })
    }
}
