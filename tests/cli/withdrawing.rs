//! Taking back what has not left the replica.

use serde_json::json;

use crate::harness::*;
use crate::watcher::start_settled;

const ASIDE: &str = ".git/annexlog-withdrawn";

/// Whether any git object or chunk holds the word.
fn has_stored(folder: &Folder<'_>, word: &str) -> bool {
    let all = "{ git cat-file --batch-all-objects --batch; cat .git/annexlog-content/chunks/*/* 2> /dev/null || true; }";
    folder.sh(&format!("{all} | grep -ac {word} || true")) != "0\n"
}

fn uncommitted(folder: &Folder<'_>) -> Vec<String> {
    changes(&folder.json("status")["changes"])
}

#[test]
fn a_secret_goes_with_its_renames_copies_and_undo_and_other_history_stays() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("note", "0")]);
    laptop.sh(
        "echo SECRET1 > key; printf 1 > note; annexlog commit -m both; echo SECRET2 > key; annexlog commit
         mv key token; annexlog commit; cp token twin; annexlog commit; printf 2 > note; annexlog commit; annexlog undo",
    );
    desktop.sh("echo news > news; annexlog sync");
    laptop.sh("git fetch -q; annexlog merge");
    let (folder, report) = (laptop.tree(), laptop.json("withdraw token"));
    assert_eq!((laptop.tree(), report["kept_aside"].as_array().unwrap().len()), (folder, 1));
    assert_eq!(laptop.read(report["kept_aside"][0]["file"].as_str().unwrap()), "SECRET1\n");
    assert_eq!(laptop.sh(&format!("stat -c %a {ASIDE}")), "700\n");
    assert!(!has_stored(&laptop, "SECRET") && uncommitted(&laptop).len() == 2);
    assert_eq!(laptop.records().iter().filter(|it| *it == "modified note").count(), 3);
    let log = laptop.json("log note")["entries"].clone();
    assert_eq!(log[0]["message"], format!("undo {:.12}", log[1]["id"].as_str().unwrap()));
    laptop.sh("rm token twin; git fsck; annexlog fsck");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["news=news\n", "note=1"]);
    assert!(!has_stored(&desktop, "SECRET"));
}

#[test]
fn what_a_killed_commit_or_fetch_has_left_goes_too() {
    let world = World::in_memory();
    let (laptop, _) = world.pair(&[("note", "0")]);
    for step in 1.. {
        laptop.write("key", format!("SECRET{step}"));
        let run = Run::of(laptop.command("commit").env("ANNEXLOG_CRASH_AT", step.to_string()));
        if run.code.is_some() {
            break;
        }
        // The next commit would write over these.
        laptop.sh("rm -f .git/objects/pack/tmp_*");
    }
    laptop.sh(
        "cd .git/objects/pack; touch -d '2 hours ago' tmp_pack_dead; echo SECRET > tmp_pack_fresh",
    );
    laptop.sh("exec 3> .git/objects/pack/tmp_pack_busy; echo last > key; annexlog commit; annexlog withdraw key 3>&-; true");
    assert!(!has_stored(&laptop, "SECRET"));
    laptop.sh("refused grep -rq SECRET .git/objects; git fsck");
    assert_eq!(laptop.sh("cd .git/objects/pack; ls tmp_*"), "tmp_pack_busy\n");
    assert_says(laptop.fails("purge key --yes"), ASIDE);
}

#[test]
fn with_no_path_each_kind_of_change_is_uncommitted_again() {
    let world = World::new();
    let (laptop, desktop) =
        world.pair(&[("dir/a", "1"), ("b", "2"), ("c", "3"), ("d", "4"), ("e", "5")]);
    laptop.sh("mv dir moved; echo 6 > moved/a; mv b renamed; rm c; chmod +x d; mkdir new; echo 7 > new/f; chmod go= new/f");
    let expected = uncommitted(&laptop);
    laptop.sh("annexlog commit; annexlog config numcopies 2; annexlog withdraw");
    assert_eq!(uncommitted(&laptop), expected);
    assert_says(laptop.ok("withdraw"), "nothing to withdraw");
    laptop.sh("annexlog untrack e; annexlog withdraw");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.json("config")["numcopies"], 2);
    assert_eq!(desktop.sh("stat -c %a new/f"), "600\n");
}

