//! Puts a past state back, in place or elsewhere. In place, it is a change like the user's own:
//! the next commit records it.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::purged::{PurgedPaths, place_in_folder};
use crate::error::Failure;
use crate::error::{Hint, refuse};
use crate::folder::{
    self, Disk, Extent, GitTracked, Index, Presence, Scope, Tracked, TrackedDir, Updated, Wanted,
};
use crate::history::{BRING_BACK, Moment, When, not_in_view};
use crate::large::Located;
use crate::model::{Content, DirId, Hash, RepoPath, total_size};
use crate::os::{self, Root};
use crate::replay::{ListedDir, Listing, Live};
use crate::replica::{
    Absent, CommitOptions, OpenReplica, Parcel, Supply, load_restored, presence, restored_under,
    save_restored, survey,
};
use crate::state::{Offer, Transaction};

#[derive(Debug, Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub folder: Updated,
    pub failures: Vec<Failure>,
}

/// Stands for the id of a directory that no commit has recorded.
const UNTRACKED: DirId = DirId([0xff; 12]);

/// Whether `dir` is `path`, lies under it, or leads to it.
fn is_involved(dir: &RepoPath, path: &RepoPath) -> bool {
    dir.is_within(path) || path.is_within(dir)
}

/// Conflict copies are left alone, but for those that the user names, or has deleted by mistake.
fn covers(path: &RepoPath, when: &When, file: &RepoPath, is_copy: bool) -> bool {
    file == path || (file.is_within(path) && (!is_copy || *when == When::Latest))
}

/// Takes the forgotten versions out of a listing, and returns their paths.
fn take_forgotten(listing: &mut Listing<'_>) -> Vec<RepoPath> {
    let mut paths = Vec::new();
    for (path, dir) in &mut listing.dirs {
        let files = dir.files.extract_if(.., |file| file.live.version.content.is_forgotten());
        paths.extend(files.map(|file| path.join(&file.name)));
    }
    paths
}

/// The view at or under `path`, and the directories that lead there.
fn part_of_view<'a>(moment: &'a Moment<'_>, path: &RepoPath, when: &When) -> Result<Listing<'a>> {
    let mut listing = moment.listing_at(path);
    if !listing.dirs.contains_key(path) && listing.get(path).is_none() {
        return Err(not_in_view(path, when));
    }
    if moment.is_before_every_entry {
        refuse!("nothing had been committed by then"; "`annexlog log` shows when the entries were made");
    }
    for above in path.ancestors() {
        if let Some(id) = moment.tree().find(&above) {
            listing.dirs.entry(above).or_insert(ListedDir { id, files: Vec::new() });
        }
    }
    for (dir, listed) in &mut listing.dirs {
        listed
            .files
            .retain(|file| covers(path, when, &dir.join(&file.name), file.conflict.is_some()));
    }
    Ok(listing)
}

