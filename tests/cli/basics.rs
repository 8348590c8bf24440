//! The everyday commands, and the manners that all commands share.

use std::process::Stdio;

use crate::harness::*;

#[test]
fn commit_finds_all_four_kinds_of_record() {
    let world = World::new();
    let (laptop, desktop) =
        world.pair(&[("edit", "1"), ("keep", "2"), ("lose", "3"), ("old", "4")]);
    laptop.sh("echo more >> edit; cp keep twin; rm lose; mv old renamed; echo 5 > fresh");
    let expected = [
        "modified edit",
        "new_file fresh",
        "copied old => renamed",
        "copied keep => twin",
        "deleted lose",
        "deleted old",
    ];
    assert_eq!(changes(&laptop.json("status")["changes"]), expected);
    assert_eq!(laptop.commit(), expected);
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["edit=1more\n", "fresh=5\n", "keep=2", "renamed=4", "twin=2"]);
}

#[test]
fn a_session_reads_as_documented() {
    let world = World::new();
    world.clock.set(Some(1_767_225_600_000));
    let (laptop, desktop) = world.pair(&[("notes/a.txt", "one\n")]);
    laptop.write("notes/a.txt", "two\n");
    let status = laptop.ok("status");
    assert_says(
        &status,
        "not yet committed: 1 modified\n  modified notes/a.txt\nremote origin: all pushed; last synced just now\n",
    );
    laptop.ok("commit -m 'second try'");
    assert_says(laptop.ok("status"), "nothing to commit\nremote origin: 1 entry not yet pushed");
    assert_eq!(laptop.ok("commit"), "nothing to commit\n");
    assert_eq!(laptop.ok("sync"), "pushed 1 entry to origin\n");
    assert_eq!(desktop.ok("sync"), "merged 1 entry: 1 written\n");
    assert_eq!(desktop.ok("sync"), "up to date with origin\n");
    assert_eq!(desktop.ok("merge"), "nothing to merge\n");
    assert_eq!(
        desktop.ok("log -n 1")[12..],
        *"  2026-01-01 00:00:00  laptop  second try\n  modified notes/a.txt\n"
    );
    assert_eq!(desktop.ok("view --format md5sum"), format!("{}  notes/a.txt\n", md5("two\n")));
}

#[test]
fn commands_work_from_a_subfolder_and_paths_as_people_type_them() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a/b/file", "text"), ("other", "x")]);
    world.top().sh("ln -s laptop link");
    let absolute = world.path("link/a/b/file");
    for line in [
        "-C a cat b/file",
        "-C a -C b cat ./file",
        "-C a/b cat ../b/file",
        &format!("cat {}", absolute.display()),
    ] {
        assert_eq!(laptop.ok(line), "text", "{line}");
    }
    assert_eq!(
        world.folder("laptop/a").ok("view b/ --format md5sum"),
        format!("{}  a/b/file\n", md5("text"))
    );
    assert_says(laptop.fails("cat ../hub.git/HEAD"), "outside the folder");
}

#[test]
fn exit_codes_tell_failure_from_wrong_usage() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("file", "text")]);
    for line in [
        "",
        "frobnicate",
        "view --format nope",
        "resolve file",
        "config nope",
        "drop",
        "view --at soon",
    ] {
        assert_eq!(laptop.run(line).code, Some(2), "{line}");
    }
    assert_says(world.top().fails("status"), "not in an annexlog folder");
    assert_says(laptop.fails("-C nowhere status"), "nowhere");
    assert_says(laptop.fails("sync nowhere"), "no remote or store named nowhere");
    assert_says(laptop.fails("init --name a/b"), "slashes");
    assert_says(laptop.fails("config numcopies 0"), "1 to 100");
    assert_says(world.top().fails("clone hub.git laptop"), "not empty");
    assert_says(world.top().fails("clone missing.git third"), "cannot clone");
    assert!(!world.top().has("third"));
}