#[test]
fn a_file_that_a_host_refuses_blocks_no_later_push() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    world.top().git("-C hub.git config receive.maxInputSize 100k");
    laptop.write("scan", noise(1, 300_000));
    laptop.sh("for n in {1..9}; do echo CARRIED$n > small$n; done");
    assert_says(laptop.fails("sync"), "annexlog withdraw");
    let carried = world
        .top()
        .sh("git -C hub.git cat-file --batch-all-objects --batch | grep -ac CARRIED || true");
    let report = laptop.json("withdraw");
    assert_eq!(format!("{}\n", report["already_sent"].as_array().unwrap().len()), carried);
    assert!(report["freed_bytes"].as_u64().unwrap() > 290_000, "{report}");
    laptop.sh("mv scan ..; git fsck; git gc -q");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.paths().len(), 10);
}

#[test]
fn what_has_left_stays_and_is_named() {
    for leave in [
        "annexlog sync; git -C ../hub.git update-ref -d refs/heads/annexlog",
        "git push -q ../hub.git annexlog",
        "annexlog sync; git remote remove origin",
        "git init -q --bare ../b.git; git remote set-url --push origin ../b.git; git push -q ../b.git annexlog",
        "annexlog vault create v --need 1 --key ../key ../vault; annexlog vault push v",
        // The hub takes it, and its answer never comes.
        "printf '#!/bin/sh\nmv ../hub.git ../away; kill -9 0' > ../hub.git/hooks/post-receive
         chmod +x ../hub.git/hooks/post-receive; ! setsid -w annexlog sync",
    ] {
        let world = World::new();
        let laptop = world.replica("laptop");
        laptop.sh(&format!("echo 1 > key; annexlog commit; {leave}"));
        assert_says(laptop.fails("withdraw key"), "has all its entries");
        laptop.sh("echo 2 > key; annexlog commit");
        assert_eq!(laptop.json("withdraw key")["partly_shared"], json!(["key"]));
        assert_eq!((laptop.ok("cat key"), laptop.read("key")), ("1\n".into(), "2\n".into()));
        laptop.fails("withdraw mistyped");
    }
}

#[test]
fn large_files_give_their_chunks_back_and_are_never_left_as_stubs() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[]);
    laptop.sh(
        "annexlog config large-files 5k; annexlog store add usb ../usb; seq -f OLD%g 2000 > film; annexlog commit
         seq -f NEW%g 2000 > film; annexlog sync usb; annexlog drop film; annexlog drop --old now",
    );
    assert_says(laptop.fails("withdraw film"), "annexlog get");
    laptop.ok("get film");
    let said = laptop.fails("withdraw film");
    laptop.sh(&said.split('`').nth(1).unwrap().replace("PATH", "film"));
    assert_eq!(
        laptop.json("withdraw film")["already_sent"],
        json!([{"path": "film", "to": "usb"}])
    );
    assert!(!has_stored(&laptop, "OLD") && !has_stored(&laptop, "NEW"));
    assert_eq!(laptop.sh(&format!("head -qn1 film {ASIDE}/*/film")), "NEW1\nOLD1\n");
    laptop.ok("fsck");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.bytes("film"), laptop.bytes("film"));
}

#[test]
fn it_refuses_beside_a_conflict_or_a_watch() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    desktop.sh("printf 1 > a; annexlog sync");
    laptop.sh("printf 2 > a; annexlog commit; git fetch -q; annexlog merge");
    assert_says(laptop.fails("withdraw a"), "conflict copy");
    assert_says(laptop.fails(&format!("withdraw {}", laptop.paths()[1])), "conflict copy");
    laptop.sh("annexlog resolve a --keep laptop; annexlog withdraw a");
    assert_eq!((laptop.ok("cat a"), laptop.read("a")), ("1".into(), "2".into()));
    let _watcher = start_settled(&laptop);
    assert_says(laptop.fails("withdraw"), "watch is running");
}

