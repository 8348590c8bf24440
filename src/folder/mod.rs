//! The folder on disk. Reading it is scan, identify, record; updating it is plan, then apply.
//!
//! Three trees meet here: what is on disk, what the folder last agreed with the log (the
//! [`Index`]), and what replay wants.

mod apply;
mod checks;
mod dir_moves;
mod disk;
mod expendable;
mod held_back;
mod identify;
mod ignore_rules;
mod index;
#[cfg(test)]
pub mod memory_disk;
mod mounts;
mod pairing;
mod plan;
mod record;
mod scan;
mod shield;
pub mod stub;
mod write_files;

pub use apply::{Blocked, Obstacle, Source, Updated, update};
pub use disk::Disk;
pub use expendable::{Keeper, Original};
pub use held_back::HeldBack;
pub use identify::{Intake, identify};
pub use ignore_rules::{GitTracked, is_ignore_file};
pub use index::{Index, Tracked, TrackedDir};
pub use mounts::ChangedDisk;
pub use plan::{Presence, Wanted};
pub use record::{Changes, Recording, is_mass_delete, record, refresh_stamps};
pub use scan::{Found, FoundFile, Scope, Skip, Skipped, remove_litter, scan};