#[test]
fn every_report_has_json_and_quiet_runs_say_nothing() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("file", "text")]);
    let commands = "init,status,diff,commit,merge,sync,view,log,conflicts,config,whereis,fsck,store list,restore --at now,get .,drop .,undo";
    for line in commands.split(',') {
        assert!(laptop.json(line).is_object(), "{line}");
    }
    laptop.write("new", "text");
    let run = laptop.run("sync -q");
    assert_eq!((&*run.stdout, &*run.stderr), ("", ""));
    assert_says(laptop.run("sync -v").stderr, "fetching from origin");
}

#[test]
fn long_lists_are_summarised_and_a_closed_pipe_ends_quietly() {
    let world = World::new();
    let laptop = world.replica("laptop");
    (0..2000).for_each(|i| laptop.write(&format!("{i}"), i.to_string()));
    assert_says(laptop.ok("status"), "... and 1980 more");
    assert!(laptop.ok("status -v").lines().count() > 2000);
    laptop.ok("commit");
    for line in ["view", "log --json", "completions bash", "man"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = Run::of(laptop.command(line).stdout(Stdio::from(writer)));
        assert_eq!((run.code, &*run.stderr), (Some(0), ""), "{line}");
    }
}

#[test]
fn sizes_are_read_as_people_type_them() {
    let world = World::new();
    let laptop = world.replica("laptop");
    for (typed, bytes) in [
        ("10MB", 10_000_000),
        ("'10 MiB'", 10 << 20),
        ("10 mib", 10 << 20),
        ("500k", 512_000),
        ("1.5M", 3 << 19),
        ("7", 7),
    ] {
        laptop.ok(&format!("config large-files {typed}"));
        assert_eq!(laptop.ok("config large-files"), format!("{bytes}\n"));
    }
    for typed in ["0", "lots", "2GiB", "1,5M", "10 mice"] {
        laptop.fails(&format!("config large-files {typed}"));
    }
}

#[test]
fn ignore_files_are_honoured_and_overridden() {
    let world = World::new();
    let (_, desktop) = world.pair(&[
        (".gitignore", "*.o\ndata/\nbuild/\n"),
        (".annexlogignore", "!data/\nsecret\n"),
        ("sub/.gitignore", "!keep.o\n"),
        ("a.o", ""),
        ("sub/keep.o", ""),
        ("sub/secret", ""),
        ("build/x", ""),
        ("data/x", ""),
    ]);
    assert_eq!(
        desktop.paths(),
        [
            ".annexlogignore",
            ".gitignore",
            "data/",
            "data/x",
            "sub/",
            "sub/.gitignore",
            "sub/keep.o"
        ]
    );
}

#[test]
fn the_demo_converges_and_leaves_its_folders() {
    let world = World::new();
    let said = world.top().ok("demo");
    ["merged the edits of", "conflict: ", "have converged"]
        .iter()
        .for_each(|part| assert_says(&said, part));
    world.folder("mine").write("shopping.txt", "my own");
    world.folder("mine").write(".gitignore", "demo*");
    let report = world.top().json("demo mine");
    let desktop = world.folder(&format!("{}/desktop", report["directory"].as_str().unwrap()));
    assert_eq!(desktop.read("shopping.txt"), "my own");
    assert_eq!(desktop.read("demo-shopping.txt"), "apricots\nbread\ncoffee\ndates\nendive\n");
    assert_eq!(world.folder("mine").paths(), [".gitignore", "shopping.txt"]);
}

#[test]
fn the_quick_start_works_as_the_readme_has_it() {
    let project = env!("CARGO_MANIFEST_DIR");
    World::new().top().sh(&format!("bash '{project}/tests/quick_start.sh' '{project}/README.md'"));
}

#[test]
fn help_completions_and_the_man_page_cover_the_commands() {
    let world = World::new();
    let help = world.top().ok("--help");
    ["Everyday:", "History:", "Large files:", "Vaults:", "annexlog vault push backup"]
        .iter()
        .for_each(|words| assert_says(&help, words));
    assert_says(
        world.top().sh("source <(annexlog completions bash); complete -p annexlog"),
        "_annexlog",
    );
    assert_says(world.top().ok("man"), ".SS \"annexlog vault challenge\"");
}
