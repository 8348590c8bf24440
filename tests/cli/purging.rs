//! A purged secret leaves every copy of the log, and does not come back.

use crate::harness::*;
use crate::servers::{http_host, s3_host, ssh_host};
use crate::watcher::Watcher;

const SECRET: &str = "hunter2-is-the-password\n";

/// Where the text or any of its hashes is in a git directory, in objects and in plain files.
pub fn traces(folder: &Folder<'_>, git_dir: &str, text: &str) -> Vec<String> {
    folder.world.top().write("sought", text);
    let blob = folder.git("hash-object ../sought");
    let hashes = [md5(text), blake3::hash(text.as_bytes()).to_string(), blob];
    let mut needles: Vec<Vec<u8>> = vec![text.as_bytes()[..text.len().min(20)].into()];
    needles.extend(hashes.iter().flat_map(|it| [it.clone().into(), hex::decode(it).unwrap()]));
    folder
        .sh(&format!("git --git-dir {git_dir} cat-file --batch-all-objects --batch > ../objects"));
    let files = folder.sh(&format!("find {git_dir} ../objects -type f"));
    let has_trace = |file: &&str| {
        let bytes = folder.bytes(file);
        needles.iter().any(|needle| bytes.windows(needle.len()).any(|part| part == needle))
    };
    files.lines().filter(has_trace).map(String::from).collect()
}

#[track_caller]
fn assert_gone(folder: &Folder<'_>, git_dirs: &[&str], text: &str) {
    for git_dir in git_dirs {
        assert_eq!(traces(folder, git_dir, text), [""; 0]);
    }
}

#[test]
fn a_secret_leaves_the_replica_the_hub_and_new_clones_whatever_a_late_replica_does() {
    let world = World::new();
    let (laptop, away) = world.pair(&[("old", SECRET), ("notes", "1")]);
    let first = laptop.tip();
    laptop.sh("mv old key; annexlog commit; echo newer > key; annexlog sync; cp -a ../hub.git ../backup.git");
    let (tip, records) = (laptop.tip(), laptop.records());
    assert_says(laptop.ok("purge key"), "would purge 2 versions");
    assert_eq!(laptop.tip(), tip);
    assert!(!traces(&laptop, ".git", SECRET).is_empty());
    assert_says(laptop.run("purge key --yes").stderr, "must be changed");
    assert_gone(&laptop, &[".git"], SECRET);
    assert_eq!(laptop.tree(), [".annexlogignore=/key\n", "key=newer\n", "notes=1"]);
    assert_eq!(laptop.records()[..records.len()], records);
    assert_says(laptop.fails(&format!("cat key --at {tip}")), "has been forgotten");
    laptop.ok("sync");

    away.sh("cp old copy; annexlog commit; mv old moved; echo 2 > notes; annexlog commit; echo more >> moved; annexlog commit");
    away.sh("refused git push -q 2> /dev/null; annexlog sync");
    assert_eq!((away.read("copy"), away.read("notes")), (SECRET.into(), "2\n".into()));
    assert_eq!(away.ok(&format!("cat old --at {first}")), SECRET);
    // A hub that is restored from a backup is replaced again.
    laptop.sh("annexlog sync; rm -rf ../hub.git; mv ../backup.git ../hub.git; annexlog sync; annexlog fsck; git fsck");
    away.sh("annexlog sync; annexlog prune --accept; annexlog fsck");
    assert_eq!(world.clone("fresh").tree(), [".annexlogignore=/key\n", "notes=2\n"]);
    assert_gone(&laptop, &[".git", "../hub.git", "../fresh/.git", "../desktop/.git"], SECRET);
}

