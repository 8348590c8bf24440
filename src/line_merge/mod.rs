//! Merges two edits of one text, by lines. No I/O, and the same input always gives the same bytes.

mod text;
mod three_way;

#[cfg(test)]
mod tests;

pub use text::is_text;
pub use three_way::{Budget, Clashes, Markers, Unmergeable, merge};
