//! Paths that are ignored here, and what `status` says is left out.

use serde_json::json;

use crate::harness::*;

#[test]
fn ignoring_a_committed_file_fails_no_sync_and_overwrites_nothing() {
    for (ours, kept) in [("printf left > d/layout", "left"), ("true", "0")] {
        for theirs in [
            "printf right > d/layout",
            "rm d/layout",
            "mv d/layout d/new",
            "rm -r d",
            "seq 100 > d/layout",
            "rm d/layout; mkdir d/layout",
        ] {
            let world = World::new();
            let (laptop, desktop) = world.pair(&[("d/layout", "0")]);
            desktop.sh(&format!("annexlog config large-files 100; {theirs}; annexlog sync"));
            laptop.sh(&format!("{ours}; echo layout > .gitignore"));
            assert_says(laptop.ok("sync"), "left alone, as ignored or held back here: d/layout");
            assert_eq!(laptop.ok("sync").matches("left alone").count(), 0);
            assert_eq!(laptop.read("d/layout"), kept, "{theirs}");
            laptop.assert_clean();
        }
    }
}

#[test]
fn a_change_arrives_once_the_rule_is_gone_and_an_edit_made_meanwhile_stays_in_sight() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("same", "0"), ("edited", "1")]);
    desktop.sh("printf 2 > same; printf 3 > edited; annexlog sync");
    laptop.sh("printf 'same\nedited' > .gitignore; printf 4 > edited; annexlog sync");
    assert_eq!(laptop.json("status")["tracked_and_ignored"], json!(["edited", "same"]));
    assert_says(laptop.ok("status"), "annexlog untrack PATH");
    laptop.sh("rm .gitignore");
    converge(&[&laptop, &desktop]);
    assert_eq!(laptop.tree(), ["edited.conflict.desktop=3", "edited=4", "same=2"]);
}

#[test]
fn resolve_and_undo_say_that_they_have_left_an_ignored_file_alone() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    crate::conflicts::race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
    desktop.sh("printf 3 > a; annexlog commit; echo a > .gitignore");
    for line in ["undo", "resolve a --keep laptop"] {
        desktop.sh("mv .gitignore ..; annexlog merge; mv ../.gitignore .");
        assert_says(desktop.ok(line), "left alone, as ignored or held back here: a");
    }
}

#[test]
fn a_rule_counts_for_the_changes_that_arrive_with_it() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0"), ("b", "1"), ("cache/c", "2")]);
    laptop.sh("printf 3 > a; rm -r b cache; annexlog commit; printf 'a\nb\ncache' > .gitignore; annexlog sync");
    desktop.ok("sync");
    assert_eq!(desktop.tree()[1..], ["a=0", "b=1", "cache/", "cache/c=2"]);
    desktop.assert_clean();
}

#[test]
fn an_ignored_file_of_ones_own_keeps_its_name_against_a_peers() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    desktop.sh("printf theirs > env; mkdir build; touch build/x; annexlog sync");
    laptop.sh("printf mine > env; printf mine > build; printf 'env\nbuild' > .gitignore");
    assert_eq!(laptop.json("sync")["merge"]["left_alone"], json!(["build", "env"]));
    assert_eq!(laptop.tree()[1..], ["build=mine", "env=mine"]);
    laptop.assert_clean();
    assert_says(laptop.fails("restore env --at now"), "env was left as it is");
}

#[test]
fn init_and_status_say_how_many_files_are_left_to_git() {
    let world = World::new();
    let code = world.folder("code");
    code.sh("git init -q; touch a.md b.md; git add .");
    for line in ["init", "status"] {
        assert_says(code.ok(line), "left to git, and not synced: 2 files");
        assert_eq!(code.json(line)["left_to_git"], 2);
    }
}

#[test]
fn status_says_what_waits_and_for_how_long() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("log", "0")]);
    crate::databases::create(&desktop, "stock", "WAL");
    let database = crate::databases::open(&desktop, "stock");
    crate::databases::add(&database, "row");
    let writer = std::fs::File::options().append(true).open(desktop.root.join("log")).unwrap();
    laptop.sh("printf 1 > log; annexlog sync");
    let start = 4_000_000_000_000;
    for minutes in [0, 2] {
        world.clock.set(Some(start + minutes * 60_000));
        desktop.fails("sync");
    }
    let status = desktop.at(start + 180_000, "status");
    assert_says(&status, "log: an incoming change has waited for 3 minutes: a program has it open");
    assert_says(&status, "stock: its commit has waited for 3 minutes: it is a database");
    assert_eq!(desktop.json("status")["waiting"][0]["since"], start);
    drop((writer, database));
    desktop.ok("sync");
    assert_eq!(desktop.json("status")["waiting"], json!([]));
}
