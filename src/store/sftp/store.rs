//! Objects as files. Each is written under a temporary name, synced, and renamed.

use std::collections::BTreeSet;
use std::ops::Range;
use std::slice;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, OnceLock, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};

use super::files::{FILES_AT_ONCE, FileBytes};
use super::packet::{Attributes, OpenFor, Reply, Request};
use super::session::{Lost, Session};
use crate::error::{is_caused_by, refuse};
use crate::model::{Hash, Name, RepoPath, total_size};
use crate::os::{self, Link};
use crate::store::directory::STAGING;
use crate::store::interface::keeps_the_first_write;
use crate::store::lease::Lease;
use crate::store::ssh_process::{SshHost, retrying};
use crate::store::{Guard, Object, Opening, Store, Sweepable};

const WHOLE: Range<u64> = 0..u64::MAX;
/// Fewer than can be open, since each is held in memory.
const READS_AT_ONCE: usize = 4;
const MOST_DEPTH: usize = 16;
/// In seconds. A temporary file that is older is nobody's any more.
const ABANDONED_AFTER: u32 = 3600;

#[derive(Clone)]
pub struct Sftp(Arc<Shared>);

struct Shared {
    host: SshHost,
    link: Link,
    /// The server counts a relative path from the user's home.
    top: String,
    /// Each parallel transfer gets a connection of its own.
    idle: Mutex<Vec<Session>>,
    /// Once seen, it is never made again. So if a disk is unmounted, nothing lands beneath.
    has_staging: AtomicBool,
    tidied: Once,
    syncs_directories: OnceLock<bool>,
    renames_exclusively: OnceLock<bool>,
}

/// The directories above these keys, each after its parent, without the top.
fn ways_to<'a>(keys: impl IntoIterator<Item = &'a str>) -> BTreeSet<&'a str> {
    keys.into_iter().flat_map(|key| key.match_indices('/').map(|(at, _)| &key[..at])).collect()
}

impl Sftp {
    pub fn connect(host: &SshHost, path: &str, opening: Opening, link: &Link) -> Result<Self> {
        let top = match path.trim_end_matches('/').strip_prefix('~') {
            None => path.trim_end_matches('/').to_owned(),
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!(".{rest}"),
            Some(_) => refuse!("SFTP knows no `~user`"; "write the full path"),
        };
        let mut session = Session::dial(host, link)?;
        let store = Self(Arc::new(Shared {
            host: host.clone(),
            link: link.clone(),
            top,
            idle: Mutex::default(),
            has_staging: false.into(),
            tidied: Once::new(),
            syncs_directories: OnceLock::new(),
            renames_exclusively: OnceLock::new(),
        }));
        let top = store.top();
        if session.ask(Request::Stat(&top))?.attributes()?.is_none() {
            ensure!(opening == Opening::CreateIfMissing, "there is no directory {path}");
            // The last component only: a missing parent may be a disk that is not mounted.
            session.make_dirs(slice::from_ref(&top))?;
            // We may be allowed to write in its parent, and not to read that.
            let _ = session.sync_all(&[format!("{top}/..")]);
        }
        let staging = session.stat_all(&[store.path(STAGING)?])?;
        store.0.has_staging.store(staging.iter().all(Option::is_some), Ordering::Relaxed);
        store.idle().push(session);
        Ok(store)
    }

    fn top(&self) -> String {
        if self.0.top.is_empty() { "/".into() } else { self.0.top.clone() }
    }

    fn path(&self, key: &str) -> Result<String> {
        RepoPath::new(key.as_bytes())?;
        Ok(format!("{}/{key}", self.0.top))
    }

