//! `watch`, with real file events.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::*;
use crate::random_runs::random_change;
use crate::servers::{http_host, wait_until};
use crate::watcher::{Watcher, flood_events, wait_for_file};

#[test]
fn changes_flow_both_ways_and_its_own_writes_cause_no_commit() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("dir/a", "0")]);
    // No poll comes in time, so only the watch on the hub's refs can do this.
    let watchers =
        [&laptop, &desktop].map(|folder| Watcher::start(folder, "--interval 1h --settle 500ms"));
    assert_says(laptop.fails("watch"), "another `annexlog watch` is running");
    assert_says(laptop.ok("status"), "watch is running");
    laptop.sh("mv dir/a dir/a~; printf 1 > dir/a.new; mv dir/a.new dir/a; rm dir/a~");
    wait_for_file(&desktop, "dir/a=1");
    // A move in the middle of that update would make its file look like an edit.
    watchers[1].wait_for("merged", 1);
    desktop.sh("mv dir moved");
    wait_for_file(&laptop, "moved/a=1");
    desktop.sh("printf 2 > moved/a");
    wait_for_file(&laptop, "moved/a=2");
    let [first, second] = watchers;
    first.stop(Signal::INT);
    second.stop(Signal::TERM);
    assert_eq!(
        laptop.records()[2..],
        ["modified dir/a", "moved dir => moved/", "modified moved/a"]
    );
    assert_says(laptop.ok("status"), "watch is not running");
}

#[test]
fn a_file_that_is_still_being_written_is_committed_once_and_holds_up_no_other() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("first", "0")]);
    laptop.write("first", "1");
    let watcher = Watcher::start(&laptop, "");
    watcher.wait_for("committed", 1);
    let mut download = File::create(laptop.root.join("download.part")).unwrap();
    laptop.sh("mv download.part download");
    for piece in 0..3 {
        download.write_all(b"piece").unwrap();
        laptop.write(&format!("note{piece}"), piece.to_string());
        watcher.wait_for("committed", piece + 2);
    }
    drop(download);
    assert_eq!(watcher.wait_for("committed", 5)[4]["changes"][0]["size"], 15);
    assert_eq!(laptop.records().iter().filter(|record| record.contains("download")).count(), 1);
}

#[test]
fn a_file_that_was_opened_before_its_directory_was_watched_is_committed_once() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("first", "0")]);
    let begin = |path: &str| {
        let path = laptop.root.join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = File::create(path).unwrap();
        file.write_all(b"half").unwrap();
        file
    };
    let early = begin("early");
    let watcher = Watcher::start(&laptop, "");
    let finish = |mut file: File, path: &str| {
        let records_of = |path: &str| {
            laptop.records().iter().filter(|record| record.ends_with(&format!(" {path}"))).count()
        };
        let other = format!("{path}.other");
        laptop.write(&other, path);
        wait_until(&other, || records_of(&other) == 1);
        assert_eq!(records_of(path), 0, "{path}");
        file.write_all(path.as_bytes()).unwrap();
        drop(file);
        wait_until(path, || records_of(path) == 1);
        assert_eq!(laptop.ok(&format!("cat {path}")), format!("half{path}"));
    };
    finish(early, "early");

    watcher.signal(Signal::STOP);
    let in_new = begin("made/deep/file");
    watcher.signal(Signal::CONT);
    finish(in_new, "made/deep/file");

    let in_moved = begin("../moved/file");
    laptop.sh("mv ../moved .");
    finish(in_moved, "moved/file");
}

#[test]
fn an_incoming_change_is_deferred_until_the_local_one_is_committed() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.write("ready", "");
    let watcher = Watcher::start(&laptop, "");
    watcher.wait_for("pushed", 1);
    let mut open = File::create(laptop.root.join("a")).unwrap();
    open.write_all(b"mine").unwrap();
    desktop.sh("printf theirs > a; annexlog sync");
    assert_eq!(watcher.wait_for("deferred", 1)[0]["path"], "a");
    drop(open);
    watcher.wait_for("conflict", 1);
    assert_eq!(laptop.tree(), ["a.conflict.desktop=theirs", "a=mine", "ready="]);
}

