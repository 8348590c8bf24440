//! Vaults: encrypted backups, erasure-coded over N stores so that any K restore them.
//!
//! Each push adds one version, which holds only what earlier ones lack. Its data goes to every
//! store first, and then a signed marker lands on each. `docs/vaults.md` has the protocol.

mod challenge;
mod cleanup;
pub mod contents;
mod key;
mod marker;
mod push;
mod repair;
mod segment;
mod shares;
mod stripe;
mod survey;
#[cfg(test)]
mod tests;
mod version;

use std::sync::Arc;

pub use challenge::{ChallengeReport, DEFAULT_BLOCKS};
pub use key::Secret;
pub use marker::Marker;
pub use repair::{Depth, Raced, Repaired};
pub use segment::{SegmentReader, SegmentWriter};
pub use shares::{Place, Share};
pub use survey::{Ledger, VaultStatus};
pub use version::{Version, VersionName};

use crate::model::ReplicaId;
use crate::progress::Progress;

/// Of every stored part of a vault.
const FORMAT: u32 = 1;
pub const MOST_STORES: usize = 16;

pub struct Vault {
    pub id: ReplicaId,
    /// K.
    pub need: usize,
    /// One for each of the N stores, reachable or not.
    pub shares: Vec<Share>,
    pub ledger: Ledger,
    keys: Arc<key::Keys>,
    progress: Arc<dyn Progress>,
}

impl Vault {
    /// A version counts once this many stores hold it: enough to decode it, and too many for a rival.
    pub fn quorum(&self) -> usize {
        self.need.max(self.shares.len() / 2 + 1)
    }
}

/// Runs `work` on every item at once, since each mostly waits for its store.
fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    std::thread::scope(|threads| {
        let running: Vec<_> = items.into_iter().map(|item| threads.spawn(|| work(item))).collect();
        running
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
