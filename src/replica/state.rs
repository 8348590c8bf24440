//! The state file: replay's result and the folder's index, checksummed and replaced whole.

use std::borrow::Cow;
use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::journal::Pointer;
use super::site::Cache;
use crate::branch::CommitId;
use crate::folder::Index;
use crate::model::{Hash, VersionId};
use crate::os::Stamp;
use crate::replay::Log;

const FILE: &str = "state";
/// A file of any other version is rebuilt, not migrated.
const MAGIC: &[u8] = b"annexlog state 1\n";

/// Replay's result for one commit of the branch.
#[derive(Serialize, Deserialize)]
pub struct Replayed {
    pub tip: CommitId,
    pub log: Log,
    pub journal_top: Option<Pointer>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Local {
    pub index: Index,
    /// Large files that the user has dropped here, which no sync fetches again.
    pub dropped: BTreeSet<VersionId>,
}

/// Either part is `None` if it is missing or damaged.
#[derive(Default)]
pub struct State {
    pub replayed: Option<Replayed>,
    pub local: Option<Local>,
}

pub struct Remembered {
    /// The checksums as well, since a stamp alone can repeat within one clock tick.
    mark: (Stamp, Vec<u8>),
    state: State,
}

/// Each part's length and checksum.
const PART_HEADER: usize = 8 + 32;

/// The pieces of a file with these two parts.
pub fn frame(parts: [&[u8]; 2]) -> [Cow<'_, [u8]>; 3] {
    let header = |part: &[u8]| [&(part.len() as u64).to_le_bytes()[..], &Hash::of(part).0].concat();
    let (first, second) = rayon::join(|| header(parts[0]), || header(parts[1]));
    [[MAGIC, &first, &second].concat().into(), parts[0].into(), parts[1].into()]
}

fn unseal<T: DeserializeOwned>((checksum, body): (&[u8], &[u8])) -> Option<T> {
    (Hash::of(body).0 == checksum).then(|| postcard::from_bytes(body).ok()).flatten()
}

pub fn decode(bytes: &[u8]) -> State {
    let parts = || {
        let (headers, bodies) = bytes.strip_prefix(MAGIC)?.split_at_checked(2 * PART_HEADER)?;
        let (first, second) = headers.split_at(PART_HEADER);
        let length = usize::try_from(u64::from_le_bytes(*first.first_chunk()?)).ok()?;
        let (local, replayed) = bodies.split_at_checked(length)?;
        Some(((&first[8..], local), (&second[8..], replayed)))
    };
    let Some((local, replayed)) = parts() else { return State::default() };
    let (local, replayed) = rayon::join(|| unseal(local), || unseal(replayed));
    State { replayed, local }
}

fn mark_of(cache: &dyn Cache) -> Option<(Stamp, Vec<u8>)> {
    cache.peek(FILE, MAGIC.len() + 2 * PART_HEADER)
}

pub fn load(cache: &dyn Cache, remembered: Option<Remembered>) -> State {
    match remembered.filter(|remembered| Some(&remembered.mark) == mark_of(cache).as_ref()) {
        Some(remembered) => remembered.state,
        None => decode(&cache.read(FILE).ok().flatten().unwrap_or_default()),
    }
}

pub fn save(cache: &dyn Cache, replayed: &Replayed, local: &Local) -> Result<()> {
    let (local, replayed) =
        rayon::join(|| postcard::to_stdvec(local), || postcard::to_stdvec(replayed));
    let (local, replayed) = (local?, replayed?);
    let pieces = frame([&local, &replayed]);
    cache
        .replace(FILE, &pieces.each_ref().map(|piece| &**piece))
        .context("cannot save the replica's state")
}

/// An empty index says that the folder has had nothing yet, which a missing one does not.
pub fn start(cache: &dyn Cache, root: CommitId) -> Result<()> {
    save(cache, &Replayed { tip: root, log: Log::default(), journal_top: None }, &Local::default())
}

/// The parts must be what the file holds.
pub fn remember(cache: &dyn Cache, replayed: Replayed, local: Local) -> Option<Remembered> {
    Some(Remembered {
        mark: mark_of(cache)?,
        state: State { replayed: Some(replayed), local: Some(local) },
    })
}
