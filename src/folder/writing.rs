//! What changing a folder needs from a file system. Tests put a model in its place.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::disk::{At, ReadDisk};
use super::expendable::Expendable;
use crate::model::{Mode, Mtime, RepoPath};
use crate::os::{Kind, Root, Stamp};

pub type Fill<'a> = &'a mut dyn FnMut(&mut dyn Write) -> anyhow::Result<()>;

/// Only the operations that take an [`Expendable`] can destroy bytes. Each is described on [`Root`].
pub trait Disk: ReadDisk {
    fn make_dir(&self, at: At<'_>, is_private: bool) -> io::Result<()>;
    fn make_private(&self, at: At<'_>) -> io::Result<()>;
    /// Fails unless it is empty.
    fn remove_dir(&self, at: At<'_>) -> io::Result<()>;
    fn remove_file(&self, file: Expendable) -> io::Result<()>;
    /// Fails if `to` is taken.
    fn rename(&self, from: At<'_>, to: At<'_>) -> io::Result<()>;
    /// Two names in one directory. It fails as `Unsupported` where the file system cannot.
    fn swap(&self, one: At<'_>, other: At<'_>) -> io::Result<()>;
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
    fn flush(&self, items: &[At<'_>]) -> io::Result<()>;
    fn flush_dirs(&self, dirs: &BTreeSet<RepoPath>) -> io::Result<()>;
}

/// Removes a temporary file of ours, and nothing else. One that stays is litter for a later commit.
pub fn remove_temporary(disk: &dyn Disk, at: At<'_>) {
    if let Some(file) = Expendable::temporary(at) {
        let _ = disk.remove_file(file);
    }
}

impl Disk for Root {
    fn make_dir(&self, (dir, name): At<'_>, is_private: bool) -> io::Result<()> {
        self.make_dir_with(dir, name, if is_private { 0o700 } else { 0o777 })
    }

    fn make_private(&self, (dir, name): At<'_>) -> io::Result<()> {
        self.make_private(dir, name)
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

    fn swap(&self, (dir, one): At<'_>, (_, other): At<'_>) -> io::Result<()> {
        self.swap(dir, one, other)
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

    fn flush(&self, items: &[At<'_>]) -> io::Result<()> {
        self.flush(items)
    }

    fn flush_dirs(&self, dirs: &BTreeSet<RepoPath>) -> io::Result<()> {
        self.flush_dirs(dirs)
    }
}
