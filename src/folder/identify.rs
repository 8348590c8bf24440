//! Finds out what each scanned file holds. It reads only those that the index cannot vouch for.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::OnceLock;

use anyhow::Result;
use rayon::prelude::*;

use super::databases;
use super::disk::{At, ReadDisk};
use super::found::{Found, FoundFile, Seen, Skip, Skipped};
use super::index::{Index, TrackedDir};
use super::known::{Departed, Known, over_the_limit};
use super::stub;
use super::tracked::Tracked;
use crate::model::{Content, Hash, Mode, Mtime, Name, RepoPath, key_file, total_size};
use crate::os::{Kind, Stamp};
use crate::progress::{Progress, Task, Unit};

const ATTEMPTS: usize = 3;
/// No reading of a file fails so.
const NO_ROOM: io::ErrorKind = io::ErrorKind::StorageFull;

/// Where the content of a large file is to be.
pub enum Placement {
    OwnStore,
    /// Other stores have it already.
    Elsewhere(Content),
    Nowhere,
}

/// Where new content goes.
pub trait Intake: Sync {
    /// Files of this size or more stay out of git.
    fn large_from(&self) -> u64;
    fn take_small(&self, bytes: &[u8], blake3: Hash) -> Result<Content>;
    fn take_large(&self, stamp: &Stamp, reader: &mut (dyn Read + Send)) -> Result<Content>;
    /// What a large file holds, where it is not for the scan to read.
    fn read_elsewhere(&self, _at: At<'_>, _stamp: &Stamp) -> Option<io::Result<Content>> {
        None
    }

    /// Whether the log has such a large file. A stub for any other is an ordinary file.
    fn knows_large(&self, content: &Content) -> bool;
    /// Whether a large file is to count as unchanged for now.
    fn postpones(&self, _at: At<'_>, _stamp: &Stamp) -> bool {
        false
    }

    /// Whether nothing is to be read while any file is postponed.
    fn awaits_postponed(&self) -> bool {
        false
    }

    /// Asked once for each reading of a large file.
    fn place(&self, _at: At<'_>, _stamp: &Stamp) -> Placement {
        Placement::OwnStore
    }

    /// Whether large files are in the store by the time that they are taken.
    fn reads_ahead(&self) -> bool {
        false
    }

    /// Why a postponed file could not be taken in.
    fn failure_to_read(&self, _stamp: &Stamp) -> Option<&str> {
        None
    }

    /// Whether a file that keeps growing is to be taken as far as it has come.
    fn is_overdue(&self, _at: (&RepoPath, &Name)) -> bool {
        false
    }

    /// Whether a postponed file may never stay still for a reading.
    fn is_restless(&self, _at: (&RepoPath, &Name)) -> bool {
        false
    }

    /// What an overdue large file had at an earlier stamp, if that has been read into the store.
    fn start_of(&self, _stamp: &Stamp) -> Option<(Stamp, Content)> {
        None
    }

    /// False for a trial, whose hashes of large files may be made up.
    fn stores(&self) -> bool {
        true
    }

    /// Reads even files whose stamps are unchanged.
    fn rehashes(&self) -> bool {
        false
    }
}

struct Reader<'a> {
    disk: &'a dyn ReadDisk,
    index: &'a Index,
    intake: &'a dyn Intake,
    /// The file system's time before the scan.
    now: Mtime,
    known: OnceLock<Known<'a>>,
    over_the_limit: OnceLock<HashMap<u64, &'a Tracked>>,
    task: Box<dyn Task>,
}

/// Tells a failure to read the user's file, which skips it, from a failure to store it, which
/// ends the commit.
struct Watched<'a> {
    inner: Box<dyn Read + Send>,
    task: &'a dyn Task,
    failure: Option<io::Error>,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.inner.read(buffer) {
            Ok(length) => {
                self.task.advance(length as u64);
                Ok(length)
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(error),
            Err(error) => Err(self.failure.insert(error).kind().into()),
        }
    }
}

/// A smaller one must be looked at first, since it may be a stub or a key file.
fn is_surely_large(stamp: &Stamp, intake: &dyn Intake) -> bool {
    stamp.size > key_file::MOST_BYTES as u64 && stamp.size >= intake.large_from()
}

