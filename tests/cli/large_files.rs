//! Large files: stubs, the location log and safe drops.

use crate::conflicts::race;
use crate::harness::*;
use crate::repair::flip_a_bit;
use crate::servers::http_host;
use crate::stores::{MIB, disk_use, objects};

/// Two replicas in step, where files of 100 bytes are large, and `big` is one.
fn pair(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("annexlog config large-files 100; seq 100 > big");
    converge(&[&laptop, &desktop]);
    (laptop, desktop)
}

fn copies(folder: &Folder<'_>, path: &str) -> String {
    let names = folder.json(&format!("whereis {path}"))["files"][0]["copies"].clone();
    names
        .as_array()
        .unwrap()
        .iter()
        .map(|name| name.as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn large_content_stays_out_of_git_and_renames_move_no_data() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.write("video", noise(1, 10 * MIB));
    converge(&[&laptop, &desktop]);
    assert!(disk_use(&world, "hub.git/objects") < 100_000);
    assert_eq!(copies(&laptop, "video"), "desktop laptop origin");
    let stores =
        || disk_use(&world, "hub.git/annexlog-content {laptop,desktop}/.git/annexlog-content");
    let before = stores();
    laptop.sh("mv video film; cp film twin");
    converge(&[&laptop, &desktop]);
    assert_eq!((desktop.paths(), stores()), (vec!["film".into(), "twin".into()], before));
}

#[test]
fn history_and_conflicts_work_for_large_files() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let first = laptop.json("log")["entries"][0]["id"].as_str().unwrap().to_owned();
    race(&laptop, "seq 200 > big", &desktop, "seq 300 > big");
    laptop.sh("seq 200 | cmp - big.conflict.laptop; seq 300 | cmp - big; annexlog resolve big --keep laptop; annexlog sync");
    // A new replica has no old version, and fetches one when it is asked for.
    let third = world.clone("third");
    third.sh(&format!(
        "annexlog sync; seq 200 | cmp - big; annexlog restore big --at {first}; seq 100 | cmp - big"
    ));
    converge(&[&third, &laptop, &desktop]);
    desktop.sh(&format!("annexlog cat big --at {first} | cmp - big"));
}

#[test]
fn a_stub_stands_for_its_file() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    desktop.sh("annexlog drop big; annexlog sync");
    assert_says(desktop.read("big.annexlog"), "annexlog get");
    desktop.sh("mkdir d; mv big.annexlog d/moved.annexlog; cp d/moved.annexlog twin.annexlog");
    assert_eq!(
        desktop.commit(),
        ["new_file d/", "copied big => twin", "copied big => d/moved", "deleted big"]
    );
    desktop.sh("rm twin.annexlog; mv d/moved.annexlog d/bare; annexlog sync");
    assert_eq!(desktop.paths(), ["d/", "d/bare.annexlog"]);
    laptop.sh("annexlog sync; seq 100 | cmp - d/bare; test ! -e twin");

    // Writing over a stub deletes nothing, and putting the real file beside one records nothing.
    desktop.write("d/bare.annexlog", "my own");
    assert_eq!(desktop.commit(), ["new_file d/bare.annexlog"]);
    assert_eq!(desktop.paths(), ["d/", "d/bare.annexlog", "d/bare.annexlog~"]);
    desktop.sh("seq 100 > d/bare; annexlog status");
    assert!(desktop.commit().is_empty());
    assert_eq!(desktop.paths(), ["d/", "d/bare.annexlog", "d/bare"]);
    assert_eq!(copies(&desktop, "d/bare"), "desktop laptop origin");
}

#[test]
fn a_stub_that_a_pattern_matches_still_moves_its_file() {
    let moves = [
        ("mv old new", "new/film"),
        ("cp -a old new; rm -r old", "new/film"),
        ("mv old/film.annexlog cut.annexlog", "cut"),
        ("mv old ..; annexlog sync; mv ../old .", "old/film"),
    ];
    for (step, path) in moves {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[(".gitignore", "*.annexlog")]);
        laptop.sh("annexlog config large-files 100; mkdir old; seq 100 > old/film; annexlog sync");
        laptop.sh(&format!("annexlog drop old; echo mine > x.annexlog; {step}; annexlog sync"));
        desktop.sh(&format!("annexlog sync; seq 100 | cmp - {path}; test ! -e x.annexlog"));
    }
}

