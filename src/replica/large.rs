//! Which large files there are, and where the log places them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::history::{When, not_in_view};
use super::session::Session;
use crate::content::{Holder, OwnHolder};
use crate::error::refuse;
use crate::model::notes::{NewNotes, Notes, key};
use crate::model::{Content, Hash, ReplicaId, RepoPath, VersionId};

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
pub(super) type Cargo = BTreeMap<Hash, Option<RepoPath>>;

pub(super) fn label(cargo: &Cargo, manifest: Hash) -> String {
    cargo
        .get(&manifest)
        .cloned()
        .flatten()
        .map_or_else(|| format!("an old version ({manifest:.12})"), |path| path.to_string())
}

pub(super) fn who_has(notes: &Notes, manifest: Hash, except: ReplicaId) -> String {
    let names: Vec<String> =
        notes.holders(manifest).filter(|id| *id != except).map(|id| notes.name_of(id)).collect();
    match names.is_empty() {
        true => "no replica or store is known to have it; `annexlog sync` may bring news".into(),
        false => format!(
            "it is on: {}; plug in or add such a store, or have such a replica sync with a store that this one can reach",
            names.join(", ")
        ),
    }
}

impl Session<'_> {
    pub fn large_files(&self) -> Vec<LargeFile> {
        if !self.log().notes.knows_any_large() {
            return Vec::new();
        }
        let listing = self.listing();
        let large =
            listing.files(|file| file.live.version.content.manifest().is_some()).into_iter();
        let describe = |(path, file): (RepoPath, &crate::replay::Listed<'_>)| {
            let content = file.live.version.content;
            Some(LargeFile { path, file: file.live.file, manifest: content.manifest()?, content })
        };
        large.filter_map(describe).collect()
    }

    /// The large files at or under `paths`. A stub's name stands for its file.
    pub fn select_large(&self, paths: &[RepoPath]) -> Result<Vec<LargeFile>> {
        let listing = self.listing();
        let mut tops = BTreeSet::new();
        for path in paths {
            let behind_stub = path.split().and_then(|(dir, name)| {
                Some(dir.join(self.local.index.get(&dir, &name)?.name(&name)))
            });
            let path = behind_stub.unwrap_or_else(|| path.clone());
            match listing.get(&path) {
                Some(file) if file.live.version.content.manifest().is_none() => {
                    self.replica.host.progress.notice(&format!(
                        "{path} is a small file, which git carries to every replica"
                    ));
                }
                None if !listing.dirs.contains_key(&path) => {
                    if self.replica.root.join(crate::os::path_of(path.as_bytes())).exists() {
                        refuse!("{path} is not committed"; "run `annexlog commit` first");
                    }
                    return Err(not_in_view(&path, &When::Latest));
                }
                _ => drop(tops.insert(path)),
            }
        }
        Ok(self
            .large_files()
            .into_iter()
            .filter(|file| file.path.ancestors().any(|top| tops.contains(&top)))
            .collect())
    }

    pub fn only_here(&self) -> Vec<RepoPath> {
        let is_alone = |file: &LargeFile| self.log().notes.holders(file.manifest).eq([self.id]);
        self.large_files().into_iter().filter(is_alone).map(|file| file.path).collect()
    }

    /// Notes that `holder` has these files, or lacks them.
    pub fn note_claims(&mut self, holder: &Holder, files: &[Hash], is_present: bool) -> Result<()> {
        let notes = &self.log().notes;
        let mut new = NewNotes::new();
        files
            .iter()
            .for_each(|&manifest| notes.correct_claim(&mut new, manifest, holder.id, is_present));
        if !new.is_empty() && holder.id != self.id && notes.get(&key::name(holder.id)).is_none() {
            new.insert(key::name(holder.id), holder.name.clone());
        }
        let name = if holder.id == self.id { &self.name } else { &holder.name };
        self.append_notes(
            new,
            &format!("note large files {} {name}", if is_present { "on" } else { "gone from" }),
        )
    }
}

impl Replica {
    pub(super) fn own_store(&self) -> Result<OwnHolder> {
        self.session(|session| session.own_store().cloned())
    }

    /// What the log believes. No store is asked.
    pub fn whereis(&self, paths: &[RepoPath]) -> Result<Vec<Whereabouts>> {
        self.session(|session| {
            let notes = &session.log().notes;
            let files = if paths.is_empty() {
                session.large_files()
            } else {
                session.select_large(paths)?
            };
            let locate = |LargeFile { path, manifest, content, .. }| {
                let mut copies: Vec<String> =
                    notes.holders(manifest).map(|id| notes.name_of(id)).collect();
                copies.sort();
                Whereabouts {
                    path,
                    size: content.size,
                    here: notes.claim(manifest, session.id) == Some(true),
                    copies,
                }
            };
            Ok(files.into_iter().map(locate).collect())
        })
    }
}
