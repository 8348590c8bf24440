//! How a command ends, which decides its exit code.

/// How a command that ran to its end went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Done,
    /// It has said what is missing.
    Partial,
}

impl Ending {
    pub fn done_if(is_complete: bool) -> Self {
        if is_complete { Self::Done } else { Self::Partial }
    }
}

/// Marks an error in how the command was called, which exits with 2.
#[derive(Debug)]
pub struct WrongUsage;

impl std::fmt::Display for WrongUsage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("wrong usage")
    }
}