#[test]
fn a_lost_index_still_knows_stubs_and_drops() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("seq 101 > declined; seq 102 > wanted; annexlog sync");
    desktop.sh("git fetch -q; annexlog merge; annexlog drop big declined; rm -r .git/annexlog");
    assert!(desktop.commit().is_empty());
    desktop.ok("sync");
    assert_eq!(desktop.paths(), ["big.annexlog", "declined.annexlog", "wanted"]);
}

#[test]
fn a_copied_folder_sends_only_the_content_that_it_has() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    world.top().sh("cp -a laptop twin");
    laptop.sh("annexlog config wanted ''; seq 101 > other; annexlog commit; git push -q");
    let twin = world.folder("twin");
    twin.ok("sync");
    assert_eq!(twin.paths(), ["big", "other.annexlog"]);
    laptop.ok("sync");
    twin.sh("annexlog sync; annexlog get other; cmp other ../laptop/other");
}

#[test]
fn sync_fetches_what_is_wanted_and_not_dropped() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    desktop.sh("annexlog config wanted 'photos !*.raw'; annexlog drop big");
    laptop.sh("mkdir photos; seq 101 > photos/a.jpg; seq 102 > photos/a.raw; seq 103 > film; seq 104 > big; annexlog sync");
    desktop.ok("sync");
    assert_eq!(
        desktop.paths(),
        ["big.annexlog", "film.annexlog", "photos/", "photos/a.jpg", "photos/a.raw.annexlog"]
    );
    desktop.sh("annexlog config wanted '**'; annexlog sync");
    assert_eq!(
        desktop.paths(),
        ["big.annexlog", "film", "photos/", "photos/a.jpg", "photos/a.raw"]
    );
    desktop.ok("get .");
    converge(&[&desktop, &laptop]);
}

#[test]
fn with_only_a_plain_git_host_the_user_is_told() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    let url = format!("remote set-url origin {}/hub.git", http_host(&world));
    [&laptop, &desktop].iter().for_each(|folder| drop(folder.git(&url)));
    laptop.sh("annexlog config large-files 100; seq 100 > big");
    for said in [laptop.run("sync").stderr, laptop.ok("status")] {
        ["no other copy", "  big", "annexlog store add"]
            .iter()
            .for_each(|words| assert_says(&said, words));
    }
    desktop.ok("sync");
    assert_says(desktop.fails("get big"), "it is on: laptop");
    assert_says(laptop.fails("drop big"), "cannot drop big: found 0 of 1 other copies");
    assert_says(laptop.fails("copy big --to origin"), "plain git host");
}

#[test]
fn drop_counts_only_distinct_live_verified_copies() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    laptop
        .sh("annexlog config numcopies 2; git remote add again ../hub.git; git remote add self .");
    assert_says(laptop.fails("drop big"), "found 1 of 2 other copies");
    laptop.sh("annexlog store add usb ../usb; annexlog sync; annexlog store dead usb");
    assert_eq!(copies(&laptop, "big"), "desktop laptop origin");
    assert_says(laptop.fails("drop big"), "found 1 of 2");
    laptop.sh("annexlog store add usb ../usb; echo edit >> big");
    assert_says(laptop.fails("drop big"), "uncommitted");
    laptop.sh("seq 100 > big; annexlog drop big");
    assert_eq!(copies(&laptop, "big"), "desktop origin usb");
    assert!(objects(&world, "laptop/.git/annexlog-content/chunks").is_empty());
}

