//! Directory identities and renames. The tests have the names of the cases in `docs/merging.md`.

use std::os::unix::fs::MetadataExt;

use crate::conflicts::race;
use crate::harness::*;

fn outcome(start: &[(&str, &str)], first: &str, later: &str) -> Vec<String> {
    let world = World::new();
    let (laptop, desktop) = world.pair(start);
    let tree = race(&laptop, first, &desktop, later);
    assert_eq!(world.clone("fresh").tree(), tree);
    tree
}

#[test]
fn both_create_one_directory() {
    let tree =
        outcome(&[], "mkdir photos; printf 1 > photos/a", "mkdir photos; printf 2 > photos/b");
    assert_eq!(tree, ["photos/", "photos/a=1", "photos/b=2"]);
}

#[test]
fn changes_follow_a_moved_directory() {
    let (start, moving, changing) =
        ([("d/a", "0"), ("d/b", "1")], "mv d e", "printf 2 > d/a; rm d/b; printf 3 > d/c");
    assert_eq!(outcome(&start, moving, changing), ["e/", "e/a=2", "e/c=3"]);
    assert_eq!(outcome(&start, changing, moving), ["e/", "e/a=2", "e/c=3"]);
}

#[test]
fn one_directory_moved_to_two_places() {
    assert_eq!(outcome(&[("d/a", "0")], "mv d first", "mv d later"), ["later/", "later/a=0"]);
}

#[test]
fn two_directories_moved_into_each_other() {
    let tree = outcome(&[("a/x", "1"), ("b/y", "2")], "mv a b/", "mv b a/");
    assert_eq!(tree, ["b/", "b/a/", "b/a/x=1", "b/y=2"]);
}

#[test]
fn a_ring_of_three_where_skipping_one_move_exposes_a_second_cycle() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a/", ""), ("b/", ""), ("p/c/file", "0")]);
    let (nas, phone) = (world.clone("nas"), world.clone("phone"));
    // Skipping `c into a` leaves c under p, and then `p into b` closes a ring through c.
    for (folder, step) in
        [(&laptop, "mv a b/"), (&desktop, "mv b p/c/"), (&nas, "mv p/c a/"), (&phone, "mv p b/")]
    {
        folder.sh(&format!("{step}; annexlog commit"));
    }
    converge(&[&phone, &nas, &desktop, &laptop]);
    assert_eq!(laptop.tree(), ["p/", "p/c/", "p/c/b/", "p/c/b/a/", "p/c/file=0"]);
}

#[test]
fn a_directory_moved_onto_a_taken_name() {
    let start = [("a/x", "1"), ("b/y", "2")];
    assert_eq!(outcome(&start, "mv a c", "mv b c"), ["c/", "c/x=1", "c~/", "c~/y=2"]);
    assert_eq!(outcome(&start[..1], "mkdir c c~", "mv a c"), ["c/", "c~/", "c~~/", "c~~/x=1"]);
    assert_eq!(
        outcome(&start[..1], "mv a c", "mkdir c; printf 2 > c/y"),
        ["c/", "c/x=1", "c~/", "c~/y=2"]
    );
}

#[test]
fn a_file_and_a_directory_under_one_name() {
    let (file, directory) = ("printf 1 > x", "mkdir x; printf 2 > x/y");
    assert_eq!(outcome(&[], file, directory), ["x.conflict.laptop=1", "x/", "x/y=2"]);
    assert_eq!(outcome(&[], directory, file), ["x.conflict.desktop=1", "x/", "x/y=2"]);
}

#[test]
fn a_directory_deleted_while_a_file_is_added_or_edited() {
    let start = [("d/e/old", "0"), ("d/other", "1")];
    assert_eq!(outcome(&start, "rm -r d", "printf 2 > d/e/new"), ["d/", "d/e/", "d/e/new=2"]);
    assert_eq!(outcome(&start, "printf 2 > d/e/new", "rm -r d"), ["d/", "d/e/", "d/e/new=2"]);
    assert_eq!(
        outcome(&start, "rm -r d", "printf 2 > d/e/old"),
        ["d/", "d/e/", "d/e/old.conflict.desktop=2"]
    );
    assert_eq!(
        outcome(&start, "printf 2 > d/e/old", "rm -r d"),
        ["d/", "d/e/", "d/e/old.conflict.laptop=2"]
    );
}

