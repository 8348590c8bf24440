//! One commit of many moves, whole or in pieces, must reach a peer as it was made, and be undone exactly.

use anyhow::{Result, ensure};

use super::memory::Network;
use super::shuffle::Shuffler;
use crate::folder::memory_disk::Quirks;
use crate::replica::CommitOptions;
use crate::state::Host;

fn play(seed: u64, user: &mut Shuffler) -> Result<()> {
    let network = Network::new(seed);
    let (hub, most_records) = (network.add_place(), [1, 3, 2000][seed as usize % 3]);
    let [author, peer] = ["author", "peer"].map(|name| {
        let site = network.add_replica(name, Quirks::default()).unwrap();
        site.add_remote("origin", &hub);
        site
    });
    let host = || Host { clock: Some(1), most_records, ..Host::default() };
    let options = CommitOptions { allow_mass_delete: true, ..CommitOptions::default() };
    let agree = |expected: &_, when: &str| {
        for site in [&author, &peer] {
            let report = site.on(host()).sync(&[], &options)?;
            ensure!(report.is_complete(), "{when}: {report:?}");
            ensure!(site.disk.snapshot() == *expected, "{when}: {:?}", site.disk.snapshot().keys());
        }
        Ok(())
    };
    ["a", "b"].into_iter().for_each(|top| user.fill(&author.disk, top, 2));
    let before = author.disk.snapshot();
    agree(&before, "at first")?;
    (0..user.rng.usize(2..12)).for_each(|_| user.change(&author.disk));
    let after = author.disk.snapshot();
    user.diary.push(format!("from {:?}\nto {:?}", before.keys(), after.keys()));
    agree(&after, "after the commit")?;
    for (expected, when) in [(&before, "after an undo"), (&after, "after a second undo")] {
        if before != after {
            let undone = author.on(host()).undo(true)?;
            ensure!(undone.merge.is_complete(), "{when}: {undone:?}");
            agree(expected, when)?;
        }
    }
    Ok(())
}

#[test]
fn a_commit_of_many_moves_arrives_as_it_was_made_and_is_undone_exactly() {
    for seed in super::seeds(120) {
        let mut user = Shuffler::new(seed);
        if let Err(error) = super::on_one_thread(|| play(seed, &mut user)) {
            panic!("{}\nseed {seed}: {error:#}", user.diary.join("\n"));
        }
    }
}
