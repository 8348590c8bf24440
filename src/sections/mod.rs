//! The sections format: chains, the logical log and the view as text.

mod block;
mod parse;
mod print;
mod replay;
mod syntax;

pub use block::Block;
pub use parse::parse_chain;
pub use print::{print_log, print_view};
pub use replay::{fuse_chains, view_of};
use syntax::{ARROW, Heading};
