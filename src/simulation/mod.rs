//! A deterministic simulation of several replicas. `docs/testing.md` says how to run more seeds.

mod folding;
mod machine;
mod mangling;
mod memory;
mod reference;
mod script;

use std::collections::BTreeSet;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow, bail, ensure};
use machine::{Machine, Universe};
use script::{Action, Script};

use crate::folder::memory_disk::{Quirks, Snapshot};
use crate::model::{Collisions, EntryId, Hash};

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

/// The folder that replay wants.
fn expected_folder(machine: &Machine, universe: &Universe) -> Snapshot {
    let (listing, blobs) = (machine.listing(), universe.blobs.lock().unwrap());
    let dirs = listing.dirs.keys().skip(1).map(|dir| (dir.to_string(), None));
    let files = listing
        .files(|_| true)
        .into_iter()
        .map(|(path, file)| (path.to_string(), file.live.version));
    dirs.chain(files.map(|(path, version)| {
        (path, Some((blobs[&version.content.blake3].clone(), version.mode)))
    }))
    .collect()
}

struct World {
    universe: Universe,
    machines: Vec<Machine>,
    /// The folder has been updated in full since its replica last received anything.
    is_current: Vec<bool>,
}

impl World {
    fn new(script: &Script) -> Self {
        let quirks = Quirks { lacks_birth_times: script.lacks_birth_times, ..Quirks::default() };
        let machines =
            (1..=script.replicas).map(|number| Machine::new(number as u8, quirks)).collect();
        Self { universe: Universe::default(), machines, is_current: vec![true; script.replicas] }
    }

    fn play(&mut self, script: &Script) -> Result<()> {
        script.actions.iter().try_for_each(|&(at, action)| self.perform(at, action))?;
        self.come_to_rest()?;
        self.check()
    }

    fn commit(&mut self, at: usize, clock: u64, collisions: Collisions) -> Result<bool> {
        let (machine, universe) = (&mut self.machines[at], &mut self.universe);
        let has_conflicts =
            |machine: &Machine| !machine.listing().files(|file| file.conflict.is_some()).is_empty();
        let is_plain = self.is_current[at] && !has_conflicts(machine);
        let is_new = machine.commit(universe, clock, collisions)?;
        if is_plain {
            let (wanted, held) = (expected_folder(machine, universe), machine.disk.snapshot());
            ensure!(
                wanted == held,
                "with no rival, replay gave {wanted:?} for a commit of {held:?}"
            );
        }
        self.update(at, None).map(|()| is_new)
    }

    fn update(&mut self, at: usize, crash_after: Option<usize>) -> Result<()> {
        let (machine, universe) = (&mut self.machines[at], &self.universe);
        let uncommitted = |machine: &Machine| -> BTreeSet<Vec<u8>> {
            let files = machine.disk.snapshot().into_values().flatten().map(|(bytes, _)| bytes);
            files
                .filter(|bytes| !universe.blobs.lock().unwrap().contains_key(&Hash::of(bytes)))
                .collect()
        };
        let before = uncommitted(machine);
        if let Some(writes) = crash_after {
            machine.crash_in_update(universe, writes)?;
        }
        let updated = machine.update(universe, crash_after.is_some())?;
        ensure!(uncommitted(machine) == before, "an update overwrote uncommitted work");
        self.is_current[at] = updated.blocked.is_empty()
            && machine.index.dirs.len() == machine.listing().dirs.len()
            && machine.index.files().count() == machine.listing().files(|_| true).len();
        Ok(())
    }

    fn receive(&mut self, at: usize, ids: Vec<EntryId>) -> Result<()> {
        self.is_current[at] = false;
        self.machines[at].receive(&self.universe, ids)
    }

    fn perform(&mut self, at: usize, action: Action) -> Result<()> {
        match action {
            Action::Edit(edit) => drop(edit.perform(&self.machines[at].disk)),
            Action::Commit { clock, collisions } => drop(self.commit(at, clock, collisions)?),
            Action::Update { crash_after } => self.update(at, crash_after)?,
            Action::Receive { from, up_to, shuffle } => {
                let mut ids = Vec::from_iter(self.machines[from].known.iter().copied());
                if let Some(&last) = up_to.and_then(|pick| ids.get(pick % ids.len().max(1))) {
                    ids = self.universe.ancestors[&last].iter().copied().chain([last]).collect();
                }
                fastrand::Rng::with_seed(shuffle).shuffle(&mut ids);
                self.receive(at, ids)?;
            }
            Action::BecomeCopyOf(other) => {
                (self.machines[at], self.is_current[at]) =
                    (self.machines[other].duplicate(), self.is_current[other])
            }
        }
        Ok(())
    }

