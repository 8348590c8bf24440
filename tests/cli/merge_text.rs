//! `merge-text`: concurrent edits of a text merge with nobody's help.

use crate::conflicts::race;
use crate::harness::*;
use crate::watcher::{Watcher, wait_for_file};

const NINE: &str = "1\n2\n3\n4\n5\n6\n7\n8\n9\n";

/// Both have `a.md`, and merge such files.
fn pair(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[("a.md", NINE)]);
    laptop.ok("config merge-text *.md");
    converge(&[&laptop, &desktop]);
    (laptop, desktop)
}

/// Each file's lines, parted by spaces.
fn texts(folder: &Folder<'_>) -> Vec<String> {
    folder.tree().iter().map(|item| item.trim_end().replace('\n', " ")).collect()
}

#[test]
fn sync_merges_in_an_entry_of_its_own_and_merge_does_not() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("sed -i s/2/two/ a.md; chmod +x a.md; annexlog sync");
    desktop.sh("sed -i s/8/eight/ a.md; annexlog commit; git fetch -q");
    assert_says(desktop.ok("merge"), "`annexlog sync` will merge a.md");
    assert_eq!(desktop.paths(), ["a.md.conflict.laptop*", "a.md"]);
    let merged = &desktop.json("sync")["merge"]["text_merges"][0];
    let entry = &desktop.json("log -n 1")["entries"][0];
    assert_eq!((&merged["entry"], &merged["paths"][0]), (&entry["id"], &"a.md".into()));
    assert_eq!(entry["message"], "merge a.md");
    converge(&[&laptop, &desktop]);
    assert_eq!(texts(&laptop), ["a.md*=1 two 3 4 5 6 7 eight 9"]);
    assert_eq!(laptop.tip(), entry["id"].as_str().unwrap());
}

#[test]
fn insertions_at_one_place_stay_in_the_logs_order_however_replicas_meet() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let nas = world.clone("nas");
    for (folder, line) in [(&laptop, "a"), (&nas, "b"), (&desktop, "c")] {
        folder.sh(&format!("sleep 0.002; echo {line} >> a.md; annexlog commit"));
    }
    converge(&[&laptop, &desktop, &nas]);
    assert_eq!(texts(&nas), ["a.md=1 2 3 4 5 6 7 8 9 a b c"]);
}

#[test]
fn what_overlaps_or_is_no_text_or_has_no_base_stays_a_copy_while_the_rest_merges() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh(
        "cp a.md other.txt; cp a.md gone.md; printf '\\0\\n1\\n' > binary.md; seq 2000 > large.md
        annexlog config large-files 4k",
    );
    converge(&[&laptop, &desktop]);
    let nas = world.clone("nas");
    nas.sh("sed -i s/5/five/ a.md; annexlog commit");
    let edit = |n| {
        format!(
            "sed -i s/1/{n}/ a.md; for f in other.txt binary.md large.md apart.md; do echo {n} >> $f; done"
        )
    };
    race(&laptop, &(edit("x") + "; rm gone.md"), &desktop, &(edit("y") + "; echo y >> gone.md"));
    converge(&[&nas, &laptop, &desktop]);
    let conflicts = laptop.json("conflicts");
    let paths: Vec<_> =
        conflicts["conflicts"].as_array().unwrap().iter().map(|it| &it["path"]).collect();
    assert_eq!(paths, ["a.md", "apart.md", "binary.md", "gone.md", "large.md", "other.txt"]);
    assert_eq!(
        texts(&laptop)[..2],
        ["a.md.conflict.laptop=x 2 3 4 5 6 7 8 9", "a.md=y 2 3 4 five 6 7 8 9"]
    );
}

#[test]
fn two_replicas_that_make_one_merge_agree_and_rest() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("echo a >> a.md; annexlog commit; git remote remove origin");
    desktop.sh("echo b >> a.md; annexlog commit; git remote remove origin");
    laptop.git("fetch -q ../desktop annexlog:refs/remotes/peer/annexlog");
    desktop.git("fetch -q ../laptop annexlog:refs/remotes/peer/annexlog");
    for folder in [&laptop, &desktop] {
        assert_says(folder.ok("sync"), "merged the edits of a.md");
        folder.git("remote add origin ../hub.git");
    }
    converge(&[&laptop, &desktop]);
    assert_eq!(laptop.records().iter().filter(|record| record.starts_with("deleted")).count(), 2);
    // Its own merge is only a twin of the one in the view.
    laptop.ok("undo");
    converge(&[&laptop, &desktop]);
    assert_eq!(
        texts(&desktop),
        ["a.md.conflict.laptop=1 2 3 4 5 6 7 8 9 a", "a.md=1 2 3 4 5 6 7 8 9 b"]
    );
}

#[test]
fn undo_takes_a_merge_back_for_good_and_resolve_can_still_make_it() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    race(&laptop, "sed -i s/2/two/ a.md", &desktop, "sed -i s/8/eight/ a.md");
    desktop.sh("annexlog undo; rm -r .git/annexlog");
    converge(&[&desktop, &laptop]);
    laptop.sh("sed -i s/5/five/ a.md");
    converge(&[&laptop, &desktop]);
    let parted = ["a.md.conflict.desktop=1 two 3 4 5 6 7 8 9", "a.md=1 2 3 4 five 6 7 eight 9"];
    assert_eq!(texts(&desktop), parted);
    assert!(!desktop.ok("status").contains("will merge"));
    desktop.ok("resolve a.md --merge");
    assert_eq!(texts(&desktop), ["a.md=1 two 3 4 five 6 7 eight 9"]);
}

