//! A deterministic simulation of several replicas. `docs/testing.md` says how to run more seeds.

mod folding;
mod machine;
mod mangling;
mod memory;
mod memory_world;
mod reference;
mod story;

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

/// Runs `work` in a pool of one thread, so that a seed's steps always come in the same order.
fn on_one_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(work)
}

struct MemoryStage;

impl story::Stage for MemoryStage {
    fn world(&self, script: &story::Script) -> Box<dyn World> {
        Box::new(MemoryWorld::new(script.lacks_birth_times))
    }

    fn can_mount(&self) -> bool {
        true
    }
}

#[test]
fn replicas_converge_and_lose_nothing() {
    story::play_seeds(&MemoryStage, ("SEEDS", 1000), |work| on_one_thread(work));
}