#[test]
fn dropping_one_file_never_harms_another_that_shares_its_chunks() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    laptop.write("a", noise(1, 10 * MIB));
    laptop.sh("cp a twin; cp a longer; echo more >> longer; annexlog sync; annexlog drop a; rm -r ../hub.git/annexlog-content");
    laptop.sh("annexlog cat twin | cmp - twin; annexlog store add usb ../usb; annexlog copy twin --to usb; annexlog drop twin");
    assert_eq!(laptop.paths(), ["a.annexlog", "longer", "twin.annexlog"]);
    laptop.sh("rm -r ../usb; annexlog cat longer | cmp - longer");
}

#[test]
fn racing_drops_never_remove_the_last_copy() {
    let world = World::new();
    let folders = [("a", "b"), ("b", "a")].map(|(name, other)| {
        let folder = world.replica(name);
        folder.git(&format!("remote set-url origin ../{other}"));
        folder
    });
    folders[0].sh("annexlog config large-files 100; seq 100 > big");
    converge(&[&folders[0], &folders[1]]);
    let mut drops = 0;
    for round in 0..rounds("ROUNDS", 80) {
        let running = folders.each_ref().map(|folder| folder.command("drop big").spawn().unwrap());
        let done = running.map(|child| child.wait_with_output().unwrap().status.success());
        assert!(
            done != [true; 2] && folders.iter().any(|folder| folder.has("big")),
            "both dropped in round {round}"
        );
        // This reads the remaining copy through.
        folders
            .iter()
            .zip(done)
            .filter(|(_, done)| *done)
            .for_each(|(folder, _)| drop(folder.ok("get big")));
        drops += done.iter().filter(|done| **done).count();
    }
    println!("{drops} rounds let one drop through");
    folders[0].ok("drop big");
}

#[test]
fn a_wrong_claim_allows_no_drop_and_fsck_corrects_it_for_good() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("annexlog config large-files 100; seq 100 > big; annexlog store add usb ../usb; annexlog commit; git push");
    desktop.sh(
        "git pull; annexlog merge; git remote add laptop ../laptop; annexlog store add usb ../usb",
    );
    desktop.at(4_102_444_800_000, "copy big --to usb");
    desktop.git("push origin annexlog");
    laptop.sh(
        "git pull; annexlog merge; rm -r ../usb/chunks ../usb/manifests; annexlog config wanted ''",
    );
    assert_eq!(copies(&laptop, "big"), "laptop usb");
    assert_says(laptop.fails("drop big"), "usb does not have it");
    assert_says(laptop.ok("fsck --store usb"), "noted that usb does not have big");
    desktop.sh("echo later > small; ANNEXLOG_CLOCK=4102444900000 annexlog commit; git push origin annexlog");
    laptop.sh("git pull; annexlog merge; git push");
    desktop.sh("git pull; annexlog merge");
    assert_eq!([copies(&laptop, "big"), copies(&desktop, "big")], ["laptop", "laptop"]);
}

#[test]
fn fsck_repairs_local_content_from_the_folder_or_a_store() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    let damage = |store: &str| {
        objects(&world, &format!("{store}/annexlog-content/chunks"))
            .iter()
            .for_each(|chunk| flip_a_bit(chunk, |_| 5))
    };
    damage("laptop/.git");
    laptop.fails("cat big");
    assert_says(laptop.ok("fsck"), "repaired big");
    laptop.sh("seq 200 > big; annexlog sync");
    damage("laptop/.git");
    assert_says(laptop.ok("fsck"), "repaired an old version");
    ["laptop/.git", "hub.git"].into_iter().for_each(damage);
    assert_says(laptop.fails("fsck"), "the log places it on: ");
    laptop.sh("annexlog fsck; annexlog cat big | cmp - big");
}

