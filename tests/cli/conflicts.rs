//! Conflict copies: a version that loses a race stays in sight.

use crate::harness::*;

/// The laptop acts first and the desktop later, each unaware of the other.
pub fn race(laptop: &Folder<'_>, first: &str, desktop: &Folder<'_>, later: &str) -> Vec<String> {
    laptop.sh(&format!("{first}; annexlog commit"));
    desktop.sh(&format!("sleep 0.002; {later}; annexlog commit"));
    converge(&[laptop, desktop]);
    laptop.tree()
}

#[test]
fn a_losing_edit_stays_in_sight_and_is_explained() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.sh("printf 1 > a; annexlog sync");
    desktop.write("a", "2");
    let words = "a: laptop's version lost to desktop's version, and is kept as a.conflict.laptop";
    assert_says(desktop.ok("sync"), words);
    laptop.git("fetch");
    for line in ["merge", "status", "conflicts"] {
        let said = laptop.ok(line);
        assert_says(&said, words);
        assert_says(&said, "annexlog resolve");
    }
    assert_eq!(laptop.tree(), ["a.conflict.laptop=1", "a=2"]);
    assert_eq!(laptop.ok("view --format md5sum"), format!("{}  a\n", md5("2")));
    assert_eq!(
        laptop.records(),
        ["new_file a", "modified a", "modified a"],
        "replay wrote a repair entry"
    );
}

#[test]
fn an_edit_that_races_a_deletion_stays_in_sight() {
    for (first, later, editor, deleter) in [
        ("printf 1 > a", "rm a", "laptop", "desktop"),
        ("rm a", "printf 1 > a", "desktop", "laptop"),
    ] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", "0")]);
        assert_eq!(race(&laptop, first, &desktop, later), [format!("a.conflict.{editor}=1")]);
        assert_says(
            laptop.ok("conflicts"),
            &format!("{editor}'s version lost to {deleter}'s deletion"),
        );
        laptop.ok(&format!("resolve a --keep {editor}"));
        assert_eq!(laptop.tree(), ["a=1"]);
        desktop.ok(&format!("resolve a --keep {deleter}"));
        assert!(desktop.tree().is_empty());
    }
}

#[test]
fn equal_versions_make_no_copy() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    assert_eq!(
        race(&laptop, "printf 1 > a; printf 2 > b", &desktop, "printf 1 > a; printf 2 > b"),
        ["a=1", "b=2"]
    );
    assert_eq!(race(&laptop, "printf 3 > a", &desktop, "rm b"), ["a=3"]);
}

#[test]
fn a_run_of_edits_leaves_one_copy() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    let run = "for n in 1 2; do printf $n > a; annexlog commit; done; printf 3 > a";
    assert_eq!(race(&laptop, run, &desktop, "printf 4 > a"), ["a.conflict.laptop=3", "a=4"]);
}

#[test]
fn the_collisions_setting_picks_the_winner_and_never_rewrites_the_past() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    assert_eq!(
        race(&laptop, "printf 1 > a", &desktop, "printf 2 > a"),
        ["a.conflict.desktop=2", "a=1"]
    );
    laptop.ok("config collisions last-wins");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.ok("config collisions"), "last-wins\n");
    let expected = ["a.conflict.desktop=2", "a=1", "b.conflict.laptop=3", "b=4"];
    assert_eq!(race(&laptop, "printf 3 > b", &desktop, "printf 4 > b"), expected);
    laptop.sh("annexlog config collisions first-wins; annexlog sync");
    assert_eq!(world.clone("third").tree(), expected);
}

#[test]
fn a_taken_name_gets_a_tilde() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0"), ("a.conflict.laptop", "the user's own")]);
    let tree = race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
    assert_eq!(tree, ["a.conflict.laptop=the user's own", "a.conflict.laptop~=1", "a=2"]);
}

