//! Peers that write bad entries, and commands that meet each other.

use serde_json::{Value, json};

use crate::harness::*;

/// Commits `entry` on top of the repository's branch, as another program might.
fn forge(repository: &Folder<'_>, format: &str, entry: &[u8]) -> String {
    repository.world.top().write("forged.json", entry);
    let script = format!(
        r#"export GIT_AUTHOR_NAME=x GIT_AUTHOR_EMAIL=x@invalid GIT_COMMITTER_NAME=x GIT_COMMITTER_EMAIL=x@invalid
        entry=$(git hash-object -w ~/forged.json); format=$(echo '{format}' | git hash-object -w --stdin)
        tree=$(printf '100644 blob %s\tentry.json\n100644 blob %s\tformat\n' $entry $format | git mktree)
        commit=$(git commit-tree $tree -p annexlog -m forged); git update-ref refs/heads/annexlog $commit; printf $commit"#
    );
    repository.sh(&script)
}

/// A sound entry of another replica, which creates `forged` with the content of the newest file.
fn template(hub: &Folder<'_>) -> Value {
    let mut entry: Value = serde_json::from_str(&hub.git("show annexlog:entry.json")).unwrap();
    entry["replica"] = "f".repeat(32).into();
    entry["notes"] = json!({});
    entry["timestamp"] = (entry["timestamp"].as_u64().unwrap() + 1).into();
    entry["records"] = json!([entry["records"][0]]);
    entry["records"][0]["path"] = "forged".into();
    entry["records"][0]["version"]["id"] = "f".repeat(24).into();
    entry
}

fn changed(mut entry: Value, pointer: &str, value: impl Into<Value>) -> Vec<u8> {
    *entry.pointer_mut(pointer).unwrap() = value.into();
    entry.to_string().into()
}

#[test]
fn a_bad_entry_is_named_and_stops_nothing_else() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("file", "text")]);
    let (hub, good) = (world.folder("hub.git"), laptop.tip());
    let with =
        |pointer: &str, value: Value| ("annexlog 1", changed(template(&hub), pointer, value));
    let mut cases: Vec<_> = [
        "../escape",
        "/tmp/escape",
        ".git/hooks/post-merge",
        "a/.GIT/x",
        ".git./x",
        "GIT~1/x",
        "\"\\056\\056/x\"",
        "",
    ]
    .map(|path| (with("/records/0/path", path.into()), "path"))
    .into();
    cases.extend([
        (with("/records/0/path", ("d/".repeat(300) + "x").into()), "deeper than"),
        (with("/records/0/version/blake3", "0".repeat(64).into()), "does not match its hash"),
        (with("/records/0/version/md5", "0".repeat(32).into()), "MD5"),
        (with("/records/0/version/size", 5.into()), "size"),
        (with("/records/0/version/blob", "1".repeat(40).into()), "cannot read blob"),
        (with("/previous", "2".repeat(40).into()), "not in the log"),
        (with("/message", "x".repeat(70_000).into()), "longer than"),
        (("annexlog 1", b"{ not json".into()), "key must be a string"),
        (("annexlog 1", "[".repeat(100_000).into()), "not acceptable"),
        (("annexlog 1", vec![b' '; 257 << 20]), "over the limit"),
        (("annexlog 2", b"anything".into()), "upgrade annexlog"),
    ]);
    for ((format, entry), cause) in cases {
        let bad = forge(&hub, format, &entry);
        let said = laptop.fails("sync");
        assert_says(&said, &format!("entry {bad} is not acceptable"));
        assert_says(&said, cause);
        assert_eq!((laptop.tip(), laptop.tree()), (good.clone(), vec!["file=text".into()]));
        hub.git(&format!("update-ref refs/heads/annexlog {good}"));
    }
    assert!(!world.top().has("escape") && !laptop.has(".git/hooks/post-merge"));
}

#[test]
fn skipping_a_bad_entry_on_one_replica_frees_all() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("file", "text")]);
    let hub = world.folder("hub.git");
    let bad = forge(
        &hub,
        "annexlog 1",
        &changed(template(&hub), "/records/0/version/blake3", "0".repeat(64)),
    );
    laptop
        .sh("git init -q --bare ../spare.git; git remote add spare ../spare.git; echo more > new");
    assert_says(laptop.fails("sync"), &format!("annexlog merge --skip {}", &bad[..12]));
    assert_eq!(
        world.folder("spare.git").tip(),
        laptop.tip(),
        "the commit and the other remote go on"
    );
    laptop.ok(&format!("merge --skip {}", &bad[..12]));
    converge(&[&laptop, &desktop]);
    laptop.sh("rm -r .git/annexlog; annexlog fsck");
    converge(&[&laptop, &world.clone("fresh")]);
    assert_eq!(laptop.paths(), ["file", "new"]);
}

