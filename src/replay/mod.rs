//! From a set of entries to the view and its conflict copies. No I/O.
//!
//! `docs/merging.md` gives the rules. [`Log`] takes entries in any order, and `step` applies the
//! entries of one timestamp to a [`Tree`].

mod copy_names;
mod dirs;
mod files;
mod listing;
mod log;
mod marks;
mod order;
mod piece_order;
mod pieces;
mod slot;
mod step;
mod stepper;
mod table;
mod tree;
mod verdicts;

pub use copy_names::{CONFLICT_INFIX, possible_originals};
pub use listing::{Listed, ListedDir, Listing, Winner};
pub use log::{ChainEnd, History, Log, Step};
pub use marks::{MarkGroup, Marks};
pub use order::{Timed, assign_times};
pub use pieces::cut_entry;
pub use slot::{Live, Slot};
pub use step::apply_step;
pub use stepper::Part;
pub use table::Table;
pub use tree::{Dir, Slots, Tree, Undo};
pub use verdicts::{Verdicts, epoch_of};
