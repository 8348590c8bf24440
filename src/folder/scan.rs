//! Lists the folder, in parallel, without reading any file.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::sync::{Mutex, OnceLock, PoisonError};

use serde::Serialize;

use super::disk::Disk;
use super::ignore_rules::{GitTracked, Rules};
use super::index::Index;
use super::stub;
use crate::model::{Content, Hash, Mode, Name, RepoPath, quote};
use crate::os::{Identity, Kind, Listed, Stamp, Stat};

/// Why a path was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    Unreadable,
    /// It changed while it was read, and is left for next time.
    Changing,
    /// A socket, FIFO or device, or a nested `.git`.
    Unsupported,
    /// No record may hold its name or path.
    BadName,
    /// A vault's key, which no replica, remote or vault may get.
    KeyFile,
    /// It was ours, until it was added to git's index.
    TrackedByGit,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Skipped {
    pub path: String,
    pub reason: Skip,
    pub detail: String,
}

impl Skipped {
    /// `None` for a path that no record may hold.
    pub fn repo_path(&self) -> Option<RepoPath> {
        RepoPath::new(&quote::unquote(&self.path).ok()?).ok()
    }

    pub(super) fn new(dir: &RepoPath, name: &[u8], reason: Skip, detail: impl ToString) -> Self {
        let slash: &[u8] = if dir.is_root() || name.is_empty() { b"" } else { b"/" };
        let path = quote::for_json(&[dir.as_bytes(), slash, name].concat()).into_owned();
        Self { path, reason, detail: detail.to_string() }
    }
}

/// What a file turned out to hold.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub content: Content,
    pub mode: Mode,
    pub is_stub: bool,
    pub is_settled: bool,
}

pub struct FoundFile {
    pub name: Name,
    pub stamp: Stamp,
    /// Set by `identify`, unless the file could not be read.
    pub seen: Option<Seen>,
}

pub struct Contents {
    /// In order of name.
    pub files: Vec<FoundFile>,
    /// Names that could not be examined, or are left for later.
    pub unexamined: BTreeSet<Name>,
    /// What is there and is ignored.
    pub ignored: BTreeMap<Name, Kind>,
    pub rules: Rules,
}

impl Contents {
    /// Whether something is there, or may be, that the scan passed over. It is never a deletion.
    pub fn has_unexamined(&self, name: &Name, kind: Kind) -> bool {
        self.unexamined.contains(name) || self.ignored.get(name) == Some(&kind)
    }
}

pub struct FoundDir {
    pub identity: Identity,
    pub is_mount_point: bool,
    /// `None` if it was unreadable or out of scope. All that it held then counts as unchanged.
    pub contents: Option<Contents>,
}

#[derive(Default)]
pub struct Found {
    pub dirs: BTreeMap<RepoPath, FoundDir>,
    pub skipped: Vec<Skipped>,
    /// Large files that were left unread, because the intake wants them later.
    pub postponed: Vec<(RepoPath, Stamp)>,
    /// Temporary files that an interrupted command left behind.
    pub litter: Vec<(RepoPath, Box<[u8]>)>,
}

impl Found {
    /// Treats a path as unchanged, whether it is there or not, for a later scan to look at.
    pub fn defer(&mut self, path: &RepoPath) {
        if let Some((dir, name)) = path.split()
            && let Some(contents) = self.dirs.get_mut(&dir).and_then(|dir| dir.contents.as_mut())
        {
            contents.unexamined.insert(name);
        }
    }
}

struct Scanner<'a> {
    disk: &'a dyn Disk,
    git_tracked: &'a GitTracked,
    index: &'a Index,
    scope: Option<&'a BTreeSet<RepoPath>>,
    /// The content of every tracked large file.
    large: OnceLock<HashSet<Hash>>,
    found: Mutex<Found>,
}

/// A `scope` names the directories to list, with all above them. New and replaced ones are listed anyway.
pub fn scan(
    disk: &dyn Disk,
    git_tracked: &GitTracked,
    index: &Index,
    scope: Option<&BTreeSet<RepoPath>>,
) -> io::Result<Found> {
    let stat = disk.stat_dir(&RepoPath::root())?.ok_or(io::ErrorKind::NotFound)?;
    let (large, found) = Default::default();
    let scanner = Scanner { disk, git_tracked, index, scope, large, found };
    rayon::scope(|tasks| scanner.visit(tasks, RepoPath::root(), stat, false, Rules::default()));
    let mut found = scanner.found.into_inner().unwrap_or_else(PoisonError::into_inner);
    found.skipped.sort();
    Ok(found)
}

/// Removes the temporary files that an interrupted command left.
pub fn remove_litter(disk: &dyn Disk, found: &Found) {
    for (dir, name) in &found.litter {
        let _ = disk.remove((dir, name), Kind::File);
    }
}

impl<'a> Scanner<'a> {
    fn report(&self, add: impl FnOnce(&mut Found)) {
        add(&mut self.found.lock().unwrap_or_else(PoisonError::into_inner));
    }

    fn skip(&self, dir: &RepoPath, name: &[u8], reason: Skip, detail: impl ToString) {
        self.report(|found| found.skipped.push(Skipped::new(dir, name, reason, detail)));
    }

    fn is_out_of_scope(&self, path: &RepoPath, identity: Identity) -> bool {
        self.scope.as_ref().is_some_and(|scope| {
            let tracked = self.index.dirs.get(path);
            !scope.contains(path)
                && tracked.is_some_and(|dir| dir.identity == identity && !dir.is_ignored)
        })
    }

