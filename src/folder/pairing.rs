//! Pairs the files that left a name with those that arrived at one: edits, renames and copies.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hash as Key;

use super::files::{Fingerprint, Summary};
use super::found::Seen;
use super::ignore_rules::GitTracked;
use super::index::Index;
use super::tracked::Tracked;
use crate::model::{
    Collisions, Copy, Hash, Held, IdSource, Mode, Name, Place, Record, Removal, RepoPath, Version,
};
use crate::os::Stamp;
use crate::replay::Tree;

/// What making records needs, besides the two trees that it compares.
pub struct Recording<'a> {
    pub tree: &'a Tree,
    pub git_tracked: &'a GitTracked,
    pub collisions: Collisions,
    pub ids: IdSource,
}

/// A tracked file whose name no longer holds it.
pub struct Left {
    at: Place,
    file: Tracked,
}

impl Left {
    pub fn new(dir: &RepoPath, on_disk: &Name, file: Tracked) -> Self {
        Self {
            at: Place {
                dir: Some(file.home),
                dir_path: dir.clone(),
                name: file.name(on_disk).clone(),
            },
            file,
        }
    }

    fn is_ordinary(&self) -> bool {
        self.file.copy_of.is_none()
    }

    /// What a record that replaces it may claim to have had.
    fn was(&self) -> Option<Held> {
        (!self.file.is_guess).then(|| self.file.held())
    }
}

/// A file that its name did not hold before.
pub struct Arrived {
    pub at: Place,
    pub on_disk: Name,
    pub stamp: Stamp,
    /// If not, it has the mode of the file that it comes from.
    pub has_permissions: bool,
    pub seen: Seen,
}

impl Arrived {
    fn look(&self) -> (Hash, Mode) {
        (self.seen.content.blake3, self.seen.mode)
    }

    fn tracked_as(&self, like: Tracked) -> Tracked {
        let stub_of = self.seen.is_stub.then(|| self.at.name.clone());
        Tracked {
            stub_of,
            stamp: self.stamp,
            is_settled: self.seen.is_settled,
            is_ignored: false,
            ..like
        }
    }
}

#[derive(Default)]
pub struct Pairing {
    pub left: Vec<Left>,
    arrived: Vec<Arrived>,
    /// For each arrival, the ordinary file that had its name.
    replaces: Vec<Option<usize>>,
}

/// Equal for files that could be copies of each other. Empty ones are too alike to tell.
fn likeness(size: u64, (blake3, mode): (Hash, Mode)) -> Option<(Hash, bool)> {
    (size > 0).then_some((blake3, mode == Mode::Symlink))
}

impl Pairing {
    /// Takes one directory's changes. A stub and its file have one name for the user, so
    /// trading one for the other, or having both, changes nothing.
    pub fn add_dir(
        &mut self,
        kept: &mut BTreeMap<Name, Box<Tracked>>,
        arrived: Vec<Arrived>,
        mut left: Vec<Left>,
    ) {
        if arrived.is_empty() && left.is_empty() {
            return;
        }
        let mut holders: HashMap<Name, Name> = kept
            .iter()
            .filter_map(|(on_disk, file)| Some((file.stub_of.clone()?, on_disk.clone())))
            .collect();
        let twin = |kept: &BTreeMap<Name, Box<Tracked>>,
                    holders: &HashMap<Name, Name>,
                    name: &Name,
                    look| {
            let holder = kept.get(name).or_else(|| kept.get(holders.get(name)?));
            holder.filter(|file| file.version.look() == look).map(|file| Tracked::clone(file))
        };
        let left_at: HashMap<&Name, &Left> =
            left.iter().map(|left| (&left.at.name, left)).collect();
        let mut changed = Vec::new();
        for arrival in arrived {
            let same = left_at
                .get(&arrival.at.name)
                .filter(|left| left.file.version.look() == arrival.look());
            match same
                .map(|left| left.file.clone())
                .or_else(|| twin(kept, &holders, &arrival.at.name, arrival.look()))
            {
                Some(file) => {
                    kept.insert(arrival.on_disk.clone(), Box::new(arrival.tracked_as(file)));
                    holders.insert(arrival.at.name, arrival.on_disk);
                }
                None => changed.push(arrival),
            }
        }
        left.retain(|left| {
            let name = &left.at.name;
            let other_form = if left.file.is_stub() {
                kept.get(name)
            } else {
                holders.get(name).and_then(|stub| kept.get(stub))
            };
            let is_superseded = other_form.is_some_and(|other| other.file == left.file.file);
            !is_superseded
                && twin(kept, &holders, &left.at.name, left.file.version.look()).is_none()
        });
        // New content under the name that a stub stands for is an edit. The update removes the stub.
        for Arrived { at, .. } in changed.iter().filter(|arrival| !arrival.seen.is_stub) {
            let stub =
                holders.get(&at.name).and_then(|on_disk| Some((on_disk, kept.get(on_disk)?)));
            left.extend(
                stub.filter(|(_, stub)| stub.copy_of.is_none())
                    .map(|(on_disk, stub)| Left::new(&at.dir_path, on_disk, Tracked::clone(stub))),
            );
        }
        let mut vacated = HashMap::new();
        for left in left {
            if left.is_ordinary() {
                vacated.insert(left.at.name.clone(), self.left.len());
            }
            self.left.push(left);
        }
        self.replaces.extend(changed.iter().map(|arrival| vacated.remove(&arrival.at.name)));
        self.arrived.extend(changed);
    }

