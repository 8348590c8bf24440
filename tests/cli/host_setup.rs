//! Git's own configuration, hubs that are shared or damaged, and S3 services.

use crate::harness::*;
use crate::servers::s3_host;
use crate::watcher::Watcher;

/// An `ssh` that runs `first`, and then the far side's command here.
pub fn stand_in_ssh(world: &World, first: &str) {
    world.top().write("bin/ssh", format!("#!/bin/bash\n{first}\ncd; eval \"${{@: -1}}\"\n"));
    world.top().sh("chmod +x bin/ssh");
}

fn with_a_large_file(world: &World) -> Folder<'_> {
    let laptop = world.replica("laptop");
    laptop.sh("annexlog config large-files 1k; seq 900 > big");
    laptop
}

#[test]
fn the_cause_is_shown_and_not_the_banner() {
    let world = World::new();
    stand_in_ssh(
        &world,
        "seq 20 | sed 's/^/Authorised use only /' >&2; echo 'h: Permission denied (publickey).' >&2; exit 255",
    );
    let said = world
        .replica("laptop")
        .sh("git remote set-url origin h:hub.git; refused annexlog sync 2>&1");
    assert!(
        said.contains("Permission denied")
            && !said.contains("Authorised")
            && !said.contains("catches up"),
        "{said}"
    );
}

#[test]
fn conditional_includes_and_every_spelling_count_for_large_files_too() {
    let world = World::new();
    stand_in_ssh(&world, "[ $1 = -iwork ] || exit 255");
    let (laptop, top) = (with_a_large_file(&world), world.path("").display().to_string());
    laptop.sh("git config --global 'includeIf.hasconfig:remote.*.url:**.path' ~/work.inc
        git config -f ~/work.inc core.sshCommand 'ssh -iwork'; git config -f ~/work.inc url.h:.insteadOf short/");
    for url in [
        &*format!("ssh://h{top}my%20hub.git"),
        &format!("ssh://h:{top}my hub"),
        &format!("file://localhost{top}my%20hub.git"),
        "CORP\\me@h:my hub.git",
        "~/my hub.git",
        "short/my hub.git",
    ] {
        laptop.sh(&format!("rm -rf ~/my*; git init -q --bare ~/'my hub.git'; git remote set-url origin '{url}'; annexlog sync"));
        assert_eq!(laptop.sh("ls ~/my*/annexlog-content/manifests | wc -l"), "1\n", "{url}");
    }
}

#[test]
fn a_remote_with_two_urls_is_fetched_from_the_first_and_pushed_to_both() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.sh("git remote set-url --add origin ../usb.git; echo 1 > own");
    desktop.sh("echo 1 > a; annexlog sync");
    laptop.fails("sync");
    assert_eq!(laptop.read("a"), "1\n");
    laptop.sh("git init -q --bare ../usb.git; annexlog sync");
    assert_eq!(laptop.git("-C ../usb.git rev-parse annexlog"), laptop.tip());
}

