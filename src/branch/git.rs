//! Runs the user's own `git`, for its ssh config, credential helpers and proxies.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, anyhow};

use crate::error::problem;
use crate::model::quote;
use crate::os;

/// A hook sets these for its own repository, which need not be ours.
const REPOSITORY_VARIABLES: [&str; 10] = [
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_COMMON_DIR",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_QUARANTINE_PATH",
    "GIT_NAMESPACE",
    "GIT_PREFIX",
    "GIT_SHALLOW_FILE",
];

/// Past this many packs, every lookup slows down.
const MOST_PACKS: usize = 24;

#[derive(Clone)]
pub struct Git {
    root: PathBuf,
}

impl Git {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into() }
    }

    pub fn git_dir(&self) -> PathBuf {
        self.root.join(".git")
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new("git");
        for variable in REPOSITORY_VARIABLES {
            command.env_remove(variable);
        }
        command.current_dir(&self.root).stdin(Stdio::null());
        command.args(["-c", "core.fsync=objects,derived-metadata,reference"]);
        command
    }

    /// Runs git and returns what it printed. A failure carries git's own words.
    pub fn run<S: AsRef<OsStr>>(&self, args: impl IntoIterator<Item = S>) -> Result<Vec<u8>> {
        let output = (self.command().args(args).output()).map_err(
            |error| problem!("cannot run git: {error}"; "install git and put it on the PATH"),
        )?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        let said = String::from_utf8_lossy(&output.stderr);
        let lines = said
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with("hint:"));
        let lines: Vec<String> = lines.take(3).map(quote::one_line).collect();
        Err(match lines.is_empty() {
            true => anyhow!("git ended with {}", output.status),
            false => anyhow!("git says: {}", lines.join(" ")),
        })
    }

    /// The paths that git itself tracks here. They are not ours to touch.
    pub fn tracked_paths(&self) -> Result<Vec<Box<[u8]>>> {
        // An index with no entry and no link to a shared one: a header, an empty tree, a checksum.
        const EMPTY_INDEX_BYTES: u64 = 65;
        let index = os::if_found(self.git_dir().join("index").metadata())?;
        if index.is_none_or(|index| index.len() <= EMPTY_INDEX_BYTES) {
            return Ok(Vec::new());
        }
        let listed = self.run(["ls-files", "-z"])?;
        Ok(listed.split(|&byte| byte == 0).filter(|path| !path.is_empty()).map(Box::from).collect())
    }

    /// Rolls small packs together once there are many, at a cost in proportion to their size.
    pub fn repack_if_needed(&self) -> Result<()> {
        let files = std::fs::read_dir(self.git_dir().join("objects/pack"))?.flatten();
        if files.filter(|file| os::bytes_of(&file.file_name()).ends_with(b".pack")).count()
            > MOST_PACKS
        {
            // Deltas pay for text, and only cost time on photos.
            let options = ["-c", "core.bigFileThreshold=512k", "-c", "pack.compression=1"];
            self.run(options.into_iter().chain(["repack", "-d", "-n", "-q", "--geometric=2"]))?;
        }
        Ok(())
    }
}
