//! All the versions that compete for one name, and the records that end their contest.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::branch::Pack;
use crate::error::problem;
use crate::model::{
    Collisions, Content, Hash, Md5, Mode, Mtime, Name, Place, Record, Removal, ReplicaId, RepoPath,
    Stored, Version,
};
use crate::replay::{Listing, Live, Winner};
use crate::state::{Feature, Snapshot};

pub struct Contest {
    at: Place,
    pub(super) shown: Option<Live>,
    /// Open versions that make the same file as `shown`, and go with it.
    pub(super) twins: Vec<Live>,
    pub(super) is_directory: bool,
    /// At least one.
    pub(super) copies: Vec<(Name, Live)>,
    /// The copy that the user named, if not the file itself.
    pub(super) named: Option<Name>,
}

/// A version that a command writes just now. Its content goes to `pack`.
pub fn written_version(
    snapshot: &Snapshot,
    (bytes, mode): (&[u8], Mode),
    pack: &dyn Pack,
) -> Result<Version> {
    let (size, stored) = (bytes.len() as u64, Stored::Blob(pack.add_blob(bytes)?));
    let content = Content { size, md5: Md5::of(bytes), blake3: Hash::of(bytes), stored };
    let mtime = Mtime((snapshot.host().now() / 1000) as i64, 0);
    Ok(Version { id: snapshot.home().fresh_ids()?.version(), content, mode, mtime })
}

impl Contest {
    fn all_in(snapshot: &Snapshot, listing: &Listing<'_>) -> Vec<Self> {
        let mut contests: BTreeMap<RepoPath, Self> = BTreeMap::new();
        for (dir_path, dir) in &listing.dirs {
            for (file, conflict) in dir.files.iter().filter_map(|it| Some((it, it.conflict?))) {
                let name = conflict.beside;
                let start = || {
                    let shown =
                        if let Winner::File(it) = conflict.winner { Some(*it) } else { None };
                    let is_twin =
                        |it: &&Live| Some(it.version.look()) == shown.map(|it| it.version.look());
                    let hidden =
                        snapshot.tree().slot(dir.id, name).into_iter().flat_map(|it| &it.hidden);
                    Self {
                        at: Place {
                            dir: Some(dir.id),
                            dir_path: dir_path.clone(),
                            name: name.clone(),
                        },
                        shown,
                        twins: hidden.filter(is_twin).copied().collect(),
                        is_directory: conflict.winner == Winner::Directory,
                        copies: Vec::new(),
                        named: None,
                    }
                };
                let contest = contests.entry(dir_path.join(name)).or_insert_with(start);
                contest.copies.push((Name::clone(&file.name), *file.live));
            }
        }
        contests.into_values().collect()
    }

    /// In order of path.
    pub fn all(snapshot: &Snapshot) -> Result<Vec<Self>> {
        Ok(Self::all_in(snapshot, &snapshot.listing_with(Feature::Conflict)?))
    }

    /// Those that `paths` name, by the file, by one of its copies or else by a directory above it.
    /// With no paths, all.
    pub fn named_by(snapshot: &Snapshot, paths: &[RepoPath]) -> Result<Vec<Self>> {
        let mut all = Self::all(snapshot)?;
        let (mut by_path, mut is_named) = (BTreeMap::new(), vec![paths.is_empty(); all.len()]);
        // A copy comes last, since it may have the name of a file that is gone.
        by_path.extend(all.iter().enumerate().map(|(i, contest)| (contest.path(), (i, None))));
        for (i, contest) in all.iter().enumerate() {
            let names = contest.copies.iter().map(|(name, _)| name);
            by_path.extend(names.map(|it| (contest.at.dir_path.join(it), (i, Some(it.clone())))));
        }
        for path in paths {
            if let Some((i, copy)) = by_path.get(path) {
                (is_named[*i], all[*i].named) = (true, copy.clone().or(all[*i].named.take()));
            } else if path.subtree_in(&by_path).map(|(_, (i, _))| is_named[*i] = true).count() == 0
            {
                return Err(
                    problem!("{path} has no conflict copy"; "`annexlog conflicts` lists them"),
                );
            }
        }
        Ok(all
            .into_iter()
            .zip(is_named)
            .filter_map(|(it, is_named)| is_named.then_some(it))
            .collect())
    }

    pub fn path(&self) -> RepoPath {
        self.at.path()
    }

    pub fn name(&self) -> &Name {
        &self.at.name
    }

    /// The versions in its copies.
    pub fn rivals(&self) -> Vec<Live> {
        self.copies.iter().map(|(_, live)| *live).collect()
    }

    /// It changes whenever a version comes or goes.
    pub fn fingerprint(&self) -> Hash {
        let all = self.shown.iter().chain(&self.twins).chain(self.copies.iter().map(|it| &it.1));
        Hash::of(&all.flat_map(|live| live.version.id.0).collect::<Vec<u8>>())
    }

    /// The rival's author, if all that parts its version from that of `replica` is its executable bit.
    pub fn executable_twin_of(&self, replica: ReplicaId) -> Option<ReplicaId> {
        let (Some(shown), [(_, copy)]) = (&self.shown, &self.copies[..]) else { return None };
        let (own, rival) = if shown.author == replica { (shown, copy) } else { (copy, shown) };
        let blake3 = own.version.content.blake3;
        let is_twin = (own.author, own.version.mode) == (replica, Mode::File)
            && rival.version.look() == (blake3, Mode::Executable);
        (is_twin && rival.author != replica).then_some(rival.author)
    }

    /// Those of the copies and of the file.
    pub fn paths(&self) -> impl Iterator<Item = RepoPath> {
        let names = self.copies.iter().map(|(name, _)| name).chain([&self.at.name]);
        names.map(|name| self.at.dir_path.join(name))
    }

    /// The records that put `kept` in the file's place, if it is any, and delete these copies.
    pub fn settle(&self, kept: Option<Version>, copies: &[Live]) -> Vec<Record> {
        let edit = kept.map(|version| match (self.at.clone(), self.shown) {
            (at, Some(shown)) => Record::Modified { at, version, was: Some(shown.held()) },
            (at, None) => Record::NewFile { at, version, collisions: Collisions::FirstWins },
        });
        let settled = self.copies.iter().filter(|(_, live)| copies.contains(live));
        let deletions = settled.map(|(name, live)| Record::Deleted {
            at: self.at.clone(),
            was: Some(live.held()),
            removal: Removal::ConflictCopy(name.clone()),
        });
        edit.into_iter().chain(deletions).collect()
    }
}
