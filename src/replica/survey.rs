//! Scans the folder and finds out what its files hold.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Read};

use anyhow::{Context, Result};

use super::placing::{Placer, Stowing};
use super::restored::recall_modes;
use crate::branch::Pack;
use crate::content::Ingest;
use crate::error::{Hint, refuse};
use crate::folder::{self, At, Disk, Found, Index, Intake, Placement, Scope, Sighting};
use crate::model::notes::Notes;
use crate::model::{BlobId, Content, Hash, Md5, Name, RepoPath, Stored};
use crate::os::{Kind, Stamp};
use crate::state::Transaction;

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
    pub watching: Option<Watching>,
    pub stowing: Stowing,
    /// A trial hashes large files of these sizes too.
    pub sought_sizes: BTreeSet<u64>,
}

/// What a watch knows from events and from its other threads.
#[derive(Clone, Default)]
pub struct Watching {
    /// Files that are still being written.
    pub deferred: BTreeSet<RepoPath>,
    /// Those that have been for so long that they are taken as far as they have come.
    pub overdue: BTreeSet<RepoPath>,
    /// Large files that keep changing while they are read, so that nothing else may wait for them.
    pub restless: BTreeSet<RepoPath>,
    /// The paths whose events the scope was made from.
    pub heard_of: BTreeSet<RepoPath>,
    /// Large files are postponed until the watch has read them into the store, which it can do
    /// without the lock. These are the ones that it has read, or why it has failed to.
    pub read_ahead: HashMap<Stamp, Result<Content, String>>,
    /// Those of them that were the same on a second reading.
    pub read_twice: Vec<Stamp>,
}

impl CommitOptions {
    /// On a thin replica, a commit with these ends early if it finds new large files.
    pub fn stopping_for_stores(&self) -> Self {
        Self { stowing: Stowing { stops_for_more: true, ..Stowing::default() }, ..self.clone() }
    }

    pub fn to_scope(&self) -> Scope<'_> {
        Scope {
            extent: self.scope.as_ref().map_or(folder::Extent::Whole, folder::Extent::Dirs),
            with_unchanged: self.rehash || !self.include.is_empty(),
            including: &self.include,
            ..Scope::default()
        }
    }
}

/// Takes content in, or with no `storage` only hashes it.
struct ContentReader<'a> {
    notes: &'a Notes,
    index: &'a Index,
    options: &'a CommitOptions,
    storage: Option<(&'a dyn Pack, &'a Ingest<'a>)>,
    /// What [`Watching::read_ahead`] has, as far as it is still in the store.
    ready: HashMap<Stamp, Content>,
    /// A watch's, which hashes on errands.
    errand_disk: Option<&'a dyn Disk>,
    /// For a thin replica's commit.
    placer: Option<Placer<'a>>,
}

/// A large file's content as far as a trial knows it. With no hash, it matches no other.
fn unstored(stamp: &Stamp, blake3: Option<Hash>) -> Content {
    Content {
        size: stamp.size,
        md5: Md5::default(),
        blake3: blake3.unwrap_or_else(|| Hash::of(&stamp.identity.inode.to_le_bytes())),
        stored: Stored::Chunks(Hash::default()),
    }
}

impl Intake for ContentReader<'_> {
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
        let blake3 = match self.options.rehash
            || self.options.sought_sizes.contains(&stamp.size)
            || self.index.files_where(|dir| dir.largest_size >= stamp.size).any(has_size)
        {
            true => Some(blake3::Hasher::new().update_reader(reader)?.finalize().into()),
            false => None,
        };
        Ok(unstored(stamp, blake3))
    }

    fn read_elsewhere(&self, at: At<'_>, stamp: &Stamp) -> Option<io::Result<Content>> {
        let disk = self.errand_disk.filter(|_| !self.stores() && self.rehashes())?;
        let read = disk.hash_large_file(at, *stamp).transpose();
        let read = read.unwrap_or_else(|| Err(io::Error::other("it changed while it was read")));
        Some(read.map(|blake3| unstored(stamp, Some(blake3))))
    }

    fn knows_large(&self, content: &Content) -> bool {
        content.manifest().is_some_and(|manifest| self.notes.has_known_large(manifest))
    }

    fn awaits_postponed(&self) -> bool {
        self.placer.is_some() && self.options.stowing.stops_for_more
    }

    fn place(&self, at: At<'_>, stamp: &Stamp) -> Placement {
        let placer = self.placer.as_ref().filter(|_| !self.ready.contains_key(stamp));
        placer.map_or(Placement::OwnStore, |placer| placer.place(at, stamp))
    }

    fn postpones(&self, at: At<'_>, stamp: &Stamp) -> bool {
        if self.placer.is_some() && self.options.stowing.has_had_turn(at, stamp) {
            return false;
        } else if self.awaits_postponed() {
            // One that is in git under a higher limit stays there until it changes.
            let old = Name::new(at.1).ok().and_then(|name| self.index.get(at.0, &name));
            let old = old.map(|file| file.version.content);
            return old.is_none_or(|old| old.manifest().is_some() || old.size != stamp.size);
        }
        self.options.watching.as_ref().is_some_and(|watch| {
            // What has left the store again is read again.
            watch
                .read_ahead
                .get(stamp)
                .is_none_or(|read| read.is_ok() && !self.ready.contains_key(stamp))
        })
    }

    fn reads_ahead(&self) -> bool {
        self.options.watching.is_some()
    }

    fn failure_to_read(&self, stamp: &Stamp) -> Option<&str> {
        self.options.watching.as_ref()?.read_ahead.get(stamp)?.as_ref().err().map(String::as_str)
    }

    fn is_overdue(&self, (dir, name): (&RepoPath, &Name)) -> bool {
        self.options.watching.as_ref().is_some_and(|watch| watch.overdue.contains(&dir.join(name)))
    }

    fn is_restless(&self, (dir, name): (&RepoPath, &Name)) -> bool {
        self.options.watching.as_ref().is_some_and(|watch| watch.restless.contains(&dir.join(name)))
    }

    fn start_of(&self, stamp: &Stamp) -> Option<(Stamp, Content)> {
        let mut read_twice = self.options.watching.as_ref()?.read_twice.iter();
        let earlier = read_twice.find(|earlier| stamp.may_have_grown_from(earlier))?;
        Some((*earlier, *self.ready.get(earlier)?))
    }

    fn stores(&self) -> bool {
        self.storage.is_some()
    }

    fn rehashes(&self) -> bool {
        self.options.rehash
    }
}