#[test]
fn a_peers_edit_that_has_yet_to_arrive_is_not_taken_for_deleted() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.sh("mv a b; annexlog commit");
    desktop.sh("printf 1 > a; annexlog sync");
    laptop.sh("echo b > .annexlogignore; git fetch -q; annexlog merge");
    assert_says(laptop.fails("withdraw b"), "behind the log");
    laptop.sh("rm .annexlogignore; annexlog commit; annexlog merge; annexlog withdraw b");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["b=1"]);
}

#[test]
fn a_secret_that_was_ignored_and_undone_goes_and_stays_in_the_folder() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh("echo SECRET > key; annexlog commit; echo key > .annexlogignore; annexlog undo; annexlog withdraw key");
    laptop.sh("annexlog sync; annexlog fsck");
    assert!(laptop.read("key") == "SECRET\n" && !has_stored(&laptop, "SECRET"));
}

#[test]
fn nothing_of_the_users_own_git_work_goes() {
    let world = World::new();
    let code = world.folder("code");
    let dangling = code.sh(
        "git init -q; git config user.name a; git config user.email a@b; echo 1 > main.c; git add .; git commit -qm 1
         echo SHARED > main.c; git stash -q; annexlog -q init; echo SHARED > one; echo SECRET > two; annexlog -q commit
         git gc -q; git multi-pack-index write; echo DANGLING | git hash-object -w --stdin",
    );
    let own_work = format!("git reflog show HEAD; git stash show -p; git cat-file -p {dangling}");
    let before = code.sh(&own_work);
    assert_eq!(code.json("withdraw")["still_in_git"], json!(["one"]));
    code.sh("git fsck; annexlog fsck");
    assert_eq!(code.sh(&own_work), before);
    assert!(!has_stored(&code, "SECRET"));
}

#[test]
#[cfg(debug_assertions)]
fn no_restore_brings_back_what_was_withdrawn_after_a_killed_vault_push() {
    let world = World::in_memory();
    let laptop = world.replica("laptop");
    laptop.sh("echo 1 > notes; annexlog commit; annexlog vault create v --need 1 --key ../key ../shelf; annexlog vault push v
        echo 1 > pin; annexlog commit; mkdir ../pristine; cp -a ../laptop ../shelf ../pristine");
    let (mut withdrawn, mut refused) = (0, 0);
    for step in 1.. {
        world.top().sh("rm -rf laptop shelf copy; cp -a pristine/* .");
        let push =
            Run::of(laptop.command("vault push v").env("ANNEXLOG_CRASH_AT", step.to_string()));
        if push.code.is_some() {
            break;
        }
        let mut withdrawal = laptop.run("withdraw pin");
        if withdrawal.stderr.contains("was cut off") {
            refused += 1;
            laptop.ok("vault repair v");
            withdrawal = laptop.run("withdraw pin");
            assert!(!withdrawal.stderr.contains("was cut off"), "step {step}");
        }
        withdrawn += usize::from(withdrawal.code == Some(0));
        laptop.ok("vault restore ../copy --key ../key ../shelf");
        assert_eq!(world.folder("copy").has("pin"), withdrawal.code != Some(0), "step {step}");
    }
    assert!(withdrawn > 0 && refused > 0, "{withdrawn} and {refused}");
}

#[test]
fn a_vault_push_that_fails_before_its_markers_holds_up_no_withdrawal() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop
        .sh("annexlog vault create v --need 1 --key ../key ../shelf; echo 1 > pin; annexlog commit
        rm -rf ../shelf/data; touch ../shelf/data");
    assert_says(laptop.fails("vault push v"), "the vault is as it was");
    assert_says(laptop.ok("withdraw pin"), "withdrew 1 change");
}
