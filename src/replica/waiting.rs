//! Remembers since when each path has been waiting, for `status` to tell. Nothing else depends on it.

use serde::{Deserialize, Serialize};

use crate::model::{RepoPath, Timestamp};
use crate::state::Home;

/// Which way a change is held up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// One that the log has and the folder lacks.
    Incoming,
    /// One that the folder has and the log lacks.
    Local,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wait {
    pub path: RepoPath,
    pub direction: Direction,
    pub detail: String,
    pub since: Timestamp,
}

fn file_of(direction: Direction) -> &'static str {
    match direction {
        Direction::Incoming => "waiting-incoming",
        Direction::Local => "waiting-local",
    }
}

/// In order of path. A list that is lost or damaged is empty.
pub fn load_waits(home: &Home, direction: Direction) -> Vec<Wait> {
    let bytes = home.site.cache().read(file_of(direction)).ok().flatten();
    bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}

/// These paths wait now, for these reasons. Those that waited before keep their times.
pub fn waits_now(
    home: &Home,
    direction: Direction,
    paths: impl IntoIterator<Item = (RepoPath, String)>,
) -> Vec<Wait> {
    carry_over(&load_waits(home, direction), (direction, home.host.now()), paths)
}

fn carry_over(
    before: &[Wait],
    (direction, now): (Direction, Timestamp),
    paths: impl IntoIterator<Item = (RepoPath, String)>,
) -> Vec<Wait> {
    let wait = |(path, detail): (RepoPath, String)| {
        let known = before.binary_search_by(|wait| wait.path.cmp(&path));
        Wait { since: known.map_or(now, |i| before[i].since), path, direction, detail }
    };
    let mut waits: Vec<Wait> = paths.into_iter().map(wait).collect();
    waits.sort_by(|a, b| a.path.cmp(&b.path));
    waits.dedup_by(|a, b| a.path == b.path);
    waits
}

pub(super) fn note_waits(
    home: &Home,
    direction: Direction,
    paths: impl IntoIterator<Item = (RepoPath, String)>,
) {
    let before = load_waits(home, direction);
    let waits = carry_over(&before, (direction, home.host.now()), paths);
    if waits != before
        && let Ok(bytes) = serde_json::to_vec(&waits)
    {
        let _ = home.site.cache().overwrite(file_of(direction), &bytes);
    }
}
