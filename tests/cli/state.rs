//! The replica's database: what a command reads and writes of it, who waits for whom, and damage.

use crate::crashes::trace;
use crate::disks::{Disk, Format};
use crate::harness::*;
use crate::repair::flip_a_bit;
use crate::servers::{Running, wait_until};

/// The bytes that a command reads from the database and its log, or writes to them.
fn bytes_moved(folder: &Folder<'_>, call: &str, line: &str) -> Option<u64> {
    let trace = trace(folder, call, line)?;
    let calls = trace.lines().filter(|line| line.contains("/.git/annexlog/state"));
    Some(calls.filter_map(|line| line.rsplit("= ").next()?.parse::<u64>().ok()).sum())
}

#[test]
fn a_command_touches_only_the_directories_that_it_concerns() {
    let world = World::new();
    let laptop = world.replica("laptop");
    (0..6000).for_each(|i| laptop.write(&format!("{}/{i}", i % 100), i.to_string()));
    laptop.sh("annexlog sync; sleep 0.02; annexlog commit");
    let desktop = world.clone("desktop");
    let whole = laptop.root.join(".git/annexlog/state").metadata().unwrap().len();
    laptop.write("7/7", "edited");
    let Some(written) = bytes_moved(&laptop, "pwrite64", "commit") else { return };
    assert!((1..whole / 8).contains(&written), "commit wrote {written} of {whole}");
    desktop.sh("git -C ../laptop push -q; git fetch -q");
    for line in ["merge", "cat 7/7", "log 7/7", "view 7/7", "conflicts"] {
        let read = bytes_moved(&desktop, "pread64", line).unwrap();
        assert!((1..whole / 8).contains(&read), "{line} read {read} of {whole}");
    }
    assert_eq!(desktop.read("7/7"), "edited");
}

/// Holds `stopped` still at the first of its `calls`, and runs `meanwhile`, which must end.
fn while_stopped(
    folder: &Folder<'_>,
    (calls, stopped): (&str, &str),
    meanwhile: &str,
) -> Option<String> {
    trace(folder, "none", "config wanted")?;
    Some(folder.sh(&format!(
        "rm ~/trace; strace -f -o ~/trace {calls}:signal=STOP:when=1 annexlog {stopped} > ~/out &
         until grep -qs SIGSTOP ~/trace; do kill -0 $!; sleep 0.05; done
         trap 'kill -CONT $(head -1 ~/trace | cut -d\" \" -f1); wait' EXIT
         timeout 60 bash -ec '{meanwhile}'"
    )))
}

#[test]
fn reads_and_commits_do_not_wait_for_each_other() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", "old")]);
    laptop.write("a", "new");
    let in_its_transaction = ("-e trace=fsync -e inject=fsync", "commit");
    let reads = "annexlog log a >&2; annexlog view >&2; annexlog conflicts >&2; annexlog cat a";
    let Some(said) = while_stopped(&laptop, in_its_transaction, reads) else { return };
    assert_eq!((said, laptop.ok("cat a")), ("old".into(), "new".into()));

    let in_its_snapshot =
        ("-P $PWD/.git/annexlog/journal -e trace=pread64 -e inject=pread64", "cat a");
    while_stopped(&laptop, in_its_snapshot, "printf newer > a; annexlog commit");
    assert_says(world.top().read("out"), "new");
    assert_eq!(laptop.ok("cat a"), "newer");
}

#[test]
fn a_flipped_bit_in_the_database_changes_no_file_and_records_nothing() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", "1"), ("d/b", "2"), ("d/e/c", "3")]);
    let (tree, records) = (laptop.tree(), laptop.records());
    let rng = &mut fastrand::Rng::with_seed(1);
    for _ in 0..rounds("FLIPS", 25) {
        // Most of a small database is empty.
        flip_a_bit(&laptop.root.join(".git/annexlog/state"), |bytes| {
            let used: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
            used[rng.usize(..used.len())]
        });
        assert!(laptop.commit().is_empty());
        assert_eq!(laptop.tree(), tree);
        laptop.ok("fsck");
        assert_eq!((laptop.ok("cat d/e/c"), laptop.records()), ("3".into(), records.clone()));
    }
}

