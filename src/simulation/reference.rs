//! The engine against a naive replay, written straight from the rules, on random chains.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use proptest::collection::{btree_map, btree_set, vec};
use proptest::prelude::*;

use super::machine::{Machine, Universe};
use super::seeded;
use crate::model::{Entry, EntryId, Header, IdSource, ReplicaId};
use crate::sections;

/// Paths are letters, and an MD5 is one digit 32 times.
#[derive(Clone, Debug, Default)]
struct Commit {
    created: BTreeMap<char, u8>,
    modified: BTreeMap<char, u8>,
    copied: BTreeSet<(char, char)>,
    deleted: BTreeSet<char>,
    timestamp: u64,
}

fn sum_line((path, md5): (&char, &u8)) -> String {
    format!("{path} {}\n", md5.to_string().repeat(32))
}

fn names<'a>(paths: impl IntoIterator<Item = &'a char>) -> String {
    paths.into_iter().map(|path| format!("{path}\n")).collect()
}

fn text_of(commits: &[Commit]) -> String {
    let block = |(i, commit): (usize, &Commit)| {
        let mut sums: Vec<_> = commit.created.iter().chain(&commit.modified).collect();
        sums.sort_by_key(|(path, _)| *path);
        sums.dedup();
        let copies: String =
            commit.copied.iter().map(|(from, to)| format!("{from} => {to}\n")).collect();
        let (created, modified, deleted) =
            (names(commit.created.keys()), names(commit.modified.keys()), names(&commit.deleted));
        let sums: String = sums.into_iter().map(sum_line).collect();
        format!(
            "# commit {}\n[new_file]\n{created}[modified]\n{modified}[copied]\n{copies}[deleted]\n{deleted}(MD5)\n{sums}(timestamp)\n{}\n",
            i + 1,
            commit.timestamp
        )
    };
    commits.iter().enumerate().map(block).collect::<Vec<_>>().join("\n")
}

fn naive_log(chains: &[Vec<Commit>]) -> Vec<Commit> {
    let mut log: BTreeMap<u64, Commit> = BTreeMap::new();
    for chain in chains {
        let mut earliest = 0;
        for commit in chain {
            let timestamp = commit.timestamp.max(earliest);
            earliest = timestamp + 1;
            let fused = log.entry(timestamp).or_insert(Commit { timestamp, ..Commit::default() });
            for (into, from) in
                [(&mut fused.created, &commit.created), (&mut fused.modified, &commit.modified)]
            {
                for (path, md5) in from {
                    into.insert(*path, *md5.min(into.get(path).unwrap_or(md5)));
                }
            }
            fused.copied.extend(&commit.copied);
            fused.deleted.extend(&commit.deleted);
        }
    }
    log.into_values().collect()
}

fn naive_view(log: &[Commit]) -> String {
    let mut view: BTreeMap<char, u8> = BTreeMap::new();
    for commit in log {
        let before = view.clone();
        for (_, target) in &commit.copied {
            let rivals = commit
                .copied
                .iter()
                .filter(|(_, to)| to == target)
                .filter_map(|(from, _)| before.get(from));
            view.extend(rivals.min().map(|md5| (*target, *md5)));
        }
        for (path, md5) in &commit.created {
            view.entry(*path).or_insert(*md5);
        }
        for (path, md5) in &commit.modified {
            view.entry(*path).and_modify(|old| *old = *md5);
        }
        view.retain(|path, _| !commit.deleted.contains(path));
    }
    format!("{}(MD5)\n{}", names(view.keys()), view.iter().map(sum_line).collect::<String>())
}

fn chains() -> impl Strategy<Value = Vec<Vec<Commit>>> {
    let (path, md5) = (|| proptest::char::range('a', 'd'), || 0..10u8);
    let parts = (
        btree_map(path(), md5(), 0..3),
        btree_map(path(), md5(), 0..3),
        btree_set((path(), path()), 0..3),
        btree_set(path(), 0..2),
        0..8u64,
    );
    let commit = parts.prop_map(|(created, modified, copied, deleted, timestamp)| Commit {
        created,
        modified,
        copied,
        deleted,
        timestamp,
    });
    vec(vec(commit, 0..6), 1..5)
}

/// The chains as entries, and each chain's ids in order.
fn as_entries(chains: &[Vec<Commit>]) -> (Universe, Vec<Vec<EntryId>>) {
    let (mut universe, mut all) = (Universe::default(), Vec::new());
    for (replica, chain) in chains.iter().enumerate() {
        let mut ids: Vec<EntryId> = Vec::new();
        for block in sections::parse_chain("", text_of(chain).as_bytes()).unwrap() {
            let header = Header {
                replica: ReplicaId([replica as u8; 16]),
                previous: ids.last().copied(),
                timestamp: block.timestamp,
                ..Header::default()
            };
            let entry = Entry {
                header,
                records: block.into_records(&mut IdSource::new([1; 8])),
                ..Entry::default()
            };
            ids.push(EntryId([universe.entries.len() as u8; 20]));
            universe.entries.insert(ids[ids.len() - 1], Arc::new(entry));
        }
        all.push(ids);
    }
    (universe, all)
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_order_of_chains_never_matters(chains in chains(), seed: u64) {
        let mut texts: Vec<String> = chains.iter().map(|chain| text_of(chain)).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut texts);
        let (replayed, log) = (crate::replay(&texts).unwrap(), naive_log(&chains));
        prop_assert_eq!(&replayed.log, &text_of(&log));
        prop_assert_eq!(&replayed.view, &naive_view(&log));
        // The logical log is a chain too, and says the same.
        prop_assert_eq!(crate::replay(&[replayed.log]).unwrap().view, replayed.view);
    }

    #[test]
    fn the_order_and_grouping_of_arrivals_never_matter(chains in chains(), seed: u64) {
        let ((universe, mut waiting), rng) = (as_entries(&chains), &mut fastrand::Rng::with_seed(seed));
        let mut machine = Machine::new(0, Default::default());
        while waiting.iter().any(|chain| !chain.is_empty()) {
            let mut group: Vec<EntryId> = waiting.iter_mut().flat_map(|chain| chain.drain(..rng.usize(..3).min(chain.len()))).collect();
            rng.shuffle(&mut group);
            machine.receive(&universe, group).unwrap();
        }
        let mut blocks = Vec::new();
        for step in &machine.steps {
            let mut block = sections::Block { timestamp: step.entries[0].time, ..Default::default() };
            step.entries.iter().flat_map(|timed| &universe.entries[&timed.id].records).for_each(|record| block.add(record));
            blocks.push(block);
        }
        let sums: Vec<_> = machine.listing().view().into_iter().map(|(path, file)| (path, file.live.version.content.md5)).collect();
        let (mut log, mut view) = (Vec::new(), Vec::new());
        sections::print_log(&mut log, &blocks).and(sections::print_view(&mut view, &sums)).unwrap();
        prop_assert_eq!(String::from_utf8(log).unwrap(), text_of(&naive_log(&chains)));
        prop_assert_eq!(String::from_utf8(view).unwrap(), naive_view(&naive_log(&chains)));
    }
}