#[test]
fn deleting_moving_or_editing_the_copy_settles_it_everywhere() {
    let endings: [(&str, &[&str]); 4] = [
        ("rm a.conflict.laptop", &["a=2"]),
        ("mv a.conflict.laptop a", &["a=1"]),
        ("mv a.conflict.laptop b", &["a=2", "b=1"]),
        ("printf 3 > a.conflict.laptop", &["a.conflict.laptop=3", "a=2"]),
    ];
    for (action, expected) in endings {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", "0")]);
        race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
        desktop.sh(action);
        converge(&[&desktop, &laptop]);
        assert_eq!(laptop.tree(), expected);
        assert_eq!(laptop.ok("conflicts"), "no conflicts\n");
        assert_eq!(laptop.ok("view --format md5sum").lines().count(), expected.len());
    }
}

#[test]
fn two_replicas_recreate_one_name_ten_times_over() {
    for rule in ["first-wins", "last-wins"] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", "0")]);
        laptop.ok(&format!("config collisions {rule}"));
        converge(&[&laptop, &desktop]);
        for round in 0..10 {
            race(&laptop, "rm a", &desktop, "rm a");
            let tree = race(
                &laptop,
                &format!("printf L{round} > a"),
                &desktop,
                &format!("printf D{round} > a"),
            );
            assert_eq!(tree.len(), round + 2, "each round adds one copy: {tree:?}");
            assert!(tree.iter().all(|item| item.matches(".conflict.").count() <= 1), "{tree:?}");
        }
    }
}

#[test]
fn a_copy_that_both_edit_gets_no_second_suffix() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
    let tree =
        race(&laptop, "printf 3 > a.conflict.laptop", &desktop, "printf 4 > a.conflict.laptop");
    assert_eq!(tree, ["a.conflict.desktop=4", "a.conflict.laptop=3", "a=2"]);
}

#[test]
fn a_copy_whose_source_changed_keeps_its_authors_content() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0"), ("c", "5")]);
    let tree = race(&laptop, "printf 1 > a; rm c", &desktop, "cp a b; cp c d");
    assert_eq!(tree, ["a=1", "b.conflict.desktop=0", "b=1", "d.conflict.desktop=5"]);
}

#[test]
fn resolve_keeps_the_named_replicas_version() {
    for (keep, expected) in [("laptop", "a=1"), ("desktop", "a=2")] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", "0")]);
        race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
        assert_says(desktop.fails("resolve a --keep nas"), "these have: desktop, laptop");
        desktop.write("a", "unsaved");
        assert_says(desktop.fails(&format!("resolve a --keep {keep}")), "uncommitted");
        desktop.write("a", "2");
        desktop.ok(&format!("resolve a --keep {keep}"));
        converge(&[&desktop, &laptop]);
        assert_eq!(laptop.tree(), [expected]);
        assert_says(laptop.fails("resolve a --merge"), "has no conflict copy");
    }
}

#[test]
fn resolve_merges_text_from_the_common_version() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "1\n2\n3\n4\n5\n6\n7\n")]);
    race(
        &laptop,
        "sed -i s/1/one/ a; annexlog commit; mv a b; annexlog commit; sed -i s/4/four/ b",
        &desktop,
        "sed -i s/7/seven/ a",
    );
    laptop.ok("resolve b.conflict.laptop --merge");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["b=one\n2\n3\nfour\n5\n6\nseven\n"]);
}

#[test]
fn resolve_changes_nothing_where_it_cannot_merge() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("text", "0\n"), ("binary", "\0\n\n\n\n")]);
    let edit = |n| format!("echo {n} > text; echo {n} >> binary; echo {n} > apart");
    let before = (race(&laptop, &edit(1), &desktop, &edit(2)), laptop.tip());
    for (file, cause) in [("text", "overlap"), ("binary", "binary"), ("apart", "none in common")] {
        assert_says(laptop.fails(&format!("resolve {file} --merge")), cause);
    }
    assert_eq!((laptop.tree(), laptop.tip()), before);
}
