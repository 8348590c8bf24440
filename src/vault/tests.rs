//! The two-step write, against stores that fail at every step.

mod costs;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};

use super::*;
use crate::model::{Hash, ReplicaId};
use crate::progress::Silent;
use crate::secret::Secret;
use crate::store::Store;

const WRITER: ReplicaId = ReplicaId([1; 16]);

#[derive(Default)]
struct Memory {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    writes_left: AtomicUsize,
    requests: AtomicUsize,
    /// Of objects, in either direction.
    bytes_moved: AtomicUsize,
    /// The objects that were listed, or whose size was asked for.
    named: AtomicUsize,
}

impl Memory {
    fn count(&self, bytes: usize) {
        self.requests.fetch_add(1, Ordering::SeqCst);
        self.bytes_moved.fetch_add(bytes, Ordering::SeqCst);
    }

    fn write<T>(&self, change: impl FnOnce(&mut BTreeMap<String, Vec<u8>>) -> T) -> Result<T> {
        if self
            .writes_left
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1))
            .is_err()
        {
            bail!("the store has stopped");
        }
        Ok(change(&mut self.objects.lock().unwrap()))
    }
}

impl Store for Memory {
    fn get_range(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<Vec<u8>>> {
        let Range { start, end } = range.unwrap_or(0..u64::MAX);
        let part = |bytes: &Vec<u8>| bytes[start as usize..bytes.len().min(end as usize)].to_vec();
        let found = self.objects.lock().unwrap().get(key).map(part);
        self.count(found.as_ref().map_or(0, Vec::len));
        Ok(found)
    }

    fn put_all(&self, new: &[(&str, &[u8])]) -> Result<()> {
        new.iter().for_each(|(_, bytes)| self.count(bytes.len()));
        self.write(|objects| {
            objects.extend(new.iter().map(|(key, bytes)| (key.to_string(), bytes.to_vec())))
        })
    }

    fn put_new(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        self.count(bytes.len());
        self.write(|objects| {
            !objects.contains_key(key) && objects.insert(key.into(), bytes.into()).is_none()
        })
    }

    fn sizes(&self, keys: &[String]) -> Result<Vec<Option<u64>>> {
        self.named.fetch_add(keys.len(), Ordering::SeqCst);
        self.count(0);
        let objects = self.objects.lock().unwrap();
        Ok(keys.iter().map(|key| objects.get(key).map(|bytes| bytes.len() as u64)).collect())
    }

    fn hashes(&self, keys: &[String]) -> Result<Vec<Option<Hash>>> {
        self.count(0);
        let objects = self.objects.lock().unwrap();
        Ok(keys.iter().map(|key| objects.get(key).map(|bytes| Hash::of(bytes))).collect())
    }

    fn list(&self, dir: &str) -> Result<Vec<String>> {
        self.count(0);
        let objects = self.objects.lock().unwrap();
        let name = |key: &String| Some(key.strip_prefix(dir)?.strip_prefix('/')?.into());
        let names: Vec<String> = objects.keys().filter_map(name).collect();
        self.named.fetch_add(names.len(), Ordering::SeqCst);
        Ok(names)
    }

    fn delete(&self, keys: &[String]) -> Result<()> {
        self.write(|objects| objects.retain(|key, _| !keys.contains(key)))
    }
}

struct Bench {
    secret: Secret,
    stores: Vec<Arc<Memory>>,
    everyone: u32,
    /// `None` for a writer that keeps none.
    cache: Mutex<Option<Vec<u8>>>,
    has_last_push_ended: AtomicBool,
}

/// A listing, a shard of data, a shard of metadata, the index and the marker.
const WRITES_PER_PUSH: usize = 5;

impl Bench {
    /// With one version, `old`.
    fn new(need: usize, count: usize) -> Self {
        let store = |_| Arc::new(Memory { writes_left: usize::MAX.into(), ..Memory::default() });
        let bench = Self {
            secret: Secret::random().unwrap(),
            stores: (0..count).map(store).collect(),
            everyone: (1 << count) - 1,
            cache: Mutex::default(),
            has_last_push_ended: AtomicBool::default(),
        };
        Vault::create(&bench.secret, need, bench.places(bench.everyone), Arc::new(Silent), || {
            Ok(())
        })
        .unwrap();
        bench.push("old").unwrap();
        bench
    }

    fn caching() -> Self {
        Self { cache: Mutex::new(Some(Vec::new())), ..Self::new(2, 3) }
    }

    /// A subset is a bit for each store.
    fn chosen(&self, subset: u32) -> impl Iterator<Item = (usize, &Arc<Memory>)> {
        self.stores.iter().enumerate().filter(move |(i, _)| subset >> i & 1 == 1)
    }