    /// A pattern that only matches a name of our making hides nothing, wherever the user moves it.
    fn is_ignored(&self, rules: &Rules, dir: &RepoPath, name: &Name, stat: Option<&Stat>) -> bool {
        match stat {
            Some(stat) if stat.kind == Kind::Directory => rules.ignores_dir(dir, name, || {
                let proof = stat.stamp.identity.proof();
                let mut tracked = self.index.dirs.iter();
                self.index.dirs.contains_key(&dir.join(name))
                    || tracked.any(|(path, dir)| {
                        Some(dir.identity) == proof && path.split().is_some_and(|at| at.1 == *name)
                    })
            }),
            _ => {
                rules.ignores_file(dir, name, || self.index.get(dir, name))
                    && !stat.is_some_and(|stat| self.is_wanted_stub(rules, dir, name, stat))
            }
        }
    }

    /// Whether this is the stub of a tracked file, under a name whose file is not ignored.
    fn is_wanted_stub(&self, rules: &Rules, dir: &RepoPath, name: &Name, stat: &Stat) -> bool {
        let large = || {
            let contents = self.index.files().map(|(_, _, file)| file.version.content);
            contents.filter_map(|content| content.manifest()).collect()
        };
        let behind = stub::name_behind(name);
        behind != *name
            && !rules.ignores_file(dir, &behind, || None)
            && stub::read(self.disk, (dir, name.as_bytes()), stat)
                .and_then(|content| content.manifest())
                .is_some_and(|manifest| self.large.get_or_init(large).contains(&manifest))
    }

    fn visit(
        &'a self,
        tasks: &rayon::Scope<'a>,
        path: RepoPath,
        stat: Stat,
        is_mount_point: bool,
        outer: Rules,
    ) {
        let identity = stat.stamp.identity;
        let mut contents = None;
        if !self.is_out_of_scope(&path, identity) {
            let listed = self.disk.list(&path);
            match listed.and_then(|listed| Ok((outer.entering(self.disk, &path, &listed)?, listed)))
            {
                Ok((rules, listed)) => {
                    contents = Some(self.sort_out(tasks, &path, stat.device, rules, listed))
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.skip(&path, b"", Skip::Changing, "it moved while the folder was scanned");
                }
                Err(error) => self.skip(&path, b"", Skip::Unreadable, error),
            }
        }
        self.report(|found| {
            drop(found.dirs.insert(path, FoundDir { identity, is_mount_point, contents }))
        });
    }

    fn sort_out(
        &'a self,
        tasks: &rayon::Scope<'a>,
        dir: &RepoPath,
        device: u64,
        rules: Rules,
        listed: Vec<Listed>,
    ) -> Contents {
        let mut contents = Contents {
            files: Vec::with_capacity(listed.len()),
            unexamined: BTreeSet::new(),
            ignored: BTreeMap::new(),
            rules,
        };
        for (raw, stat) in listed {
            let Some(name) = self.check_name(dir, raw) else { continue };
            let is_dir = stat.as_ref().is_ok_and(|stat| stat.kind == Kind::Directory);
            let is_gits = self.git_tracked.has(dir, &name);
            if is_gits && self.index.get(dir, &name).is_some() {
                self.skip(
                    dir,
                    name.as_bytes(),
                    Skip::TrackedByGit,
                    "git tracks it now; `git rm --cached` gives it back",
                );
            }
            if is_gits {
                continue;
            }
            if self.is_ignored(&contents.rules, dir, &name, stat.as_ref().ok()) {
                contents.ignored.insert(name, stat.map_or(Kind::File, |stat| stat.kind));
                continue;
            }
            match stat {
                _ if !dir.has_room_for(&name) => {
                    self.skip(
                        dir,
                        name.as_bytes(),
                        Skip::BadName,
                        "the path is too long or too deep",
                    );
                    contents.unexamined.insert(name);
                }
                Ok(stat) if is_dir => {
                    let (path, rules) = (dir.join(&name), contents.rules.clone());
                    tasks.spawn(move |tasks| {
                        self.visit(tasks, path, stat, stat.device != device, rules)
                    });
                }
                Ok(stat) if stat.kind == Kind::File => {
                    contents.files.push(FoundFile { name, stamp: stat.stamp, seen: None });
                }
                Ok(_) => {
                    self.skip(dir, name.as_bytes(), Skip::Unsupported, "a socket, FIFO or device");
                    contents.unexamined.insert(name);
                }
                Err(error) => {
                    let is_gone = error.kind() == io::ErrorKind::NotFound;
                    self.skip(
                        dir,
                        name.as_bytes(),
                        if is_gone { Skip::Changing } else { Skip::Unreadable },
                        error,
                    );
                    contents.unexamined.insert(name);
                }
            }
        }
        contents.files.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        contents
    }

    fn check_name(&self, dir: &RepoPath, raw: Box<[u8]>) -> Option<Name> {
        match Name::new(&raw) {
            Ok(name) => return Some(name),
            Err(_) if Name::is_temporary(&raw) => {
                self.report(|found| found.litter.push((dir.clone(), raw)))
            }
            Err(_) if *raw == *b".git" && dir.is_root() => {}
            Err(_) if *raw == *b".git" => {
                self.skip(dir, &raw, Skip::Unsupported, "a nested git repository")
            }
            Err(cause) => self.skip(dir, &raw, Skip::BadName, cause),
        }
        None
    }
}