#[test]
fn it_polls_works_offline_and_is_held_up_by_no_dead_remote_or_slow_store() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.git(&format!("remote set-url origin {}/hub.git", http_host(&world)));
    // A stand-in for ssh that never answers, for a remote and for a store alike.
    world.set("GIT_SSH_COMMAND", "cat > /dev/null #");
    laptop.sh("git config ssh.variant simple; git remote add dead 127.0.0.1:x; annexlog config large-files 1k; seq 1000 > big; mv ../hub.git ../away.git");
    let watcher = Watcher::start(&laptop, "--interval 100ms");
    assert_says(
        watcher.wait_for("warning", 1)[0]["error"].as_str().unwrap(),
        "cannot sync with origin",
    );
    laptop.write("offline", "1");
    wait_until("it commits offline", || laptop.records().len() == 2);
    world.top().sh("mv away.git hub.git");
    watcher.wait_for("reconnected", 1);
    // The push that got through may have begun before that commit.
    wait_until("the hub has what was committed offline", || {
        laptop.git("rev-parse annexlog") == laptop.git("-C ../hub.git rev-parse annexlog")
    });
    desktop.sh("printf 2 > polled; annexlog sync");
    wait_for_file(&laptop, "polled=2");
    assert_eq!((desktop.read("offline"), watcher.events("warning").len()), ("1".into(), 1));
    let is_noted =
        || laptop.ok("status").contains("never synced\nremote origin: all pushed; last synced");
    wait_until("status tells of the sync", is_noted);
    laptop.ok("store add usb ../usb");
    watcher.wait_for("sent", 1);
    watcher.stop(Signal::TERM);
}

#[test]
fn large_files_and_pushes_to_its_own_branch_arrive() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    let _watcher = Watcher::start(&desktop, "--interval 1h");
    laptop.sh("annexlog config large-files 100; seq 100 > big; annexlog sync");
    wait_until("the large file arrives", || desktop.tree() == laptop.tree());
    laptop.sh("git remote add desktop ../desktop; printf 1 > direct; annexlog sync desktop");
    wait_for_file(&desktop, "direct=1");
}

#[test]
fn a_large_file_that_is_being_read_holds_up_no_change_and_no_command() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    let watcher = Watcher::start(&laptop, "");
    // It has no blocks, and would take hours to read.
    laptop.sh("truncate -s 4T endless");
    for round in 1..=2 {
        laptop.write("note", round.to_string());
        watcher.wait_for("pushed", round);
    }
    assert_eq!(changes(&laptop.json("status")["changes"]), ["new_file endless"]);
    watcher.stop(Signal::TERM);
    desktop.ok("sync");
    assert_eq!(desktop.tree(), ["note=2"]);
}

#[test]
fn large_files_are_read_and_written_aside_and_still_arrive_as_they_were() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a/", ""), ("b/", "")]);
    laptop.sh("annexlog config large-files 5k; annexlog sync");
    let _watchers = [&laptop, &desktop].map(|folder| Watcher::start(folder, "--interval 1h"));
    let stat = |folder: &Folder<'_>| folder.sh("stat -c '%n %a %Y' */* 2>&1 || true");
    for change in [
        "seq 2000 > ../tool; chmod +x ../tool; touch -d 2020-02-02 ../tool; cp -p ../tool ../twin; mv ../tool ../twin a",
        "mv a/tool b/tool",
        "seq 3000 > b/tool",
    ] {
        laptop.sh(change);
        wait_until(change, || desktop.tree() == laptop.tree() && stat(&desktop) == stat(&laptop));
    }
    assert_eq!(
        laptop.records()[4..],
        ["copied a/tool => b/tool", "deleted a/tool", "modified b/tool"]
    );
    assert_eq!(desktop.paths(), ["a/", "a/twin*", "b/", "b/tool*"]);
}

#[test]
fn large_files_that_leave_a_directory_are_moved_and_not_deleted() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("new/", "")]);
    (0..25).for_each(|i| laptop.write(&format!("old/{i}"), noise(i, 6000)));
    laptop.sh("annexlog config large-files 5k; annexlog sync");
    let watcher = Watcher::start(&laptop, "--settle 2s");
    laptop.sh("cp old/0 new; rm old/0; mv old/* new; rmdir old");
    let records = changes(&watcher.wait_for("committed", 1)[0]["changes"]);
    assert_eq!(records.iter().filter(|record| record.starts_with("copied old/")).count(), 25);
    assert!(watcher.events("paused").is_empty());
}

#[test]
fn a_file_that_moves_while_it_is_written_leaves_its_old_place() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a/log", "0"), ("b/", ""), ("first", "0")]);
    laptop.write("first", "1");
    let watcher = Watcher::start(&laptop, "");
    watcher.wait_for("committed", 1);
    let mut log = File::options().append(true).open(laptop.root.join("a/log")).unwrap();
    log.write_all(b"1").unwrap();
    laptop.sh("mv a/log b/log; touch note");
    watcher.wait_for("committed", 2);
    drop(log);
    assert_eq!(
        changes(&watcher.wait_for("committed", 3)[2]["changes"]),
        ["copied a/log => b/log", "modified b/log", "deleted a/log"]
    );
}