#[test]
fn a_replica_that_is_copied_to_exfat_keeps_its_state_under_several_processes() {
    let world = World::new();
    let Some(_disk) = Disk::new(Format::Exfat, &world.folder("stick")) else { return };
    let (laptop, _) = world.pair(&[("kept", "1"), ("gone", "2")]);
    laptop.sh("chmod +x kept; annexlog commit; rm gone; cp -r . ../stick/copy");
    let copy = world.folder("stick/copy");
    assert_eq!(copy.commit(), ["deleted gone"]);
    copy.sh(
        "for n in 1 2 3 4; do (echo $n > $n; annexlog commit; annexlog log kept) & jobs+=($!); done
             for job in ${jobs[@]}; do wait $job; done; annexlog commit; annexlog fsck",
    );
    assert_eq!(copy.json("view")["items"].as_array().unwrap().len(), 5);
    assert_eq!(copy.sh("ls .git/annexlog | grep -c -e -wal -e -shm || true"), "0\n");
}

#[test]
fn log_finds_edits_that_a_peer_made_under_an_old_path() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/a", "0"), ("d/other", "1")]);
    laptop.sh("mv d e; annexlog commit -m move; mv e/a e/b; annexlog commit -m rename");
    desktop.sh("echo 2 > d/a; annexlog commit -m edit; echo 3 > d/other; annexlog commit -m other");
    converge(&[&laptop, &desktop]);
    let log = laptop.json("log e/b");
    let messages: Vec<_> =
        log["entries"].as_array().unwrap().iter().map(|entry| &entry["message"]).collect();
    assert_eq!(messages, ["edit", "rename", "move", ""]);
}

#[test]
fn history_reaches_through_names_that_replay_has_made_up() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/x", "1\n2\n3\n4\n5\n")]);
    desktop.sh("mkdir q; echo y > q/y; annexlog commit");
    laptop.sh("mv d q; annexlog commit");
    converge(&[&laptop, &desktop]);
    assert_says(laptop.ok("log q~/x"), "d/x");
    laptop.sh("sed -i 1s/$/a/ q~/x; annexlog sync");
    desktop.sh("sed -i 5s/$/b/ q~/x; annexlog sync");
    assert_says(desktop.sh("annexlog log q~/x.conflict.*"), "d/x");
    desktop.ok("resolve q~/x --merge");
    assert_eq!(desktop.read("q~/x"), "1a\n2\n3\n4\n5b\n");
    desktop.sh("mv q~ r; annexlog commit; annexlog undo");
    assert_eq!(desktop.paths(), ["q/", "q/y", "q~/", "q~/x"]);
}

#[test]
fn a_directory_that_could_not_be_made_follows_its_parent() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a/file", "1"), ("b", "2")]);
    laptop.sh("mkdir a/new; echo 3 > a/new/file; annexlog sync");
    desktop.sh("mv a c; mv b a; git fetch -q; ! annexlog merge");
    desktop.ok("commit");
    assert_eq!(desktop.read("c/new/file"), "3\n");
}

/// The first byte of the keys of some kinds of row.
const TRACKED_FILES: u8 = 4;
const SLOTS: u8 = 6;
const RECORDS: u8 = 12;

fn database(folder: &Folder<'_>) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.root.join(".git/annexlog/state")).unwrap()
}

fn spoil_values(folder: &Folder<'_>, kind: u8) {
    let sql = "UPDATE rows SET value = x'0000000000' WHERE substr(key, 1, 1) = ?1";
    assert_ne!(database(folder).execute(sql, [[kind]]).unwrap(), 0);
}

#[test]
fn an_undo_that_meets_damage_is_made_once() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("d/f", "good")]);
    laptop.sh("printf bad > d/f; annexlog commit");
    spoil_values(&laptop, TRACKED_FILES);
    laptop.ok("undo");
    assert_eq!(laptop.json("log")["entries"].as_array().unwrap().len(), 3);
    assert_eq!((laptop.ok("cat d/f"), laptop.read("d/f")), ("good".into(), "good".into()));
}