    /// For each arrival, the file that was renamed to it.
    fn find_renames(&self) -> Vec<Option<usize>> {
        let by_identity: HashMap<_, usize> = (self.left.iter().enumerate())
            .filter(|(_, left)| left.is_ordinary())
            .filter_map(|(i, left)| Some((left.file.stamp.identity.proof()?, i)))
            .collect();
        let moved_here = |arrival: &Arrived| by_identity.get(&arrival.stamp.identity).copied();
        // A name that is filled again was edited, as by an editor that moves the old file aside,
        // unless another tracked file has moved in, as in a swap.
        let mut is_free: Vec<bool> = self.left.iter().map(Left::is_ordinary).collect();
        for (arrival, &replaced) in self.arrived.iter().zip(&self.replaces) {
            if let Some(replaced) = replaced {
                let is_intact =
                    |i: usize| i != replaced && self.left[i].file.version.look() == arrival.look();
                is_free[replaced] = moved_here(arrival).is_some_and(is_intact);
            }
        }
        let mut sources = vec![None; self.arrived.len()];
        for (source, arrival) in sources.iter_mut().zip(&self.arrived) {
            *source = moved_here(arrival).filter(|&i| std::mem::take(&mut is_free[i]));
        }
        self.replaces.iter().flatten().for_each(|&replaced| is_free[replaced] = false);
        self.pair_by(&mut sources, &mut is_free, |name, likeness| (name, likeness));
        self.pair_by(&mut sources, &mut is_free, |_, likeness| likeness);
        sources
    }

    fn pair_by<'a, K: Key + Eq>(
        &'a self,
        sources: &mut [Option<usize>],
        is_free: &mut [bool],
        key: impl Fn(&'a Name, (Hash, bool)) -> K,
    ) {
        let mut free: HashMap<K, Vec<usize>> = HashMap::new();
        for (i, Left { at, file }) in
            self.left.iter().enumerate().rev().filter(|(i, _)| is_free[*i])
        {
            if let Some(likeness) = likeness(file.version.content.size, file.version.look()) {
                free.entry(key(&at.name, likeness)).or_default().push(i);
            }
        }
        for ((source, arrival), replaced) in
            sources.iter_mut().zip(&self.arrived).zip(&self.replaces)
        {
            if let (None, None, Some(likeness)) =
                (*source, replaced, likeness(arrival.seen.content.size, arrival.look()))
            {
                *source = free.get_mut(&key(&arrival.at.name, likeness)).and_then(Vec::pop);
                source.iter().for_each(|&i| is_free[i] = false);
            }
        }
    }

    /// For each new content that a tracked file had, one such file.
    fn find_originals(&self, kept: &Index) -> HashMap<Hash, (Place, Held, Mode)> {
        let is_copyable = |arrival: &&Arrived| {
            arrival.seen.content.size > 0 && arrival.seen.mode != Mode::Symlink
        };
        let mut sought: HashSet<Hash> =
            self.arrived.iter().filter(is_copyable).map(|a| a.look().0).collect();
        let fingerprints: HashSet<Fingerprint> = sought.iter().map(Hash::prefix).collect();
        let may_hold = |summary: &Summary| {
            !fingerprints.is_empty()
                && summary.fingerprints.iter().any(|own| fingerprints.contains(own))
        };
        let kept =
            kept.files_where(may_hold).map(|(dir, on_disk, file)| (dir, file.name(on_disk), file));
        let left = self.left.iter().map(|left| (&left.at.dir_path, &left.at.name, &left.file));
        let mut originals = HashMap::new();
        for (dir, name, file) in kept.chain(left) {
            if sought.is_empty() {
                break;
            }
            let (blake3, mode) = file.version.look();
            if file.copy_of.is_none() && mode != Mode::Symlink && sought.remove(&blake3) {
                let at = Place { dir: Some(file.home), dir_path: dir.clone(), name: name.clone() };
                originals.insert(blake3, (at, file.held(), mode));
            }
        }
        originals
    }

