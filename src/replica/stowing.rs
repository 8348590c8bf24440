//! Sends a thin replica's new large files from the folder to stores, and then commits them. The
//! lock is free while bytes travel.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use super::handle::OpenReplica;
use super::placing::{Stowed, StowedFiles};
use super::report::{CommitReport, Sent};
use super::survey::CommitOptions;
use crate::content::{Holder, Stream};
use crate::model::{Content, Hash, RepoPath, total_size};
use crate::os::Stamp;
use crate::state::{opener, unjoined_remotes};

/// Files that keep coming or changing stop a commit so often, and then it takes them itself.
const MOST_STOPS: usize = 2;

/// When files go straight to stores.
#[derive(Clone, Copy)]
pub enum Streaming<'a> {
    /// Only if this replica's store has no room for them.
    WhenShort,
    /// To the remotes and stores that this picks. It vouches that they are this folder's.
    To(&'a dyn Fn(&str) -> bool),
}

fn bytes_of(files: &[(RepoPath, Stamp)]) -> u64 {
    total_size(files.iter().map(|(_, stamp)| stamp.size))
}

impl OpenReplica {
    /// Other replicas serve only where stores are too few and the files do not fit here.
    fn stores_for(&self, streaming: Streaming<'_>, fits_here: bool) -> Result<Vec<Holder>> {
        let strangers = self.read(|snapshot| unjoined_remotes(snapshot, |_| true))?;
        let reach = self.reach(|name| match streaming {
            Streaming::WhenShort => strangers.iter().all(|other| other != name),
            Streaming::To(is_asked) => is_asked(name),
        })?;
        self.read(|snapshot| {
            let (notes, mut seen) = (snapshot.notes(), HashSet::from([snapshot.id()]));
            let live =
                reach.holders.iter().filter(|it| !notes.is_dead(it.id) && seen.insert(it.id));
            let (replicas, stores): (Vec<_>, Vec<_>) =
                live.cloned().partition(|it| snapshot.log().heads.contains_key(&it.id));
            Ok(match (stores.len() >= notes.numcopies(), fits_here) {
                (true, _) => stores,
                (false, true) => Vec::new(),
                (false, false) => [stores, replicas].concat(),
            })
        })
    }

    fn stow_in(
        &self,
        files: &[(RepoPath, Stamp)],
        stores: &[Holder],
    ) -> Result<(StowedFiles, Vec<Sent>)> {
        stores.iter().for_each(|store| self.mark_as_used(store));
        let (notes, id, loose) =
            self.read(|it| Ok((it.notes().clone(), it.id(), it.loose_files()?)))?;
        let (disk, found) = (self.site().disk()?, Mutex::new(HashSet::new()));
        let is_sound = |number: usize, _: &Content| {
            let (path, stamp) = &files[number];
            let now =
                path.split().and_then(|(dir, name)| disk.stat((&dir, name.as_bytes())).ok()?);
            now.is_some_and(|now| now.stamp == *stamp)
        };
        // The log is believed only of what the folder had already. A file that comes back may be the
        // last good copy.
        let is_due = |manifest: Hash, store: &Holder| {
            let is_there = loose.contains_key(&manifest)
                && notes.claim(manifest, store.id) == Some(true)
                && store.has(manifest).unwrap_or(false);
            let mut found = found.lock().unwrap_or_else(PoisonError::into_inner);
            found.extend(is_there.then_some((manifest, store.id)));
            !is_there
        };
        let sizes: Vec<_> = files.iter().map(|(path, stamp)| (path.clone(), stamp.size)).collect();
        let stream = Stream {
            open: opener(disk.clone()),
            files: &sizes,
            is_sound: &is_sound,
            is_due: &is_due,
        };
        let streamed = stream.run(stores, &*self.host().progress)?;
        let (mut found, mut sent) =
            (found.into_inner().unwrap_or_else(PoisonError::into_inner), Vec::new());
        for (store, moved) in stores.iter().zip(&streamed.sent) {
            found.extend(moved.done.iter().map(|manifest| (*manifest, store.id)));
            sent.extend(Sent::of(store, moved));
            if let Some((_, error)) = moved.failed.first() {
                let notice =
                    format!("cannot send all new files straight to {}: {error:#}", store.name);
                self.host().progress.notice(&notice);
            }
        }
        let stowed = |content: Content| {
            let manifest = content.manifest()?;
            let having = stores.iter().filter(|store| found.contains(&(manifest, store.id)));
            let having: Vec<_> = having.map(|store| (store.id, store.name.clone())).collect();
            // What the log says of a store that has just been asked does not count.
            let is_held = loose.contains_key(&manifest)
                && !notes.is_gone(manifest)
                && notes
                    .holders(manifest)
                    .any(|it| it != id && stores.iter().all(|store| store.id != it));
            Some(Stowed {
                content,
                is_safe: having.len() >= notes.numcopies() || is_held,
                stores: having,
            })
        };
        let results = streamed.contents.into_iter().map(|content| content.and_then(stowed));
        Ok((files.iter().cloned().zip(results).collect(), sent))
    }