#[test]
fn a_hubs_refs_that_keep_the_secret_are_named_with_a_remedy_that_works() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("key", SECRET), ("notes", "1")]);
    laptop.sh("cd ../hub.git; git config user.name test; git config user.email test@example.invalid
        git tag -m kept then annexlog; git branch code $(git commit-tree -m code $(git mktree < /dev/null))");
    laptop.ok("purge key --yes");
    assert_says(laptop.fails("sync"), "keep a part of the old history: refs/tags/then\n");
    assert!(!traces(&laptop, "../hub.git", SECRET).is_empty());
    laptop.sh(
        "annexlog sync; cd ../hub.git; git update-ref -d refs/tags/then; git gc -q --prune=now",
    );
    assert_gone(&laptop, &["../hub.git"], SECRET);
}

#[test]
fn a_secret_that_a_late_replica_has_as_a_new_file_stays_out_too() {
    let world = World::new();
    let (laptop, away) = world.pair(&[("key", SECRET), ("notes", "1")]);
    let apart = world.replica("apart");
    apart.sh("annexlog sync; git fetch -q");
    away.sh("annexlog config copies independent; cp key key.bak; annexlog commit; rm key; annexlog commit; annexlog undo");
    laptop.write("later", SECRET.to_uppercase());
    apart.write("later", SECRET.to_uppercase());
    apart.ok("commit");
    laptop.sh("annexlog commit; annexlog purge key later --yes; annexlog sync");
    // One joins the epochs itself, and for the other the purger does.
    away.ok("sync");
    laptop.sh("git remote add apart ../apart; annexlog sync");
    apart.ok("sync");
    assert_eq!(away.read("key.bak"), SECRET);
    assert!(apart.has("later"));
    assert_eq!(world.clone("fresh").paths(), [".annexlogignore", "notes"]);
    for text in [SECRET, &SECRET.to_uppercase()] {
        assert_gone(&laptop, &[".git", "../hub.git"], text);
    }
}

#[test]
fn a_secret_that_was_fetched_and_never_merged_goes_too() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("notes", "1")]);
    laptop.write("key", SECRET);
    laptop.sh("annexlog sync; git -C ../desktop fetch -q; annexlog purge key --yes; annexlog sync");
    desktop.sh("annexlog sync; annexlog prune --accept; annexlog fsck; git fsck");
    assert_gone(&desktop, &[".git"], SECRET);
}

#[test]
fn a_large_file_that_only_has_a_purged_name_stays_in_the_store_for_the_wait() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("data", SECRET)]);
    laptop.sh("annexlog config large-files 4k; rm data; annexlog sync; annexlog -C ../desktop sync; annexlog purge data --yes");
    let entry = desktop
        .sh("seq 3000 > data; annexlog -q sync; annexlog -q drop data; git rev-parse annexlog");
    assert_says(laptop.sh("annexlog sync; annexlog status"), "prune --revoke");
    desktop
        .sh(&format!("annexlog sync; annexlog cat data --at {} | cmp - <(seq 3000)", entry.trim()));
}

#[test]
fn a_large_secret_with_a_conflict_copy_leaves_the_stores() {
    let world = World::new();
    let laptop = world.replica("laptop");
    let secret = SECRET.repeat(300);
    laptop.write("dir/key", &secret);
    laptop.sh("annexlog config large-files 4k; seq 3000 > photo; annexlog store add shelf ../shelf; annexlog sync");
    let desktop = world.clone("desktop");
    desktop.sh("annexlog sync; echo 1 > dir/key; annexlog sync");
    laptop.sh("echo 2 > dir/key; annexlog sync; mv ../shelf ../unplugged; annexlog purge dir --yes; annexlog sync");
    assert_gone(&laptop, &[".git", "../hub.git"], &secret);
    laptop.sh("mv ../unplugged ../shelf; annexlog sync; annexlog fsck --store shelf; refused grep -rq hunter2 ../shelf");
    assert_eq!(laptop.sh("cat dir/* | sort | xargs"), "1 2\n");
    desktop.sh(
        "annexlog sync; annexlog sync; grep -rq hunter2 .git; refused grep -rq hunter2 ../hub.git",
    );
    desktop.sh("annexlog prune --accept; refused grep -rq hunter2 .git; annexlog fsck");
    // The same bytes can be committed again.
    laptop.write("again", &secret);
    laptop.ok("sync");
    desktop.ok("sync");
    assert_eq!(desktop.read("again"), secret);
}