    fn paths(&self, keys: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Vec<String>> {
        keys.into_iter().map(|key| self.path(key.as_ref())).collect()
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Session>> {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A broken connection is replaced and the work done again, which all of it can bear. After
    /// any other failure the connection is closed, with whatever files were open.
    fn with<T>(&self, work: impl Fn(&mut Session) -> Result<T>) -> Result<T> {
        retrying(|| {
            let spare = self.idle().pop();
            let mut session =
                spare.map_or_else(|| Session::dial(&self.0.host, &self.0.link), Ok)?;
            match work(&mut session) {
                Ok(outcome) => {
                    self.idle().push(session);
                    Ok(Ok(outcome))
                }
                Err(error) if is_caused_by::<Lost>(&error) => {
                    // What has ended this one has most likely ended the others.
                    self.idle().clear();
                    Err(error)
                }
                Err(error) => Ok(Err(error)),
            }
        })?
    }

    /// OpenSSH opens and syncs a directory as it does a file. Not every server does.
    fn sync_ways_to<'a>(&self, keys: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let probe = |session: &mut Session| match session.sync_all(&[self.top()]) {
            Err(error) if is_caused_by::<Lost>(&error) => Err(error),
            outcome => Ok(outcome.is_ok() && session.offers_sync),
        };
        let known = self.0.syncs_directories.get().copied();
        let can_sync = known.map_or_else(|| self.with(probe), Ok)?;
        if !self.0.syncs_directories.get_or_init(|| can_sync) {
            return Ok(());
        }
        let mut dirs = self.paths(ways_to(keys))?;
        dirs.push(self.top());
        self.with(|session| session.sync_all(&dirs)).context("cannot sync a directory")
    }

    /// Writes the objects under temporary names, for `publish` to rename. What it leaves is removed.
    fn stage<T>(
        &self,
        objects: &[(&str, &[u8])],
        publish: impl Fn(&mut Session, &[String]) -> Result<T>,
    ) -> Result<T> {
        let (keys, files): (Vec<&str>, Vec<&[u8]>) = objects.iter().copied().unzip();
        let (staging, dirs) = (self.path(STAGING)?, self.paths(ways_to(keys))?);
        let outcome = self.with(|session| {
            if !self.0.has_staging.load(Ordering::Relaxed) {
                session.make_dirs(slice::from_ref(&staging))?;
                self.0.has_staging.store(true, Ordering::Relaxed);
            }
            let name =
                |_| Ok(format!("{staging}/{}", Name::temporary(u64::from_le_bytes(os::random()?))));
            let staged = files.iter().map(name).collect::<Result<Vec<String>>>()?;
            let outcome = session
                .write_all(&staged, &files, OpenFor::Creating)
                .and_then(|()| session.make_dirs(&dirs))
                .and_then(|()| publish(session, &staged));
            if outcome.as_ref().is_err_and(|error| !is_caused_by::<Lost>(error)) {
                session.ask_all(staged.iter().map(|path| Request::Remove(path)))?;
            }
            outcome
        })?;
        self.0.tidied.call_once(|| drop(self.tidy()));
        Ok(outcome)
    }

    /// Clears what interrupted writers left. We have just written there, which gives the server's time.
    fn tidy(&self) -> Result<u64> {
        let staging = self.path(STAGING)?;
        let found = self.with(|session| session.ask(Request::Stat(&staging))?.attributes())?;
        let now = found.and_then(|it| it.modified).unwrap_or_default();
        let cutoff = u64::from(now.saturating_sub(ABANDONED_AFTER)) * 1000;
        self.remove_staged(|file| file.written < cutoff)
    }

    fn remove_staged(&self, is_due: impl Fn(&Object) -> bool) -> Result<u64> {
        let is_ours =
            |key: &str| key.rsplit('/').next().is_some_and(|it| Name::is_temporary(it.as_bytes()));
        let mut files = self.inventory(STAGING)?;
        files.retain(|file| is_ours(&file.key) && is_due(file));
        self.delete(&Vec::from_iter(files.iter().map(|file| file.key.clone())))?;
        Ok(total_size(files.iter().map(|file| file.size)))
    }

    fn read_each<T>(
        &self,
        keys: &[String],
        range: Range<u64>,
        syncs: bool,
        keep: impl Fn(FileBytes) -> Result<T>,
    ) -> Result<Vec<Option<T>>> {
        let mut kept = Vec::new();
        for paths in self.paths(keys)?.chunks(READS_AT_ONCE) {
            let files = self.with(|session| session.read_all(paths, range.clone(), syncs))?;
            for (file, path) in files.into_iter().zip(paths) {
                let file = file.map(&keep).transpose();
                kept.push(file.with_context(|| format!("cannot read {path}"))?);
            }
        }
        Ok(kept)
    }

    fn hash_each(&self, keys: &[String], syncs: bool) -> Result<Vec<Option<Hash>>> {
        // A sector that cannot be read is as bad as a wrong one, and as curable.
        self.read_each(keys, WHOLE, syncs, |file| {
            Ok(file.map(|it| Hash::of(&it)).unwrap_or_default())
        })
    }
}

fn rename_all(session: &mut Session, from: &[String], to: &[String]) -> Result<Vec<Reply>> {
    let offers_replace = session.offers_replace;
    session.ask_all(from.iter().zip(to).map(|(from, to)| match offers_replace {
        true => Request::Replace(from, to),
        false => Request::Rename(from, to),
    }))
}

/// For a server whose rename never replaces. The name is missing for a moment, so that is kept for
/// bytes that really change: a lease that is renewed, or a chunk that is sent twice, stays in view.
fn replace_in_steps(session: &mut Session, from: &str, to: &String, bytes: &[u8]) -> Result<()> {
    let target = slice::from_ref(to);
    if bytes.is_empty() {
        session.write_all(target, &[bytes], OpenFor::Emptying)?;
    } else if !matches!(&session.read_all(target, WHOLE, true)?[..], [Some(Ok(old))] if old == bytes)
    {
        session.ask(Request::Remove(to))?;
        return session.ask(Request::Rename(from, to))?.done();
    }
    session.ask(Request::Remove(from))?.done()
}

fn is_directory(attributes: &Attributes) -> Result<bool> {
    attributes.is_directory.context("the SFTP server does not tell files from directories")
}

fn size(attributes: Attributes) -> Result<u64> {
    attributes.size.context("the SFTP server tells no sizes")
}

impl Store for Sftp {
    fn get_range(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<Vec<u8>>> {
        Ok(self
            .read_each(&[key.into()], range.unwrap_or(WHOLE), false, |file| file)?
            .pop()
            .flatten())
    }

    fn get_all(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        self.read_each(keys, WHOLE, false, |file| file)
    }

    fn put_all(&self, objects: &[(&str, &[u8])]) -> Result<()> {
        for objects in objects.chunks(FILES_AT_ONCE) {
            let paths = self.paths(objects.iter().map(|(key, _)| key))?;
            let publish = |session: &mut Session, staged: &[String]| {
                for (i, reply) in rename_all(session, staged, &paths)?.into_iter().enumerate() {
                    match reply.done() {
                        Err(_) if !session.offers_replace && session.has(&staged[i])? => {
                            replace_in_steps(session, &staged[i], &paths[i], objects[i].1)?;
                        }
                        outcome => outcome?,
                    }
                }
                Ok(())
            };
            self.stage(objects, publish).with_context(|| format!("cannot write {}", paths[0]))?;
        }
        self.sync_ways_to(objects.iter().map(|(key, _)| *key))
    }

    fn put_new(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let path = self.path(key)?;
        let publish = |session: &mut Session, staged: &[String]| match session
            .ask(Request::Rename(&staged[0], &path))?
            .done()
        {
            Err(_) if session.has(&path)? => {
                session.ask(Request::Remove(&staged[0])).map(|_| false)
            }
            outcome => outcome.map(|()| true),
        };
        let is_ours =
            self.stage(&[(key, bytes)], publish).with_context(|| format!("cannot write {path}"))?;
        self.sync_ways_to([key]).map(|()| is_ours)
    }

    fn check_put_new(&self) -> Result<()> {
        if !keeps_the_first_write(self, &self.0.renames_exclusively)? {
            refuse!("the SFTP server renames over a file that exists, so two pushes could overwrite each other";
                "use another host for this store of the vault; what it holds can still be restored");
        }
        Ok(())
    }

    fn sizes(&self, keys: &[String]) -> Result<Vec<Option<u64>>> {
        let paths = self.paths(keys)?;
        let found = self.with(|session| session.stat_all(&paths))?;
        found.into_iter().map(|file| file.map(size).transpose()).collect()
    }

    fn hashes(&self, keys: &[String]) -> Result<Vec<Option<Hash>>> {
        self.hash_each(keys, false)
    }

    fn durable_hashes(&self, keys: &[String]) -> Result<Vec<Option<Hash>>> {
        let hashes = self.hash_each(keys, true)?;
        let found = keys.iter().zip(&hashes).filter(|(_, hash)| hash.is_some());
        self.sync_ways_to(found.map(|(key, _)| &**key)).map(|()| hashes)
    }

    fn make_durable(&self, keys: &[String]) -> Result<()> {
        let found = self.read_each(keys, 0..1, true, |_| Ok(()))?.into_iter().zip(keys);
        self.sync_ways_to(found.filter_map(|(found, key)| found.map(|()| &**key)))
    }

    fn hashes_in_place(&self) -> bool {
        false
    }

    fn list(&self, dir: &str) -> Result<Vec<String>> {
        let (dirs, mut names) = (self.paths([dir])?, Vec::new());
        for (name, found) in self.with(|session| session.list_all(&dirs))?.into_iter().flatten() {
            if !is_directory(&found)? {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn delete(&self, keys: &[String]) -> Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        let paths = self.paths(keys)?;
        self.with(|session| {
            let replies = session.ask_all(paths.iter().map(|path| Request::Remove(path)))?;
            for (reply, path) in replies.into_iter().zip(&paths).filter(|it| !it.0.is_missing()) {
                if let Err(error) = reply.done()
                    && session.ask(Request::RemoveDir(path))?.done().is_err()
                    && session.has(path)?
                {
                    return Ok(Err(error.context(format!("cannot remove {path}"))));
                }
            }
            Ok(Ok(()))
        })??;
        self.sync_ways_to(keys.iter().map(String::as_str))
    }

    fn hold_off_sweeps(&self) -> Result<Guard> {
        Ok(Box::new(Lease::for_writer(Arc::new(self.clone()))?))
    }

    fn as_sweepable(&self) -> Result<&dyn Sweepable> {
        Ok(self)
    }
}

impl Sweepable for Sftp {
    fn exclude_writers(&self) -> Result<Option<Guard>> {
        Ok(Lease::for_sweep(Arc::new(self.clone()))?.map(|lease| Box::new(lease) as Guard))
    }

    fn has_locks(&self) -> bool {
        false
    }

    fn inventory(&self, dir: &str) -> Result<Vec<Object>> {
        let (mut objects, mut unlisted) = (Vec::new(), vec![dir.to_owned()]);
        while !unlisted.is_empty() {
            let dirs = unlisted.split_off(unlisted.len().saturating_sub(FILES_AT_ONCE));
            let paths = self.paths(&dirs)?;
            for (names, dir) in self.with(|session| session.list_all(&paths))?.into_iter().zip(dirs)
            {
                ensure!(
                    dir.split('/').count() < MOST_DEPTH,
                    "its directories are nested too deeply"
                );
                for (name, found) in names {
                    let key = format!("{dir}/{name}");
                    if is_directory(&found)? {
                        unlisted.push(key);
                    } else {
                        let seconds = found.modified.context("the SFTP server tells no times")?;
                        objects.push(Object {
                            key,
                            size: size(found)?,
                            written: u64::from(seconds) * 1000,
                        });
                    }
                }
            }
        }
        Ok(objects)
    }

    fn move_all(&self, moves: &[(String, String)]) -> Result<()> {
        let from = self.paths(moves.iter().map(|it| &it.0))?;
        let to = self.paths(moves.iter().map(|it| &it.1))?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() as u32;
        self.with(|session| {
            // Another sweep tells by its age whether what is aside may still be needed.
            session.ask_all(from.iter().map(|path| Request::SetTime(path, now)))?;
            for (i, reply) in rename_all(session, &from, &to)?.into_iter().enumerate() {
                if reply.done().is_err() && session.has(&from[i])? {
                    session.ask(Request::Remove(&to[i]))?;
                    let moved = session.ask(Request::Rename(&from[i], &to[i]))?.done();
                    moved.with_context(|| format!("cannot move {}", from[i]))?;
                }
            }
            Ok(())
        })?;
        self.sync_ways_to(moves.iter().flat_map(|(from, to)| [&**from, &**to]))
    }

    /// An empty one may be about to become somebody's lease.
    fn clear_staging(&self) -> Result<u64> {
        self.remove_staged(|file| file.size > 0)
    }
}