/// What is at or under `path` on disk and may be replaced, because the log has it: committed
/// files, and those that an earlier restore has left.
fn part_of_index(txn: &Transaction, whole: &Index, path: &RepoPath, when: &When) -> Result<Index> {
    let tops = [path.clone()].into();
    let scope = Scope { extent: Extent::Around(&tops), with_unchanged: true, ..Scope::default() };
    let found = survey(txn, whole, (&CommitOptions::default(), scope), None)?;
    found.remove_litter(txn.disk());
    let restored = restored_under(txn, path)?;
    let mut index = txn.empty_index()?;
    for (dir, found) in found.dirs.iter().filter(|(dir, _)| is_involved(dir, path)) {
        let tracked = whole.dirs.get(dir);
        let mut part = TrackedDir {
            id: tracked.map_or(UNTRACKED, |dir| dir.id),
            identity: found.identity,
            ..Default::default()
        };
        for file in found.contents.iter().flat_map(|contents| &contents.files) {
            let look = file.seen.map(|seen| ((seen.content.blake3, seen.mode), seen.is_stub));
            let mut old = tracked.and_then(|dir| dir.files.get(&file.name)).cloned();
            if old.as_ref().is_none_or(|old| Some(old.look()) != look) {
                let at = (dir, file.name.as_bytes());
                let is_there = |left: &&Tracked| {
                    let stat = txn.disk().stat(at).ok().flatten();
                    stat.is_some_and(|stat| left.is_on_disk(txn.disk(), at, &stat).unwrap_or(false))
                };
                match restored.get(&dir.join(&file.name)).into_iter().flatten().find(is_there) {
                    Some(left) => old = Some(Box::new(left.clone())),
                    // Like no version, so that the update finds it in its way and says so.
                    None => old.iter_mut().for_each(|old| {
                        (old.version.content.blake3, old.is_settled) = (Hash::default(), false)
                    }),
                }
            }
            if let Some(old) = old
                && covers(path, when, &dir.join(old.name(&file.name)), old.copy_of.is_some())
            {
                part.files.insert(file.name.clone(), old);
            }
        }
        index.dirs.insert(dir.clone(), part);
    }
    // A directory that the user has made is theirs, unless the log accounts for something in it.
    let unknown: Vec<RepoPath> = index
        .dirs
        .iter()
        .filter(|(_, dir)| dir.id == UNTRACKED)
        .map(|(path, _)| path.clone())
        .collect();
    for path in unknown.iter().rev() {
        if index.subtree(path).all(|(_, dir)| dir.files.is_empty() && dir.id == UNTRACKED) {
            index.dirs.remove(path);
        }
    }
    Ok(index)
}

/// Large files of the past that are needed and not here. In place, one that is a stub now stays a stub.
fn absent_for_restore(
    txn: &Transaction,
    listing: &Listing<'_>,
    is_in_place: bool,
) -> Result<Vec<Parcel>> {
    let contents = txn.contents()?;
    let index = txn.index()?;
    let stubs =
        index.files_where(|dir| dir.stubs > 0).filter(|(_, _, file)| is_in_place && file.is_stub());
    let stubs: HashSet<_> =
        stubs.filter_map(|(_, _, file)| file.version.content.manifest()).collect();
    let absent = listing.files(|file| !contents.has(&file.live.version.content)).into_iter();
    let absent = absent.map(|(path, file)| (path, file.live.version.content));
    Ok(absent.filter(|(_, it)| it.manifest().is_some_and(|id| !stubs.contains(&id))).collect())
}

/// Before any of it is written, so that a restore which is stopped can be taken back too.
fn note_restored(txn: &Transaction, whole: &Index, wanted: &Wanted<'_>) -> Result<()> {
    let cache = txn.home().site.cache();
    let (mut restored, mut has_grown) = (load_restored(cache), false);
    for (dir, _, files) in wanted.dirs() {
        for (name, file, _) in files {
            let is_same = |other: &Tracked| other.look() == file.look();
            if !whole.get(dir, name).is_some_and(is_same) {
                let known = restored.entry(dir.join(name)).or_default();
                known.retain(|other| !is_same(other));
                known.push(file);
                has_grown = true;
            }
        }
    }
    if has_grown { save_restored(cache, &restored) } else { Ok(()) }
}

