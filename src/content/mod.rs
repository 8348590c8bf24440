//! Large files: cut into chunks, kept in stores, and checked whenever they move.

mod arrivals;
mod cutting;
mod holder;
mod ingest;
mod label;
mod loose;
mod manifest;
mod own;
mod rekey;
mod removal;
mod sharing;
mod stream;
mod sweep;
#[cfg(test)]
mod sweep_tests;
mod transfer;
mod usage;

pub use arrivals::Arrivals;
pub use holder::{Condition, Depth, Holder};
pub use ingest::Ingest;
pub use loose::{Expected, LooseFiles, Opener};
pub use manifest::{Chunk, Manifest};
pub use own::OwnHolder;
pub use rekey::Rekeying;
pub use removal::{Departure, Proof, Shortfall};
pub use stream::Stream;
pub use sweep::sweep;
pub use transfer::{Transferred, from_any, parts, transfer};