    /// For a watch. Each file's stamp must be settled. They are cut even with no store in reach, so
    /// that one which has only been moved is known again, unless an `earlier` turn has done that.
    pub fn stow(
        &self,
        mut files: Vec<(RepoPath, Stamp)>,
        mut earlier: StowedFiles,
    ) -> Result<(StowedFiles, Vec<Sent>)> {
        let strangers = self.read(|snapshot| unjoined_remotes(snapshot, |_| true))?;
        let is_asked = |name: &str| strangers.iter().all(|other| other != name);
        let fits_here = bytes_of(&files) <= self.own_store()?.room();
        let stores = self.stores_for(Streaming::To(&is_asked), fits_here)?;
        files.retain(|file| !stores.is_empty() || !earlier.contains_key(file));
        if files.is_empty() {
            return Ok((earlier, Vec::new()));
        }
        let (stowed, sent) = self.stow_in(&files, &stores)?;
        earlier.extend(stowed);
        Ok((earlier, sent))
    }

    /// Finishes a commit that was begun with [`CommitOptions::stopping_for_stores`], and has given
    /// `report` so far.
    pub fn commit_through_stores(
        &self,
        mut report: CommitReport,
        (options, streaming): (&CommitOptions, Streaming<'_>),
        commit: impl Fn(&CommitOptions) -> Result<CommitReport>,
    ) -> Result<CommitReport> {
        let (mut options, mut stops) = (options.clone(), 0);
        while std::mem::take(&mut report.awaits_move) {
            let (files, stowing) = (std::mem::take(&mut report.postponed), &mut options.stowing);
            self.write(|txn| {
                stowing.began = stowing.began.or(Some(txn.lock().file_system_time()?));
                stowing.continues = report.entry.map(|entry| txn.start_of(entry)).transpose()?;
                Ok(())
            })?;
            let fits_here = bytes_of(&files) <= self.own_store()?.room();
            let stores = match streaming {
                Streaming::WhenShort if fits_here => Vec::new(),
                _ => self.stores_for(streaming, fits_here)?,
            };
            let (stowed, sent) = match stores.is_empty() {
                true => (files.into_iter().map(|file| (file, None)).collect(), Vec::new()),
                false => self.stow_in(&files, &stores)?,
            };
            Arc::make_mut(&mut stowing.files).extend(stowed);
            sent.into_iter().for_each(|sent| sent.add_to(&mut report.sent));
            stops += 1;
            stowing.stops_for_more = stops < MOST_STOPS;
            let later = commit(&options)?;
            if later.entry.is_some() {
                (options.stowing.files, stops) = (Arc::default(), 0);
            }
            report.then(later);
        }
        Ok(report)
    }
}
