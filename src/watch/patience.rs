//! How long each file has kept its commit waiting, and so when to name it and when to take it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::model::RepoPath;
use crate::os::failpoint::hastened;

const NAMED_AFTER: Duration = Duration::from_secs(15);
/// This leaves a minute to read the file, and still commit it every five.
const OVERDUE_AFTER: Duration = Duration::from_secs(240);

#[derive(Clone, Copy)]
struct Waited {
    since: Instant,
    is_named: bool,
}

#[derive(Default)]
pub struct Patience(BTreeMap<RepoPath, Waited>);

impl Patience {
    pub fn paths(&self) -> impl Iterator<Item = &RepoPath> {
        self.0.keys()
    }

    pub fn overdue(&self, now: Instant) -> BTreeSet<RepoPath> {
        let overdue = self.0.iter().filter(|(_, it)| now >= it.since + hastened(OVERDUE_AFTER));
        overdue.map(|(path, _)| path.clone()).collect()
    }

    /// For a file that has turned out not just to grow, so that it is not read over and over.
    pub fn renew(&mut self, path: &RepoPath) {
        self.0.entry(path.clone()).and_modify(|waited| waited.since = Instant::now());
    }

    /// Takes all that a commit has left waiting, and keeps those that are now to be named.
    pub fn follow_commit(&mut self, waiting: &mut Vec<(RepoPath, String)>, now: Instant) {
        let before = std::mem::take(&mut self.0);
        waiting.retain(|(path, _)| {
            let old = self.0.get(path).or(before.get(path)).copied();
            let Waited { since, is_named } = old.unwrap_or(Waited { since: now, is_named: false });
            let is_due = !is_named && now >= since + hastened(NAMED_AFTER);
            self.0.insert(path.clone(), Waited { since, is_named: is_named || is_due });
            is_due
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_named_once_within_half_a_minute_and_taken_within_five() {
        let (mut patience, start) = (Patience::default(), Instant::now());
        let path = RepoPath::new(b"meter.log").unwrap();
        let (mut named, mut first_overdue) = (Vec::new(), None);
        for second in (0..300).step_by(10) {
            let (now, mut waiting) =
                (start + Duration::from_secs(second), vec![(path.clone(), String::new())]);
            if patience.overdue(now).contains(&path) {
                first_overdue.get_or_insert(second);
            }
            patience.follow_commit(&mut waiting, now);
            named.extend(waiting.iter().map(|_| second));
        }
        assert_eq!((named, first_overdue), (vec![20], Some(240)));
    }
}