#[test]
fn a_purge_and_a_prune_reach_remotes_over_ssh_and_http_and_a_bucket() {
    let world = World::in_memory();
    let (ssh, http, _s3) = (ssh_host(&world), http_host(&world), s3_host(&world));
    let laptop = world.replica("laptop");
    let (large_secret, old) = (SECRET.to_uppercase().repeat(300), "an-old-text");
    laptop.write("keys/small", SECRET);
    laptop.write("keys/large", &large_secret);
    laptop.sh(&format!("git init -q --bare ../web.git; git remote add web {http}/web.git; git remote set-url origin {}$HOME/hub.git
        annexlog config large-files 4k; annexlog store add bucket s3://bucket/photos
        echo {old} > note; yes {old} | head -1000 > photo || true; annexlog sync", ssh.url));
    world.top().ok(&format!("clone {http}/web.git away --name away"));
    let stores = ["../s3", "../hub.git/annexlog-content"];
    let texts = [&large_secret[..20], old];
    stores
        .iter()
        .for_each(|dir| texts.iter().for_each(|it| _ = laptop.sh(&format!("grep -rq {it} {dir}"))));

    laptop.sh("echo new > note; seq 3000 > photo; annexlog commit; annexlog purge keys --yes; annexlog prune --before now --yes; annexlog sync");
    world.folder("away").sh("echo late > news; annexlog sync");
    laptop.sh("annexlog sync; annexlog drop photo; annexlog fsck --store bucket; annexlog sync");
    for dir in stores {
        laptop.sh(&format!("refused grep -rq -e {} -e {old} {dir}", texts[0]));
    }
    // Such a host frees git's objects when it collects its garbage.
    for hub in ["../hub.git", "../web.git"] {
        assert_eq!(laptop.git(&format!("-C {hub} rev-parse --all")), laptop.tip());
        laptop.git(&format!("-C {hub} gc -q --prune=now"));
        [SECRET, &large_secret].iter().for_each(|text| assert_gone(&laptop, &[hub], text));
        laptop.sh(&format!("refused grep -q {old} ../objects"));
    }
    world.top().sh(&format!("annexlog clone {http}/web.git fresh; cd fresh; annexlog store add bucket s3://bucket/photos
        annexlog get photo; seq 3000 | cmp - photo"));
    assert_eq!(
        world.folder("fresh").sh("ls | xargs; cat note news"),
        "news note photo\nnew\nlate\n"
    );
}

#[test]
fn a_copy_that_the_user_has_seen_stays_and_the_users_own_git_work_is_untouched() {
    let world = World::new();
    let laptop = world.folder("laptop");
    laptop.sh("git init -q -b main; git config user.name n; git config user.email n@example.org
        echo 1 > code; git add code; git commit -qm one; echo 2 > code; git stash -q
        git commit -q --allow-empty -m lost; git reset -q HEAD~; echo loose | git hash-object -w --stdin > ../loose
        annexlog init --name laptop; git remote add origin ../hub.git; git push -q origin main");
    laptop.write("key", SECRET);
    laptop.sh("echo shared > twin; annexlog commit; cp twin copy; annexlog sync");
    let own = "git reflog main; git reflog; git stash list; git reflog origin/main; git cat-file -p $(cat ../loose)";
    let before = laptop.sh(own);
    assert_eq!(laptop.json("purge key twin --yes")["same_content"][0], "copy");
    laptop.sh(
        "annexlog sync; git fsck; git -C ../hub.git fsck; git -C ../hub.git cat-file -e main:code",
    );
    assert_eq!((laptop.sh(own), laptop.ok("cat copy")), (before, "shared\n".into()));
    assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
    assert_says(laptop.fails("purge never --yes"), "has never had never");
    assert_says(laptop.fails("undo"), "has been forgotten");
}

#[test]
fn a_purge_can_be_revoked_for_everyone_and_is_let_go_of_after_14_days() {
    const DAY: u64 = 86_400_000;
    let world = World::new();
    world.clock.set(Some(DAY));
    let (laptop, desktop) = world.pair(&[("key", SECRET)]);
    let first = laptop.tip();
    laptop.sh("annexlog purge key --yes; annexlog sync");
    desktop.ok("sync");
    assert_says(desktop.ok("status"), "prune --accept");
    desktop.sh(&format!("annexlog restore key --at {first} --to ../out; cmp key ../out/key; annexlog prune --revoke --yes; annexlog sync"));
    assert!(desktop.json("status")["forgotten"].is_null());
    laptop.ok("sync");
    assert_eq!(laptop.ok(&format!("cat key --at {first}")), SECRET);
    laptop.sh("annexlog purge key --yes; annexlog sync");
    desktop.ok("sync");
    desktop.at(15 * DAY - 1, "sync");
    assert_eq!(desktop.ok(&format!("cat key --at {first}")), SECRET);
    desktop.at(15 * DAY, "sync");
    assert_gone(&desktop, &[".git", "../laptop/.git", "../hub.git"], SECRET);
}

#[test]
fn watchers_follow_a_purge() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("key", SECRET)]);
    let watchers = [&laptop, &desktop].map(|folder| Watcher::start(folder, "--interval 100ms"));
    laptop.ok("purge key --yes");
    watchers[1].wait_for("merged", 1);
    desktop.write("news", "1");
    crate::servers::wait_until("the news has come", || laptop.has("news"));
    drop(watchers);
    converge(&[&laptop, &desktop]);
    assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
}

#[test]
fn what_is_moved_copied_or_put_back_before_a_purge_is_not_published_again() {
    for (change, now_at) in [
        ("mv dir/key other", "other"),
        ("mv dir/key other; echo more >> other", "other"),
        ("mv dir moved", "moved/key"),
        ("cp dir/key backup", "backup"),
        ("echo more >> dir/key; cp dir/key backup", "backup"),
        ("cp dir/key notes", "notes"),
        ("annexlog config large-files 9; mv dir/key ..; annexlog sync; mv ../key large", "large"),
    ] {
        let world = World::new();
        let (laptop, _) = world.pair(&[("dir/key", SECRET), ("dir/kept", "1"), ("notes", "2")]);
        laptop.sh(change);
        for line in ["purge dir/key", "purge dir/key --yes"] {
            assert_eq!(laptop.json(line)["held_back"], serde_json::json!([now_at]), "{change}");
        }
        assert_says(format!("{:?}", laptop.run("sync")), "held back");
        assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
        assert!(laptop.bytes(now_at).starts_with(SECRET.as_bytes()), "{change}");
        laptop.sh(&format!("rm {now_at}; annexlog restore notes --at now; annexlog sync"));
        assert_eq!(world.clone("fresh").bytes("notes"), b"2", "{change}");
    }
}

#[test]
fn a_peer_that_merges_a_purge_does_not_publish_what_it_has_moved_or_copied() {
    for change in ["mv key other", "cp key other", "mv key other; rm -r .git/annexlog"] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("key", SECRET)]);
        laptop.sh("annexlog purge key --yes; annexlog sync");
        desktop.sh(&format!("{change}; git pull -q; annexlog merge; annexlog sync"));
        laptop.ok("sync");
        assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
        assert_eq!(desktop.bytes("other"), SECRET.as_bytes());
    }
}

