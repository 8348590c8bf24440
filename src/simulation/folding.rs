//! File systems that take two names for one, or forbid some, tested against a model of them.

use super::machine::{Machine, Universe};
use crate::folder::Obstacle;
use crate::folder::memory_disk::Quirks;
use crate::model::{Collisions, Mode};
use crate::os::Kind;

/// A replica that tells all names apart, and one that does not.
struct Pair {
    universe: Universe,
    exact: Machine,
    folding: Machine,
}

impl Pair {
    fn with(files: &[(&str, &str)]) -> Self {
        let folding = Machine::new(2, Quirks { folds_names: true, ..Quirks::default() });
        let pair = Self {
            universe: Universe::default(),
            exact: Machine::new(1, Quirks::default()),
            folding,
        };
        for (path, text) in files {
            if let Some((dir, _)) = path.rsplit_once('/') {
                let _ = pair.exact.disk.add(dir, Kind::Directory, Mode::File, b"");
            }
            pair.exact.disk.add(path, Kind::File, Mode::File, text.as_bytes()).unwrap();
        }
        pair
    }

    /// Carries the changes over, checks that none comes back, and returns what was blocked.
    fn carry(&mut self) -> Vec<(String, Obstacle)> {
        assert!(self.exact.commit(&mut self.universe, 1, Collisions::FirstWins).unwrap());
        self.folding.receive(&self.universe, self.exact.known.iter().copied().collect()).unwrap();
        let updated = rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .build()
            .unwrap()
            .install(|| self.folding.update(&self.universe, false));
        assert!(
            !self.folding.commit(&mut self.universe, 1, Collisions::FirstWins).unwrap(),
            "a change was inferred"
        );
        updated
            .unwrap()
            .blocked
            .into_iter()
            .map(|blocked| (blocked.path.to_string(), blocked.reason))
            .collect()
    }

    fn files(&self) -> Vec<String> {
        let files = self
            .folding
            .disk
            .snapshot()
            .into_iter()
            .filter_map(|(path, file)| Some((path, file?.0)));
        files.map(|(path, bytes)| format!("{path}={}", String::from_utf8_lossy(&bytes))).collect()
    }
}

#[test]
fn names_that_fold_together_are_reported_and_neither_is_lost() {
    for (first, second) in [("README", "readme"), ("cafe\u{301}", "café")] {
        for second_text in ["one", "two"] {
            let mut pair = Pair::with(&[(first, "one"), (second, second_text)]);
            assert_eq!(pair.carry(), [(second.into(), Obstacle::SameName)]);
            assert_eq!(pair.files(), [format!("{first}=one")]);

            pair.exact.disk.edit(second, |bytes, _| *bytes = b"three".into());
            assert_eq!(pair.carry(), [(second.into(), Obstacle::SameName)]);
            assert_eq!(pair.files(), [format!("{first}=one")]);

            pair.exact.disk.remove_all(first);
            assert_eq!(pair.carry(), []);
            assert_eq!(pair.files(), [format!("{second}=three")]);
        }
    }
}

#[test]
fn directories_that_fold_together_are_not_mixed() {
    let mut pair = Pair::with(&[("Photos/a", "one"), ("photos/b", "two")]);
    assert_eq!(pair.carry(), [("photos".into(), Obstacle::SameName)]);
    assert_eq!(pair.files(), ["Photos/a=one"]);
}

#[test]
fn a_forbidden_name_is_reported_and_not_taken_for_deleted() {
    let mut pair = Pair::with(&[("12:30", "one"), ("fine", "two")]);
    assert_eq!(pair.carry(), [("12:30".into(), Obstacle::Failed)]);
    assert_eq!(pair.files(), ["fine=two"]);
}

#[test]
fn a_case_only_rename_arrives_where_case_is_folded() {
    let mut pair = Pair::with(&[("dir/note", "one"), ("file", "two")]);
    pair.carry();
    pair.exact.disk.move_path("file", "FILE", false).unwrap();
    pair.exact.disk.move_path("dir", "Dir", false).unwrap();
    assert_eq!(pair.carry(), []);
    assert_eq!(pair.files(), ["Dir/note=one", "FILE=two"]);
}
