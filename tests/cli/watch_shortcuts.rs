//! What a running watch spares other commands, and its peers.

use rustix::process::Signal;

use crate::harness::*;
use crate::servers::{ssh_host, wait_until};
use crate::watcher::{Watcher, start_settled, wait_for_file};

fn is_vouched_for(folder: &Folder<'_>) -> bool {
    folder.run("-v status").stderr.contains("watch vouches")
}

/// One that has been through the folder, and then commits nothing for an hour.
fn idle_watcher(folder: &Folder<'_>) -> Watcher {
    folder.write("first", "");
    let watcher = Watcher::start(folder, "--settle 1h");
    watcher.wait_for("committed", 1);
    watcher
}

fn pending(folder: &Folder<'_>) -> Vec<String> {
    changes(&folder.json("status")["changes"])
}

#[test]
fn commands_that_ask_a_watch_miss_no_earlier_write() {
    let world = World::new();
    let laptop = world.folder("laptop");
    laptop.sh("annexlog init; mkdir -p a/b c odd/.git; echo 1 | tee a/b/one c/two c/log > c/linked; ln c/linked ../outside; sleep 0.1; annexlog commit");
    let watcher = idle_watcher(&laptop);
    wait_until("the watch is sure", || is_vouched_for(&laptop) != IS_PORTABLE);
    assert_eq!(laptop.json("status")["skipped"][0]["path"], "odd/.git");
    for round in 0..5 {
        laptop.write("a/b/one", format!("round {round}"));
        assert_eq!(pending(&laptop), ["modified a/b/one"]);
        assert_eq!(laptop.commit(), ["modified a/b/one"]);
    }
    // It raises no event here, so this shows that the directory is not listed.
    laptop.sh("echo 2 >> ../outside");
    assert_eq!(pending(&laptop).is_empty(), !IS_PORTABLE);
    // So does a write through a memory map, while the file is open.
    assert_says(laptop.sh("exec 3>> c/log; annexlog status | cat"), "c/linked");
    assert_eq!(laptop.commit(), ["modified c/linked"]);
    laptop.sh("mv a/b/one c; cp c/two a/copy");
    assert_eq!(
        laptop.commit(),
        ["copied c/log => a/copy", "copied a/b/one => c/one", "deleted a/b/one"]
    );
    laptop.sh("mkdir -p new/deep; annexlog commit; echo 3 > new/deep/file");
    assert_eq!(laptop.commit(), ["new_file new/deep/file"]);
    // Stopped with the replica's lock in hand, it would hold the commit up for good.
    let lock = std::fs::File::open(laptop.root.join(".git/annexlog-replica.lock")).unwrap();
    lock.lock().unwrap();
    watcher.signal(Signal::STOP);
    lock.unlock().unwrap();
    laptop.write("c/two", "unheard");
    assert_eq!(laptop.commit(), ["modified c/two"]);
    watcher.signal(Signal::CONT);
    watcher.stop(Signal::TERM);
    laptop.assert_clean();
}

#[test]
fn commands_that_ask_a_watch_see_a_directory_go() {
    let world = World::new();
    let laptop = world.folder("laptop");
    laptop.sh("annexlog init; mkdir -p a/out a/empty hidden ignored; echo 1 > a/out/x; echo 2 > hidden/y; echo ignored > .annexlogignore; sleep 0.1");
    let _watcher = idle_watcher(&laptop);
    for (change, expected) in [
        ("mv a/out ..", &["deleted a/out/x", "deleted a/out/"][..]),
        ("rmdir a/empty", &["deleted a/empty/"]),
        ("mv hidden ignored", &["deleted hidden/y", "deleted hidden/"]),
    ] {
        laptop.sh(change);
        assert_eq!(pending(&laptop), expected);
        assert_eq!(laptop.commit(), expected);
    }
}

#[test]
fn a_change_of_rules_makes_commands_scan() {
    for change in ["rm .annexlogignore", "echo > .annexlogignore; rm -r .git/annexlog"] {
        let world = World::new();
        let laptop = world.folder("laptop");
        laptop.sh("annexlog init; mkdir -p a/b; echo 1 | tee a/b/kept > a/b/hidden; echo hidden > .annexlogignore; sleep 0.1");
        let _watcher = idle_watcher(&laptop);
        wait_until("the watch is sure", || is_vouched_for(&laptop) != IS_PORTABLE);
        laptop.sh(change);
        assert!(!is_vouched_for(&laptop));
        assert_says(laptop.ok("status"), "a/b/hidden");
    }
}

#[test]
fn a_host_with_annexlog_tells_of_each_push_at_once() {
    let world = World::new();
    let host = ssh_host(&world);
    let (laptop, desktop) = world.pair(&[("note", "0")]);
    for folder in [&laptop, &desktop] {
        folder.git(&format!(
            "remote set-url origin {}{}",
            host.url,
            world.path("hub.git").display()
        ));
    }
    let watchers = [Watcher::start(&desktop, "--interval 1h"), start_settled(&laptop)];
    for round in 1..=3 {
        laptop.write("note", round.to_string());
        wait_for_file(&desktop, &format!("note={round}"));
    }
    desktop.write("note", "back");
    wait_for_file(&laptop, "note=back");
    watchers.into_iter().for_each(|watcher| watcher.stop(Signal::TERM));
    assert_eq!(world.top().sh("find . -maxdepth 1 -name 'annexlog-*'"), "");
}