#[test]
fn the_plan_names_a_file_that_is_only_a_stub_here() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh("annexlog config large-files 4k; mkdir dir; seq 3000 > dir/away; seq 4000 > dir/here
               annexlog sync; annexlog drop dir/away");
    assert_says(laptop.run("purge dir").stderr, "dir/away is only a stub here");
    assert_eq!(laptop.json("purge dir --yes")["only_stubs"], serde_json::json!(["dir/away"]));
    assert_eq!(laptop.sh("ls dir"), "here\n");
}

#[test]
fn so_it_does_once_the_stub_has_been_moved() {
    for (change, now_at) in [("mv dir moved", "moved/away"), ("mv dir/away.annexlog .", "away")] {
        let world = World::new();
        let laptop = world.replica("laptop");
        laptop.sh(&format!(
            "annexlog config large-files 4k; mkdir dir; seq 3000 > dir/away; annexlog sync; annexlog drop dir/away; {change}"
        ));
        let plan = laptop.json("purge dir/away");
        assert_eq!(plan["only_stubs"], serde_json::json!([now_at]));
        assert_eq!(plan["held_back"], serde_json::json!([]));
    }
}

fn pair_with_a_large_secret(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh("annexlog config large-files 4k; annexlog store add usb ../usb; seq -f SECRET%g 2000 > scan; annexlog sync");
    desktop.sh("annexlog sync; annexlog store add usb ../usb; annexlog sync");
    (laptop, desktop)
}