fn as_tracked(tracked: &Tracked) -> Seen {
    let (content, mode) = (tracked.version.content, tracked.version.mode);
    Seen { content, mode, is_stub: tracked.is_stub(), is_settled: true }
}

/// The mode of a file that is no stub, whatever its file system makes up.
fn true_mode(file: &FoundFile, tracked: Option<&Tracked>) -> Mode {
    let has_permissions = file.is_private.is_some();
    match tracked.filter(|tracked| !tracked.is_stub()) {
        Some(tracked) => tracked.mode_of(&file.stamp, has_permissions),
        None if has_permissions || file.stamp.mode == Mode::Symlink => file.stamp.mode,
        None => Mode::File,
    }
}

/// Has a large file count as it was when it was read. The start of a database is none.
fn take_start(
    (disk, intake): (&dyn ReadDisk, &dyn Intake),
    dir: &RepoPath,
    file: &mut FoundFile,
    tracked: Option<&Tracked>,
) -> bool {
    let start = intake.start_of(&file.stamp);
    let at = (dir, file.name.as_bytes());
    if let Some((stamp, content)) = start.filter(|it| !databases::is_database(disk, at, it.0.size))
    {
        let mode = true_mode(file, tracked);
        (file.stamp, file.seen) =
            (stamp, Some(Seen { content, mode, is_stub: false, is_settled: false }));
    }
    file.seen.is_some()
}

pub fn identify(
    found: &mut Found,
    disk: &dyn ReadDisk,
    index: &Index,
    intake: &dyn Intake,
    now: Mtime,
    progress: &dyn Progress,
) -> Result<()> {
    // For files that a directory's move has carried elsewhere, stamps and all.
    let is_in_place = |path, dir: &TrackedDir| {
        found.dirs.get(path).is_some_and(|found| found.identity == dir.identity)
    };
    let is_unlisted = |path| found.dirs.get(&path).is_some_and(|dir| dir.contents.is_none());
    let displaced: Vec<&TrackedDir> = (index.dirs.iter())
        .filter(|(path, dir)| !is_in_place(*path, dir) && !path.ancestors().any(is_unlisted))
        .map(|(_, dir)| dir)
        .collect();
    let by_inode: OnceLock<HashMap<u64, &Tracked>> = OnceLock::new();
    let moved = |stamp: &Stamp| {
        let files = displaced.iter().flat_map(|dir| dir.files.values());
        let all = || files.map(|file| (file.stamp.identity.inode, &**file)).collect();
        by_inode.get_or_init(all).get(&stamp.identity.inode).copied()
    };
    let departed = OnceLock::new();
    let may_be_moved =
        |stamp: &Stamp| departed.get_or_init(|| Departed::find(disk, index)).may_include(stamp);
    let mut unread = Vec::new();
    for (path, dir) in &mut found.dirs {
        let tracked_dir = index.dirs.get(path);
        let Some(contents) = &mut dir.contents else { continue };
        for file in &mut contents.files {
            let here = tracked_dir.and_then(|dir| dir.files.get(&file.name)).map(|file| &**file);
            let tracked = here.or_else(|| moved(&file.stamp));
            let unchanged = tracked.filter(|tracked| tracked.is_unchanged(&file.stamp));
            // Under another name, a stamp with no proof may be a twin's.
            let is_same_file = here.is_some() || file.stamp.identity.proof().is_some();
            match unchanged.filter(|_| is_same_file && !intake.rehashes()) {
                Some(tracked) => file.seen = Some(as_tracked(tracked)),
                None if contents.unexamined.contains(&file.name) => {}
                None if is_surely_large(&file.stamp, intake)
                    && intake.postpones((path, file.name.as_bytes()), &file.stamp) =>
                {
                    let is_overdue = intake.is_overdue((path, &file.name));
                    if !is_overdue || !take_start((disk, intake), path, file, here) {
                        // In two pieces, a move would pass for a deletion and a new file.
                        found.awaits_move |= !is_overdue
                            && !intake.is_restless((path, &file.name))
                            && may_be_moved(&file.stamp);
                        found.postponed.push((path.join(&file.name), file.stamp));
                    }
                }
                None => unread.push((path, file, here.or(unchanged))),
            }
        }
    }
    if intake.awaits_postponed() && !found.postponed.is_empty() {
        found.awaits_move = true;
        return Ok(());
    }
    let bytes = total_size(unread.iter().map(|(_, file, _)| file.stamp.size));
    let task = progress.start("reading", bytes, Unit::Bytes);
    let (known, over_the_limit) = Default::default();
    let reader = Reader { disk, index, intake, now, known, over_the_limit, task };
    let skipped = unread
        .into_par_iter()
        .filter_map(|(dir, file, here)| reader.read(dir, file, here).transpose());
    found.skipped.extend(skipped.collect::<Result<Vec<_>>>()?);
    found.skipped.sort();
    Ok(())
}

