//! File systems where `syncfs` does nothing and inode numbers are made up.

use crate::crashes::trace;
use crate::disks::{Disk, Format};
use crate::harness::*;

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
