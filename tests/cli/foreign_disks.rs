//! Other file systems than the usual one, above all those that make up modes and inode numbers.

use std::path::PathBuf;

use crate::crashes::trace;
use crate::disks::{Disk, Format};
use crate::harness::*;
use crate::real_world::RealWorld;
use crate::story;

/// Fails unless each temporary file whose name has `mark` is synced before it is renamed.
/// Returns how many there were.
#[track_caller]
fn count_synced_renames(trace: &str, mark: &str) -> usize {
    let lines: Vec<&str> = trace.lines().collect();
    let mut count = 0;
    for (at, line) in lines.iter().enumerate().filter(|(_, line)| line.contains(" rename")) {
        let from = line.split('"').nth(1).unwrap_or_default().rsplit('/').next().unwrap();
        // A rename that may not replace is tried in two ways.
        if from.contains(mark) && !line.contains("RENAME_NOREPLACE") {
            let is_its_sync =
                |line: &&str| line.contains("fsync(") && line.contains(&format!("/{from}>"));
            assert!(lines[..at].iter().any(is_its_sync), "{from} was not synced:\n{trace}");
            count += 1;
        }
    }
    assert!(!trace.contains("syncfs("), "{trace}");
    count
}

const CALLS: &str = "fsync,syncfs,rename,renameat,renameat2";

#[test]
fn each_chunk_in_a_store_is_synced() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let laptop = world.replica("laptop");
    laptop.write("big", noise(1, 12 << 20));
    laptop.sh("annexlog commit; annexlog store add stick ../stick/store");
    let Some(copy) = trace(&laptop, CALLS, "copy big --to stick") else { return };
    let chunks = laptop.sh("find ../stick/store/chunks -type f");
    assert!(count_synced_renames(&copy, ".annexlog-") > chunks.lines().count());
    for chunk in chunks.lines() {
        let dir = chunk.trim_start_matches('.').rsplit_once('/').unwrap().0;
        assert!(
            copy.lines().any(|line| line.contains("fsync(") && line.contains(&format!("{dir}>")))
        );
    }
}

#[test]
fn each_object_and_file_of_a_clone_is_synced() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let laptop = world.replica("laptop");
    laptop.sh("for i in $(seq 20); do echo $i > $i; done; annexlog sync");
    let Some(clone) = trace(&world.top(), CALLS, "clone hub.git stick/copy") else { return };
    assert!(count_synced_renames(&clone, "tmp_copy_") >= 20);
    assert!(count_synced_renames(&clone, ".annexlog-") >= 20);
}

#[test]
fn a_file_never_passes_for_the_one_whose_number_it_gets() {
    let world = World::new();
    let laptop = world.replica("laptop");
    let Some(disk) = Disk::new(Format::Exfat, &world.folder("laptop/stick")) else { return };
    let numbers = || {
        disk.remount();
        laptop.sh("stat -c '%i %s %Y %Z' stick/a stick/b")
    };
    laptop.sh("cd stick; echo 1 > a; echo 2 > b; touch -d 2020-01-01 a b");
    let before = numbers();
    laptop.sh("annexlog commit; cd stick; mv a t; mv b a; mv t b");
    assert_eq!(numbers(), before, "the file system no longer makes the two look alike");
    laptop.ok("commit");
    assert_eq!([laptop.ok("cat stick/a"), laptop.ok("cat stick/b")], ["2\n", "1\n"]);
}

#[test]
fn renumbering_blocks_no_update_and_records_nothing() {
    let world = World::new();
    let laptop = world.replica("laptop");
    let Some(disk) = Disk::new(Format::Exfat, &world.folder("laptop/stick")) else { return };
    laptop.sh("mkdir stick/{a,b}; echo a > stick/a/file; echo b > stick/b/file; annexlog sync");
    let desktop = world.clone("desktop");
    desktop.sh("echo new > stick/a/file; echo plain > stick/b/added; annexlog sync");
    disk.remount();
    laptop.sh("ls -l stick/b; git fetch; annexlog merge");
    assert_eq!(laptop.read("stick/a/file"), "new\n");
    laptop.assert_clean();

    // Every file there looks executable, and a move must not make it so.
    laptop.sh("sleep 2.1; annexlog commit; mv stick/b stick/c");
    assert_eq!(laptop.commit(), ["moved stick/b => stick/c/"]);
}

#[test]
fn a_copy_on_a_stick_joins_with_no_conflict_and_no_false_mode() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let laptop = world.replica("laptop");
    laptop.sh("echo 1 > plain; echo 2 > tool; chmod +x tool; annexlog sync; cp -r . ../stick/b");
    let stick = world.folder("stick/b");
    stick.sh("rm -r .git; echo 3 > new; annexlog init; git remote add origin ../../hub.git; annexlog sync");
    stick.sh("echo 4 > tool; annexlog sync");
    laptop.ok("sync");
    assert_eq!(laptop.tree(), ["new=3\n", "plain=1\n", "tool*=4\n"]);
    assert_eq!(stick.paths(), ["new*", "plain*", "tool*"]);
}

