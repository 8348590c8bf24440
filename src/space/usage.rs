//! Where the space goes. No store is asked: their figures are what the log believes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::history::{When, not_in_view, walk_all};
use crate::model::{Content, Hash, ItemId, RepoPath, total_size};
use crate::os;
use crate::replica::OpenReplica;
use crate::state::Snapshot;
use crate::store::IN_GIT_DIR;

/// Bytes of content, each counted once and before compression.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Split {
    /// In the view, or in a conflict copy.
    pub current: u64,
    pub old: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct LocalUsage {
    #[serde(flatten)]
    pub content: Split,
    /// For the whole replica, whatever path was asked for.
    pub on_disk: u64,
}

#[derive(Debug, Serialize)]
pub struct StoreUsage {
    pub name: String,
    #[serde(flatten)]
    pub content: Split,
}

#[derive(Debug, Serialize)]
pub struct PathUsage {
    pub path: RepoPath,
    #[serde(flatten)]
    pub content: Split,
}

#[derive(Debug, Default, Serialize)]
pub struct Usage {
    /// The committed files that are here in full.
    pub folder: u64,
    pub git: LocalUsage,
    pub chunks: LocalUsage,
    pub stores: Vec<StoreUsage>,
    /// What is directly in the directory that was asked for, heaviest first.
    pub paths: Vec<PathUsage>,
}

impl Split {
    fn add(&mut self, version: &Counted) {
        let sum = if version.is_current { &mut self.current } else { &mut self.old };
        *sum = sum.saturating_add(version.content.size);
    }

    pub fn total(self) -> u64 {
        self.current.saturating_add(self.old)
    }
}

struct Counted {
    /// Where its file is, or was last.
    path: RepoPath,
    content: Content,
    is_current: bool,
}

/// The current versions at or under `top`, then the old ones whose content is current nowhere.
fn versions_under(snapshot: &Snapshot, top: &RepoPath) -> Result<Vec<Counted>> {
    let (tree, listing) = (snapshot.tree(), snapshot.listing_at(&RepoPath::root()));
    let mut paths: HashMap<ItemId, RepoPath> = HashMap::new();
    let (mut versions, mut current) = (Vec::new(), HashSet::new());
    for (path, file) in listing.files(|_| true) {
        let content = file.live.version.content;
        current.insert(identity(&content));
        paths.entry(file.live.file.into()).or_insert_with(|| path.clone());
        if path.is_within(top) {
            versions.push(Counted { path, content, is_current: true });
        }
    }
    let mut is_known = listing.dirs.contains_key(top) || !versions.is_empty();
    for next in walk_all(snapshot) {
        for record in next?.1.records {
            let (Some(version), Some(file)) = (record.version(), record.subject()) else {
                continue;
            };
            let path = paths.entry(file).or_insert_with(|| {
                let at = record.place();
                let dir = at.dir.and_then(|dir| tree.path_of(tree.resolve(dir)?));
                dir.map_or_else(|| at.path(), |dir| dir.join(&at.name))
            });
            is_known |= path.is_within(top);
            if path.is_within(top)
                && !version.content.is_forgotten()
                && !current.contains(&identity(&version.content))
            {
                let (path, content) = (path.clone(), version.content);
                versions.push(Counted { path, content, is_current: false });
            }
        }
    }
    if is_known { Ok(versions) } else { Err(not_in_view(top, &When::Latest)) }
}

/// The same bytes take space twice if they are both in git and in chunks.
fn identity(content: &Content) -> (Hash, bool) {
    (content.blake3, content.manifest().is_some())
}

fn measure(snapshot: &Snapshot, top: &RepoPath) -> Result<Usage> {
    let (mut usage, mut counted) = (Usage::default(), HashSet::new());
    let (mut stores, mut paths) = (BTreeMap::<_, Split>::new(), BTreeMap::<_, Split>::new());
    for version in versions_under(snapshot, top)? {
        if !counted.insert(identity(&version.content)) {
            continue;
        }
        let child = version.path.ancestors().find(|path| path.parent().as_ref() == Some(top));
        paths.entry(child.unwrap_or_else(|| top.clone())).or_default().add(&version);
        let Some(manifest) = version.content.manifest() else {
            usage.git.content.add(&version);
            continue;
        };
        for holder in snapshot.notes().holders(manifest) {
            match holder == snapshot.id() {
                true => usage.chunks.content.add(&version),
                false => stores.entry(holder).or_default().add(&version),
            }
        }
    }
    let named = |(id, content)| StoreUsage { name: snapshot.notes().label_of(id), content };
    usage.stores = stores.into_iter().map(named).collect();
    usage.stores.sort_by(|a, b| a.name.cmp(&b.name));
    usage.paths = paths.into_iter().map(|(path, content)| PathUsage { path, content }).collect();
    usage.paths.sort_by_key(|path| std::cmp::Reverse(path.content.total()));
    Ok(usage)
}

/// What goes meanwhile, or cannot be read, counts as nothing.
fn bytes_under(dir: &Path) -> u64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(meta) if meta.is_dir() => bytes_under(&entry.path()),
        meta => meta.map_or(0, |meta| os::bytes_on_disk(&meta)),
    };
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(size).sum()
}

impl OpenReplica {
    pub fn usage(&self, top: &RepoPath) -> Result<Usage> {
        let mut usage = self.read(|snapshot| measure(snapshot, top))?;
        usage.folder = self.inspect(|txn| {
            let index = txn.index()?;
            let here = index.files().filter(|(dir, name, file)| {
                !file.is_stub() && (dir.is_within(top) || dir.join(name) == *top)
            });
            Ok(total_size(here.map(|(_, _, file)| file.version.content.size)))
        })?;
        let git_dir = self.root().join(".git");
        usage.git.on_disk = bytes_under(&git_dir.join("objects"));
        usage.chunks.on_disk = bytes_under(&git_dir.join(IN_GIT_DIR));
        Ok(usage)
    }
}
