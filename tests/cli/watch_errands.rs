//! Large files that an update under `watch` needs are read while the lock is free.

use crate::harness::*;
use crate::servers::wait_until;
use crate::watcher::{Watcher, start_settled};

const CHUNKS: &str = "find .git/annexlog-content/chunks -type f";
/// Of `seq 2000`.
const SIZE: u64 = 8893;

/// A watcher that reads no chunk while the file `gate` is beside its folder.
#[cfg(debug_assertions)]
fn start_gated(folder: &Folder<'_>) -> Watcher {
    folder.world.set("ANNEXLOG_GATE", folder.world.path("gate"));
    let watcher = start_settled(folder);
    folder.world.variables.borrow_mut().remove("ANNEXLOG_GATE");
    folder.write("../gate", "");
    watcher
}

#[cfg(debug_assertions)]
fn wait_at_gate(folder: &Folder<'_>) {
    wait_until("a chunk is asked for", || !folder.read("../gate").is_empty());
}

fn bytes_read_on_errands(watcher: &Watcher) -> u64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", watcher.process.0.id())).unwrap();
    let read = |thread: &std::fs::DirEntry, name| std::fs::read_to_string(thread.path().join(name));
    let is_runner = |thread: &_| read(thread, "comm").is_ok_and(|name| name == "errands\n");
    let counts = read(&threads.flatten().find(is_runner).unwrap(), "io").unwrap();
    counts.split_whitespace().nth(1).unwrap().parse().unwrap()
}

fn pair_with_a_large_file(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("annexlog config large-files 5k; seq 2000 > big");
    converge(&[&laptop, &desktop]);
    (laptop, desktop)
}

#[test]
#[cfg(debug_assertions)]
fn the_stored_copy_of_a_large_file_that_is_to_go_is_read_without_the_lock() {
    let world = World::new();
    let (laptop, desktop) = pair_with_a_large_file(&world);
    let _watcher = start_gated(&desktop);
    laptop.sh("rm big; printf 1 > note; annexlog sync");
    crate::watcher::wait_for_file(&desktop, "note=1");
    wait_at_gate(&desktop);
    assert_eq!(desktop.json("status")["behind"], 1);
    desktop.sh("rm ../gate");
    wait_until("it goes", || !desktop.has("big"));
}

#[test]
#[cfg(debug_assertions)]
fn a_large_file_is_written_beside_its_name_while_commits_go_on_and_a_stop_leaves_no_litter() {
    for is_stopped in [false, true] {
        let world = World::new();
        let (laptop, desktop) = pair_with_a_large_file(&world);
        let watcher = start_gated(&desktop);
        laptop.sh("mkdir new; cp big new/twin; chmod 600 new/twin; annexlog sync");
        wait_at_gate(&desktop);
        desktop.write("new/note", "1");
        watcher.wait_for("committed", 2);
        assert_eq!(desktop.sh("stat -c %a new/.annexlog-*.tmp"), "600\n");
        if is_stopped {
            watcher.stop(rustix::process::Signal::TERM);
            assert_eq!(desktop.sh("ls -A new"), "note\n");
        } else {
            desktop.sh("rm ../gate");
            wait_until("it arrives", || desktop.sh("ls -A new") == "note\ntwin\n");
            assert_eq!(desktop.bytes("new/twin"), desktop.bytes("big"));
        }
    }
}

#[test]
fn what_a_killed_update_has_written_is_read_without_the_lock_and_is_no_change() {
    let world = World::new();
    let (laptop, desktop) = pair_with_a_large_file(&world);
    laptop.sh("seq 2000 | tac > big; annexlog sync");
    desktop.sh("cp -a .git/annexlog ../before; annexlog sync; rm -r .git/annexlog; mv ../before .git/annexlog
        printf '%s settle' $(git rev-parse annexlog) > .git/annexlog/updating");
    let watcher = start_settled(&desktop);
    assert!(bytes_read_on_errands(&watcher) >= SIZE);
    assert_eq!(desktop.records(), ["new_file big", "modified big", "new_file first"]);
    assert_eq!(desktop.bytes("big"), laptop.bytes("big"));
}

#[test]
fn a_lost_index_is_rebuilt_from_large_files_that_are_read_without_the_lock() {
    let world = World::new();
    let (laptop, desktop) = pair_with_a_large_file(&world);
    laptop.sh("seq 2000 | tac > big; annexlog sync");
    // The folder is behind its log, which only the hash of the old version can show.
    desktop.sh("cp -p big ../old; annexlog sync; cp -p ../old big; rm -r .git/annexlog");
    let watcher = start_settled(&desktop);
    assert!(bytes_read_on_errands(&watcher) >= SIZE);
    wait_until("it catches up", || desktop.bytes("big") == laptop.bytes("big"));
    assert_eq!(desktop.records(), ["new_file big", "modified big", "new_file first"]);
    desktop.sh("mv .git/annexlog ../lost");
    assert_eq!(desktop.json("status")["watching"], true);
}

#[test]
fn a_damaged_stored_copy_is_made_again_without_the_lock_before_its_file_goes() {
    let world = World::new();
    let (laptop, desktop) = pair_with_a_large_file(&world);
    let watcher = start_settled(&desktop);
    desktop.sh(&format!("chunk=$({CHUNKS}); rm $chunk; echo damage > $chunk"));
    laptop.sh("rm big; annexlog sync");
    wait_until("it goes", || !desktop.has("big"));
    assert!(bytes_read_on_errands(&watcher) >= SIZE);
    desktop.ok("fsck");
}

#[test]
fn a_large_file_that_cannot_be_written_is_named_and_holds_up_no_other() {
    let world = World::new();
    let (laptop, desktop) = pair_with_a_large_file(&world);
    let watcher = start_settled(&desktop);
    desktop.sh(&format!("chunk=$({CHUNKS}); rm $chunk; echo damage > $chunk"));
    laptop.sh("cp big twin; printf 1 > note; annexlog sync");
    assert_says(watcher.wait_for("warning", 1)[0]["error"].as_str().unwrap(), "twin was left");
    assert_eq!(desktop.paths(), ["big", "first", "note"]);
}

#[test]
fn a_large_file_that_cannot_be_stored_is_named_and_holds_up_no_other() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    laptop.ok("config large-files 5k");
    let watcher = start_settled(&laptop);
    laptop.sh(
        "rm -rf .git/annexlog-content/chunks; touch .git/annexlog-content/chunks; seq 2000 > big",
    );
    let warning = &watcher.wait_for("warning", 1)[0];
    assert_says(warning["error"].as_str().unwrap(), "big: cannot read it into the store");
    laptop.write("note", "1");
    assert_eq!(changes(&watcher.wait_for("committed", 2)[1]["changes"]), ["new_file note"]);
}
