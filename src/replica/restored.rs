//! What `restore` has put in the folder since the last commit. Another restore may take it away
//! again, which it may not do with a file that the user has made, whatever that holds.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::folder::Tracked;
use crate::model::{Hash, RepoPath};
use crate::state::Cache;

const FILE: &str = "restored";
const MAGIC: &[u8] = b"annexlog restored 1\n";

/// Several for a path, since a restore that is stopped may leave its own version or the one before.
pub type Restored = BTreeMap<RepoPath, Vec<Tracked>>;

/// A list that is lost or damaged is empty, and the files then count as the user's.
pub fn load_restored(cache: &dyn Cache) -> Restored {
    let decode = |bytes: Vec<u8>| {
        let (checksum, body) = bytes.strip_prefix(MAGIC)?.split_at_checked(32)?;
        (Hash::of(body).0 == checksum).then(|| postcard::from_bytes(body).ok())?
    };
    cache.read(FILE).ok().flatten().and_then(decode).unwrap_or_default()
}

pub fn save_restored(cache: &dyn Cache, restored: &Restored) -> Result<()> {
    let body = postcard::to_stdvec(restored)?;
    Ok(cache.replace(FILE, &[MAGIC, &Hash::of(&body).0, &body])?)
}

pub(super) fn forget_restored(cache: &dyn Cache) -> Result<()> {
    Ok(cache.remove(FILE)?)
}