#[test]
fn old_versions_go_only_when_asked_and_the_last_copy_only_by_force() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.at(1, "config large-files 100");
    for (time, lines) in [(1000, 100), (2000, 200), (3000, 300), (4000, 400)] {
        laptop.sh(&format!("seq {lines} > big"));
        laptop.at(time, if time == 1000 { "sync" } else { "commit" });
    }
    let versions = || objects(&world, "laptop/.git/annexlog-content/manifests").len();
    let plan = laptop.ok("drop --old 3500 --dry-run");
    assert_eq!(
        (
            plan.matches("would drop an old version of big").count(),
            plan.matches("last copy").count(),
            versions()
        ),
        (2, 1, 4)
    );
    assert_says(laptop.fails("drop --old 3500"), "--force");
    assert_eq!(versions(), 3);
    laptop.ok("drop --old 3500 --force");
    assert_eq!(versions(), 2);
    laptop.sh("annexlog cat big --at 3500 | cmp - <(seq 300); annexlog cat big --at 1500 | cmp - <(seq 100); annexlog fsck");
    assert_says(laptop.fails("cat big --at 2500"), "no replica or store is known to have it");
    assert_eq!(laptop.run("drop big --force").code, Some(2));
}

#[test]
fn two_damaged_copies_make_one_whole_file() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.write("big", noise(1, 10 * MIB));
    laptop.sh("annexlog store add u1 ../u1; annexlog store add u2 ../u2; annexlog sync u1 u2; annexlog drop big");
    for (i, (checked, unplugged)) in [("u1", "u2"), ("u2", "u1")].into_iter().enumerate() {
        flip_a_bit(&objects(&world, &format!("{checked}/chunks"))[i], |_| 0);
        laptop.sh(&format!("mv ../{unplugged} ../away; refused annexlog fsck --store {checked}; mv ../away ../{unplugged}"));
    }
    assert_says(laptop.fails("fsck"), "no replica or store has big");
    laptop
        .sh("annexlog get big; annexlog sync; annexlog fsck --store u1; annexlog fsck --store u2");
    assert!(laptop.bytes("big") == noise(1, 10 * MIB));
}

#[test]
fn a_store_that_has_lost_or_rotted_content_is_refilled() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    flip_a_bit(&objects(&world, "hub.git/annexlog-content/chunks")[0], |_| 0);
    laptop.sh("annexlog copy big --to origin; annexlog drop big; annexlog get big; rm -r ../hub.git/annexlog-content/manifests; annexlog sync");
    world.clone("third").sh("annexlog sync; seq 100 | cmp - big");
}

#[test]
fn a_damaged_manifest_stops_neither_drop_nor_fsck_and_any_twin_repairs_it() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    let manifest = objects(&world, "laptop/.git/annexlog-content/manifests").remove(0);
    laptop.sh("cp big twin; seq 200 > other; annexlog sync; seq 300 > big");
    flip_a_bit(&manifest, |_| 30);
    laptop.sh("annexlog drop other; rm -r ../hub.git/annexlog-content; annexlog cat twin || true");
    assert_says(laptop.ok("fsck"), "repaired");
    laptop.sh("annexlog cat twin | cmp - twin");
}

#[test]
fn new_content_under_a_stubs_name_is_an_edit_unless_it_was_there_first() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("annexlog drop big; seq 200 > big");
    assert_eq!(
        (laptop.commit(), laptop.paths()),
        (vec!["modified big".into()], vec!["big".into()])
    );
    laptop.sh("seq 300 > both; annexlog sync");
    desktop.sh("seq 400 > both; git fetch; refused annexlog merge");
    converge(&[&desktop, &laptop]);
    assert_eq!(laptop.paths(), ["big", "both.conflict.desktop", "both"]);
}

#[test]
fn get_says_that_what_a_restore_has_left_is_not_committed() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    let first = laptop.tip();
    laptop.sh(&format!(
        "annexlog drop big; mv big.annexlog moved.annexlog; annexlog sync; annexlog restore --at {first}"
    ));
    assert_says(laptop.fails("get big"), "big is not committed");
    laptop.sh("annexlog commit; annexlog get big; seq 200 > big; annexlog sync; annexlog drop big");
    laptop.ok(&format!("restore big --at {first}"));
    assert_says(laptop.fails("get big"), "it has uncommitted changes here");
    laptop.sh("annexlog commit; annexlog get big; seq 100 | cmp - big");
}
