//! Tells which tracked directory each scanned one is: by inode, by name, then by content.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::found::{Found, FoundDir};
use super::index::Index;
use super::tracked::Tracked;
use crate::model::{Hash, Name, RepoPath};

/// A file that this many vanished directories held says nothing about any of them.
const TOO_COMMON: usize = 8;

/// Maps scanned paths to tracked paths, one to one.
pub fn match_dirs(index: &Index, found: &Found) -> BTreeMap<RepoPath, RepoPath> {
    let mut anchors = by_identity(index, found);
    let matches = by_name(index, found, &anchors);
    if matches.len() == found.dirs.len() || matches.len() == index.dirs.len() {
        return matches;
    }
    let guesses = by_content(index, found, &matches);
    anchors = matches;
    anchors.extend(guesses);
    by_name(index, found, &anchors)
}

fn by_identity(index: &Index, found: &Found) -> BTreeMap<RepoPath, RepoPath> {
    let mut matches = BTreeMap::from([(RepoPath::root(), RepoPath::root())]);
    let mut displaced = HashMap::new();
    for (path, dir) in index.dirs.iter().skip(1) {
        let is_in_place = |found: &FoundDir| {
            (found.identity == dir.identity && dir.identity.proof().is_some())
                || found.contents.as_ref().is_some_and(|contents| contents.is_unchanged)
        };
        if found.dirs.get(path).is_some_and(is_in_place) {
            matches.insert(path.clone(), path.clone());
        } else {
            displaced.extend(dir.identity.proof().map(|identity| (identity, path)));
        }
    }
    for (path, dir) in &found.dirs {
        if !displaced.is_empty() && !matches.contains_key(path) {
            matches.extend(displaced.remove(&dir.identity).map(|old| (path.clone(), old.clone())));
        }
    }
    matches
}

/// Adds each directory that has the name of an unclaimed one in the same parent.
fn by_name(
    index: &Index,
    found: &Found,
    anchors: &BTreeMap<RepoPath, RepoPath>,
) -> BTreeMap<RepoPath, RepoPath> {
    let claimed: BTreeSet<&RepoPath> = anchors.values().collect();
    let mut matches = anchors.clone();
    for path in found.dirs.keys().filter(|path| !anchors.contains_key(*path)) {
        let old = path.split().and_then(|(parent, name)| Some(matches.get(&parent)?.join(&name)));
        if let Some(old) = old.filter(|old| index.dirs.contains_key(old) && !claimed.contains(old))
        {
            matches.insert(path.clone(), old);
        }
    }
    matches
}

/// Empty files and dot files, such as `.gitkeep`, are alike in directories that have no other tie.
fn is_telling(name: &Name, file: &Tracked) -> bool {
    file.version.content.size > 0 && !name.as_bytes().starts_with(b".")
}

/// The files that a new directory has in common with a vanished one.
#[derive(Default)]
struct Evidence {
    files: usize,
    contents: BTreeSet<Hash>,
    /// One of them is the very file. Where no inode can say so, its old mtime has to.
    has_moved_file: bool,
}

/// A new directory is a vanished one if it holds most of that one's files, under the same names.
///
/// A wrong guess sends what peers add to the one into the other. A missed one only costs a record
/// for each file. So a single lookalike, such as a licence, is not enough.
fn by_content(
    index: &Index,
    found: &Found,
    matches: &BTreeMap<RepoPath, RepoPath>,
) -> BTreeMap<RepoPath, RepoPath> {
    let mut claimed: BTreeSet<&RepoPath> = matches.values().collect();
    // What lies under a directory that the scan did not enter has not vanished.
    let unlisted: BTreeSet<&RepoPath> = matches
        .iter()
        .filter(|(new, _)| found.dirs[*new].contents.is_none())
        .map(|(_, old)| old)
        .collect();
    let mut holders: HashMap<(&Name, Hash), Vec<(&RepoPath, &Tracked)>> = HashMap::new();
    for (path, dir) in
        index.dirs.iter().filter(|(path, dir)| !claimed.contains(path) && !dir.is_ignored)
    {
        if path.ancestors().all(|above| !unlisted.contains(&above)) {
            for (name, file) in dir.files.iter().filter(|(name, file)| is_telling(name, file)) {
                holders.entry((name, file.version.content.blake3)).or_default().push((path, file));
            }
        }
    }
    // In a copy of the folder, every inode is new.
    let root = RepoPath::root();
    let is_same_folder = index.dirs[&root].identity == found.dirs[&root].identity;
    let mut evidence: BTreeMap<(RepoPath, RepoPath), Evidence> = BTreeMap::new();
    for (path, dir) in found.dirs.iter().filter(|(path, _)| !matches.contains_key(*path)) {
        for file in dir.contents.iter().flat_map(|contents| &contents.files) {
            let Some(blake3) = file.seen.map(|seen| seen.content.blake3) else { continue };
            let olds = holders.get(&(&file.name, blake3)).filter(|olds| olds.len() < TOO_COMMON);
            for (old, tracked) in olds.into_iter().flatten() {
                // The file also speaks for the parents, as far up as the names agree.
                for (new, old) in path.ancestors().zip(old.ancestors()) {
                    if matches.contains_key(&new) || claimed.contains(&old) {
                        break;
                    }
                    let names_agree =
                        new.split().map(|(_, name)| name) == old.split().map(|(_, name)| name);
                    let shared = evidence.entry((new, old)).or_default();
                    shared.files += 1;
                    shared.contents.insert(blake3);
                    shared.has_moved_file |=
                        match file.stamp.identity.proof().filter(|_| is_same_folder) {
                            Some(identity) => identity == tracked.stamp.identity,
                            None => tracked.version.mtime == file.stamp.mtime,
                        };
                    if !names_agree {
                        break;
                    }
                }
            }
        }
    }
    let mut ranked: Vec<_> = evidence.iter().collect();
    ranked.sort_by_key(|(_, shared)| std::cmp::Reverse(shared.files));
    let mut guesses = BTreeMap::new();
    for ((new, old), shared) in ranked {
        let held = index.subtree(old).flat_map(|(_, dir)| dir.files.iter());
        let held = held.filter(|(name, file)| is_telling(name, file)).count();
        let is_enough =
            shared.files * 2 > held && (shared.contents.len() > 1 || shared.has_moved_file);
        if is_enough && !guesses.contains_key(new) && claimed.insert(old) {
            guesses.insert(new.clone(), old.clone());
        }
    }
    guesses
}