    fn places(&self, subset: u32) -> Vec<OpenedLocation> {
        self.chosen(subset)
            .map(|(i, store)| OpenedLocation { location: i.to_string(), store: Ok(store.clone()) })
            .collect()
    }

    fn open(&self, subset: u32) -> Vault {
        Vault::open(
            &self.secret,
            None,
            self.places(subset).into_iter().map(|place| (None, place)).collect(),
            Arc::new(Silent),
        )
        .unwrap()
    }

    fn allow_writes(&self, subset: u32, writes: usize) {
        self.chosen(subset)
            .for_each(|(_, store)| store.writes_left.store(writes, Ordering::SeqCst));
    }

    fn repair(&self, subset: u32) -> Result<Repaired> {
        let (vault, mut done) = (self.open(subset), Repaired::default());
        vault.repair(&mut vault.survey()?, WRITER, RepairDepth::Shards, &mut done).map(|()| done)
    }

    fn push_while(&self, text: &str, meanwhile: impl FnOnce()) -> Result<()> {
        let mut vault = self.open(self.everyone);
        let cache = self.cache.lock().unwrap().clone();
        cache.iter().for_each(|cache| vault.load_cache(cache.clone()));
        vault.may_sample = self.has_last_push_ended.swap(false, Ordering::SeqCst);
        let mut survey = vault.survey()?;
        vault.stand_by_interrupted(&mut survey, WRITER, |_| true);
        vault.repair(&mut survey, WRITER, RepairDepth::Markers, &mut Repaired::default())?;
        if cache.is_some()
            && let Some(cache) = vault.update_cache(&survey)?
        {
            *self.cache.lock().unwrap() = Some(cache);
        }
        let fresh = vault.draft(&survey, WRITER, 0, Outline::default())?;
        let draft = vault.interrupted(&survey, WRITER, |_| true).unwrap_or(fresh);
        meanwhile();
        let fill = |segment: &mut SegmentWriter<'_>| {
            segment.append(text.as_bytes()).map(|()| Some(text.trim_end_matches('.').into()))
        };
        vault.push(&mut survey, &draft, (0, || {}), fill)?;
        self.has_last_push_ended.store(true, Ordering::SeqCst);
        Ok(())
    }

    fn push(&self, text: &str) -> Result<()> {
        self.push_while(text, || ())
    }

    /// Stops `stopped` after so many writes, and starts them again afterwards.
    fn push_stopping(&self, text: &str, stopped: u32, writes: usize) -> Result<()> {
        self.allow_writes(stopped, writes);
        let pushed = self.push(text);
        self.allow_writes(stopped, usize::MAX);
        pushed
    }

    /// The requests to all stores, and the bytes of objects that they move.
    fn cost_of(&self, work: impl FnOnce()) -> (usize, usize) {
        let take = |counter: fn(&Memory) -> &AtomicUsize| {
            self.stores.iter().map(|store| counter(store).swap(0, Ordering::SeqCst)).sum()
        };
        let take_both = || (take(|store| &store.requests), take(|store| &store.bytes_moved));
        take_both();
        work();
        take_both()
    }

    fn remove(&self, subset: u32, prefix: &str) {
        for (_, store) in self.chosen(subset) {
            store.objects.lock().unwrap().retain(|key, _| !key.starts_with(prefix));
        }
    }

    /// Replaces all versions with `text`, unless that is done already.
    fn prune_while(&self, text: &str, before_freeing: impl FnOnce()) -> Result<()> {
        let vault = self.open(self.everyone);
        let repaired = || {
            let (mut survey, mut done) = (vault.survey()?, Repaired::default());
            vault.repair(&mut survey, WRITER, RepairDepth::Markers, &mut done)?;
            anyhow::ensure!(done.problems.is_empty());
            Ok(survey)
        };
        let mut survey = repaired()?;
        if survey.base().is_none() {
            let draft =
                vault.draft(&survey, WRITER, 0, Outline { is_base: true, ..Outline::default() })?;
            vault.push(&mut survey, &draft, (0, || {}), |segment| {
                segment.append(text.as_bytes()).map(|()| Some(text.into()))
            })?;
        }
        let mut survey = repaired()?;
        before_freeing();
        vault.free_leftovers(&mut survey, WRITER, 0)
    }

    /// For each store, how many of its objects under `dir` hold anything.
    fn count(&self, dir: &str) -> Vec<usize> {
        let count = |store: &Arc<Memory>| {
            let objects = store.objects.lock().unwrap();
            objects.iter().filter(|(key, bytes)| key.starts_with(dir) && !bytes.is_empty()).count()
        };
        self.stores.iter().map(count).collect()
    }