#[test]
fn a_store_that_comes_back_gets_what_it_missed() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    laptop.sh("annexlog config large-files 100; annexlog store add usb ../usb; mv ../usb ../away; seq 100 > big");
    let watcher = Watcher::start(&laptop, "--interval 100ms");
    assert_says(watcher.wait_for("warning", 1)[0]["error"].as_str().unwrap(), "cannot reach usb");
    watcher.wait_for("sent", 1);
    world.top().sh("mv away usb");
    assert_eq!(watcher.wait_for("sent", 2)[1]["store"], "usb");
}

#[test]
fn a_mass_deletion_pauses_commits_until_it_is_settled() {
    // A move that waited for a busy disk would end the burst.
    let world = World::in_memory();
    let (laptop, _) = world.pair(&[]);
    (0..40).for_each(|i| laptop.write(&format!("d/{i}"), i.to_string()));
    let watcher = Watcher::start(&laptop, "--settle 1s");
    watcher.wait_for("committed", 1);
    for (round, way_on) in [(1, "restore --at now"), (2, "commit --allow-mass-delete")] {
        laptop.sh("mkdir -p ../trash; for f in d/*; do mv $f ../trash; sleep 0.04; done");
        assert_says(watcher.wait_for("paused", round)[round - 1]["hint"].as_str().unwrap(), way_on);
        laptop.ok(way_on);
        watcher.wait_for("resumed", round);
    }
    assert_eq!(watcher.events("committed").len(), 1);
}

#[test]
fn a_queue_overflow_falls_back_to_a_scan_with_one_warning() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", ""), ("b", ""), ("quiet/c", "0")]);
    let watcher = Watcher::start(&laptop, "");
    for round in 1..=2 {
        watcher.signal(Signal::STOP);
        flood_events(&laptop);
        (0..100).for_each(|i| laptop.write(["a", "b"][i % 2], ""));
        laptop.write("quiet/c", round.to_string());
        watcher.signal(Signal::CONT);
        watcher.wait_for("committed", round);
    }
    assert_eq!(watcher.events("warning").len(), 1);
}

#[test]
fn too_few_watches_fall_back_to_scanning_with_one_warning() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    // The limit is lowered inside a user namespace of its own, and nowhere else.
    if crate::deletions::with_mounts(&laptop, "true").is_some() {
        let mut command = laptop.program("unshare");
        command.args([
            "-r",
            "sh",
            "-c",
            "echo 2 > /proc/sys/user/max_inotify_watches && exec annexlog watch --json",
        ]);
        let watcher = Watcher::from(&laptop, command);
        for round in 1..=2 {
            laptop.write("deep/file", round.to_string());
            watcher.wait_for("committed", round);
        }
        assert_eq!(watcher.events("warning").len(), 1);
    }
}

#[test]
fn five_watchers_under_random_changes_and_kills_end_identical() {
    let (world, rng) = (World::new(), &mut fastrand::Rng::with_seed(1));
    let folders = ["r0", "r1", "r2", "r3", "r4"].map(|name| world.replica(name));
    let mut watchers =
        folders.each_ref().map(|folder| Some(Watcher::start(folder, "--interval 1s")));
    let (start, mut kept) = (Instant::now(), Vec::new());
    for step in (0..)
        .take_while(|step| *step < 60 || start.elapsed().as_secs() < rounds("WATCH_SECONDS", 0))
    {
        let at = rng.usize(..5);
        // Random changes stay in `play`. Nobody touches the notes, though their names collide, so all must survive.
        random_change(&world.folder(&format!("r{at}/play")), rng);
        let note = format!("kept/{}", step / 3);
        std::fs::create_dir_all(folders[at].root.join("kept")).unwrap();
        if let Ok(mut file) = File::create_new(folders[at].root.join(note)) {
            kept.push(format!("=note{step}"));
            write!(file, "note{step}").unwrap();
        }
        if rng.u8(..12) == 0 {
            watchers[at] = None;
            watchers[at] = Some(Watcher::start(&folders[at], "--interval 1s"));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    let is_at_rest = |folder: &Folder<'_>| {
        let status = folder.json("status");
        if status["mass_delete"] == true {
            folder.run("commit --allow-mass-delete");
        }
        status["changes"] == serde_json::json!([])
            && status["remotes"][0]["unpushed"] == 0
            && folder.tree() == folders[0].tree()
    };
    wait_until("all agree", || folders.iter().all(is_at_rest));
    let tree = folders[0].tree();
    assert!(
        kept.iter().all(|note| tree.iter().any(|item| item.ends_with(note))),
        "a note is lost from {tree:?}"
    );
    println!("{} notes and {} records", kept.len(), folders[0].records().len());
}
