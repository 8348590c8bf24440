//! Files that were ignored here until an update took their rule away. No commit takes them
//! until a user here includes them, so that a peer's action never publishes a private file.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use anyhow::{Context, Result, bail};

use crate::model::{RepoPath, quote};
use crate::os::Identity;

const FIRST_LINE: &str = "annexlog held-back 1";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hold {
    /// Of what was last seen at the path, so that the hold can follow it.
    pub identity: Identity,
    /// A scan of the whole folder has found it nowhere. It may come back, as from a stash.
    pub is_away: bool,
}

impl Hold {
    pub fn on(identity: Identity) -> Self {
        Self { identity, is_away: false }
    }
}

/// A directory stands for all that is untracked or changed under it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldBack(pub BTreeMap<RepoPath, Hold>);

impl HeldBack {
    pub fn add(&mut self, path: RepoPath, identity: Identity) {
        self.0.insert(path, Hold::on(identity));
    }

    /// Whether a hold is on this path or above it, for something that has been seen there.
    pub(super) fn hides(&self, path: &RepoPath) -> bool {
        let is_seen = |hold: &Hold| !hold.is_away && hold.identity != Identity::default();
        !self.0.is_empty() && path.ancestors().any(|above| self.0.get(&above).is_some_and(is_seen))
    }

    /// Adds where the paths are once the directory `from` is at `to`.
    pub(super) fn follow(&mut self, from: &RepoPath, to: &RepoPath) {
        let moved = self.0.iter().filter_map(|(path, hold)| Some((path.rebase(from, to)?, *hold)));
        let mut moved: Vec<_> = moved.collect();
        if from.ancestors().skip(1).any(|above| self.0.contains_key(&above)) {
            moved.push((to.clone(), Hold::default()));
        }
        self.0.extend(moved);
    }

    pub fn encode(&self) -> String {
        let mut text = format!("{FIRST_LINE}\n");
        for (path, Hold { identity: Identity { inode, birth }, is_away }) in &self.0 {
            let state = if *is_away { "away" } else { "here" };
            let _ = writeln!(text, "{inode} {birth} {state} {}", quote::quoted(path.as_bytes()));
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
        let parse = |line: &str| {
            let [inode, birth, state, path] =
                line.splitn(4, ' ').collect::<Vec<_>>().try_into().ok()?;
            let identity = Identity { inode: inode.parse().ok()?, birth: birth.parse().ok()? };
            let path = RepoPath::new(&quote::unquote(path).ok()?).ok()?;
            Some((path, Hold { identity, is_away: state == "away" }))
        };
        lines.map(parse).collect::<Option<_>>().map(Self).context("it is damaged")
    }
}