/// Fails for a path that the commit would leave out although the user has asked for it.
fn check_included(paths: &[RepoPath], found: &Found) -> Result<()> {
    for path in paths {
        let Some((dir, name)) = path.split() else { continue };
        let contents = found.dirs.get(&dir).and_then(|dir| dir.contents.as_ref());
        let is_file = contents.is_some_and(|dir| dir.files.iter().any(|file| file.name == name));
        if !is_file && !found.dirs.contains_key(path) {
            refuse!("cannot include {path}: it is missing, unreadable, ignored or tracked by git";
                "`annexlog status` lists what is held back; for an ignored path, change the ignore file");
        }
    }
    Ok(())
}

/// Scans the folder and identifies its files. New content goes to `pack`, if there is one.
pub fn survey(
    txn: &Transaction,
    index: &Index,
    (options, scope): (&CommitOptions, Scope<'_>),
    pack: Option<&dyn Pack>,
) -> Result<Found> {
    let (now, scope) =
        (txn.lock().file_system_time()?, Scope { notes: Some(txn.notes()), ..scope });
    let mut found = folder::scan(txn.disk(), txn.git_tracked()?, index, scope)
        .context("cannot read the folder")?;
    check_included(&options.include, &found)?;
    if pack.is_some() && found.has_private() {
        txn.branch().make_private()?;
    }
    let watching = options.watching.iter();
    watching.clone().flat_map(|watch| &watch.deferred).for_each(|path| found.defer(path, index));
    let (here, mut ready) = (txn.own_store()?, HashMap::new());
    for (stamp, content) in watching.flat_map(|watch| &watch.read_ahead) {
        // A drop may have come in between.
        let is_stored =
            |content: &Content| content.manifest().is_some_and(|id| here.has(id).unwrap_or(false));
        ready.extend(content.iter().copied().filter(is_stored).map(|content| (*stamp, content)));
    }
    let ingest = Ingest::begin(here);
    let storage = pack.map(|pack| (pack, &ingest));
    let errand_disk = txn.home().errands.get().map(|_| txn.disk());
    let is_thin = pack.is_some() && txn.is_thin();
    let placer = is_thin.then(|| Placer::new(txn, index, &options.stowing)).transpose()?;
    let now = options.stowing.began.map_or(now, |began| began.min(now));
    let reading =
        ContentReader { notes: txn.notes(), index, options, storage, ready, errand_disk, placer };
    folder::identify(&mut found, txn.disk(), index, &reading, now, &*txn.host().progress)
        .and_then(|()| ingest.finish().context(CANNOT_STORE))
        .hint("free some space, and run the command again")?;
    recall_modes(txn.home().site.cache(), index, &mut found);
    Ok(found)
}

pub(super) fn remove_litter(txn: &Transaction, found: &mut Found) {
    if let Some(errands) = txn.home().errands.get() {
        found.litter.retain(|(dir, name)| !errands.is_writing((dir, name)));
    }
    found.remove_litter(txn.disk());
}

/// Fails if the file at `path` holds work that no commit has, or a program may yet give it some.
pub fn check_committed(txn: &Transaction, index: &Index, path: &RepoPath) -> Result<()> {
    let Some((dir, name)) = path.split() else { return Ok(()) };
    let at = (&dir, name.as_bytes());
    let Some(stat) = txn.disk().stat(at)?.filter(|stat| stat.kind == Kind::File) else {
        return Ok(());
    };
    if Sighting::of(txn.disk(), at, stat.stamp).check_idle(txn.disk(), at).is_err() {
        refuse!("{path} is open for writing, or is a database in use"; "close the program first");
    }
    match index.get(&dir, &name) {
        Some(file) if file.is_on_disk(txn.disk(), at, &stat)? => Ok(()),
        _ => refuse!("{path} has uncommitted changes"; "run `annexlog commit` first"),
    }
}