fn is_in_usb(folder: &Folder<'_>) -> bool {
    !folder.sh("grep -rl SECRET ../usb || true").is_empty()
}

#[test]
fn what_an_unaware_peer_sends_to_a_store_again_is_swept_again() {
    // Either of them may be the one to join the epochs.
    for tell in ["annexlog sync", "git -C ../laptop remote add desktop ../desktop"] {
        let world = World::new();
        let (laptop, desktop) = pair_with_a_large_secret(&world);
        laptop.sh("annexlog sync; annexlog purge scan --yes; annexlog sync");
        assert!(!is_in_usb(&laptop));
        desktop.sh("mv ../hub.git ../away; refused annexlog sync; mv ../away ../hub.git");
        assert!(is_in_usb(&laptop));
        desktop.sh(tell);
        laptop.ok("sync");
        assert!(!is_in_usb(&laptop), "{tell}");
    }
}

#[test]
fn a_store_that_is_out_of_reach_is_named_once_and_swept_when_it_is_back() {
    let world = World::new();
    let (laptop, _) = pair_with_a_large_secret(&world);
    laptop.sh("annexlog sync; mv ../usb ../away; annexlog purge scan --yes");
    assert_says(laptop.sh("annexlog sync 2>&1"), "usb is out of reach, and keeps any forgotten");
    assert_eq!(laptop.run("sync").stderr, "");
    laptop.sh("mv ../away ../usb; annexlog sync");
    assert!(!is_in_usb(&laptop));
}

#[test]
fn what_was_withdrawn_too_late_for_a_store_is_purged_from_it_as_the_hint_says() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh(
        "annexlog config large-files 4k; annexlog store add usb ../usb; seq -f SECRET%g 2000 > scan
        annexlog commit; annexlog copy scan --to usb",
    );
    assert_says(laptop.ok("withdraw scan"), "commit each such version again");
    assert!(is_in_usb(&laptop));
    laptop.sh("annexlog commit; annexlog purge scan --yes; annexlog sync");
    desktop.ok("sync");
    assert!(!is_in_usb(&laptop) && !desktop.has("scan") && laptop.has("scan"));
}

#[test]
fn a_peer_that_has_no_index_of_the_secret_keeps_it_out_when_the_purge_is_pushed_to_it() {
    let new = "mv .git ../lost; annexlog init; git remote add origin ../hub.git";
    let with_own_rules = format!("{new}; echo own > .annexlogignore");
    for forget in ["rm -r .git/annexlog", new, &with_own_rules] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("d/key", SECRET), ("notes", "1")]);
        desktop.sh(forget);
        laptop.sh("git remote add desktop ../desktop; annexlog purge d/key --yes; annexlog sync");
        desktop.sh("echo news > news; annexlog sync || annexlog sync");
        laptop.ok("sync");
        assert_eq!((laptop.read("news"), desktop.read("d/key")), ("news\n".into(), SECRET.into()));
        assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
    }
}