fn restore_in_place(txn: &mut Transaction, path: &RepoPath, when: &When) -> Result<Updated> {
    let (mut whole, moment) = (txn.index()?, Moment::with_kept(txn, when)?);
    let mut listing = part_of_view(&moment, path, when)?;
    let mut index = part_of_index(txn, &whole, path, when)?;
    // What has those names now stays as it is.
    for (dir, name) in take_forgotten(&mut listing).iter().filter_map(RepoPath::split) {
        let files = index.dirs.get_mut(&dir).into_iter();
        files.for_each(|dir| dir.files.retain(|on_disk, file| *file.name(on_disk) != name));
    }
    let (as_now, supply) = (presence(txn, &whole, Absent::Stub)?, Supply::for_folder(txn, &whole)?);
    let stubs = index.files().filter(|(_, _, file)| file.is_stub());
    let stubs: HashSet<_> = stubs.map(|(_, _, file)| file.version.id).collect();
    let presence = |live: &Live| {
        let is_here =
            !stubs.contains(&live.version.id) && supply.contents.has(&live.version.content);
        match supply.contents.offer(&live.version.content) {
            Some(Offer::MakeRoom) => Presence::Absent,
            _ if is_here => Presence::Here,
            _ => as_now(live),
        }
    };
    let wanted = Wanted::new((moment.tree(), txn.marks()), listing, presence);
    note_restored(txn, &whole, &wanted)?;
    txn.check()?;
    let purged = PurgedPaths::hold(txn, &wanted, Some(&RepoPath::root()))?;
    purged.add_to(&mut index.held_back);
    let mut updated = folder::update(&mut index, &wanted, txn.disk(), &supply)?;
    let vouched = supply.contents.vouched();
    drop(wanted);
    whole.held_back = index.held_back;
    updated.held_back.extend(purged.settle(txn, &mut whole)?);
    txn.set_held_back(&whole.held_back)?;
    txn.note_claims(&txn.own_store()?.holder.clone(), &vouched, true)?;
    Ok(updated)
}

/// `inside` is the path of `disk` in the folder, if it has one.
fn restore_to(
    txn: &Transaction,
    path: &RepoPath,
    when: &When,
    (disk, inside): (&dyn Disk, Option<&RepoPath>),
) -> Result<Updated> {
    let (moment, supply) =
        (Moment::with_kept(txn, when)?, Supply::for_elsewhere(txn, &*txn.index()?)?);
    let mut listing = part_of_view(&moment, path, when)?;
    take_forgotten(&mut listing);
    let presence = |live: &Live| match supply.contents.has(&live.version.content) {
        true => Presence::Here,
        false => Presence::Absent,
    };
    let wanted = Wanted::new((moment.tree(), txn.marks()), listing, presence);
    txn.check()?;
    let mut index = Index::default();
    folder::scan(disk, &GitTracked::NOTHING, &index, Scope::default())?.remove_litter(disk);
    let purged = PurgedPaths::hold(txn, &wanted, inside)?;
    let updated = folder::update(&mut index, &wanted, disk, &supply)?;
    Ok(Updated { held_back: purged.settle(txn, &mut *txn.index()?)?, ..updated })
}

impl OpenReplica {
    pub fn restore(
        &self,
        path: &RepoPath,
        when: &When,
        to: Option<&Path>,
    ) -> Result<RestoreReport> {
        let (forgotten, absent) = self.write(|txn| {
            let moment = Moment::with_kept(txn, when)?;
            let mut listing = part_of_view(&moment, path, when)?;
            Ok((take_forgotten(&mut listing), absent_for_restore(txn, &listing, to.is_none())?))
        })?;
        let Located { near, far, stores, mut failures } = self.locate(absent)?;
        failures.extend(forgotten.iter().map(|path| Failure {
            error: format!("{path} was not restored: that version has been forgotten"),
            hint: BRING_BACK.into(),
        }));
        let open = |dir: &Path| {
            std::fs::create_dir_all(dir)
                .and_then(|()| Root::open_folder(dir))
                .with_context(|| format!("cannot use {}", os::shown(dir)))
        };
        let elsewhere = to.map(open).transpose().hint("name a directory that you can write to")?;
        let inside = to.and_then(|dir| place_in_folder(self.root(), dir));
        let offers = &self.home().offers;
        let _near = offers.make(near, &Offer::From([].into()));
        let far_ones = || far.iter().filter_map(Content::manifest);
        let bytes = total_size(far.iter().map(|content| content.size));
        if elsewhere.is_none() && bytes > self.own_store()?.room() {
            let _stubs = offers.make(far_ones(), &Offer::MakeRoom);
            self.write(|txn| restore_in_place(txn, path, when))?;
        }
        let _far = offers.make(far_ones(), &Offer::From(stores.into()));
        let folder = self.write(|txn| match &elsewhere {
            Some(disk) => restore_to(txn, path, when, (disk, inside.as_ref())),
            None => restore_in_place(txn, path, when),
        })?;
        Ok(RestoreReport { folder, failures })
    }
}
