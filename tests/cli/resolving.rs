//! Seeing and settling many conflicts, and telling their replicas apart.

use crate::conflicts::race;
use crate::harness::*;

const FIVE: &str = "1\n2\n3\n4\n5\n";

/// `dir/a`, `dir/b` and `c` merge, and `dir/clash` does not.
fn with_conflicts(world: &World) -> Folder<'_> {
    let (laptop, desktop) =
        world.pair(&["dir/a", "dir/b", "c", "dir/clash"].map(|path| (path, FIVE)));
    race(
        &laptop,
        "sed -i s/1/one/ c dir/*",
        &desktop,
        "sed -i s/5/five/ c dir/*; sed -i s/1/I/ dir/clash",
    );
    desktop
}

fn count_conflicts(folder: &Folder<'_>) -> usize {
    folder.json("conflicts")["conflicts"].as_array().unwrap().len()
}

#[test]
fn many_are_settled_in_one_entry_and_the_rest_are_named() {
    let world = World::new();
    let desktop = with_conflicts(&world);
    assert_says(desktop.fails("resolve c nothing --merge"), "nothing has no conflict copy");
    assert_says(desktop.fails("resolve dir --merge"), "cannot merge dir/clash: the edits overlap");
    assert_eq!((count_conflicts(&desktop), &*desktop.read("dir/b")), (2, "one\n2\n3\n4\nfive\n"));
    desktop.ok("undo");
    assert_eq!(count_conflicts(&desktop), 4);
    desktop.ok("resolve c dir/a dir/a.conflict.desktop --merge");
    desktop.write("dir/b", "unsaved");
    assert_says(desktop.fails("resolve --all --keep laptop"), "dir/b has uncommitted changes");
    assert_eq!(desktop.read("dir/clash"), "one\n2\n3\n4\n5\n");
    desktop.sh("annexlog commit; annexlog resolve --all --keep desktop");
    assert_eq!(desktop.ok("resolve --all --merge"), "no conflicts\n");
    assert_eq!(desktop.run("resolve --merge").code, Some(2));
}

#[test]
fn edit_opens_markers_and_commits_only_a_finished_text() {
    let world = World::new();
    let desktop = with_conflicts(&world);
    let edit =
        |editor: &str| Run::of(desktop.command("resolve dir/clash --edit").env("EDITOR", editor));
    let before = (desktop.tree(), desktop.tip());
    assert_says(edit("cp -t ..").failed(), "still has markers");
    let marked = "<<<<<<< desktop\nI\n=======\none\n>>>>>>> laptop\n2\n3\n4\nfive\n";
    assert_eq!(desktop.read("../clash"), marked);
    assert_says(edit("false").failed(), "ended with an error");
    assert_says(edit("truncate -s 0").failed(), "is empty");
    assert_says(desktop.fails("resolve dir/clash --edit"), "no editor is set");
    assert_eq!(desktop.sh("find .git -name 'annexlog-draft-*'"), "");
    assert_says(edit("sed -i s/3/typed/").failed(), "your text is in");
    assert_says(
        desktop.sh("cat .git/annexlog-draft-*/clash; rm -r .git/annexlog-draft-*"),
        "typed",
    );
    assert_eq!((desktop.tree(), desktop.tip()), before);
    edit("sed -i '/^[<=>]/d'").ok();
    assert_eq!(
        (count_conflicts(&desktop), &*desktop.read("dir/clash")),
        (3, "I\none\n2\n3\n4\nfive\n")
    );
    assert_eq!(desktop.sh("find .git -name 'annexlog-draft-*'"), "");
}

#[test]
fn what_comes_while_the_editor_is_open_stays_in_sight() {
    let world = World::new();
    let desktop = with_conflicts(&world);
    world.folder("laptop").sh("echo later > dir/clash; annexlog sync");
    Run::of(
        desktop.command("resolve dir/clash --edit").env("EDITOR", "annexlog sync; echo mine >"),
    )
    .ok();
    assert_eq!(
        desktop.read("dir/clash") + &desktop.read("dir/clash.conflict.laptop"),
        "mine\nlater\n"
    );
}