#[test]
fn an_undo_that_crosses_a_peers_work_loses_no_line() {
    let own_merge =
        "git -C ../desktop branch own annexlog~2; git fetch -q ../desktop own:refs/remotes/peer/annexlog; git remote remove origin
        annexlog sync; git remote add origin ../hub.git";
    for (before_undo, after_undo, expected) in [
        (
            "true",
            "sed -i s/5/five/ a.md",
            ["1 2 3 4 5 6 7 eight 9", "1 two 3 4 five 6 7 8 9"].as_slice(),
        ),
        (
            "annexlog sync",
            "sed -i s/5/five/ a.md",
            &["1 2 3 4 5 6 7 eight 9", "1 two 3 4 5 6 7 8 9", "1 two 3 4 five 6 7 eight 9"],
        ),
        ("true", own_merge, &["1 2 3 4 5 6 7 eight 9", "1 two 3 4 5 6 7 8 9"]),
    ] {
        let world = World::new();
        let (laptop, desktop) = pair(&world);
        laptop.sh("sed -i s/2/two/ a.md; annexlog sync");
        desktop.sh("sed -i s/8/eight/ a.md; annexlog sync");
        laptop
            .sh(&format!("{before_undo}; annexlog -C ../desktop undo; sleep 0.002; {after_undo}"));
        converge(&[&desktop, &laptop]);
        let mut found: Vec<_> =
            texts(&laptop).iter().map(|it| it.split_once('=').unwrap().1.to_owned()).collect();
        found.sort();
        assert_eq!(found, expected, "{after_undo}");
        laptop.ok("resolve a.md --merge");
        assert!(laptop.read("a.md").contains("two") && laptop.read("a.md").contains("eight"));
    }
}

#[test]
fn a_file_that_is_made_again_as_it_began_is_another_file() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("cp a.md ../first; sed -i /3/d a.md");
    converge(&[&laptop, &desktop]);
    let tree = race(
        &laptop,
        "rm a.md; annexlog commit; cp ../first a.md",
        &desktop,
        "sed -i s/9/nine/ a.md",
    );
    assert_eq!(tree.len(), 2);
    assert!(tree.iter().any(|item| item.ends_with(NINE)));
}

#[test]
fn a_line_that_was_taken_back_or_rejected_does_not_return() {
    let settlements = [
        ("annexlog resolve a --merge", "s/two/2/;", "1 2 3 4 five 6 7 eight 9"),
        (
            "sed -i s/2/two/ a; rm a.conflict.*; annexlog commit",
            "s/two/2/;",
            "1 2 3 4 five 6 7 eight 9",
        ),
        ("annexlog resolve a --keep laptop", "s/two/2/;", "1 2 3 4 five 6 7 8 9"),
        ("annexlog resolve a --keep desktop", "", "1 2 3 4 five 6 7 eight 9"),
        ("annexlog resolve a --keep desktop; annexlog undo", "", "1 two 3 4 five 6 7 eight 9"),
    ];
    for (settle, take_back, expected) in settlements {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", NINE)]);
        laptop.sh("sed -i s/2/two/ a; annexlog sync");
        desktop.sh(&format!("sed -i s/8/eight/ a; annexlog sync; {settle}"));
        laptop.sh(&format!("sed -i '{take_back} s/5/five/' a"));
        converge(&[&laptop, &desktop]);
        laptop.ok("resolve a --merge");
        assert_eq!(texts(&laptop), [format!("a={expected}")], "after {settle}");
    }
}

#[test]
fn a_merge_follows_moves_stays_private_and_joins_ignore_rules() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("chmod 600 a.md; mkdir dir; mv a.md dir; touch x y");
    converge(&[&laptop, &desktop]);
    let rename =
        "mv dir moved; mv moved/a.md moved/b.md; annexlog commit; sed -i s/2/two/ moved/b.md";
    race(
        &laptop,
        &format!("annexlog untrack x; {rename}"),
        &desktop,
        "annexlog untrack y; sed -i s/8/eight/ dir/a.md",
    );
    let expected =
        [".annexlogignore=/x /y", "moved/", "moved/b.md=1 two 3 4 5 6 7 eight 9", "x=", "y="];
    assert_eq!(texts(&laptop), expected);
    assert_eq!(world.clone("nas").sh("stat -c %a moved/b.md"), "600\n");
}

#[test]
fn watchers_merge_and_show_no_copy() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("sed -i s/2/two/ a.md; annexlog commit");
    desktop.sh("sed -i s/8/eight/ a.md");
    let watchers = [&laptop, &desktop].map(|folder| Watcher::start(folder, ""));
    for folder in [&laptop, &desktop] {
        wait_for_file(folder, "a.md=1\ntwo\n3\n4\n5\n6\n7\neight\n9\n");
    }
    let events = |kind| watchers.iter().flat_map(|it| it.events(kind)).collect::<Vec<_>>();
    crate::servers::wait_until("it is reported", || !events("merged_text").is_empty());
    assert_eq!(events("merged_text")[0]["paths"][0], "a.md");
    assert!(events("conflict").is_empty());
}

#[test]
fn a_conflict_that_would_have_merged_names_a_command_that_works() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("it's due", NINE), ("a.org", NINE), ("b.md", NINE)]);
    laptop.sh("annexlog config merge-text '*.txt'; sed -i s/2/two/ *; annexlog sync");
    let said = desktop.sh("sed -i s/8/eight/ *; sed -i s/2/II/ b.md; annexlog sync");
    let command = "annexlog config merge-text '*.txt *.org it?s?due'";
    for said in [said, desktop.ok("status"), desktop.ok("conflicts")] {
        assert_says(said, &format!("a.org and others would have merged: after `{command}`"));
    }
    desktop.sh(&format!("{command}; annexlog sync"));
    assert_eq!(desktop.paths(), ["a.org", "b.md.conflict.laptop", "b.md", "it's due"]);
}
