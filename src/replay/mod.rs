//! From a set of entries to the view and its conflict copies. No I/O.
//!
//! `docs/merging.md` gives the rules. [`Log`] takes entries in any order, and `step` applies the
//! entries of one timestamp to a [`Tree`].

mod dirs;
mod files;
mod listing;
mod log;
mod order;
mod slot;
mod step;
mod tree;

pub use listing::{Listed, Listing, Winner};
pub use log::{History, Log, Step};
pub use order::{Timed, assign_times};
pub use slot::{Live, Slot};
pub use step::{Part, apply_step};
pub use tree::{Tree, Undo};
