//! Files that were ignored here until an update took their rule away. No commit takes them
//! until a user here includes them, so that a peer's action never publishes a private file.

use std::collections::BTreeSet;
use std::fmt::Write as _;

use anyhow::{Context, Result, bail};

use crate::model::{RepoPath, quote};

const FIRST_LINE: &str = "annexlog held-back 1";

/// A directory stands for all that is untracked or changed under it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldBack(pub BTreeSet<RepoPath>);

impl HeldBack {
    /// Adds where the paths are once the directory `from` is at `to`.
    pub(super) fn follow(&mut self, from: &RepoPath, to: &RepoPath) {
        let mut moved: Vec<_> = self.0.iter().filter_map(|path| path.rebase(from, to)).collect();
        if from.ancestors().any(|above| self.0.contains(&above)) {
            moved.push(to.clone());
        }
        self.0.extend(moved);
    }

    pub fn encode(&self) -> String {
        let mut text = format!("{FIRST_LINE}\n");
        for path in &self.0 {
            let _ = writeln!(text, "{}", quote::quoted(path.as_bytes()));
        }
        text
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut lines = str::from_utf8(bytes).context("it is damaged")?.lines();
        match lines.next() {
            Some(FIRST_LINE) => {}
            Some(line) if line.starts_with("annexlog held-back ") => {
                bail!("a newer annexlog wrote it")
            }
            _ => bail!("it is damaged"),
        }
        let paths = lines.map(|line| RepoPath::new(&quote::unquote(line)?));
        paths.collect::<Result<_>>().map(Self).context("it is damaged")
    }
}
