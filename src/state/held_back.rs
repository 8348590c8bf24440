//! Keeps the list of held-back files, which no log could give back, apart from the caches.

use anyhow::{Context, Result};

use super::site::Site;
use crate::error::Hint;
use crate::folder::HeldBack;

const FILE: &str = "annexlog-held-back";

pub(super) fn load_held_back(site: &dyn Site) -> Result<HeldBack> {
    let read = || match site.lasting_files().read(FILE)? {
        Some(bytes) => HeldBack::decode(&bytes),
        None => Ok(HeldBack::default()),
    };
    read().with_context(|| format!("cannot read .git/{FILE}")).hint(
        "upgrade annexlog if a newer one wrote it; otherwise delete it, and before you commit, \
         look in `annexlog status` for private files",
    )
}

/// Durable on return.
pub fn save_held_back(site: &dyn Site, held_back: &HeldBack) -> Result<()> {
    (site.lasting_files().replace(FILE, &[held_back.encode().as_bytes()]))
        .context("cannot save the list of held-back files")
}