#[test]
fn a_bad_entry_pushed_straight_to_our_branch_is_set_aside() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("file", "text")]);
    let bad = forge(&laptop, "annexlog 1", b"garbage");
    laptop.sh("echo more > new; annexlog commit");
    assert_says(laptop.fails("sync"), &bad);
    desktop.ok("sync");
    assert_eq!(desktop.paths(), ["file", "new"]);
    laptop.sh(&format!("annexlog merge --skip {bad}; annexlog sync"));
}

#[test]
fn nothing_is_written_through_a_symlink() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("file", "text"), ("tracked/old", "1")]);
    let (hub, outside) = (world.folder("hub.git"), world.folder("outside"));
    laptop.sh("echo 2 > file; annexlog sync");
    let mut entry = template(&hub);
    laptop.sh("ln -s ../outside link; ln -s .git/objects inside; echo 3 > tracked/new; mkdir local; echo 4 > local/new; annexlog sync");
    entry["records"][0]["op"] = "new_file".into();
    entry["records"][0]["in"] = "e".repeat(24).into();
    for path in ["link/x", "inside/x"] {
        forge(&hub, "annexlog 1", &changed(entry.clone(), "/records/0/path", path));
    }
    desktop.sh("rm -r tracked; ln -s ../outside tracked; ln -s ../outside local; git fetch");
    desktop.fails("merge");
    laptop.ok("sync");
    assert!(
        outside.tree().is_empty()
            && !laptop.has(".git/objects/x")
            && !desktop.has(".git/objects/x")
    );
    assert!(laptop.root.join("link").symlink_metadata().unwrap().is_dir());
}

#[test]
fn the_largest_timestamp_freezes_nothing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("file", "text")]);
    let hub = world.folder("hub.git");
    let mut entry = template(&hub);
    entry["wall_time"] = u64::MAX.into();
    forge(&hub, "annexlog 1", &changed(entry, "/timestamp", u64::MAX));
    for (folder, text) in [(&laptop, "1"), (&desktop, "2"), (&laptop, "3")] {
        folder.sh(&format!(
            "annexlog sync; printf {text} > forged; annexlog sync; annexlog status; annexlog log"
        ));
        converge(&[&laptop, &desktop]);
        assert_eq!(desktop.tree(), ["file=text".into(), format!("forged={text}")]);
    }
    laptop
        .sh("echo 4 > file; ANNEXLOG_CLOCK=18446744073709551615 annexlog sync; git fsck --strict");
}

#[test]
fn urls_names_and_settings_stay_text() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("file", "text")]);
    let hub = world.folder("hub.git");
    let (peer, store) = ("f".repeat(32), "e".repeat(32));
    let notes = json!({
        format!("name/{peer}"): "../../evil", format!("name/{store}"): "usb", format!("store/{store}"): world.path("chosen-by-peer"),
        "setting/large-files": "$(touch pwned)", "setting/numcopies": "0", "unknown/key": "--upload-pack=touch pwned",
    });
    let mut entry = template(&hub);
    entry["records"][0]["op"] = "new_file".into();
    entry["records"][0]["path"] = "file".into();
    entry["records"][0]["version"]["mode"] = "executable".into();
    forge(&hub, "annexlog 1", &changed(entry, "/notes", notes));
    laptop.sh(
        "annexlog sync; head -c 11000000 /dev/zero > large; annexlog sync; annexlog store list",
    );
    assert_eq!(laptop.paths(), ["file.conflict.ffffffff*", "file", "large"]);
    assert_eq!(laptop.ok("config numcopies"), "1\n");
    for url in ["--upload-pack=touch pwned", "$(touch pwned)"] {
        world.top().fails(&format!("clone -- '{url}' never"));
        laptop.git(&format!("config remote.odd.url '{url}'"));
        laptop.fails("sync odd");
    }
    assert_eq!(laptop.run("store add far 'ssh://-oProxyCommand=touch pwned/x'").code, Some(2));
    assert_eq!(world.top().sh("find . -name pwned -o -name chosen-by-peer"), "");
}

#[test]
fn commands_that_run_at_once_take_turns() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    let start = |i: usize| {
        laptop.write(&format!("../new{i}"), i.to_string());
        laptop.sh(&format!("mv ../new{i} ."));
        laptop.command(["commit", "sync", "status"][i % 3]).spawn().unwrap()
    };
    let running: Vec<_> = (0..12).map(start).collect();
    running.into_iter().for_each(|child| drop(Run::from(child.wait_with_output().unwrap()).ok()));
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.records().len(), 12);
}

#[test]
fn locks_that_a_killed_git_left_need_no_removing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("echo 1 > file; touch -d '1 minute ago' {.git,../hub.git}/refs/heads/annexlog.lock .git/refs/remotes/origin/annexlog.lock");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["file=1\n"]);
}