    fn restore(&self, subset: u32) -> String {
        let vault = self.open(subset);
        let read = |version: &VaultVersion| {
            let (metadata, mut data) = (vault.metadata(version).unwrap(), Vec::new());
            vault.reader(version).copy(0..metadata.len() as u64, &mut data).unwrap();
            assert_eq!(data, metadata);
            String::from_utf8(data).unwrap()
        };
        vault.newest_readable().unwrap().0.iter().map(read).collect::<Vec<_>>().join(" ")
    }

    fn restore_from_each(&self, size: usize) -> Vec<String> {
        (1..=self.everyone)
            .filter(|subset| subset.count_ones() as usize == size)
            .map(|subset| self.restore(subset))
            .collect()
    }
}

#[test]
fn a_push_stopped_at_every_step_on_every_subset_leaves_the_old_or_the_new_version() {
    for (need, count) in [(2, 3), (3, 5), (1, 2), (2, 2)] {
        for stopped in 1..1 << count {
            for writes in 0..=WRITES_PER_PUSH {
                let bench = Bench::new(need, count);
                let has_counted = bench.push_stopping("new", stopped, writes).is_ok();
                let reached = if writes == WRITES_PER_PUSH {
                    count
                } else {
                    count - stopped.count_ones() as usize
                };
                assert_eq!(has_counted, reached >= need.max(count / 2 + 1));
                assert!(
                    bench
                        .restore_from_each(need)
                        .iter()
                        .all(|found| found == "old" || found == "old new")
                );
                bench.repair(bench.everyone).unwrap();
                let settled = if has_counted { "old new" } else { "old" };
                assert!(
                    bench.restore_from_each(need).iter().all(|found| found == settled),
                    "{need} of {count}, {stopped:b} at {writes}"
                );
                bench.push("next").unwrap();
                assert_eq!(bench.restore(bench.everyone), format!("{settled} next"));
            }
        }
    }
}

#[test]
fn with_three_of_four_a_version_on_two_is_rolled_back_and_one_on_three_completed() {
    let bench = Bench::new(3, 4);
    assert!(bench.push_stopping("two", 0b1100, WRITES_PER_PUSH - 1).is_err());
    assert_eq!(bench.restore_from_each(3), ["old"; 4]);
    assert_eq!(bench.repair(bench.everyone).unwrap().rolled_back.len(), 1);
    bench.push_stopping("three", 0b1000, 0).unwrap();
    let repaired = bench.repair(bench.everyone).unwrap();
    assert_eq!((repaired.rolled_back.len(), repaired.mended.len()), (0, 1));
    assert_eq!(bench.restore_from_each(3), ["old three"; 4]);
}

#[test]
fn an_undecided_version_is_left_alone() {
    let bench = Bench::new(3, 4);
    assert!(bench.push_stopping("two", 0b1100, WRITES_PER_PUSH - 1).is_err());
    bench.allow_writes(bench.everyone, 0);
    assert!(bench.repair(0b0111).unwrap_err().to_string().contains("undecided"));
}

#[test]
fn a_push_that_another_overtakes_is_told_and_its_data_cleared() {
    let bench = Bench::new(2, 3);
    let lost = bench.push_while("slow", || bench.push("quick").unwrap()).unwrap_err();
    assert!(Raced::is_cause_of(&lost));
    bench.push("slow").unwrap();
    assert_eq!(bench.restore_from_each(2), ["old quick slow"; 3]);
    assert_eq!(bench.stores[0].list("segments").unwrap().len(), 3);
}

#[test]
fn a_rollback_shuts_out_a_writer_that_is_still_at_work() {
    let bench = Bench::new(2, 3);
    let writer = bench.open(bench.everyone);
    let mut chains = writer.read_chains();
    assert!(bench.push_stopping("half", 0b110, WRITES_PER_PUSH - 1).is_err());
    let half = writer.survey().unwrap().doomed[0];
    bench.repair(bench.everyone).unwrap();
    for number in [2, 3] {
        assert!(!writer.land(number, chains[number - 1].as_mut().unwrap(), half).unwrap());
    }
}

/// Data of two stripes, of which the second is short. Its metadata leaves the dots out.
fn long(text: &str) -> String {
    text.to_owned() + &".".repeat(segment::STRIPE_BYTES)
}

#[test]
fn a_resumed_push_sends_each_store_only_what_it_lacks() {
    let (bench, shard) = (Bench::new(2, 3), segment::STRIPE_BYTES / 2);
    bench.push_stopping(&long("new"), 0b110, WRITES_PER_PUSH - 1).unwrap_err();
    bench.remove(0b100, "data/1-");
    let (_, bytes) = bench.cost_of(|| bench.push(&long("new")).unwrap());
    assert!((shard..shard * 3 / 2).contains(&bytes), "{bytes}");
    assert_eq!(bench.restore(0b110), "old new");
}

