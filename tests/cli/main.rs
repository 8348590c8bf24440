//! Tests of the real binary, with real git and real files.

mod basics;
mod clocks;
mod conflicts;
mod crashes;
mod deletions;
mod directories;
mod disks;
mod foreign_disks;
mod frozen;
mod git_transport;
mod harness;
mod history;
mod large_files;
mod names;
mod peers;
mod power_cuts;
mod random_runs;
mod repair;
mod replay;
mod seeing_changes;
mod servers;
mod stores;
mod terminal;
mod vaults;
mod watch;
