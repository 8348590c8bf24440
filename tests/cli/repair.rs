//! Lost caches, and `fsck` on damaged git objects.

use crate::harness::*;

pub fn flip_a_bit(path: &std::path::Path, offset: impl FnOnce(&[u8]) -> usize) {
    let mut bytes = std::fs::read(path).unwrap();
    let at = offset(&bytes);
    bytes[at] ^= 1;
    std::fs::remove_file(path).unwrap();
    std::fs::write(path, bytes).unwrap();
}

#[test]
fn a_lost_or_damaged_cache_is_rebuilt_and_no_deletion_is_inferred() {
    let damages = [
        "rm -r .git/annexlog",
        "rm .git/annexlog/state",
        "truncate -s 120 .git/annexlog/state",
        "for f in .git/annexlog/*; do head -c 999 /dev/urandom > $f; done",
    ];
    for damage in damages {
        let world = World::new();
        let (laptop, desktop) =
            world.pair(&[("edited", "1"), ("dir/missing", "2"), ("stale", "3"), ("doomed", "4")]);
        // The push moves the laptop's branch, and leaves its folder behind.
        desktop.sh("printf new > stale; rm doomed; annexlog commit; git push ../laptop annexlog");
        laptop.sh(&format!("printf mine > edited; rm -r dir; {damage}"));
        assert_eq!(laptop.commit(), ["modified edited"], "{damage}");
        converge(&[&laptop, &desktop]);
        assert_eq!(laptop.tree(), ["dir/", "dir/missing=2", "edited=mine", "stale=new"]);
    }
}

#[test]
fn an_edit_on_a_lost_index_keeps_the_version_that_it_may_not_have_seen() {
    let world = World::new();
    let (_, desktop) = world.pair(&[("a", "theirs")]);
    desktop.sh("printf mine > a; rm -r .git/annexlog; annexlog commit");
    assert_eq!(desktop.tree(), ["a.conflict.laptop=theirs", "a=mine"]);
}

#[test]
fn a_damaged_journal_or_ref_costs_nothing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    desktop.sh("echo late > b; annexlog sync");
    laptop.sh(
        "for n in 1 2 3; do printf $n > a; annexlog commit; done; : > .git/refs/heads/annexlog",
    );
    flip_a_bit(&laptop.root.join(".git/annexlog/journal"), |bytes| bytes.len() / 2);
    converge(&[&laptop, &desktop]);
    laptop.sh("rm .git/annexlog/journal b");
    assert_eq!(laptop.commit(), ["deleted b"]);
}

/// Flips a bit of the incompressible `content`, wherever a pack has it.
pub fn damage_in_pack(folder: &Folder<'_>, content: &[u8]) {
    let find = |bytes: &[u8]| bytes.windows(32).position(|window| *window == content[100..132]);
    let packs = folder.sh("ls .git/objects/pack/*.pack");
    let pack = packs.lines().find(|pack| find(&folder.bytes(pack)).is_some()).unwrap();
    flip_a_bit(&folder.root.join(pack), |bytes| find(bytes).unwrap());
}

#[test]
fn fsck_fetches_damaged_objects_again() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.write("file", noise(1, 5000));
    laptop.ok("sync");
    let first = laptop.tip();
    laptop.sh("echo unpushed > file; annexlog commit");
    assert_says(laptop.ok("fsck"), "all is well\n");
    let read_old = format!("annexlog cat file --at {first} | md5sum");
    damage_in_pack(&laptop, &noise(1, 5000));
    assert_says(laptop.fails(&format!("cat file --at {first}")), "fsck");
    assert_says(laptop.ok("fsck"), "fetched missing git objects from origin");
    assert_says(laptop.sh(&read_old), &md5(noise(1, 5000)));

    laptop.sh("annexlog sync; rm -rf .git/objects/pack/* .git/annexlog");
    laptop.fails("status");
    laptop.ok("fsck");
    assert_says(laptop.sh(&read_old), &md5(noise(1, 5000)));
    laptop.sh("annexlog sync; git fsck --strict; git pull");
}

#[test]
fn fsck_repairs_a_loose_object() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("echo first > file; annexlog sync; echo second > file; annexlog sync");
    let blob = desktop.sh("git fetch -q; annexlog -q merge; echo first | git hash-object --stdin");
    flip_a_bit(
        &desktop.root.join(format!(".git/objects/{}/{}", &blob[..2], &blob[2..40])),
        |bytes| bytes.len() - 6,
    );
    assert_says(desktop.ok("fsck"), "all is well now");
    desktop.git("fsck --strict");
}

#[test]
fn fsck_with_no_remote_uses_the_folder_or_says_what_is_lost() {
    let world = World::new();
    let laptop = world.folder("laptop");
    laptop.write("kept", noise(1, 5000));
    laptop.write("replaced", noise(2, 5000));
    laptop.sh("annexlog init; annexlog commit");
    let first = laptop.tip();
    laptop.sh("echo new > replaced; annexlog commit");
    damage_in_pack(&laptop, &noise(1, 5000));
    damage_in_pack(&laptop, &noise(2, 5000));
    let run = laptop.run("fsck");
    assert_says(&run.stdout, "stored kept again from the folder");
    assert_says(
        run.failed(),
        &format!("the version of replaced in entry {} is lost", &first[..12]),
    );
    assert_says(laptop.sh("annexlog cat kept | md5sum"), &md5(noise(1, 5000)));
    laptop.sh("echo newer > replaced; annexlog commit");
}

#[test]
fn a_lost_index_revives_nothing_that_a_peer_has_moved_or_deleted() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/a", "1"), ("m/sub/b", "2"), ("old", "3")]);
    desktop.sh("rm -r d; mv m n; mv old new; annexlog commit; git push ../laptop annexlog");
    laptop.sh("rm .git/annexlog/state");
    assert!(laptop.commit().is_empty());
    assert_eq!(laptop.tree(), desktop.tree());
}

#[test]
fn a_lost_index_takes_no_new_file_for_an_old_version_from_another_directory() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("dir/licence", "old")]);
    desktop.sh("printf new > dir/licence; annexlog sync");
    laptop.sh("annexlog sync; printf old > licence; rm -r .git/annexlog; annexlog sync");
    assert_eq!(laptop.tree(), ["dir/", "dir/licence=new", "licence=old"]);
}

#[test]
fn after_a_lost_cache_a_file_replaces_no_version_that_a_peer_renamed_to_its_name() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("old", "first")]);
    desktop.sh("mv old new; annexlog sync");
    laptop.sh("printf second > new; git fetch -q; refused annexlog merge; rm -r .git/annexlog");
    laptop.ok("commit");
    assert_eq!(laptop.tree(), ["new.conflict.laptop=first", "new=second"]);
}
