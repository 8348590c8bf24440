//! Tests of the real binary, with real git and real files.

mod basics;
mod clocks;
mod conflicts;
mod crashes;
mod databases;
mod deletions;
mod directories;
mod disks;
mod foreign_disks;
mod frozen;
mod git_transport;
mod harness;
mod held_back;
mod history;
mod in_use;
mod large_files;
mod last_copies;
mod names;
mod peers;
mod power_cuts;
mod privacy;
mod random_runs;
mod real_world;
mod repair;
mod replay;
mod seeing_changes;
mod servers;
mod state;
mod stores;
#[path = "../../src/simulation/story/mod.rs"]
mod story;
mod terminal;
mod unrelated;
mod upgrades;
mod vaults;
mod watch;