#[test]
fn a_rename_of_case_alone_reaches_a_stick_and_comes_from_one() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let (laptop, _) =
        world.pair(&[("plan", "1"), ("dir/a", "2"), ("both", "3"), (".gitignore", "own")]);
    world.top().sh("annexlog clone hub.git stick/b; touch stick/b/dir/own");
    let stick = world.folder("stick/b");
    laptop.sh("mv plan Plan; mv dir DIR; mv both Both; printf 4 > Both; annexlog sync");
    stick.ok("sync");
    assert_eq!(stick.tree()[1..], ["Both*=4", "DIR/", "DIR/a*=2", "DIR/own*=", "Plan*=1"]);
    stick.sh("mv Plan aside; mv aside PLAN; annexlog sync");
    laptop.ok("sync");
    assert_eq!(laptop.paths(), [".gitignore", "Both", "DIR/", "DIR/a", "PLAN"]);
}

#[test]
fn a_symlink_that_a_stick_cannot_hold_is_named_and_never_deleted() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let laptop = world.replica("laptop");
    laptop.sh("ln -s nowhere link; annexlog sync");
    assert_says(world.top().fails("clone hub.git stick/b"), "this file system cannot hold");
    world.folder("stick/b").sh("echo link > .annexlogignore; annexlog sync");
    laptop.ok("sync");
    assert!(laptop.has("link"));
}

#[test]
fn what_is_done_on_a_stick_opens_no_private_file() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let laptop = world.replica("laptop");
    laptop.sh("umask 022; mkdir -m 700 d; echo 1 > d/a; echo 2 > key; echo 3 > tool; chmod 600 key; chmod 755 tool; annexlog sync");
    let first = laptop.tip();
    world.top().ok("clone hub.git stick/b");
    for (change, paths, modes) in [
        ("cp key twin; cp d/a out; echo 4 > plain".into(), "twin out plain", "600 600 644"),
        ("mv d e; mv key lock; echo 5 >> lock".into(), "e lock", "700 600"),
        (
            format!("rm -r *; annexlog sync; annexlog restore --at {first}"),
            "d key tool",
            "700 600 755",
        ),
    ] {
        world.folder("stick/b").sh(&format!("{change}; annexlog sync"));
        let found =
            laptop.sh(&format!("umask 022; annexlog sync > /dev/null; stat -c %a {paths} | xargs"));
        assert_eq!(found.trim_end(), modes, "{change}");
    }
    assert_says(world.folder("stick/b").fails("untrack KEY"), "KEY");
}

#[test]
fn a_vault_key_can_be_written_to_a_stick() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    world.replica("laptop").sh(
        "echo 1 > a; annexlog commit; annexlog vault create v --key ../stick/key --need 1 ../1 ../2
         annexlog vault push v; cd ..; annexlog vault restore back --key stick/key 2",
    );
    assert_eq!(
        (world.folder("back").tree(), world.folder("stick").paths()),
        (vec!["a=1\n".into()], vec!["key*".into()])
    );
}

/// Plays the random stories with one of the first two replicas on the disk.
struct WithGuest {
    format: Format,
    disk: PathBuf,
}

impl story::Stage for WithGuest {
    fn world(&self, script: &story::Script) -> Box<dyn story::world::World> {
        let guest = usize::from(script.lacks_birth_times);
        Box::new(RealWorld::with_guest(1 - guest, self.format, &self.disk))
    }

    fn can_mount(&self) -> bool {
        false
    }

    fn has_symlinks(&self) -> bool {
        self.format != Format::Exfat
    }
}

fn play_stories_on(format: Format) {
    let world = World::new();
    let Some(_disk) = Disk::new(format, &world.folder("disk")) else { return };
    let stage = WithGuest { format, disk: world.path("disk") };
    for first in [0, story::FIRST_SPRINKLED_SEED] {
        story::play_seeds(&stage, first, ("DISK_STORIES", 3), |work| work());
    }
}

#[test]
fn stories_pass_on_exfat() {
    play_stories_on(Format::Exfat);
}

#[test]
fn stories_pass_on_ntfs() {
    play_stories_on(Format::Ntfs);
}

#[test]
fn stories_pass_on_btrfs() {
    play_stories_on(Format::Btrfs);
}

#[test]
fn stories_pass_on_xfs() {
    play_stories_on(Format::Xfs);
}