#[test]
fn what_goes_into_a_shared_repository_is_open_to_its_group() {
    let world = World::new();
    let laptop = world.folder("laptop");
    laptop.sh("umask 077; git init -q --bare --shared=group ../shared.git; git init -q --shared=group; annexlog init
        git remote add origin ../shared.git; annexlog config large-files 1k; seq 900 > big; annexlog sync");
    let closed = "find ../shared.git/annexlog-content .git/annexlog-content/* .git/objects/pack \\( -type d ! -perm -2070 \\) -o ! -perm -040";
    assert_eq!(laptop.sh(closed), "");
}

#[test]
fn another_users_folder_is_trusted_just_where_git_trusts_it() {
    if !is_root() {
        assert!(std::env::var_os("CI").is_none(), "CI needs root");
        return eprintln!("skipped: only root can give a folder away");
    }
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh("chown -R 65534 .");
    assert_says(laptop.fails("status"), "safe.directory");
    laptop.sh(
        "GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=safe.directory GIT_CONFIG_VALUE_0='*' annexlog sync",
    );
}

#[test]
fn packs_are_rolled_together_despite_bitmaps_and_hundreds_need_few_open_files() {
    let world = World::in_memory();
    let laptop = world.replica("laptop");
    let packs =
        || laptop.sh("ls .git/objects/pack/*.pack | wc -l").trim().parse::<usize>().unwrap();
    laptop.sh("git config repack.writeBitmaps true; for n in {1..30}; do echo $n > f; annexlog commit; done");
    assert!(packs() < 25);
    laptop.sh("for n in {1..200}; do echo x$n > $n; done; annexlog commit
        for n in {1..200}; do git hash-object $n | git pack-objects -q .git/objects/pack/pack; done; touch .git/objects/pack/*
        for p in .git/objects/pack/*.pack; do touch ${p%pack}keep; done");
    assert!(packs() > 200);
    laptop.sh("ulimit -n 64; rm -r .git/annexlog; annexlog fsck; echo 1 > new; annexlog sync");
}

#[test]
fn status_says_since_when_a_remote_or_store_has_failed() {
    let world = World::new();
    let laptop = with_a_large_file(&world);
    laptop.sh("annexlog store add usb ../usb; annexlog sync; mv ../usb ../away; mv ../hub.git ../off; seq 901 > big");
    for clock in [5_000_000_000_000, 5_000_000_060_000] {
        world.clock.set(Some(clock));
        laptop.fails("sync");
    }
    let status = laptop.json("status");
    for failure in [&status["remotes"][0]["failure"], &status["stores"][0]["failure"]] {
        assert_eq!(
            (&failure["since"], &failure["last"]),
            (&5_000_000_000_000u64.into(), &5_000_000_060_000u64.into())
        );
    }
    assert_eq!(laptop.ok("status").matches("failing since").count(), 2);
    laptop.sh("mv ../away ../usb; mv ../off ../hub.git; annexlog sync; mv ../hub.git ../off");
    assert!(!laptop.ok("status").contains("failing"));
    let watcher = Watcher::start(&laptop, "--interval 100ms");
    watcher.wait_for("warning", 1);
    assert_says(laptop.ok("status"), "is not there");
    laptop.sh("mv ../off ../hub.git");
    watcher.wait_for("reconnected", 1);
    assert!(laptop.json("status")["remotes"][0]["failure"].is_null());
}

#[test]
fn fsck_mends_a_hub_on_a_path_and_says_what_to_do_for_another() {
    for damage in [
        "id=$(git hash-object list); f=../hub.git/objects/${id:0:2}/${id:2}; rm -f $f; : > $f",
        "git -C ../hub.git repack -adq; for f in ../hub.git/objects/pack/*.pack; do rm -f $f; : > $f; done",
        "id=$(git rev-parse annexlog); rm -f ../hub.git/objects/${id:0:2}/${id:2}",
        ": > ../hub.git/refs/heads/annexlog",
        "head -c 100 /dev/zero > ../hub.git/HEAD",
        "rm ../hub.git/HEAD",
        "git clone -q --bare ../hub.git ../b.git; git remote set-url --add origin ../b.git; printf 'ref: refs/hea' > ../b.git/HEAD",
        "git -C ../hub.git pack-refs --all; truncate -s -5 ../hub.git/packed-refs",
    ] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("a", "0")]);
        laptop.sh(&format!("seq 5000 > list; annexlog sync; {damage}"));
        assert_says(laptop.ok("fsck --store origin"), "all is well now");
        converge(&[&desktop, &laptop]);
        world.top().git("-C hub.git fsck");
    }
    let world = World::new();
    stand_in_ssh(&world, "");
    let said = world
        .replica("laptop")
        .sh("git remote set-url origin h:hub.git; annexlog fsck --store origin");
    assert_says(said, "its log was not checked: run `git fsck`");
}

#[test]
fn fsck_leaves_the_refs_of_a_repository_that_it_cannot_judge() {
    let world = World::new();
    let laptop = world.replica("laptop");
    let files = "cat ../other.git/packed-refs ../work/.git/HEAD";
    let before = laptop.sh(&format!(
        "git init -q --object-format=sha256 ../code; git -C ../code -c user.name=a -c user.email=a@b commit -q --allow-empty -m 1
         git clone -q --bare ../code ../other.git; git init -q ../work; : > ../work/.git/HEAD
         git remote add other ../other.git; git remote add work ../work; {files}"
    ));
    assert_says(laptop.fails("fsck --store other"), "SHA-256");
    laptop.fails("fsck --store work");
    assert_eq!(laptop.sh(files), before);
    assert!(!laptop.fails("sync other").contains("catches up"));
}

#[test]
fn an_s3_setting_that_no_request_can_carry_is_named() {
    let world = World::new();
    let _server = s3_host(&world);
    let laptop = world.replica("laptop");
    for (variable, value, named) in [
        ("AWS_ACCESS_KEY_ID", "dümmy", "key id"),
        ("AWS_SESSION_TOKEN", "dummy\r", "session token"),
        ("AWS_REGION", "hère", "region"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1\r", "endpoint"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999", "endpoint"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:1", "endpoint"),
    ] {
        let run = Run::of(laptop.command("store add nas s3://bucket/p").env(variable, value));
        assert_says(run.failed(), &format!("the S3 {named}"));
    }
}

#[test]
fn each_s3_store_has_its_own_service_and_keys() {
    let world = World::new();
    let _server = s3_host(&world);
    let endpoint = world.variables.borrow()["AWS_ENDPOINT_URL"].to_str().unwrap().to_owned();
    world.set("AWS_ENDPOINT_URL", "http://127.0.0.1:1");
    world.set("AWS_SECRET_ACCESS_KEY", "dummy-but-wrong");
    let keys = "\u{feff}[other]\r\naws_access_key_id=no\r\n[ nas ]\r\nAWS_ACCESS_KEY_ID = dummy-key\r\naws_secret_access_key = dummy-secret\r\n";
    world.top().write(".aws/credentials", keys);
    let laptop = with_a_large_file(&world);
    let add = format!("store add nas s3://bucket/p --endpoint {endpoint} --region here --profile");
    assert_says(laptop.fails(&format!("{add} other")), "has no keys");
    assert_eq!(laptop.run("store add usb ../usb --region here").code, Some(2));
    laptop
        .sh(&format!("annexlog {add} nas; annexlog sync nas; annexlog drop big; annexlog get big"));
    let location = format!("'s3://bucket/v?endpoint={endpoint}&profile=nas'");
    laptop.sh(&format!(
        "annexlog vault create v --need 1 --key ../key {location}; annexlog vault push v"
    ));
    assert_eq!(
        laptop.sh("find ../s3/bucket -name 'probe*'; grep -c dummy .git/config || true"),
        "0\n"
    );
}
