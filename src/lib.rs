//! Keeps a folder the same on many machines through any git remote.

mod branch;
mod cli;
mod content;
mod error;
mod folder;
mod model;
mod os;
mod progress;
mod replay;
mod replica;
mod sections;
#[cfg(test)]
mod simulation;
mod store;
mod vault;

/// The binary's `main`. It is no part of the library's interface.
#[doc(hidden)]
pub fn run_command_line() -> std::process::ExitCode {
    cli::main()
}
