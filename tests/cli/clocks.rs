//! A wrong clock cannot freeze anything.

use crate::harness::*;

const YEAR_2026: u64 = 1_767_225_600_000;
const YEAR_2100: u64 = 4_102_444_800_000;

#[test]
fn replicas_in_1970_and_2100_correct_and_are_corrected() {
    let world = World::new();
    let replicas = [("sane", YEAR_2026), ("past", 0), ("future", YEAR_2100)]
        .map(|(name, clock)| (world.replica(name), clock));
    for (turn, writer) in [0, 2, 0, 1, 2, 1, 0].into_iter().enumerate() {
        let (folder, clock) = &replicas[writer];
        folder.write("file", turn.to_string());
        folder.at(*clock, "sync");
        for (other, clock) in &replicas {
            other.at(*clock, "sync");
            assert_eq!(other.tree(), [format!("file={turn}")]);
        }
    }
    assert_says(replicas[0].0.at(YEAR_2026, "status"), "the clock of future was far ahead");
    assert!(!replicas[0].0.at(YEAR_2026, "status").contains("clock of past"));
}

#[test]
fn a_stuck_clock_steps_forward() {
    let world = World::new();
    let laptop = world.replica("laptop");
    for text in ["a", "b", "c"] {
        laptop.write("file", text);
        laptop.at(5000, "commit");
    }
    let entries = laptop.json("log")["entries"].clone();
    assert_eq!([2, 1, 0].map(|i| entries[i]["timestamp"].as_u64().unwrap()), [5000, 5001, 5002]);
    assert_eq!(entries[0]["wall_time"], 5000);
}

#[test]
fn a_clock_that_does_not_parse_is_an_error() {
    let world = World::new();
    let laptop = world.replica("laptop");
    for clock in ["noon", "", "-1", "1.5"] {
        assert_says(
            Run::of(laptop.command("commit").env("ANNEXLOG_CLOCK", clock)).failed(),
            "ANNEXLOG_CLOCK",
        );
    }
}