#[test]
fn damage_to_what_comes_from_the_log_leaves_the_index() {
    let world = World::new();
    let (_, desktop) = world.pair(&[("edited", "0"), ("gone", "1")]);
    desktop.sh("echo mine > edited; rm gone");
    spoil_values(&desktop, RECORDS);
    assert_says(desktop.ok("log gone"), "gone");
    assert_eq!(desktop.commit(), ["modified edited", "deleted gone"]);
}

#[test]
fn a_flipped_bit_in_a_key_hides_no_row() {
    for (kind, offset) in [(SLOTS, 0), (SLOTS, 5), (SLOTS, 12), (TRACKED_FILES, 7)] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("d/1", "1"), ("d/2", "2")]);
        let sql = "SELECT max(key), (SELECT rootpage FROM sqlite_master WHERE type = 'index')
                   FROM rows WHERE substr(key, 1, 1) = ?1";
        let (key, page): (Vec<u8>, u32) =
            database(&desktop).query_row(sql, [[kind]], |row| row.try_into()).unwrap();
        flip_a_bit(&desktop.root.join(".git/annexlog/state"), |bytes| {
            let start = (page as usize - 1) * 8192;
            start + bytes[start..].windows(key.len()).position(|it| it == key).unwrap() + offset
        });
        laptop.sh("printf 3 > d/3; annexlog sync");
        desktop.ok("sync");
        assert_eq!((desktop.tree(), desktop.records()), (laptop.tree(), laptop.records()));
    }
}

#[test]
fn a_copy_made_of_hard_links_has_a_state_of_its_own() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("f", "1"), ("g", "2")]);
    world.top().sh("cp -al laptop snapshot");
    desktop.sh("echo peer > f; echo n > n; rm g; annexlog sync");
    laptop.ok("sync");
    world.folder("snapshot").ok("log");
    desktop.sh("echo later > f; rm n; annexlog sync");
    laptop.ok("sync");
    assert_eq!((laptop.tree(), laptop.records()), (desktop.tree(), desktop.records()));
}

#[test]
fn the_database_is_as_open_as_the_umask_says() {
    let world = World::new();
    let script = "umask 002; annexlog -q init; stat -c %a .git/annexlog/state";
    assert_eq!(world.folder("shared").sh(script), "664\n");
}

#[test]
fn a_folder_may_lie_deeper_than_sqlite_reaches() {
    for levels in [2, 3, 12] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("gone", "1"), ("kept", "2")]);
        let deep = vec!["x".repeat(240); levels].join("/");
        laptop.sh(&format!("rm gone; git remote set-url origin ~/hub.git; mkdir -p ../{deep}"));
        world.top().sh(&format!("mv laptop {deep}"));
        let laptop = world.folder(&format!("{deep}/laptop"));
        assert_eq!(laptop.commit(), ["deleted gone"]);
        assert_eq!(laptop.ok("cat kept"), "2");
        converge(&[&laptop, &desktop]);
    }
}

#[test]
#[cfg(debug_assertions)]
fn commands_keep_each_other_out_while_the_caches_are_deleted() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    laptop.sh("annexlog config large-files 4k; seq 3000 > big; annexlog sync; touch ../gate");
    let start = |line, gate| {
        let mut command = laptop.command(line);
        Running(command.env("ANNEXLOG_GATE", world.path(gate)).spawn().unwrap())
    };
    let mut first = start("-q restore big --at now --to ../copy", "gate");
    wait_until("it reads a chunk, under the lock", || !world.top().read("gate").is_empty());
    laptop.sh("rm -r .git/annexlog; echo 1 > note");
    let mut second = start("-q commit", "no gate");
    let id = second.0.id().to_string();
    wait_until("the second waits", || {
        assert!(second.0.try_wait().unwrap().is_none(), "it has run beside the first");
        let locks = std::fs::read_to_string("/proc/locks").unwrap();
        locks.lines().any(|line| line.contains("->") && line.split(' ').any(|word| word == id))
    });
    laptop.sh("rm ../gate");
    first.0.wait().unwrap();
    assert!(second.0.wait().unwrap().success());
    assert_eq!(laptop.records(), ["new_file big", "new_file note"]);
    laptop.ok("fsck");
}
