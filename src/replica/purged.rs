//! A purge goes by the log, which does not know what has been moved or copied since the last commit.
//! The next commit would publish that again, so it is held back.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::recording::record;
use super::survey::{CommitOptions, survey};
use crate::folder::{LiveRules, stub};
use crate::history::walk_all;
use crate::model::{Content, Name, Record, RepoPath, VersionId};
use crate::os::{Identity, Kind};
use crate::replay::possible_originals;
use crate::state::Transaction;

pub struct Purged<'a> {
    pub files: &'a HashSet<VersionId>,
    pub contents: &'a HashSet<Content>,
    /// The paths that a user has named.
    pub tops: &'a [RepoPath],
}

/// Uncommitted files that would bring something purged back into the log.
#[derive(Default)]
pub struct Escapees(BTreeMap<RepoPath, Identity>);

/// The names that the files have had, by the directory as it was and as it is.
fn names_of(
    txn: &Transaction,
    files: &HashSet<VersionId>,
) -> Result<BTreeMap<RepoPath, HashSet<Name>>> {
    let mut names = BTreeMap::<_, HashSet<_>>::new();
    for next in walk_all(txn) {
        let (_, entry) = next?;
        let theirs =
            entry.records.iter().filter(|it| it.file().is_some_and(|it| files.contains(&it)));
        for at in theirs.map(Record::place) {
            let now = at.dir.and_then(|dir| txn.tree().path_of(txn.tree().resolve(dir)?));
            for dir in now.into_iter().chain([at.dir_path.clone()]) {
                names.entry(dir).or_default().insert(at.name.clone());
            }
        }
    }
    Ok(names)
}

/// What the folder has of purged files, as the next commit would see it.
#[derive(Default)]
pub struct Sightings {
    pub escapees: Escapees,
    /// By the paths of the files that they stand for.
    pub stubs: BTreeSet<RepoPath>,
    /// Other files that have been moved to a named path: from where, and to where.
    pub moved_in: Vec<(RepoPath, RepoPath)>,
}

impl Sightings {
    pub fn find(txn: &Transaction, purged: &Purged<'_>) -> Result<Self> {
        let (mut index, mut options) = (txn.index()?, CommitOptions::default());
        let (mut versions, mut in_place) = (HashSet::new(), HashSet::new());
        options.sought_sizes.extend(purged.contents.iter().map(|content| content.size));
        for (dir, name, file) in index.files() {
            versions.insert(file.version.id);
            if purged.files.contains(&file.file) {
                in_place.insert(dir.join(name));
                let stat = txn.disk().stat((dir, name.as_bytes())).ok().flatten();
                options.sought_sizes.extend(stat.map(|stat| stat.stamp.size));
            }
        }
        let found = survey(txn, &index, (&options, options.to_scope()), None)?;
        record(txn, &mut index, &found)?;
        let present = index.files().filter(|(_, _, file)| purged.files.contains(&file.file));
        let contents = present.map(|(_, _, file)| &file.version.content).chain(purged.contents);
        let hashes: HashSet<_> = contents.filter(|it| it.size > 0).map(|it| it.blake3).collect();
        let (mut seen, mut at_tops) = (Self::default(), HashMap::new());
        for (dir, name, file) in index.files() {
            let (path, is_purged) = (dir.join(name), purged.files.contains(&file.file));
            let real = dir.join(file.name(name));
            let is_named = purged.tops.iter().any(|top| real.is_within(top));
            let is_alike = is_named || hashes.contains(&file.version.content.blake3);
            let is_new = !versions.contains(&file.version.id);
            seen.stubs.extend((is_purged && file.is_stub()).then(|| real.clone()));
            at_tops.extend((is_named && !is_purged).then_some((file.file, real)));
            if (is_purged || (is_new && is_alike)) && !in_place.contains(&path) {
                seen.escapees.0.insert(path, file.stamp.identity);
            }
        }
        drop(index);
        if !at_tops.is_empty() {
            for (dir, name, file) in txn.index()?.files() {
                let moved = at_tops.remove(&file.file).map(|to| (dir.join(file.name(name)), to));
                seen.moved_in.extend(moved.filter(|(from, to)| from != to));
            }
        }
        txn.check().map(|()| seen)
    }
}

impl Escapees {
    /// Those that are neither tracked, in the view nor ignored, under a name that one of `files` has
    /// had, or as its stub or conflict copy. A replica that is new or has lost its index knows them
    /// by nothing else.
    pub fn find_by_name(txn: &Transaction, files: &HashSet<VersionId>) -> Result<Self> {
        let mut escapees = Self::default();
        if files.is_empty() {
            return Ok(escapees);
        }
        let index = txn.index()?;
        let mut rules = LiveRules::new(txn.disk(), &index.only);
        for (dir, mut names) in names_of(txn, files)? {
            let home = txn.tree().find(&dir);
            let is_in_view =
                |name: &Name| home.and_then(|dir| txn.tree().slot(dir, name)?.shown).is_some();
            names.retain(|name| !is_in_view(name));
            for (name, stat) in txn.disk().list(&dir).unwrap_or_default() {
                let (Ok(name), Ok(stat)) = (Name::new(&name), stat) else { continue };
                let behind = stub::name_behind(&name);
                if stat.kind != Kind::Directory
                    && (names.contains(&behind)
                        || possible_originals(&behind).any(|it| names.contains(&it)))
                    && index.get(&dir, &name).is_none()
                    && !is_in_view(&behind)
                    && (behind != name || !rules.covers_file(&dir, &name, None))
                {
                    escapees.0.insert(dir.join(&name), stat.stamp.identity);
                }
            }
        }
        txn.check().map(|()| escapees)
    }

    pub fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn paths(&self) -> impl Iterator<Item = &RepoPath> {
        self.0.keys()
    }

    pub fn hold_back(self, txn: &mut Transaction) -> Result<()> {
        let mut held = txn.held_back()?;
        self.0.into_iter().for_each(|(path, identity)| held.add(path, identity));
        txn.set_held_back(&held)
    }
}
