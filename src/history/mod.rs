//! Looking at the log: the view now or then, what touched a path, conflicts, and the records that
//! would undo a commit or settle a conflict. Nothing here writes.

mod change;
mod conflicts;
mod log;
mod resolve;
mod reversal;
mod undo;
mod view;
mod walk;
mod when;

pub use change::{Change, ItemKind, Op};
pub use conflicts::{ConflictCopy, LostTo, conflicts};
#[cfg(test)]
pub use log::check_log_of;
pub use log::{LogEntry, LogQuery, log, log_sections};
pub use resolve::{Contest, Resolution, written_version};
pub use undo::plan_undo;
pub use view::{ViewItem, not_in_view, view};
pub use walk::{walk, walk_all};
pub use when::{Moment, When, time_of};
