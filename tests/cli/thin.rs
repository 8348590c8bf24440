//! Thin replicas: large files at their own size, with every version in a store.

use rustix::process::Signal;

use crate::deletions::with_mounts;
use crate::harness::*;
use crate::servers::{Running, wait_until};
use crate::stores::{MIB, objects};
use crate::watcher::{Watcher, start_settled};

const SET_UP: &str = "annexlog config large-files 4k; annexlog config thin true";

/// Both thin and in step, with the large file `big`. The hub is their store.
fn pair(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh(&format!("{SET_UP}; annexlog -C ../desktop config thin true; seq 3000 > big"));
    converge(&[&laptop, &desktop]);
    (laptop, desktop)
}

fn chunks(folder: &Folder<'_>) -> usize {
    folder.sh("find .git/annexlog-content -type f -path '*/chunks/*'").lines().count()
}

#[test]
fn an_archive_fits_a_disk_that_cannot_hold_it_twice() {
    let world = World::new();
    // `THIN_MIB=100` gives 600 MiB of files on 800.
    let unit = rounds("THIN_MIB", 4) as usize;
    let top = world.top();
    top.write("film", noise(1, 3 * unit * MIB));
    (0..3).for_each(|i| top.write(&format!("photo{i}"), noise(2 + i, unit * MIB)));
    let script = format!(
        "mount -t tmpfs -o size={}m none .; cd $PWD; cp ../film ../photo[0-2] .; echo hello > note
         annexlog init --for photos; annexlog commit 2> ../refused && exit 1
         annexlog cat note; git init -q --bare ../usb.git; git remote add origin ../usb.git
         annexlog sync; test $(du -sm .git | cut -f1) -lt {}; first=$(annexlog log --json | grep -o '[0-9a-f]\\{{40\\}}' | sed -n 1p)
         echo edit | dd of=film conv=notrunc status=none; cp film ../edited; annexlog sync
         annexlog restore film --at $first; cmp film ../film; annexlog sync
         annexlog undo; cmp film ../edited; annexlog fsck; annexlog sync; ls",
        8 * unit,
        unit.min(20)
    );
    let Some(said) = with_mounts(&world.folder("photos"), &script) else { return };
    assert_says(&said, "hello\n");
    assert_says(said, "film\nnote\nphoto0\nphoto1\nphoto2\n");
    assert_says(
        top.read("refused"),
        "not committed: film: no store has taken it, and there is no room",
    );
}

#[test]
fn the_first_sync_after_turning_thin_makes_its_own_room() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.write("first", noise(1, 3 * MIB));
    laptop.sh("annexlog config large-files 4k; annexlog sync");
    world.top().write("second", noise(2, 3 * MIB));
    let script = "mount -t tmpfs -o size=8m none .; cd $PWD; annexlog clone ../hub.git .; annexlog sync
         (cd ../laptop; cp ../second .; annexlog sync)
         annexlog config thin true; annexlog sync; cmp first ../laptop/first; cmp second ../second; ls";
    let Some(said) = with_mounts(&world.folder("small"), script) else { return };
    assert_says(said, "first\nsecond\n");
}

#[test]
fn chunks_stay_until_numcopies_stores_have_them() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    assert_eq!((chunks(&laptop), chunks(&desktop)), (0, 0));
    let checked = laptop.sh("annexlog fsck 2>&1");
    assert_says(&checked, "1 large file: all is well");
    assert_says(checked, "fsck --store NAME");
    laptop.sh("annexlog config numcopies 2; seq 4000 > big; annexlog sync");
    assert_eq!(chunks(&laptop), 1);
    laptop.sh("annexlog store add shelf ../shelf; annexlog sync");
    assert_eq!(chunks(&laptop), 0);
    let file = &laptop.json("whereis big")["files"][0];
    assert_eq!(
        (file["here"].as_bool(), file["copies"].to_string()),
        (Some(true), r#"["origin","shelf"]"#.into())
    );
    laptop.sh("annexlog config thin false; annexlog commit");
    assert_eq!(chunks(&laptop), 1);
}