#[test]
fn a_file_renamed_and_edited() {
    assert_eq!(outcome(&[("a", "0")], "mv a b", "printf 1 > a"), ["b=1"]);
    assert_eq!(outcome(&[("a", "0")], "printf 1 > a", "mv a b"), ["b=1"]);
    assert_eq!(
        outcome(
            &[("a", "0")],
            "mv a b; annexlog commit; mv b c; annexlog commit; printf 2 > a",
            "printf 1 > a"
        ),
        ["a=2", "c=1"]
    );
}

#[test]
fn a_file_renamed_to_two_names() {
    assert_eq!(outcome(&[("a", "0")], "mv a first", "mv a later"), ["later=0"]);
}

#[test]
fn a_file_renamed_then_deleted_under_its_old_name() {
    assert_eq!(outcome(&[("a", "0")], "mv a b", "rm a"), ["b=0"]);
    assert_eq!(outcome(&[("a", "0")], "rm a", "mv a b"), ["b.conflict.desktop=0"]);
}

#[test]
fn moving_a_big_directory_is_one_record_no_read_and_one_rename() {
    let world = World::new();
    let laptop = world.replica("laptop");
    (0..10_000).for_each(|i| laptop.write(&format!("big/{}/{i}.dat", i % 10), i.to_string()));
    // The second commit settles any stamp that was too recent for the first.
    laptop.sh("annexlog sync; sleep 0.02; annexlog commit");
    let desktop = world.clone("desktop");
    let identity = |path: &str| {
        desktop
            .root
            .join(path)
            .metadata()
            .map(|meta| (meta.ino(), meta.ctime(), meta.ctime_nsec()))
            .unwrap()
    };
    let before = identity("big/7/77.dat");
    laptop.sh("mv big huge");
    if let Some(calls) = crate::crashes::trace(&laptop, "open,openat", "status") {
        assert!(!calls.contains(".dat"), "a file was opened");
    }
    assert_eq!(laptop.commit(), ["moved big => huge/"]);
    laptop.ok("sync");
    let merge = desktop.json("sync")["merge"].clone();
    assert_eq!([&merge["moved"], &merge["written"], &merge["removed"]], [1, 0, 0]);
    assert_eq!(identity("huge/7/77.dat"), before);
}

#[test]
fn a_move_keeps_the_names_of_our_making_that_a_pattern_matches() {
    let world = World::new();
    let start = [(".gitignore", "*~\n*.conflict.*"), ("d/f", "0"), ("d/a/x", "1"), ("d/b/y", "2")];
    let (laptop, desktop) = world.pair(&start);
    race(&laptop, "printf 3 > d/f; mv d/a d/c", &desktop, "printf 4 > d/f; mv d/b d/c");
    laptop.sh("mv d e");
    assert_eq!(laptop.commit(), ["moved d => e/"]);
    laptop.sh("mv e/c~ .");
    assert_eq!(laptop.commit(), ["moved e/c~ => c~/"]);
    laptop.sh("mv e/f* .");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.read("f.conflict.laptop") + &desktop.read("c~/y"), "32");
}

#[test]
fn a_lookalike_file_does_not_make_two_directories_one() {
    let lookalikes = [(".gitkeep", ""), ("__init__.py", ""), (".keep", "x"), ("LICENSE", "free")];
    for (name, text) in lookalikes {
        let replace = format!("rm -r private; mkdir public; printf '{text}' > public/{name}");
        let tree = outcome(&[(&format!("private/{name}"), text)], &replace, "echo > private/diary");
        assert!(tree.contains(&"private/diary=\n".into()), "{tree:?}");
    }
}

#[test]
fn a_directory_of_one_file_has_moved_only_if_that_very_file_has() {
    let after = |step| outcome(&[("d/a", "1")], step, "printf 2 > d/b");
    assert_eq!(after("mkdir e; mv d/a e; rmdir d"), ["e/", "e/a=1", "e/b=2"]);
    assert_eq!(after("cp -a d e; rm -r d"), ["d/", "d/b=2", "e/", "e/a=1"]);
}

#[test]
fn a_move_is_found_by_content_where_inodes_do_not_help() {
    let world = World::new();
    let (laptop, _) =
        world.pair(&[("d/sub/a", "1"), ("d/sub/b", "2"), ("d/c", "3"), ("file", "4")]);
    laptop.sh("cp -r d e; rm -r d; printf 5 > e/c; cp file renamed; rm file");
    assert_eq!(
        laptop.commit(),
        ["moved d => e/", "copied file => renamed", "modified e/c", "deleted file"]
    );
}
