//! A model of a file system, for the simulation and for kinds that the test machine lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read};
use std::sync::{Mutex, MutexGuard};

use super::disk::{At, Disk, Fill};
use crate::model::{Mode, Mtime, RepoPath};
use crate::os::{Identity, Kind, Listed, Stamp, Stat};

#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    /// Takes upper for lower case and NFD for NFC, and forbids colons.
    pub folds_names: bool,
    pub lacks_birth_times: bool,
}

#[derive(Clone)]
struct Node {
    /// The path as it was spelt.
    path: String,
    stat: Stat,
    bytes: Vec<u8>,
}

#[derive(Clone, Default)]
struct State {
    nodes: BTreeMap<String, Node>,
    ticks: i64,
    /// Once this reaches zero, the process that writes counts as dead.
    writes_left: Option<usize>,
}

pub struct MemoryDisk {
    quirks: Quirks,
    state: Mutex<State>,
}

/// What is at a path: `None` for a directory.
pub type Snapshot = BTreeMap<String, Option<(Vec<u8>, Mode)>>;

fn join((dir, name): At<'_>) -> String {
    let parts = [dir.as_bytes(), name].map(String::from_utf8_lossy);
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl State {
    fn tick(&mut self) -> Mtime {
        self.ticks += 1;
        Mtime(self.ticks, 1)
    }
}

impl MemoryDisk {
    pub fn new(quirks: Quirks) -> Self {
        let disk = Self { quirks, state: Mutex::default() };
        disk.insert(&mut disk.lock(), String::new(), Kind::Directory, Mode::File, Vec::new());
        disk
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn lock_to_write(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.lock();
        if let Some(left) = &mut state.writes_left {
            *left = left.checked_sub(1).ok_or(ErrorKind::Other)?;
        }
        Ok(state)
    }

    fn key(&self, path: &str) -> String {
        if self.quirks.folds_names {
            path.to_lowercase().replace("e\u{301}", "é")
        } else {
            path.into()
        }
    }

    fn insert(&self, state: &mut State, path: String, kind: Kind, mode: Mode, bytes: Vec<u8>) {
        let now = state.tick();
        // The lowest free number, as ext4 would give, so that inodes are reused at once.
        let used: BTreeSet<u64> =
            state.nodes.values().map(|node| node.stat.stamp.identity.inode).collect();
        let inode = (1..).find(|inode| !used.contains(inode)).unwrap();
        let identity =
            Identity { inode, birth: if self.quirks.lacks_birth_times { 0 } else { now.0 as u64 } };
        let stamp = Stamp { identity, mode, size: bytes.len() as u64, mtime: now, ctime: now };
        state.nodes.insert(
            self.key(&path),
            Node { path, stat: Stat { kind, device: 0, permissions: 0o644, stamp }, bytes },
        );
    }

    fn check_parent(&self, state: &State, path: &str) -> io::Result<()> {
        match state.nodes.get(&self.key(parent(path))) {
            _ if self.quirks.folds_names && path.contains(':') => {
                Err(ErrorKind::InvalidFilename.into())
            }
            Some(node) if node.stat.kind == Kind::Directory => Ok(()),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn add(&self, path: &str, kind: Kind, mode: Mode, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.lock_to_write()?;
        self.check_parent(&state, path)?;
        if state.nodes.contains_key(&self.key(path)) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.insert(&mut state, path.into(), kind, mode, bytes.into());
        Ok(())
    }

    /// Changes a file in place, as most editors do.
    pub fn edit(&self, path: &str, change: impl FnOnce(&mut Vec<u8>, &mut Mode)) {
        let mut state = self.lock();
        let now = state.tick();
        if let Some(Node { stat, bytes, .. }) =
            state.nodes.get_mut(&self.key(path)).filter(|node| node.stat.kind == Kind::File)
        {
            change(bytes, &mut stat.stamp.mode);
            stat.stamp = Stamp { size: bytes.len() as u64, mtime: now, ctime: now, ..stat.stamp };
        }
    }

    pub fn remove_all(&self, path: &str) {
        self.lock().nodes.retain(|key, _| !is_within(key, &self.key(path)));
    }

    pub fn move_path(&self, from: &str, to: &str, replace: bool) -> io::Result<()> {
        let mut state = self.lock_to_write()?;
        let (from_key, to_key) = (self.key(from), self.key(to));
        self.check_parent(&state, to)?;
        let kind = state.nodes.get(&from_key).ok_or(ErrorKind::NotFound)?.stat.kind;
        match state.nodes.get(&to_key) {
            Some(_) if replace && from_key == to_key => {}
            Some(old) if !replace || kind != Kind::File || old.stat.kind != Kind::File => {
                return Err(ErrorKind::AlreadyExists.into());
            }
            _ if is_within(&to_key, &from_key) => return Err(ErrorKind::InvalidInput.into()),
            _ => {}
        }
        let now = state.tick();
        let moved: Vec<_> =
            state.nodes.extract_if(.., |key, _| is_within(key, &from_key)).collect();
        let depth = from.split('/').count();
        for (key, mut node) in moved {
            node.path = [to]
                .into_iter()
                .chain(node.path.split('/').skip(depth))
                .collect::<Vec<_>>()
                .join("/");
            if key == from_key {
                node.stat.stamp.ctime = now;
            }
            state.nodes.insert(self.key(&node.path), node);
        }
        Ok(())
    }

    pub fn now(&self) -> Mtime {
        self.lock().tick()
    }

    pub fn die_after(&self, writes: Option<usize>) {
        self.lock().writes_left = writes;
    }

    pub fn duplicate(&self) -> Self {
        Self { quirks: self.quirks, state: Mutex::new(self.lock().clone()) }
    }

    pub fn snapshot(&self) -> Snapshot {
        let content = |node: &Node| {
            (node.stat.kind == Kind::File).then(|| (node.bytes.clone(), node.stat.stamp.mode))
        };
        self.lock().nodes.values().skip(1).map(|node| (node.path.clone(), content(node))).collect()
    }
}

impl Disk for MemoryDisk {
    fn list(&self, dir: &RepoPath) -> io::Result<Vec<Listed>> {
        self.stat_dir(dir)?.ok_or(ErrorKind::NotFound)?;
        let (state, dir) = (self.lock(), self.key(&join((dir, b""))));
        let inside = state.nodes.iter().skip(1).filter(|(key, _)| parent(key) == dir);
        Ok(inside
            .map(|(_, node)| (last_name(&node.path).as_bytes().into(), Ok(node.stat)))
            .collect())
    }

    fn stat(&self, at: At<'_>) -> io::Result<Option<Stat>> {
        let stat = self.lock().nodes.get(&self.key(&join(at))).map(|node| node.stat);
        Ok(stat.filter(|stat| !at.1.is_empty() || stat.kind == Kind::Directory))
    }

    fn read(&self, at: At<'_>, _: Mode) -> io::Result<Box<dyn Read + Send>> {
        let bytes =
            self.lock().nodes.get(&self.key(&join(at))).ok_or(ErrorKind::NotFound)?.bytes.clone();
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn make_dir(&self, at: At<'_>) -> io::Result<()> {
        self.add(&join(at), Kind::Directory, Mode::File, b"")
    }

    fn remove(&self, at: At<'_>, kind: Kind) -> io::Result<()> {
        let (mut state, key) = (self.lock_to_write()?, self.key(&join(at)));
        match state.nodes.get(&key) {
            None => Err(ErrorKind::NotFound.into()),
            Some(node) if node.stat.kind != kind => Err(ErrorKind::InvalidInput.into()),
            Some(_) if state.nodes.keys().any(|other| parent(other) == key) => {
                Err(ErrorKind::DirectoryNotEmpty.into())
            }
            Some(_) => {
                state.nodes.remove(&key);
                Ok(())
            }
        }
    }

    fn rename(&self, from: At<'_>, to: At<'_>, replace: bool) -> io::Result<()> {
        self.move_path(&join(from), &join(to), replace)
    }

    fn create(
        &self,
        at: At<'_>,
        (mode, _): (Mode, Mtime),
        _: Option<u32>,
        fill: Fill<'_>,
    ) -> anyhow::Result<Stamp> {
        let mut bytes = Vec::new();
        fill(&mut bytes)?;
        self.add(&join(at), Kind::File, mode, &bytes)?;
        Ok(self.lock().nodes[&self.key(&join(at))].stat.stamp)
    }

    fn flush(&self, _: &[At<'_>]) -> io::Result<()> {
        Ok(())
    }

    fn flush_dirs(&self, _: &BTreeSet<RepoPath>) -> io::Result<()> {
        Ok(())
    }
}