    /// Adds the records, and the arrivals to `index`. Returns how many files were deleted.
    pub fn record(
        self,
        index: &mut Index,
        recording: &mut Recording<'_>,
        records: &mut Vec<Record>,
    ) -> usize {
        let sources = self.find_renames();
        let originals = self.find_originals(index);
        let renamed: HashSet<usize> = sources.iter().flatten().copied().collect();
        let refilled: HashSet<usize> = self.replaces.iter().flatten().copied().collect();
        records.reserve(self.arrived.len() + self.left.len());
        for ((arrival, source), replaced) in
            self.arrived.into_iter().zip(sources).zip(self.replaces)
        {
            let replaced = replaced.filter(|i| !renamed.contains(i)).map(|i| &self.left[i]);
            let original =
                originals.get(&arrival.look().0).filter(|_| arrival.seen.mode != Mode::Symlink);
            let (content, mut mode, to) =
                (arrival.seen.content, arrival.seen.mode, arrival.at.clone());
            let forerunner = source.map(|i| &self.left[i]).or(replaced).map(|left| &left.file);
            if !arrival.has_permissions && !arrival.seen.is_stub && mode != Mode::Symlink {
                let inherited =
                    forerunner.map(|file| file.version.mode).or(original.map(|it| it.2));
                mode = inherited.filter(|mode| *mode != Mode::Symlink).unwrap_or_default();
            }
            let version =
                Version { id: recording.ids.version(), content, mode, mtime: arrival.stamp.mtime };
            let mut tracked = Tracked::new(version.id, version, to.dir.unwrap_or_default());
            let copy = |from: &Place, source, version, was, rename| {
                let copy = Copy {
                    from: from.clone(),
                    to: to.clone(),
                    source: Some(source),
                    version: Some(version),
                    was,
                    rename,
                };
                Record::Copied(Box::new(copy))
            };
            match (source.map(|i| &self.left[i]), replaced, original) {
                (Some(moved @ Left { at, file }), ..) => {
                    records.push(copy(
                        at,
                        file.held(),
                        file.version,
                        replaced.and_then(Left::was),
                        true,
                    ));
                    tracked.file = file.file;
                    if file.version.look() == version.look() {
                        tracked.version = file.version;
                    } else {
                        records.push(Record::Modified { at: to, version, was: moved.was() });
                    }
                }
                (None, Some(old), _) => {
                    records.push(Record::Modified { at: old.at.clone(), version, was: old.was() });
                    (tracked.file, tracked.home) =
                        (old.was().map_or(version.id, |was| was.file), old.file.home);
                }
                (None, None, Some((from, source, _))) => {
                    records.push(copy(from, *source, version, None, false))
                }
                (None, None, None) => records.push(Record::NewFile {
                    at: to,
                    version,
                    collisions: recording.collisions,
                }),
            }
            tracked.is_private =
                forerunner.is_some_and(|old| old.is_private && old.file == tracked.file);
            index.set(&arrival.at.dir_path, &arrival.on_disk, Some(arrival.tracked_as(tracked)));
        }
        let mut deleted = 0;
        for (i, Left { mut at, file }) in
            self.left.into_iter().enumerate().filter(|(i, _)| !refilled.contains(i))
        {
            // Closing a copy that the user may never have had would put it out of sight.
            if file.is_guess && file.copy_of.is_some() {
                continue;
            }
            let is_unseen = file.is_guess && !renamed.contains(&i);
            let was = (!is_unseen).then(|| file.held());
            let removal = match file.copy_of {
                Some(beside) => Removal::ConflictCopy(std::mem::replace(&mut at.name, beside)),
                None if renamed.contains(&i) => Removal::Renamed,
                None => Removal::Plain,
            };
            deleted += usize::from(removal != Removal::Renamed);
            records.push(Record::Deleted { at, was, removal });
        }
        deleted
    }
}
