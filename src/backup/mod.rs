//! A replica's vaults: making them, pushing to them and restoring from them.

mod push;
mod restore;
mod vaults;

pub use vaults::RepairReport;