#[test]
fn edit_covers_files_that_were_created_apart_or_deleted() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("gone", "0\n"), ("binary", "\0")]);
    race(
        &laptop,
        "echo 1 > apart; rm gone; echo 1 >> binary",
        &desktop,
        "echo 2 | tee -a apart gone binary",
    );
    let run = Run::of(
        desktop
            .command("resolve --all --edit")
            .env("VISUAL", "sed -i '/^[<=>]/d'")
            .env("TERM", "xterm"),
    );
    assert_says(run.failed(), "binary: it is binary");
    assert_eq!(
        (count_conflicts(&desktop), desktop.read("apart") + &desktop.read("gone")),
        (1, "1\n2\n0\n2\n".into())
    );
}

#[test]
fn the_diff_goes_from_the_file_to_its_copy() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0\n"), ("binary", "\0"), ("gone", "0\n")]);
    race(
        &laptop,
        "echo 1 | tee a gone; echo 1 >> binary",
        &desktop,
        "echo 2 > a; echo 2 >> binary; rm gone",
    );
    let patch = "--- a/a\n+++ b/a.conflict.laptop\n@@ -1 +1 @@\n-2\n+1\n";
    for part in [patch, "it is binary or large", "--- /dev/null\n+++ b/gone.conflict.laptop"] {
        assert_says(laptop.ok("conflicts --diff"), part);
    }
    let listed = &laptop.json("conflicts --diff")["conflicts"];
    assert_eq!((&listed[0]["patch"], &listed[1]["binary"]), (&patch.into(), &true.into()));
}

#[test]
fn a_long_list_is_summarised_and_a_path_that_keeps_conflicting_suggests_untrack() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("state", "0"), ("dir/", "")]);
    for round in 1..=3 {
        race(
            &laptop,
            &format!("echo a{round} > state"),
            &desktop,
            &format!("echo b{round} > state"),
        );
        assert_eq!(laptop.ok("status").contains("annexlog untrack"), round == 3);
        laptop.ok("resolve state --keep laptop");
        converge(&[&laptop, &desktop]);
    }
    let fill = |text| format!("for n in {{1..30}}; do echo {text} > dir/$n; done; annexlog sync");
    laptop.sh(&fill("a"));
    let said = desktop.sh(&fill("b"));
    assert_says(&said, "30 conflicts in all: 30 in dir/; 30 from desktop");
    assert_says(&said, "annexlog resolve --all");
    assert_eq!(said.matches("conflict: ").count(), 20);
}

#[test]
fn replicas_with_one_name_are_warned_of_and_told_apart() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", "0")]);
    let cloned = world.top().run("clone hub.git twin --name laptop");
    assert_says(&cloned.stderr, "another replica has this one's name");
    assert_says(&cloned.stderr, "annexlog init --name");
    let twin = world.folder("twin");
    race(&laptop, "printf 1 > a", &twin, "printf 2 > a");
    let [first, second] =
        [&laptop, &twin].map(|it| it.git("config annexlog.replica")[..8].to_owned());
    let line = format!("laptop ({first})'s version lost to laptop ({second})'s version");
    assert_says(twin.ok("conflicts"), &line);
    assert_says(twin.ok("log"), &format!("laptop ({second})"));
    assert_eq!(twin.json("conflicts")["conflicts"][0]["replica"], "laptop");
    assert_says(twin.fails("resolve a --keep laptop"), &first);
    twin.ok(&format!("resolve a --keep {first}"));
    assert_eq!(twin.tree(), ["a=1"]);

    let third = world.folder("third");
    third.sh("annexlog init --name desktop; git remote add origin ../hub.git");
    world.folder("desktop").sh("echo 1 > b; annexlog sync");
    assert_says(
        third.sh("cp ../laptop/a .; annexlog sync 2>&1"),
        "another replica has this one's name",
    );
    assert_says(twin.ok("init --name tablet"), "from laptop to tablet");
    assert!(!twin.ok("status").contains("another replica"));
}
