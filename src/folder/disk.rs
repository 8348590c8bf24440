//! What scanning and updating need from a file system. Tests put a model in its place.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::path::Path;

use super::expendable::Expendable;
use crate::model::{Hash, Mode, Mtime, RepoPath};
use crate::os::{self, Kind, Listed, Root, Stamp, Stat};

/// A directory and a name in it. The name is raw, since temporary names are no valid names.
pub type At<'a> = (&'a RepoPath, &'a [u8]);
pub type Fill<'a> = &'a mut dyn FnMut(&mut dyn Write) -> anyhow::Result<()>;

/// No operation passes through a symlink, and only those that take an [`Expendable`] can destroy
/// bytes. Each is described on [`Root`].
pub trait Disk: Sync {
    fn list(&self, dir: &RepoPath) -> io::Result<Vec<Listed>>;
    /// `None` where nothing is there.
    fn stat(&self, at: At<'_>) -> io::Result<Option<Stat>>;
    fn read(&self, at: At<'_>, mode: Mode) -> io::Result<Box<dyn Read + Send>>;
    fn make_dir(&self, at: At<'_>) -> io::Result<()>;
    /// Fails unless it is empty.
    fn remove_dir(&self, at: At<'_>) -> io::Result<()>;
    fn remove_file(&self, file: Expendable) -> io::Result<()>;
    /// Fails if `to` is taken.
    fn rename(&self, from: At<'_>, to: At<'_>) -> io::Result<()>;
    /// At every instant the name holds the old file or the new one.
    fn replace(&self, from: At<'_>, old: Expendable) -> io::Result<()>;
    /// Fails if the name is taken.
    fn create(
        &self,
        at: At<'_>,
        look: (Mode, Mtime),
        permissions: Option<u32>,
        fill: Fill<'_>,
    ) -> anyhow::Result<Stamp>;
    fn move_in(
        &self,
        _from: &Path,
        _at: At<'_>,
        _look: (Mode, Mtime),
        _permissions: Option<u32>,
    ) -> io::Result<Stamp> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn flush(&self, items: &[At<'_>]) -> io::Result<()>;
    fn flush_dirs(&self, dirs: &BTreeSet<RepoPath>) -> io::Result<()>;

    fn stat_dir(&self, dir: &RepoPath) -> io::Result<Option<Stat>> {
        self.stat((dir, b""))
    }

    fn hash(&self, at: At<'_>, mode: Mode) -> io::Result<Hash> {
        Ok(blake3::Hasher::new().update_reader(self.read(at, mode)?)?.finalize().into())
    }
}

impl Disk for Root {
    fn list(&self, dir: &RepoPath) -> io::Result<Vec<Listed>> {
        self.list(dir)
    }

    fn stat(&self, (dir, name): At<'_>) -> io::Result<Option<Stat>> {
        os::if_found(self.stat(dir, name))
    }

    fn read(&self, (dir, name): At<'_>, mode: Mode) -> io::Result<Box<dyn Read + Send>> {
        self.read(dir, name, mode)
    }

    fn make_dir(&self, (dir, name): At<'_>) -> io::Result<()> {
        self.make_dir(dir, name)
    }

    fn remove_dir(&self, (dir, name): At<'_>) -> io::Result<()> {
        self.remove(dir, name, Kind::Directory)
    }

    fn remove_file(&self, file: Expendable) -> io::Result<()> {
        let (dir, name) = file.at();
        self.remove(dir, name, Kind::File)
    }

    fn rename(&self, from: At<'_>, to: At<'_>) -> io::Result<()> {
        self.rename(from, to, false)
    }

    fn replace(&self, from: At<'_>, old: Expendable) -> io::Result<()> {
        self.rename(from, old.at(), true)
    }

    fn create(
        &self,
        at: At<'_>,
        (mode, mtime): (Mode, Mtime),
        permissions: Option<u32>,
        fill: Fill<'_>,
    ) -> anyhow::Result<Stamp> {
        self.create(at, (mode, Some(mtime)), permissions, fill)
    }

    fn move_in(
        &self,
        from: &Path,
        at: At<'_>,
        look: (Mode, Mtime),
        permissions: Option<u32>,
    ) -> io::Result<Stamp> {
        self.move_in(from, at, look, permissions)
    }

    fn flush(&self, items: &[At<'_>]) -> io::Result<()> {
        self.flush(items)
    }

    fn flush_dirs(&self, dirs: &BTreeSet<RepoPath>) -> io::Result<()> {
        self.flush_dirs(dirs)
    }
}
