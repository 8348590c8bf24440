//! Which large files there are, and where the log places them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use crate::error::refuse;
use crate::folder::stub;
use crate::history::{When, not_in_view, walk_all};
use crate::model::notes::Notes;
use crate::model::{Content, Hash, ReplicaId, RepoPath, VersionId};
use crate::replay::{Listed, Listing};
use crate::replica::OpenReplica;
use crate::state::{Feature, Snapshot, Transaction};

/// A large file in the view, or a large conflict copy.
#[derive(Clone)]
pub struct LargeFile {
    pub path: RepoPath,
    pub file: VersionId,
    pub manifest: Hash,
    pub content: Content,
}

#[derive(Debug, Serialize)]
pub struct Whereabouts {
    pub path: RepoPath,
    pub size: u64,
    pub here: bool,
    /// The names of all that have it, this replica included.
    pub copies: Vec<String>,
}

/// Content to move, each with a path to call it by. An old version has none.
pub type LargeSet = BTreeMap<Hash, Option<RepoPath>>;

pub fn label(due: &LargeSet, manifest: Hash) -> String {
    due.get(&manifest)
        .cloned()
        .flatten()
        .map_or_else(|| format!("an old version ({manifest:.12})"), |path| path.to_string())
}

pub fn who_has(notes: &Notes, manifest: Hash, except: ReplicaId) -> String {
    let names: Vec<String> =
        notes.holders(manifest).filter(|id| *id != except).map(|id| notes.label_of(id)).collect();
    match names.is_empty() {
        true => "no replica or store is known to have it; `annexlog sync` may bring news".into(),
        false => format!(
            "it is on: {}; plug in or add such a store, or have such a replica sync with a store that this one can reach",
            names.join(", ")
        ),
    }
}

/// Those in the view and in conflict copies.
pub fn large_files(snapshot: &Snapshot) -> Result<Vec<LargeFile>> {
    Ok(large_in(&snapshot.listing_with(Feature::LargeFile)?))
}

fn describe(path: RepoPath, file: &Listed<'_>) -> Option<LargeFile> {
    let content = file.live.version.content;
    Some(LargeFile { path, file: file.live.file, manifest: content.manifest()?, content })
}

pub fn large_in(listing: &Listing<'_>) -> Vec<LargeFile> {
    let large = listing.files(|file| file.live.version.content.manifest().is_some());
    large.into_iter().filter_map(|(path, file)| describe(path, file)).collect()
}

/// The large files at or under `paths`. A stub's name stands for its file.
pub fn select_large(txn: &Transaction, paths: &[RepoPath]) -> Result<Vec<LargeFile>> {
    let index = txn.index_of(paths.iter().filter_map(RepoPath::parent))?;
    let mut files = BTreeMap::new();
    for path in paths {
        let behind_stub = path
            .split()
            .and_then(|(dir, name)| Some(dir.join(index.get(&dir, &name)?.name(&name))));
        let path = behind_stub.unwrap_or_else(|| path.clone());
        let listing = txn.listing_at(&path);
        match listing.get(&path) {
            Some(file) if file.live.version.content.manifest().is_none() => {
                let notice = format!("{path} is a small file, which git carries to every replica");
                txn.host().progress.notice(&notice);
            }
            None if !listing.dirs.contains_key(&path) => {
                if let Some((dir, name)) = path.split()
                    && [name.with_tail(stub::SUFFIX), name]
                        .iter()
                        .any(|it| matches!(txn.disk().stat((&dir, it.as_bytes())), Ok(Some(_))))
                {
                    refuse!("{path} is not committed"; "run `annexlog commit` first");
                }
                return Err(not_in_view(&path, &When::Latest));
            }
            Some(file) => files.extend(describe(path.clone(), file).map(|file| (path, file))),
            None => {
                files.extend(large_in(&listing).into_iter().map(|file| (file.path.clone(), file)))
            }
        }
    }
    Ok(files.into_values().collect())
}

/// The size of each large content that a record names.
pub fn sizes_of_versions(snapshot: &Snapshot) -> Result<BTreeMap<Hash, u64>> {
    let mut sizes = BTreeMap::new();
    if snapshot.notes().knows_any_large() {
        for next in walk_all(snapshot) {
            let records = next?.1.records;
            let contents = records.iter().filter_map(|it| Some(it.version()?.content));
            sizes.extend(contents.filter_map(|it| Some((it.manifest()?, it.size))));
        }
    }
    Ok(sizes)
}

/// The large versions that the files at or under `paths` have had, under any of their names.
pub fn versions_under(snapshot: &Snapshot, paths: &[RepoPath]) -> Result<BTreeSet<Hash>> {
    let current = large_files(snapshot)?.into_iter();
    let is_named = |path: &RepoPath| paths.iter().any(|top| path.is_within(top));
    let mut files: BTreeSet<VersionId> =
        current.filter(|file| is_named(&file.path)).map(|file| file.file).collect();
    let mut versions = BTreeSet::new();
    for next in walk_all(snapshot) {
        for record in &next?.1.records {
            let Some(version) = record.version() else { continue };
            let file = record.renamed().or(record.was()).map_or(version.id, |held| held.file);
            if files.contains(&file) || is_named(&record.path()) {
                files.insert(file);
                versions.extend(version.content.manifest());
            }
        }
    }
    Ok(versions)
}

pub fn only_here(snapshot: &Snapshot) -> Result<Vec<RepoPath>> {
    let (notes, loose) = (snapshot.notes(), snapshot.loose_files()?);
    let is_alone = |file: &LargeFile| {
        notes.holders(file.manifest).all(|holder| holder == snapshot.id())
            && (notes.holders(file.manifest).next().is_some() || loose.contains_key(&file.manifest))
    };
    Ok(large_files(snapshot)?.into_iter().filter(is_alone).map(|file| file.path).collect())
}

impl OpenReplica {
    /// What the log believes. No store is asked.
    pub fn whereis(&self, paths: &[RepoPath]) -> Result<Vec<Whereabouts>> {
        self.inspect(|txn| {
            let (notes, loose) = (txn.notes(), txn.loose_files()?);
            let files =
                if paths.is_empty() { large_files(txn)? } else { select_large(txn, paths)? };
            let locate = |LargeFile { path, manifest, content, .. }| {
                let mut copies: Vec<String> =
                    notes.holders(manifest).map(|id| notes.name_of(id)).collect();
                copies.sort();
                Whereabouts {
                    path,
                    size: content.size,
                    here: notes.claim(manifest, txn.id()) == Some(true)
                        || loose.contains_key(&manifest),
                    copies,
                }
            };
            Ok(files.into_iter().map(locate).collect())
        })
    }
}
