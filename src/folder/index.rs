//! What the folder last agreed with the log. A change is a difference from this, never from the view.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::disk::{At, Disk};
use super::held_back::HeldBack;
use super::stub;
use crate::model::{DirId, Hash, Held, Mode, Name, RepoPath, Version, VersionId};
use crate::os::{Identity, Kind, Stamp, Stat};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tracked {
    pub file: VersionId,
    pub version: Version,
    /// The directory that replay has it in. A blocked update can leave it in another one on disk.
    pub home: DirId,
    /// For a conflict copy, the name that it stands beside.
    pub copy_of: Option<Name>,
    /// For a stub, the name that it stands for.
    pub stub_of: Option<Name>,
    pub stamp: Stamp,
    /// While the stamp is unchanged, so is the file.
    pub is_settled: bool,
    /// It was ignored at the last scan, so its absence is no deletion.
    pub is_ignored: bool,
    /// After a lost index or a crash, we cannot tell that this is the version that the user had.
    pub is_guess: bool,
}

impl Tracked {
    /// One whose stamp is not known yet.
    pub fn new(file: VersionId, version: Version, home: DirId) -> Self {
        let (copy_of, stub_of, stamp) = (None, None, Stamp::default());
        Self {
            file,
            version,
            home,
            copy_of,
            stub_of,
            stamp,
            is_settled: false,
            is_ignored: false,
            is_guess: false,
        }
    }

    pub fn held(&self) -> Held {
        Held { file: self.file, version: self.version.id }
    }

    pub fn is_stub(&self) -> bool {
        self.stub_of.is_some()
    }

    /// The name that it has for the user, given the one on disk.
    pub fn name<'a>(&'a self, on_disk: &'a Name) -> &'a Name {
        self.stub_of.as_ref().unwrap_or(on_disk)
    }

    /// Equal for two items that put the same thing on disk.
    pub fn look(&self) -> ((Hash, Mode), bool) {
        (self.version.look(), self.is_stub())
    }

    /// The hash and the mode of what is on disk.
    pub fn disk_look(&self) -> (Hash, Mode) {
        match self.stub_of {
            Some(_) => (Hash::of(stub::text(&self.version).as_bytes()), Mode::File),
            None => self.version.look(),
        }
    }

    pub fn is_unchanged(&self, stamp: &Stamp) -> bool {
        self.is_settled && self.stamp == *stamp
    }

    /// Whether the file with this `stat` is this one, reading it only if the stamp cannot tell.
    pub fn is_on_disk(&self, disk: &dyn Disk, at: At<'_>, stat: &Stat) -> std::io::Result<bool> {
        if stat.kind != Kind::File || self.is_unchanged(&stat.stamp) {
            return Ok(stat.kind == Kind::File);
        }
        let (hash, mode) = self.disk_look();
        Ok((self.is_stub() || stat.stamp.size == self.version.content.size)
            && self.mode_of(&stat.stamp) == mode
            && disk.hash(at, stat.stamp.mode)? == hash
            && disk.stat(at)?.is_some_and(|after| after.stamp == stat.stamp))
    }

    /// The mode that a stamp stands for. Some file systems cannot keep the executable bit, so
    /// only a change in it counts.
    pub fn mode_of(&self, stamp: &Stamp) -> Mode {
        let is_known = self.stamp != Stamp::default();
        if is_known && stamp.mode == self.stamp.mode { self.disk_look().1 } else { stamp.mode }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrackedDir {
    pub id: DirId,
    pub identity: Identity,
    pub is_mount_point: bool,
    pub is_ignored: bool,
    /// By their names on disk.
    pub files: BTreeMap<Name, Box<Tracked>>,
}

/// Holds the root, and the parent of each directory that it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    pub dirs: BTreeMap<RepoPath, TrackedDir>,
    /// Stored apart, since it cannot be rebuilt.
    #[serde(skip)]
    pub held_back: HeldBack,
}

impl Default for Index {
    fn default() -> Self {
        let dirs = [(RepoPath::root(), TrackedDir::default())].into();
        Self { dirs, held_back: HeldBack::default() }
    }
}

impl Index {
    pub fn get(&self, dir: &RepoPath, name: &Name) -> Option<&Tracked> {
        self.dirs.get(dir)?.files.get(name).map(|file| &**file)
    }

    pub fn set(&mut self, dir: &RepoPath, name: &Name, file: Option<Tracked>) {
        if let Some(dir) = self.dirs.get_mut(dir) {
            match file {
                Some(file) => dir.files.insert(name.clone(), Box::new(file)),
                None => dir.files.remove(name),
            };
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&RepoPath, &Name, &Tracked)> {
        self.dirs
            .iter()
            .flat_map(|(path, dir)| dir.files.iter().map(move |(name, file)| (path, name, &**file)))
    }

    /// `top` and the directories under it.
    pub fn subtree<'a>(
        &'a self,
        top: &'a RepoPath,
    ) -> impl Iterator<Item = (&'a RepoPath, &'a TrackedDir)> {
        let from_top = self.dirs.range::<RepoPath, _>(top..);
        let same_prefix =
            from_top.take_while(|(path, _)| path.as_bytes().starts_with(top.as_bytes()));
        same_prefix.filter(|(path, _)| path.is_within(top))
    }

    pub fn move_dir(&mut self, from: &RepoPath, to: &RepoPath) {
        let paths: Vec<RepoPath> = self.subtree(from).map(|(path, _)| path.clone()).collect();
        for path in paths {
            let moved = path.rebase(from, to).zip(self.dirs.remove(&path));
            self.dirs.extend(moved);
        }
    }
}
