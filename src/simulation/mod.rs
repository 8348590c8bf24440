//! A deterministic simulation of several replicas. `docs/testing.md` says how to run more seeds.

mod folding;
mod forging;
mod importing;
mod machine;
mod mangling;
mod memory;
mod memory_world;
mod narrowing;
mod one_text;
mod reference;
mod reshaping;
mod rounds;
mod shuffle;
mod story;
mod withdrawing;

use memory_world::MemoryWorld;
use story::world::World;

/// The same cases on every run.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// So many, unless the environment asks for others.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("FIRST_SEED", 0);
    first..first + number("SEEDS", usual)
}

/// Runs `work` in a pool of one thread, so that a seed's steps always come in the same order.
fn on_one_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(work)
}

struct MemoryStage {
    most_records: usize,
}

const WHOLE: MemoryStage = MemoryStage { most_records: 2000 };

impl story::Stage for MemoryStage {
    fn world(&self, script: &story::Script) -> Box<dyn World> {
        Box::new(MemoryWorld::new(script.lacks_birth_times, self.most_records))
    }

    fn can_mount(&self) -> bool {
        true
    }
}

#[test]
fn replicas_converge_and_lose_nothing() {
    story::play_seeds(&WHOLE, 0, ("SEEDS", 200), |work| on_one_thread(work));
}

#[test]
fn sprinkled_seeds_do_so_too() {
    let first = story::FIRST_SPRINKLED_SEED;
    story::play_seeds(&WHOLE, first, ("SEEDS", 80), |work| on_one_thread(work));
}

#[test]
fn seeds_with_other_conflict_settings_do_so_too() {
    let first = story::FIRST_SEED_WITH_SETTINGS;
    story::play_seeds(&WHOLE, first, ("SEEDS", 100), |work| on_one_thread(work));
}

#[test]
fn seeds_that_take_things_back_lose_only_what_was_named() {
    let first = story::FIRST_FORGETTING_SEED;
    story::play_seeds(&WHOLE, first, ("SEEDS", 100), |work| on_one_thread(work));
}

#[test]
fn thin_replicas_lose_no_version() {
    story::play_seeds(&WHOLE, story::FIRST_THIN_SEED, ("SEEDS", 100), |work| on_one_thread(work));
}

#[test]
fn commits_that_are_cut_into_pieces_do_so_too() {
    let stage = MemoryStage { most_records: 1 };
    story::play_seeds(&stage, 0, ("SEEDS", 80), |work| on_one_thread(work));
}

/// Each has shown a fault that needs too many steps for a case of its own.
#[test]
fn rare_seeds_stay_clean() {
    let taking_back = [
        961, 1563, 28_841, 35_065, 45_267, 84_096, 115_502, 133_251, 143_132, 158_627, 174_293,
        175_333, 209_307, 220_608, 249_647, 286_138, 290_638, 334_212, 373_155, 376_653, 385_012,
        387_194, 389_843, 396_819, 479_290, 507_155, 684_055, 694_828, 705_376,
    ]
    .map(|n| story::FIRST_FORGETTING_SEED + n);
    for seed in [468_718, 553_352, 685_533, 742_081, 806_661, 859_451, 913_148, 1_000_015_664]
        .into_iter()
        .chain(taking_back)
    {
        story::play_seeds(&WHOLE, seed, ("SEEDS", 1), |work| on_one_thread(work));
    }
}