#[test]
fn moves_conflicts_and_history_need_no_chunks_here() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    world.set("FIRST", laptop.tip());
    laptop.sh("mv ../hub.git ../away; mv big film; cp film twin; annexlog commit; annexlog cat twin | cmp - film; mv ../away ../hub.git");
    assert_eq!(chunks(&laptop), 0);
    converge(&[&laptop, &desktop]);
    crate::conflicts::race(&laptop, "seq 4000 > film", &desktop, "seq 5000 > film");
    laptop.sh("seq 4000 | cmp - film.conflict.laptop; annexlog resolve film --keep laptop; seq 4000 | cmp - film
               annexlog undo; seq 5000 | cmp - film; annexlog undo; annexlog drop twin; annexlog get twin; seq 3000 | cmp - twin
               annexlog restore --at $FIRST --to ../old; cmp ../old/big twin; rm -r .git/annexlog; annexlog commit");
    converge(&[&laptop, &desktop]);
    assert_eq!(
        (chunks(&laptop), chunks(&desktop), desktop.paths()),
        (0, 0, vec!["film".into(), "twin".into()])
    );
}

#[test]
fn a_file_goes_only_if_a_copy_is_found_or_made() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    world.set("FIRST", laptop.tip());
    laptop.sh("rm big; annexlog sync; rm -r ../hub.git/annexlog-content/chunks");
    desktop.sh("annexlog sync; test ! -e big; annexlog cat big --at $FIRST | cmp - <(seq 3000)");
}

#[test]
fn the_folder_refills_stores_and_vaults_and_is_no_copy() {
    for refill in ["sync", "fsck", "fsck --store shelf", "copy big --to shelf"] {
        let world = World::new();
        let laptop = world.replica("laptop");
        laptop.sh(&format!("{SET_UP}; seq 3000 > big; annexlog sync; rm -r ../hub.git; annexlog store dead origin; git remote remove origin"));
        assert_eq!(laptop.json("status")["only_here"][0], "big");
        assert_says(laptop.fails("drop big"), "found 0 of 1");
        laptop.sh(&format!("annexlog store add shelf ../shelf; annexlog {refill}"));
        assert_eq!(chunks(&laptop), 0, "{refill}");
        laptop.sh("annexlog drop big; annexlog get big; seq 3000 | cmp - big");
        if refill == "sync" {
            laptop.sh("rm -r ../shelf/chunks; annexlog fsck --store shelf; rm -r ../shelf; annexlog store dead shelf");
            laptop.sh("annexlog vault create v --need 1 --key ../key ../v1; annexlog vault push v");
            laptop.sh(
                "annexlog vault restore ../restored --key ../key ../v1; cmp big ../restored/big",
            );
            laptop.ok("fsck");
            assert_eq!(chunks(&laptop), 1);
        }
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_file_that_changes_while_it_is_streamed_is_recorded_as_a_store_has_it() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("seq 4000 > big; touch ../gate");
    let gate = world.path("gate");
    let mut sync = Running(laptop.command("sync").env("ANNEXLOG_GATE", &gate).spawn().unwrap());
    wait_until("it has been cut", || gate.metadata().unwrap().len() > 0);
    laptop.sh("seq 4000 | tr 1 x > big; rm ../gate");
    assert!(sync.0.wait().unwrap().success());
    assert_eq!(objects(&world, "hub.git/annexlog-content/manifests").len(), 2);
    desktop.sh("annexlog sync; cmp big ../laptop/big");
}

#[test]
fn two_that_thin_out_or_drop_at_once_leave_a_copy() {
    let world = World::new();
    let folders = [("a", "b"), ("b", "a")].map(|(name, other)| {
        let folder = world.replica(name);
        folder.git(&format!("remote set-url origin ../{other}"));
        folder
    });
    let [a, b] = &folders;
    a.ok("config large-files 4k");
    for round in 0..rounds("ROUNDS", 8) {
        a.sh(&format!("annexlog config thin false; annexlog -C ../b config thin false; seq {round} 3000 > f{round}; annexlog sync"));
        b.sh("annexlog sync; annexlog config thin true; annexlog -C ../a config thin true");
        let other = if round % 2 == 0 { "sync".into() } else { format!("drop f{round}") };
        let running = [a.command("sync"), b.command(&other)].map(|mut it| it.spawn().unwrap());
        running.into_iter().for_each(|child| drop(child.wait_with_output()));
        // With the files gone, only a store can answer.
        a.sh(&format!(
            "rm -f f{round} ../b/f{round}; annexlog cat f{round} | cmp - <(seq {round} 3000)"
        ));
    }
}

#[test]
fn watchers_stream_both_ways() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let watchers = [start_settled(&laptop), Watcher::start(&desktop, "")];
    for script in ["seq 4000 > big; seq 5000 > new", "mv new moved; rm big"] {
        laptop.sh(script);
        wait_until("the desktop has followed", || desktop.tree() == laptop.tree());
    }
    watchers.into_iter().for_each(|watcher| watcher.stop(Signal::TERM));
    assert_eq!((chunks(&laptop), chunks(&desktop)), (0, 0));
}

