//! How much is said, and how it looks.

use std::fmt::Display;

use crate::model::quote;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verbosity {
    Quiet,
    Normal,
    Verbose,
}

#[derive(Clone, Copy)]
pub enum Colour {
    Bold = 1,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

pub fn paint(is_on: bool, colour: Colour, text: impl Display) -> String {
    if is_on { format!("\x1b[{}m{text}\x1b[0m", colour as u8) } else { text.to_string() }
}

/// Text that may come from a peer, for one line of output.
pub fn safe(text: &str) -> String {
    quote::one_line(text)
}
