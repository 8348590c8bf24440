//! The numbers that every vault keeps to.

/// Of every stored part of a vault.
pub(super) const FORMAT: u32 = 1;

pub const MOST_STORES: usize = 16;