#[test]
fn a_restore_during_the_wait_holds_the_secret_back() {
    for (before, named, restore) in [
        ("true", "key", "restore"),
        ("mv key moved", "key", "restore"),
        ("mkdir d; mv key d", "d/key", "restore key"),
        ("rm key", "key", "restore"),
    ] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("key", SECRET), ("notes", "1")]);
        let first = laptop.tip();
        laptop.sh(&format!("{before}; annexlog sync; annexlog purge {named} --yes; annexlog sync"));
        desktop.ok("sync");
        assert_says(desktop.run(&format!("{restore} --at {first}")).stderr, "key is held back");
        desktop.sh("annexlog sync; annexlog sync");
        assert_eq!(desktop.read("key"), SECRET);
        assert_gone(&laptop, &["../hub.git"], SECRET);
        desktop.sh("annexlog commit --include key; annexlog sync");
        assert_eq!(world.clone("fresh").read("key"), SECRET);
    }
}

#[test]
fn a_peer_that_has_no_index_holds_back_the_secrets_conflict_copy_or_stub() {
    let conflict =
        "echo 1 >> key.txt; annexlog commit; (cd ../laptop; echo 2 >> key.txt; annexlog sync)";
    for before in [
        format!("{conflict}; annexlog sync"),
        format!("annexlog config conflict-names keep-extension; {conflict}; annexlog sync"),
        "annexlog config large-files 4k; seq 3000 >> key.txt; annexlog sync; annexlog drop key.txt"
            .into(),
    ] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("key.txt", SECRET)]);
        desktop.sh(&format!("{before}; annexlog sync; rm -r .git/annexlog"));
        laptop.sh("annexlog sync; git remote add desktop ../desktop; annexlog purge key.txt --yes; annexlog sync");
        assert_says(desktop.run("sync").stderr, "is held back");
        desktop.ok("fsck");
        assert_eq!(world.clone("fresh").paths(), [".annexlogignore"], "{before}");
    }
}

#[test]
fn a_name_is_free_again_once_its_purge_has_been_followed() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("draft", SECRET), ("notes", "1")]);
    laptop
        .sh("mv draft key; echo 2 > notes; annexlog sync; annexlog purge key --yes; annexlog sync
        echo clean > key; : > .annexlogignore; echo innocent > draft");
    desktop.sh(
        "echo late > late; annexlog commit; git remote add laptop ../laptop; annexlog sync laptop",
    );
    laptop.sh("annexlog prune --before now --yes; annexlog sync");
    let fresh = world.clone("fresh");
    assert_eq!([fresh.read("key"), fresh.read("draft")], ["clean\n", "innocent\n"]);
}

#[test]
fn a_restore_to_a_directory_in_the_folder_holds_the_secret_back() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("key", SECRET), ("notes", "1")]);
    let first = laptop.tip();
    laptop.sh("annexlog purge key --yes; annexlog sync");
    desktop.ok("sync");
    assert_eq!(desktop.run(&format!("restore --at {first} --to ../outside")).stderr, "");
    assert_says(desktop.run(&format!("restore --at {first} --to old")).stderr, "is held back");
    desktop.sh("annexlog sync; annexlog sync");
    assert_eq!(desktop.read("old/key"), SECRET);
    assert_eq!(world.clone("fresh").paths(), [".annexlogignore", "notes", "old/", "old/notes"]);
}

#[test]
fn a_file_that_was_deleted_before_its_purge_is_ignored_too() {
    for (change, named, rules) in [
        ("rm d/e/key", "d/e/key", "d/e/.annexlogignore:/key\n"),
        ("rm -r d/e", "d/e/key", "d/.annexlogignore:/e/key\n"),
        ("rm -r d", "d/e", "./.annexlogignore:/d/e\n"),
    ] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("d/e/key", SECRET), ("d/kept", "1"), ("notes", "2")]);
        laptop.sh(&format!("{change}; annexlog sync"));
        laptop.write("d/e/key", SECRET);
        laptop.sh(&format!("annexlog purge {named} --yes; annexlog sync"));
        desktop.ok("sync");
        assert_eq!(desktop.sh("grep -sH . {.,d,d/e}/.annexlogignore || true"), rules);
        desktop.write("d/e/key", SECRET);
        desktop.ok("sync");
        assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
    }
}