#[test]
fn a_long_push_stopped_between_its_markers_is_completed() {
    let bench = Bench::new(2, 3);
    bench.push_stopping(&long("new"), 0b110, WRITES_PER_PUSH).unwrap_err();
    assert_eq!(bench.open(bench.everyone).survey().unwrap().doomed.len(), 1);
    bench.push("next").unwrap();
    assert_eq!(bench.restore(0b110), "old new next");
}

#[test]
fn a_resumed_push_overwrites_no_shard_and_takes_none_that_may_be_freed() {
    let bench = Bench::new(1, 1);
    bench.push_stopping(&long("new"), 1, WRITES_PER_PUSH - 1).unwrap_err();
    let shard = || {
        let objects = bench.stores[0].objects.lock().unwrap();
        objects.values().find(|it| it.len() > segment::STRIPE_BYTES).map(|it| Hash::of(it))
    };
    let first = shard();
    assert!(Raced::is_cause_of(&bench.push(&long("other")).unwrap_err()));
    assert_eq!(shard(), first);
    // This repair lands its empty marker, and has yet to remove the data.
    let vault = bench.open(1);
    let mut survey = vault.survey().unwrap();
    assert!(vault.interrupted(&survey, WRITER, |_| true).is_some());
    bench.allow_writes(1, 1);
    vault.clear_temporary(&mut survey, WRITER, 0, &mut Repaired::default()).unwrap();
    assert_eq!(shard(), first);
    assert!(vault.interrupted(&vault.survey().unwrap(), WRITER, |_| true).is_none());
}

#[test]
fn a_prune_stopped_at_every_step_leaves_any_k_stores_enough() {
    for stopped in [0b001, 0b100, 0b110] {
        for writes in 0.. {
            let bench = Bench::new(2, 3);
            bench.push("undone").unwrap();
            let vault = bench.open(bench.everyone);
            vault
                .roll_back(&mut vault.survey().unwrap(), WRITER, &mut Repaired::default())
                .unwrap();
            bench.allow_writes(stopped, writes);
            let is_done = bench.prune_while("base", || ()).is_ok();
            // A push that misses those stores must not free what they still need.
            let is_pushed = stopped == 0b100 && !is_done && bench.push("next").is_ok();
            bench.allow_writes(stopped, usize::MAX);
            for found in bench.restore_from_each(2) {
                let first = found.trim_end_matches(" next");
                assert!(["old", "base"].contains(&first), "{stopped:b} at {writes}: {found}");
            }
            bench.prune_while("base", || ()).unwrap();
            let found = bench.restore(0b101);
            assert!(found == "base" || (is_pushed && found == "base next"), "{found}");
            let versions = found.split(' ').count();
            assert_eq!(
                ["data/", "versions/"].map(|dir| bench.count(dir)),
                [[2 * versions; 3], [versions; 3]]
            );
            if is_done {
                assert_eq!(bench.count("markers/"), [2; 3]);
                break;
            }
        }
    }
}

#[test]
fn a_prune_and_a_push_at_once_lose_nothing() {
    let bench = Bench::new(2, 3);
    let prune = || {
        bench.push("quick").unwrap();
        bench.prune_while("base", || ()).unwrap()
    };
    assert!(Raced::is_cause_of(&bench.push_while("slow", prune).unwrap_err()));
    bench.push("slow").unwrap();
    assert_eq!(bench.restore_from_each(2), ["base slow"; 3]);
    bench.prune_while("base", || ()).unwrap();
    assert_eq!(bench.count("data/"), [4; 3]);

    let bench = Bench::new(2, 3);
    let lost = bench.prune_while("base", || bench.push("quick").unwrap()).unwrap_err();
    assert!(Raced::is_cause_of(&lost));
    bench.prune_while("base", || ()).unwrap();
    assert_eq!(bench.restore_from_each(2), ["base quick"; 3]);
}

#[test]
fn a_base_is_never_rolled_back() {
    let bench = Bench::new(2, 3);
    let roll_back = || {
        let vault = bench.open(bench.everyone);
        vault.roll_back(&mut vault.survey().unwrap(), WRITER, &mut Repaired::default())
    };
    bench.prune_while("base", || drop(roll_back().unwrap_err())).unwrap();
    roll_back().unwrap_err();
    bench.push("next").unwrap();
    roll_back().unwrap();
    assert_eq!(bench.restore_from_each(2), ["base"; 3]);
}