#[test]
fn a_file_that_comes_back_is_not_left_to_the_word_of_the_log() {
    for (leave, record) in [("rm big", "sync"), ("annexlog drop big", "commit")] {
        let world = World::new();
        let laptop = world.replica("laptop");
        laptop.sh(&format!(
            "{SET_UP}; seq 3000 > big; annexlog sync; {leave}; annexlog sync
             rm -r ../hub.git/annexlog-content/chunks; seq 3000 > again; annexlog {record}
             rm again; annexlog cat again | cmp - <(seq 3000)"
        ));
    }
}

#[test]
#[cfg(debug_assertions)]
fn watch_reads_a_file_that_waits_once_and_sends_it_when_a_store_comes() {
    let world = World::new();
    world.top().write("film", noise(1, 6 * MIB));
    let script = "mount -t tmpfs -o size=10m none .; cd $PWD; cp ../film .; annexlog init --for photos
         ANNEXLOG_HASTE=200 annexlog watch > ../said 2>&1 & trap \"kill $!\" EXIT
         await() { for _ in $(seq 600); do grep -q \"$1\" ../said && return; sleep 0.1; done; cat ../said; false; }
         read_so_far() { awk '/rchar/ { print $2 }' /proc/$!/io; }
         await 'no room'; before=$(read_so_far); sleep 1.5; test $(($(read_so_far) - before)) -lt 6000000
         annexlog store add shelf ../shelf; await 'new (film)'";
    with_mounts(&world.folder("photos"), script);
}

#[test]
fn what_does_not_fit_is_named_and_the_rest_arrives() {
    let world = World::new();
    let laptop = world.replica("laptop");
    [("a", 5), ("b", 5), ("c", 1)]
        .iter()
        .for_each(|(name, size)| laptop.write(name, noise(name.as_bytes()[0].into(), size * MIB)));
    laptop.sh(&format!("{SET_UP}; annexlog sync"));
    let script = "mount -t tmpfs -o size=8m none .; cd $PWD; annexlog clone ../hub.git .; annexlog config thin true
         annexlog sync 2> ../refused && exit 1; annexlog status > ../status; annexlog drop b
         echo edit >> ../laptop/a; annexlog -C ../laptop sync; annexlog sync; cmp a ../laptop/a; ls";
    let Some(said) = with_mounts(&world.folder("small"), script) else { return };
    assert_says(said, "a\nb.annexlog\nc\n");
    assert_says(world.top().read("refused"), "cannot get b: there is no room for it\nhint: free");
    assert!(!world.top().read("status").contains("failing"));
}

#[test]
fn a_commit_that_the_guard_refuses_sends_nothing() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh(&format!(
        "{SET_UP}; mkdir old; for i in $(seq 20); do seq $i 3000 > old/$i; done; annexlog sync
         cp -r old new; rm -r old; annexlog sync; rm -r new; seq 4000 > stray"
    ));
    assert_says(laptop.fails("sync"), "20 of 20 files are gone");
    assert_eq!(objects(&world, "hub.git/annexlog-content/manifests").len(), 20);
}

#[test]
fn one_sync_follows_a_peers_convert_to_its_end() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("seq 3000 > big; annexlog sync");
    desktop.sh("annexlog config thin true; annexlog sync");
    laptop.sh("annexlog config large-files 4k; annexlog convert --yes; annexlog sync");
    desktop.ok("sync");
    assert_eq!(chunks(&desktop), 0);
    assert_says(desktop.ok("status"), "origin: all pushed");
    desktop.sh("seq 3000 | cmp - big; annexlog fsck");
}