#[test]
fn a_copy_that_joins_after_a_purge_keeps_the_secret_out_under_its_earlier_name() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("draft", SECRET), ("untitled", "other secret")]);
    laptop.sh("mv untitled pin; annexlog sync; echo innocent > untitled; annexlog sync
        mkdir ../copy; cp * ../copy; mv draft key; annexlog sync; annexlog purge key pin --yes; annexlog sync");
    let copy = world.replica("copy");
    assert_says(copy.run("sync").stderr, "draft is held back");
    copy.sh("echo more >> untitled; annexlog sync");
    laptop.ok("sync");
    assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
    assert_eq!([copy.read("draft"), laptop.read("untitled")], [SECRET, "innocent\nmore\n"]);
}

#[test]
fn a_peer_that_has_seen_a_rename_may_use_the_earlier_name_across_a_purge() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("draft", SECRET)]);
    laptop.sh("mv draft key; annexlog sync; annexlog -C ../desktop sync; annexlog purge draft --yes; annexlog sync");
    desktop.sh("echo first > draft; annexlog sync; echo innocent > draft; annexlog sync");
    assert_eq!(world.clone("fresh").read("draft"), "innocent\n");
}

#[test]
fn a_peer_that_has_committed_the_secret_over_another_file_is_told() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("key", SECRET), ("notes", "1")]);
    laptop.sh("annexlog purge key --yes; annexlog sync");
    assert_says(
        desktop.sh("cp key notes; annexlog sync 2>&1"),
        "a version of notes has a purged file's content",
    );
    desktop.sh("annexlog purge notes --yes; annexlog sync; annexlog prune --accept; annexlog sync");
    assert_gone(&desktop, &[".git", "../hub.git"], SECRET);
}

#[test]
fn so_does_one_that_has_it_in_a_directory_that_was_moved() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("old/key", SECRET), ("old/notes", "1")]);
    laptop.sh("mv old new; annexlog sync; mkdir ../copy; cp -r new ../copy; annexlog purge new/key --yes; annexlog sync");
    let copy = world.replica("copy");
    copy.ok("sync");
    laptop.ok("sync");
    assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
    assert_eq!(copy.read("new/key"), SECRET);
}

#[test]
fn a_peer_keeps_its_uncommitted_copy_out_when_the_purge_is_pushed_to_it() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("key", SECRET), ("notes", "1")]);
    desktop.sh("mv key ..; annexlog sync; cp ../key other");
    laptop.sh(
        "annexlog sync; git remote add desktop ../desktop; annexlog purge key --yes; annexlog sync",
    );
    assert_says(desktop.run("sync").stderr, "other is held back");
    assert_gone(&laptop, &["../hub.git"], SECRET);
}

#[test]
fn another_file_that_was_moved_to_a_named_path_stops_the_purge() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("dir/key", SECRET), ("notes", "1")]);
    laptop.sh("mv notes dir");
    for line in ["purge dir", "purge dir --yes"] {
        assert_says(laptop.fails(line), "notes has been moved to dir/notes");
    }
    laptop.sh("mv dir/notes .; cp notes dir; annexlog purge dir --yes; annexlog sync");
    desktop.ok("sync");
    assert_eq!(desktop.read("notes"), "1");
}

#[test]
fn so_does_a_stub_that_was_moved_there() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh("annexlog config large-files 4k; seq 3000 > photo; echo 1 > key; annexlog sync
        annexlog drop photo; rm key; annexlog sync; mv photo.annexlog key.annexlog");
    assert_says(laptop.fails("purge key --yes"), "photo has been moved to key,");
}

#[test]
fn a_purge_that_cannot_write_its_rule_has_a_remedy_that_works() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("key", SECRET)]);
    laptop.sh("echo '.*' > .annexlogignore; rm key; annexlog sync");
    assert_says(laptop.fails("purge key --yes"), "yourself, and run the command again");
    laptop.sh("echo /key >> .annexlogignore; annexlog purge key --yes; annexlog sync");
    assert_gone(&laptop, &[".git", "../hub.git"], SECRET);
}