impl Reader<'_> {
    /// Sets `file.seen`, or says why it cannot.
    fn read(
        &self,
        dir: &RepoPath,
        file: &mut FoundFile,
        tracked: Option<&Tracked>,
    ) -> Result<Option<Skipped>> {
        let at = (dir, file.name.as_bytes());
        for _ in 0..ATTEMPTS {
            if let Some(cause) = self.intake.failure_to_read(&file.stamp) {
                return Ok(Some(Skipped::new(dir, at.1, Skip::Unreadable, cause)));
            }
            let mut read = self.read_once(dir, file, tracked)?;
            if let Err(error) = &read
                && error.kind() == NO_ROOM
            {
                return Ok(Some(Skipped::new(dir, at.1, Skip::NoRoom, error)));
            }
            if let Ok(Some(seen)) = &read
                && self.may_be_torn(at, seen)
            {
                return Ok(Some(Skipped::busy_database(dir, at.1)));
            }
            let mut after = self.disk.stat(at);
            if let (Ok(Some(seen)), Ok(Some(after))) = (&mut read, &mut after)
                && after.stamp != file.stamp
                && self.has_only_grown(dir, file, seen, &after.stamp)
            {
                (after.stamp, seen.is_settled) = (file.stamp, false);
            }
            match (read, after) {
                (_, Ok(None)) => break,
                (_, Ok(Some(after))) if after.kind != Kind::File => break,
                (_, Ok(Some(after))) if after.stamp != file.stamp => {
                    file.stamp = after.stamp;
                    if is_surely_large(&file.stamp, self.intake)
                        && self.intake.postpones(at, &file.stamp)
                    {
                        break;
                    }
                }
                (Err(error), _) | (_, Err(error)) => {
                    return Ok(Some(Skipped::new(dir, at.1, Skip::Unreadable, error)));
                }
                (Ok(None), _) => {
                    return Ok(Some(Skipped::new(
                        dir,
                        at.1,
                        Skip::KeyFile,
                        "a vault's key file, which is never committed",
                    )));
                }
                (Ok(Some(mut seen)), _) => {
                    if !seen.is_stub {
                        seen.mode = true_mode(file, tracked);
                    }
                    file.seen = Some(seen);
                    return Ok(None);
                }
            }
        }
        Ok(Some(Skipped::new(dir, at.1, Skip::Changing, "it changed while it was read")))
    }

    /// Whether an overdue file still starts with what was `seen` of it.
    fn has_only_grown(&self, dir: &RepoPath, file: &FoundFile, seen: &Seen, now: &Stamp) -> bool {
        let at = (dir, file.name.as_bytes());
        let hash_of_start = || -> io::Result<Hash> {
            let start = self.disk.read(at, file.stamp.mode)?.take(file.stamp.size);
            Ok(blake3::Hasher::new().update_reader(start)?.finalize().into())
        };
        self.intake.is_overdue((dir, &file.name))
            && !is_surely_large(&file.stamp, self.intake)
            && now.may_have_grown_from(&file.stamp)
            && !databases::is_database(self.disk, at, file.stamp.size)
            && hash_of_start().is_ok_and(|hash| hash == seen.content.blake3)
    }

    /// Whether it is a database that was not whole just after it was read. A stamp that stays the
    /// same extends that to the reading, unless it is so new that a write need not change it.
    fn may_be_torn(&self, at: At<'_>, seen: &Seen) -> bool {
        let reads_the_same = || self.disk.hash(at, Mode::File).ok() == Some(seen.content.blake3);
        !seen.is_stub
            && databases::is_database(self.disk, at, seen.content.size)
            && (!databases::is_whole(self.disk, at)
                || (!seen.is_settled && self.intake.stores() && !reads_the_same()))
    }

    /// A file that has gone into git under a higher limit stays there until it changes. Chunks of
    /// it would belong to no version.
    fn still_in_git(&self, at: At<'_>, stamp: &Stamp, here: Option<&Tracked>) -> Option<Content> {
        let limit = Some(self.intake.large_from()).filter(|limit| stamp.size >= *limit)?;
        let by_inode = self.over_the_limit.get_or_init(|| over_the_limit(self.index, limit));
        let earlier = here.into_iter().chain(by_inode.get(&stamp.identity.inode).copied());
        earlier.map(|file| file.version.content).find(|content| {
            (content.manifest(), content.size) == (None, stamp.size)
                && self.disk.hash(at, stamp.mode).is_ok_and(|hash| hash == content.blake3)
        })
    }

    fn read_once(
        &self,
        dir: &RepoPath,
        file: &FoundFile,
        tracked: Option<&Tracked>,
    ) -> Result<io::Result<Option<Seen>>> {
        let (at, mode) = ((dir, file.name.as_bytes()), file.stamp.mode);
        if self.intake.stores()
            && (!is_surely_large(&file.stamp, self.intake) || !self.intake.reads_ahead())
            && let Some(content) = self.still_in_git(at, &file.stamp, tracked)
        {
            let is_settled = file.stamp.is_settled(self.now);
            return Ok(Ok(Some(Seen { content, mode, is_stub: false, is_settled })));
        }
        if is_surely_large(&file.stamp, self.intake)
            && let Some(read) = self.intake.read_elsewhere(at, &file.stamp)
        {
            let seen = |content| Some(Seen { content, mode, is_stub: false, is_settled: false });
            return Ok(read.map(seen));
        }
        match is_surely_large(&file.stamp, self.intake).then(|| self.intake.place(at, &file.stamp))
        {
            None | Some(Placement::OwnStore) => {}
            Some(Placement::Elsewhere(content)) => {
                let is_settled = file.stamp.is_settled(self.now);
                return Ok(Ok(Some(Seen { content, mode, is_stub: false, is_settled })));
            }
            Some(Placement::Nowhere) => {
                let cause = "no store has taken it, and there is no room here for a second copy";
                return Ok(Err(io::Error::new(NO_ROOM, cause)));
            }
        }
        let inner = match self.disk.read(at, mode) {
            Ok(inner) => inner,
            Err(error) => return Ok(Err(error)),
        };
        let mut reader = Watched { inner, task: &*self.task, failure: None };
        let seen = self.take(&file.stamp, &mut reader);
        reader.failure.map_or(seen.map(Ok), |failure| Ok(Err(failure)))
    }

    /// Every hash comes from the very bytes that are stored, so they match even if the file changes.
    /// `None` for a key file.
    fn take(&self, stamp: &Stamp, reader: &mut Watched<'_>) -> Result<Option<Seen>> {
        let is_settled = stamp.is_settled(self.now);
        let seen = |content| Some(Seen { content, mode: stamp.mode, is_stub: false, is_settled });
        let is_link = stamp.mode == Mode::Symlink;
        if is_surely_large(stamp, self.intake) {
            return self.intake.take_large(stamp, &mut reader.take(stamp.size)).map(seen);
        }
        let most = if is_link { crate::model::limits::PATH_BYTES as u64 } else { stamp.size };
        let mut bytes = Vec::with_capacity(stamp.size as usize);
        reader.take(most).read_to_end(&mut bytes)?;
        if let Some((content, mode)) =
            stub::parse(&bytes).filter(|(content, _)| self.intake.knows_large(content))
        {
            return Ok(Some(Seen { content, mode, is_stub: true, is_settled }));
        }
        if key_file::is_key_file(&bytes) {
            return Ok(None);
        }
        if !is_link && stamp.size >= self.intake.large_from() {
            return self.intake.take_large(stamp, &mut &*bytes).map(seen);
        }
        let blake3 = Hash::of(&bytes);
        let known = self.known.get_or_init(|| Known::new(self.index)).find_small(blake3);
        known.map_or_else(|| self.intake.take_small(&bytes, blake3), Ok).map(seen)
    }
}
