//! Encrypted remotes: what the host gets, and what it can do with that.

use rustix::process::Signal;

use crate::git_transport::{assert_converged_and_at_rest, sync_at_once};
use crate::harness::*;
use crate::servers::{http_host, ssh_host};
use crate::stores::{MIB, disk_use};
use crate::watcher::{Watcher, start_settled, wait_for_file};

const ALL_OBJECTS: &str = "git -C ~/hub.git cat-file --batch-all-objects --batch";

fn replica<'a>(world: &'a World, name: &str) -> Folder<'a> {
    let folder = world.folder(name);
    folder.sh(&format!(
        "annexlog init --name {name}; annexlog remote add origin ../hub.git --key ../key"
    ));
    folder
}

fn clone<'a>(world: &'a World, name: &str) -> Folder<'a> {
    world.top().ok(&format!("clone hub.git {name} --name {name} --key key"));
    world.folder(name)
}

fn pair(world: &World) -> (Folder<'_>, Folder<'_>) {
    let laptop = replica(world, "laptop");
    laptop.sh("echo one > a; annexlog sync");
    (laptop, clone(world, "desktop"))
}

fn hub_state(world: &World) -> String {
    world.top().sh("find hub.git -type f ! -name '*lock' | sort | xargs md5sum")
}

#[test]
fn the_hub_holds_no_name_text_message_or_hash() {
    let world = World::new();
    let planted = replica(&world, "PLANTEDlaptop");
    planted.sh("annexlog config large-files 4k; mkdir PLANTEDdir; echo PLANTEDtext > PLANTEDdir/PLANTEDname
                ln -s PLANTEDtarget link; seq -f PLANTED%g 1000 > large; annexlog sync -m PLANTEDmessage");
    let desktop = clone(&world, "PLANTEDdesktop");
    desktop.sh("annexlog sync; annexlog drop large; mv PLANTEDdir PLANTEDmoved; echo PLANTEDtwo > c; annexlog sync");
    planted.sh("echo PLANTEDthree > c; echo PLANTEDmore >> large; annexlog sync; annexlog prune --before now --yes; annexlog sync");
    desktop.sh("annexlog sync; annexlog get large; cmp large ../PLANTEDlaptop/large; annexlog fsck --store origin");
    // Every id, MD5, BLAKE3 and manifest that the log knows, in hex and raw.
    let known = planted
        .sh("git cat-file --batch-all-objects --batch | grep -aoE '[0-9a-f]{32,}' | sort -u");
    let script = format!(
        "cd hub.git; find . > ../seen; find . -type f -exec cat {{}} + >> ../seen; {ALL_OBJECTS} >> ../seen"
    );
    world.top().sh(&script);
    let seen = world.top().bytes("seen");
    let has = |text: &[u8]| seen.windows(text.len()).any(|window| window == text);
    assert!(known.lines().count() > 20 && has(b"annexlog 12") && !has(b"PLANTED"));
    // The store's own id is random, and says nothing.
    let stores = planted.ok("store list --json");
    for hash in known.lines().filter(|it| it.len() % 2 == 0 && !stores.contains(it)) {
        assert!(!has(hash.as_bytes()) && !has(&hex::decode(hash).unwrap()), "{hash}");
    }
}

#[test]
fn no_slip_sends_plain_text_and_a_wrong_key_changes_nothing() {
    let world = World::new();
    let laptop = replica(&world, "laptop");
    let before = hub_state(&world);
    laptop.sh(
        "echo secret > a; annexlog commit; git push && exit 1; refused git push ../hub.git annexlog",
    );
    let keyless = world.replica("keyless");
    keyless.sh("annexlog config large-files 100; seq 100 > big; git init -q --bare ../other.git; annexlog remote add other ../other.git --key ../wrong");
    assert_says(keyless.fails("sync origin"), "it is encrypted, and no key was given");
    keyless.fails("copy big --to origin");
    keyless.sh("git fetch -q origin; refused annexlog merge --skip $(git rev-parse origin/annexlog); refused git push");
    let top = world.top();
    assert_says(top.fails("clone hub.git new"), "--key FILE");
    assert_says(top.fails("clone hub.git new --key wrong"), "under another key");
    assert_says(top.fails("clone hub.git new --key missing"), "cannot read the key file");
    assert_says(keyless.fails("remote add hub ../hub.git --key ../wrong"), "under another key");
    assert_says(
        keyless.fails("remote add hub ../hub.git --key ../missing"),
        "there is no key file",
    );
    laptop.sh("mv ../key ../away");
    assert_says(laptop.fails("sync"), "cannot read the key file");
    assert!(!top.has("new") && !top.has("missing"));
    assert_eq!(hub_state(&world), before);
    keyless.sh("git init -q --bare ../plain.git; annexlog remote remove origin; annexlog remote add origin ../plain.git; annexlog sync");
    assert_says(laptop.fails("remote add plain ../plain.git --key ../away"), "not encrypted");
    let listed = keyless.json("remote list")["remotes"].clone();
    assert_eq!(
        (listed[0]["key_file"].is_null(), listed[1]["name"].as_str()),
        (true, Some("other"))
    );
}

/// Each rewrites the hub's newest commit with `forge`, or moves its branch.
const TAMPERINGS: [&str; 12] = [
    "file piece flip",
    "file piece 'head -c -1'",
    "file piece 'cat > /dev/null; git cat-file blob annexlog~:piece'",
    "file key flip",
    "file format flip",
    "forge 'sed \\$y/0123/1230/'",
    "forge 'sed \\$s/..\\$//'",
    "forge 'sed s/+0000/+0100/'",
    "forge 'sed \"s/^parent.*/parent $(git rev-parse annexlog~2)/\"'",
    "forge 'sed \"s/^parent.*/parent $(git rev-parse annexlog)/\"'",
    "git update-ref refs/heads/annexlog annexlog~",
    "git update-ref -d refs/heads/annexlog",
];
const FORGERY: &str = r#"cd hub.git
    flip() { tr '\0-\377' '\1-\377\0'; }
    forge() { git update-ref refs/heads/annexlog $(git cat-file commit annexlog | eval "$1" | git hash-object -t commit -w --stdin); }
    file() { blob=$(git cat-file blob annexlog:$1 | eval "$2" | git hash-object -w --stdin)
        forge "sed 's/^tree.*/tree $(git ls-tree annexlog | sed -E "s/[0-9a-f]{40}\t$1/$blob\t$1/" | git mktree)/'"; }"#;

#[test]
fn tampering_and_going_back_are_caught_and_mended() {
    let world = World::in_memory();
    let (laptop, desktop) = pair(&world);
    for (round, tampering) in TAMPERINGS.iter().enumerate() {
        let before = desktop.tree();
        laptop.sh(&format!("echo {round} > a; annexlog sync"));
        world.top().sh(&format!("{FORGERY}\n{tampering}"));
        let is_replay = round == 9;
        // In turns, the one that finds it has never seen the true commit.
        if round % 2 == 0 {
            let said = desktop.sh("annexlog sync 2>&1");
            assert!(round == 10 || said.contains("tampered with"), "{tampering}: {said}");
            assert_eq!(desktop.tree(), before, "{tampering}");
        }
        let said = laptop.sh("annexlog sync 2>&1");
        assert!(
            said.contains("tampered with") || said.contains("gone back"),
            "{tampering}: {said}"
        );
        assert_eq!(said.contains("pushed"), !is_replay, "{tampering}: {said}");
        converge(&[&desktop, &laptop]);
        assert_eq!(desktop.read("a"), format!("{round}\n"));
    }
    assert_eq!(clone(&world, "third").tree(), laptop.tree());
}

#[test]
fn fsck_mends_an_encrypted_hub_and_mends_a_replica_from_it() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("echo two > a; annexlog sync; piece=$(git -C ../hub.git rev-parse annexlog~:piece)
               file=../hub.git/objects/${piece:0:2}/${piece:2}; chmod u+w $file; echo rot > $file");
    assert_says(laptop.sh("annexlog fsck --store origin 2>&1"), "all is well now");
    desktop.sh("annexlog sync; rm a; annexlog sync; rm -rf .git/objects/pack/* .git/annexlog; annexlog fsck; annexlog undo; annexlog sync");
    assert_eq!(clone(&world, "third").tree(), ["a=two\n"]);
}

#[test]
fn five_replicas_sync_at_once_through_it() {
    let world = World::new();
    let folders = ["a", "b", "c", "d", "e"].map(|name| replica(&world, name));
    folders.iter().enumerate().for_each(|(i, folder)| folder.write(&i.to_string(), i.to_string()));
    sync_at_once(&folders);
    sync_at_once(&folders);
    assert_converged_and_at_rest(&folders, 5);
}

#[test]
fn an_edit_costs_little_and_a_big_push_goes_in_parts_that_are_not_sent_twice() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    laptop.sh("seq 100000 > text; annexlog sync");
    let hub = || disk_use(&world, "hub.git/objects/*/*");
    let before = hub();
    laptop.sh("sed -i 500s/.*/edit/ text; annexlog sync");
    assert!(hub() - before < 4096, "{}", hub() - before);
    laptop.sh("seq 7 9000 > new; annexlog commit; echo 1 >> new; annexlog commit; seq 7 9000 > new; annexlog sync");
    (0..6).for_each(|i| laptop.write(&format!("f{i}"), noise(i, MIB / 4 * (1 + i as usize % 2))));
    laptop.sh("cd ../hub.git; git config receive.maxInputSize 400k
               printf '#!/bin/sh\\necho >> pushes; test $(wc -l < pushes) -lt 5 || { echo quota; exit 1; }' > hooks/pre-receive; chmod +x hooks/*");
    assert_says(laptop.fails("sync"), "quota");
    assert_says(laptop.fails("sync"), "nothing was sent again");
    desktop.sh("annexlog sync; test ! -e f0; rm ../hub.git/hooks/pre-receive");
    converge(&[&laptop, &desktop]);
    assert!(hub() - before < 11 * MIB / 4, "{}", hub() - before);
    assert_eq!(clone(&world, "third").tree(), laptop.tree());
    assert!(disk_use(&world, "third/.git/annexlog/sealed-*") < MIB);
}

#[test]
fn purge_and_rekey_leave_nothing_of_the_old_branch() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let head = || world.folder("hub.git").git("rev-parse annexlog");
    let is_gone = |commit: &str| {
        !world
            .top()
            .sh(ALL_OBJECTS
                .replace("--batch-all-objects --batch", "--batch-all-objects --batch-check")
                .as_str())
            .contains(commit.trim())
    };
    laptop.sh("git init -q --bare ../plain.git; annexlog remote add plain ../plain.git; annexlog config large-files 4k
               echo hunter2 > password; seq 3000 > big; annexlog sync");
    let old = head();
    laptop.sh("annexlog purge password --yes; annexlog sync");
    assert!(is_gone(&old));
    assert!(!desktop.sh("echo late > b; annexlog sync 2>&1").contains("gone back"));
    let old = head();
    laptop.sh("annexlog remote rekey origin --key ../new; annexlog remote rekey origin --key ../new; annexlog sync");
    assert!(is_gone(&old));
    assert_says(desktop.fails("sync"), "under another key");
    desktop.sh("echo later > c; annexlog remote add origin ../hub.git --key ../new; annexlog sync; mv ../new ../key");
    let third = clone(&world, "third");
    third.sh("annexlog sync; seq 3000 | cmp - big; git cat-file --batch-all-objects --batch > ../all; refused grep -a hunter2 ../all");
    assert_eq!(third.paths(), [".annexlogignore", "a", "b", "big", "c"]);
}

#[test]
fn a_tag_that_keeps_the_old_branch_is_named() {
    let world = World::new();
    let (laptop, _) = pair(&world);
    laptop.sh("git -C ../hub.git tag then annexlog; annexlog purge a --yes");
    assert_says(laptop.fails("sync"), "keep a part of the old history: refs/tags/then\n");
    laptop.sh("annexlog sync; git -C ../hub.git tag -f then annexlog");
    assert_says(laptop.sh("annexlog remote rekey origin --key ../new 2>&1"), "refs/tags/then");
    laptop.ok("sync");
}

#[test]
fn git_and_keyless_commands_send_no_plain_text_by_url() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let before = hub_state(&world);
    for folder in [&laptop, &desktop] {
        folder.sh(r#"for url in ../hub.git "file://$HOME/hub.git/"; do refused git push "$url" annexlog:other; done"#);
        assert_says(folder.fails("remote add twin ../hub.git"), "both encrypted and plain");
        assert_says(folder.fails("store add inside ../hub.git/store"), "would get plain text");
    }
    assert_eq!(hub_state(&world), before);
    laptop.sh("git init -q --bare ../plain.git; git push -q ../plain.git annexlog");
    let own = "echo '#!/bin/sh' > .git/hooks/pre-push; annexlog remote add origin ../hub.git --key ../key 2>&1";
    assert_says(laptop.sh(own), "hooks of your own");
    assert_eq!(laptop.sh("cat .git/hooks/pre-push"), "#!/bin/sh\n");
}

#[test]
fn another_branch_under_the_same_key_and_a_replaced_key_are_refused() {
    let world = World::new();
    let laptop = replica(&world, "laptop");
    laptop.sh("echo one > a; annexlog sync; cp -r ../hub.git ../ours.git");
    world.folder("work").sh("git init -q --bare ../work.git; annexlog init; echo two > b
                             annexlog remote add origin ../work.git --key ../key; annexlog sync");
    let serve =
        |hub: &str| laptop.sh(&format!("git -C ../hub.git fetch -q ../{hub} +annexlog:annexlog"));
    serve("work.git");
    assert_says(laptop.fails("sync"), "another branch than before");
    serve("ours.git");
    assert_says(
        laptop.sh("annexlog remote rekey origin --key ../key 2>&1"),
        "has that key already",
    );
    laptop.sh("test ! -e b; annexlog remote rekey origin --key ../new");
    serve("ours.git");
    assert_says(laptop.fails("sync"), "a key that was replaced");
    laptop.sh("git -C ../hub.git update-ref -d refs/heads/annexlog; annexlog sync
               annexlog clone ../hub.git ../again --key ../new; cmp a ../again/a");
}

#[test]
fn a_url_is_rewritten_once_as_git_does_it() {
    let world = World::new();
    world.folder("laptop").sh("annexlog init; echo one > a; git config --global url.$HOME/hub.insteadOf home:h
        git config --global url.$HOME/nowhere.insteadOf $HOME/hub
        annexlog remote add origin home:h.git --key ../key; annexlog sync; git -C ../hub.git cat-file -e annexlog:piece");
}

#[test]
fn it_works_over_ssh_and_http_and_under_watch() {
    let world = World::new();
    let (laptop, desktop) = pair(&world);
    let (ssh, http) = (ssh_host(&world), http_host(&world));
    let hub = world.path("hub.git");
    for (folder, url) in
        [(&laptop, format!("{}{}", ssh.url, hub.display())), (&desktop, format!("{http}/hub.git"))]
    {
        folder.sh(&format!(
            "annexlog remote remove origin; annexlog remote add origin {url} --key ../key"
        ));
    }
    world.set("ANNEXLOG_HASTE", "20");
    let watchers = [start_settled(&laptop), Watcher::start(&desktop, "--interval 0.2")];
    wait_for_file(&desktop, "first=");
    watchers.into_iter().for_each(|watcher| watcher.stop(Signal::TERM));
    desktop.sh("echo two > a; annexlog sync");
    laptop.sh("annexlog sync; grep two a");
    assert_eq!(laptop.json("status")["remotes"][0]["unpushed"], 0);
}

#[test]
#[cfg(debug_assertions)]
fn a_sync_and_a_rekey_survive_a_stop_at_every_write() {
    let world = World::in_memory();
    let work = world.folder("work");
    for line in ["sync", "remote rekey origin --key ../new"] {
        work.sh("rm -rf ./* ../pristine; git init -q --bare hub.git; mkdir a; cd a; annexlog init --name a; annexlog config large-files 4k
                 annexlog remote add origin ../hub.git --key ../key; seq 3000 > big; annexlog sync; cd ..
                 annexlog clone hub.git b --key key --name b; echo 1 > a/one; annexlog -C a sync; echo 2 > b/two; cp -a ../work ../pristine");
        for step in (1..).step_by(rounds("STRIDE", 11) as usize) {
            world.top().sh("rm -rf work; cp -a pristine work");
            let b = world.folder("work/b");
            let run = Run::of(b.command(line).env("ANNEXLOG_CRASH_AT", step.to_string()));
            let said = b.sh(&format!(
                "annexlog {line} 2>&1; annexlog sync 2>&1; cd ..; annexlog clone hub.git c --key $(ls new || echo key)
                 annexlog -C c get big; diff -r -x .git b c; test -e c/one -a -e c/two"
            ));
            assert!(
                !said.contains("tampered") && !said.contains("gone back"),
                "{line} at {step}: {said}"
            );
            if run.code.is_some() {
                assert!(step > 10, "{line} wrote only {step} times");
                break;
            }
        }
    }
}
