//! Bounds on what a replica writes and accepts. `docs/guarantees.md` lists them.

pub const NAME_BYTES: usize = 255;
pub const PATH_BYTES: usize = 4095;
pub const PATH_DEPTH: usize = 256;
pub const ENTRY_BYTES: usize = 256 << 20;
pub const ENTRY_RECORDS: usize = 1_000_000;
pub const MESSAGE_BYTES: usize = 64 << 10;
pub const NOTE_BYTES: usize = 16 << 10;
/// Git blobs are loaded whole, so this also caps the `large-files` setting.
pub const BLOB_BYTES: u64 = 1 << 30;
pub const REPLAY_INPUT_BYTES: u64 = 256 << 20;
