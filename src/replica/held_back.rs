//! Keeps the list of held-back files, which no log could give back, apart from the caches.

use anyhow::{Context, Result};

use super::site::Site;
use crate::error::{Hint, refuse};
use crate::folder::{Found, HeldBack};
use crate::model::RepoPath;

const FILE: &str = "annexlog-held-back";

pub(super) fn load(site: &dyn Site) -> Result<HeldBack> {
    let read = || match site.lasting_files().read(FILE)? {
        Some(bytes) => HeldBack::decode(&bytes),
        None => Ok(HeldBack::default()),
    };
    read().with_context(|| format!("cannot read .git/{FILE}")).hint(
        "upgrade annexlog if a newer one wrote it; otherwise delete it, and before you commit, \
         look in `annexlog status` for private files",
    )
}

pub(super) fn save(site: &dyn Site, held_back: &HeldBack) -> Result<()> {
    (site.lasting_files().replace(FILE, &[held_back.encode().as_bytes()]))
        .context("cannot save the list of held-back files")
}

/// Fails for a path that the commit would leave out although the user has asked for it.
pub(super) fn check_included(paths: &[RepoPath], found: &Found) -> Result<()> {
    for path in paths {
        let Some((dir, name)) = path.split() else { continue };
        let contents = found.dirs.get(&dir).and_then(|dir| dir.contents.as_ref());
        let is_file = contents.is_some_and(|dir| dir.files.iter().any(|file| file.name == name));
        if !is_file && !found.dirs.contains_key(path) {
            refuse!("cannot include {path}: it is missing, unreadable, ignored or tracked by git";
                "`annexlog status` lists what is held back; for an ignored path, change the ignore file");
        }
    }
    Ok(())
}
