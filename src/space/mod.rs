//! Where the space goes.

mod usage;

pub use usage::Split;