    fn all_entries(&self) -> Vec<EntryId> {
        Vec::from_iter(self.universe.entries.keys().copied().collect::<BTreeSet<_>>())
    }

    /// Once the users' last edits are committed, syncing must need no further entry.
    fn come_to_rest(&mut self) -> Result<()> {
        let everyone = 0..self.machines.len();
        for at in everyone.clone() {
            self.commit(at, 2000, Collisions::FirstWins)?;
        }
        for at in everyone {
            self.receive(at, self.all_entries())?;
            self.update(at, None)?;
            ensure!(
                !self.commit(at, 3000, Collisions::FirstWins)?,
                "replica {at} recorded a change that no user made"
            );
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let mut fresh = Machine::new(0, Quirks::default());
        fresh.receive(&self.universe, self.all_entries())?;
        let expected = expected_folder(&fresh, &self.universe);
        for (at, machine) in self.machines.iter().enumerate() {
            ensure!(
                machine.log == fresh.log,
                "on replica {at}, incremental replay differs from replay from nothing"
            );
            let held = machine.disk.snapshot();
            ensure!(held == expected, "replica {at} holds {held:?}, not {expected:?}");
        }
        let listing = fresh.listing();
        let in_sight: Vec<_> =
            listing.files(|_| true).iter().map(|(_, file)| file.live.version.look()).collect();
        for record in self.universe.entries.values().flat_map(|entry| &entry.records) {
            let look = record.version().map(|version| version.look());
            if look.is_some_and(|look| {
                !in_sight.contains(&look) && !self.universe.replaced.contains(&look)
            }) {
                bail!("a version of {} is out of sight, and nobody replaced it", record.path());
            }
        }
        Ok(())
    }
}

fn run(script: &Script) -> Result<()> {
    catch_unwind(|| World::new(script).play(script)).unwrap_or_else(|_| Err(anyhow!("it panicked")))
}

/// Leaves out one action after another, for as long as the script still fails.
fn shrink(mut script: Script) -> Script {
    loop {
        let length = script.actions.len();
        for i in (0..length).rev() {
            let mut shorter = script.clone();
            shorter.actions.remove(i);
            script = if run(&shorter).is_err() { shorter } else { script };
        }
        if script.actions.len() == length {
            return script;
        }
    }
}

fn explain(seed: u64) -> String {
    let script = shrink(Script::from_seed(seed));
    let actions: Vec<String> =
        script.actions.iter().map(|(at, action)| format!("  replica {at}: {action:?}")).collect();
    let births = if script.lacks_birth_times { ", with no birth times" } else { "" };
    format!(
        "seed {seed} fails{births}: {:#}\nshrunk to:\n{}",
        run(&script).unwrap_err(),
        actions.join("\n")
    )
}

#[test]
fn replicas_converge_and_lose_nothing() {
    let number =
        |name, default| std::env::var(name).map_or(default, |text: String| text.parse().unwrap());
    let first = number("FIRST_SEED", 0);
    let (next, end) = (AtomicU64::new(first), first + number("SEEDS", 3000));
    // A pool of one for each worker, so that a seed's steps always come in the same order.
    let work = || {
        rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(|| {
            let mut seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|seed| *seed < end);
            let failed = seeds.find(|seed| run(&Script::from_seed(*seed)).is_err())?;
            next.store(end, Ordering::Relaxed);
            Some(explain(failed))
        })
    };
    let failure = std::thread::scope(|threads| {
        let workers: Vec<_> =
            (0..rayon::current_num_threads()).map(|_| threads.spawn(work)).collect();
        workers.into_iter().find_map(|worker| worker.join().unwrap())
    });
    assert!(failure.is_none(), "{}", failure.unwrap_or_default());
}
