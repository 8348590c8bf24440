//! What a release stored opens whole in every later one.

use crate::harness::*;
use crate::lfs_model::LfsModel;

fn sample(world: &World) -> Folder<'_> {
    world.top().sh(&format!("cp -r '{FIXTURES}/format-1' sample"));
    world.folder("sample")
}

fn assert_is_the_sample(folder: &Folder<'_>, sample: &Folder<'_>) {
    assert_eq!(folder.ok("log --format sections"), sample.read("log.expected"));
    assert_eq!(folder.ok("view --format sections"), sample.read("view.expected"));
    let big = format!("big={}", folder.sh("seq 600 | md5sum | head -c 32"));
    let expected = [
        "\"caf\\xE9\"=odd\n",
        &big,
        "empty/",
        "link->notes/a.txt",
        "run*=#!/bin/sh\n",
        "texts/",
        "texts/a.txt.conflict.laptop=laptop\n",
        "texts/a.txt=desktop\n",
        "texts/new.txt=new\n",
        "texts/renamed.txt=two\n",
        "twin*=#!/bin/sh\n",
    ];
    assert_eq!(folder.tree(), expected);
    assert_eq!(folder.ok("cat notes/old/c.txt --at '2026-01-01 12:00'"), "gone\n");
    assert_eq!(folder.ok("config collisions"), "last-wins\n");
    folder.sh("annexlog cat big --at '2026-01-01 12:00' | cmp - <(seq 500); annexlog fsck");
}

#[test]
fn a_branch_a_stub_and_a_store_of_format_1_open() {
    let world = World::new();
    let sample = sample(&world);
    world.folder("hub.git").git("fetch -q ../sample/branch.bundle annexlog:annexlog");
    let laptop = world.clone("laptop");
    assert_eq!(laptop.read("big.annexlog"), sample.read("big.annexlog"));
    laptop.sh(
        "annexlog store add frozen ../sample/store; annexlog get big; annexlog fsck --store frozen",
    );
    assert_is_the_sample(&laptop, &sample);
}

#[test]
fn an_encrypted_remote_of_format_1_opens() {
    let (world, frozen) = (World::new(), format!("'{FIXTURES}/sealed-1'"));
    world.folder("hub.git").sh(&format!("git fetch -q {frozen}/branch.bundle annexlog:annexlog"));
    world.top().sh(&format!("annexlog clone hub.git laptop --key {frozen}/key"));
    let laptop = world.folder("laptop");
    laptop.sh("seq 9000 | sed 500s/.*/edit/ | cmp - long; annexlog fsck");
    assert_eq!(laptop.ok("cat notes/old/c.txt --at '2026-01-01 12:00'"), "gone\n");
    let go_back = "git -C ../hub.git update-ref refs/heads/annexlog annexlog~";
    let said =
        laptop.sh(&format!("cp {frozen}/seen .git/annexlog-seen-*; {go_back}; annexlog sync 2>&1"));
    assert_says(said, "has gone back");
}

#[test]
fn an_encrypted_store_of_format_2_opens() {
    let world = World::new();
    let sample = sample(&world);
    world.folder("hub.git").git("fetch -q ../sample/branch.bundle annexlog:annexlog");
    let laptop = world.clone("laptop");
    laptop.sh(&format!(
        "cp -r '{FIXTURES}/store-2' ~/frozen; annexlog store add frozen ../frozen/store --key ../frozen/key
         annexlog get big; annexlog fsck --store frozen; diff -r -x folders {{'{FIXTURES}/store-2',~/frozen}}/store/keyed"
    ));
    assert_is_the_sample(&laptop, &sample);
}

#[test]
fn a_pointer_branch_of_format_1_opens() {
    let (world, frozen) = (World::new(), format!("'{FIXTURES}/lfs-1'"));
    let (sample, service) = (sample(&world), LfsModel::start(&world));
    world.folder("hub.git").sh(&format!(
        "git fetch -q ../sample/branch.bundle annexlog:annexlog; git config --global lfs.url {}
         git fetch -q {frozen}/branch.bundle annex-lfs:annex-lfs; cp {frozen}/objects/* ../lfs",
        service.url
    ));
    let laptop = world.clone("laptop");
    laptop
        .sh("annexlog store add frozen lfs:origin; annexlog get big; annexlog fsck --store frozen");
    assert_is_the_sample(&laptop, &sample);
    assert!(service.seen().iter().all(|request| request.method != "PUT"));
}

#[test]
fn a_branch_of_format_11_opens() {
    let world = World::new();
    let bundle = format!("'{FIXTURES}/format-11/branch.bundle'");
    world.folder("hub.git").git(&format!("fetch -q {bundle} annexlog:annexlog"));
    let laptop = world.clone("laptop");
    let names = laptop.sh("ls -A data | xargs; stat -c %a data/key");
    assert_eq!(names, ".annexlogignore dir dropped.annexlog gone key mine\n600\n");
    laptop.sh("touch outside data/untracked; annexlog fsck");
    laptop.assert_clean();
}

#[test]
fn a_branch_of_format_2_opens_and_is_carried_into_a_later_epoch() {
    let (world, sample) = (World::new(), format!("{FIXTURES}/format-2"));
    world.folder("hub.git").git(&format!("fetch -q '{sample}/branch.bundle' annexlog:annexlog"));
    let laptop = world.clone("laptop");
    laptop.sh(&format!("annexlog log --format sections | cmp - '{sample}/log.expected'"));
    for change in ["true", "annexlog purge new --yes"] {
        laptop.sh(change);
        assert_eq!(laptop.sh("ls | xargs"), "big.annexlog copy late new note\n");
        assert_eq!(
            laptop.ok("cat saved --at 1767225850000") + &laptop.read("copy"),
            "saved\ntwin\n"
        );
        for path in ["note", "key", "revived"] {
            assert_says(laptop.fails(&format!("cat {path} --at 1767225650000")), "forgotten");
        }
    }
}

#[test]
fn a_prune_that_is_under_way_goes_on() {
    let world = World::new();
    world.clock.set(Some(1_767_225_700_000));
    world.top().sh(&format!("tar -xzof '{FIXTURES}/forgetting-1/midway.tar.gz'"));
    let (laptop, desktop) = (world.folder("laptop"), world.folder("desktop"));
    assert_eq!(desktop.json("status")["forgotten"]["versions"], 2);
    let count = |what: &str| laptop.sh(&format!("{what} | wc -l")).trim().to_owned();
    let old_notes = "git cat-file --batch-all-objects --batch | sed -n '/^first$/p;/^second$/p'";
    assert_eq!(count(old_notes), "1");
    laptop.sh("annexlog store add usb ../usb; annexlog store add shared ../shared");
    assert_says(laptop.fails("sync"), "in shared: another folder uses that store");
    assert_eq!(count("find ../usb -path '*/chunks/*' -type f"), "0");
    assert_eq!(count("find ../shared -path '*/chunks/*' -type f"), "1");
    // Only the list of waits says that those prunes were this replica's own.
    laptop.sh("git remote add backup ../backup.git; rm -r .git/annexlog; annexlog sync backup");
    assert!(laptop.json("status")["forgotten"].is_null());
    assert_eq!((count(old_notes), laptop.read("note")), ("0".into(), "third\n".into()));
}

#[test]
fn a_vault_and_a_key_file_of_format_1_open() {
    let world = World::new();
    let sample = sample(&world);
    for (name, stores) in [("first", "1 2"), ("second", "2 3"), ("all", "1 2 3")] {
        world.folder("sample/vault").ok(&format!("vault restore ../../{name} --key key {stores}"));
        assert_is_the_sample(&world.folder(name), &sample);
    }
    let all = world.folder("all");
    assert_eq!(all.ok("vault challenge backup").matches("marker tree").count(), 3);
    all.sh("echo later > later; annexlog commit; annexlog vault push backup");
}

#[test]
fn a_vault_of_format_2_opens() {
    let world = World::new();
    world
        .top()
        .sh(&format!("cp -r '{FIXTURES}/vault-2' v; annexlog vault restore r --key v/key v/3 v/1"));
    let restored = world.folder("r");
    assert_eq!(restored.tree()[1..], ["later=later\n", "small=new\n"]);
    restored.sh(
        "seq 600 | cmp - big; annexlog fsck; annexlog vault repair backup --replace 2 ../v/2
         echo more > more; annexlog commit; annexlog vault push backup; annexlog vault challenge backup",
    );
}

/// Its versions do not list their entries.
#[test]
fn a_vault_of_format_1_is_pruned_only_by_a_replica_with_all_its_entries() {
    let world = World::new();
    sample(&world);
    world.folder("sample/vault").ok("vault restore ../../all --key key 1 2 3");
    let (all, other) = (world.folder("all"), world.replica("other"));
    other.sh("echo 1 > a; annexlog commit; echo 2 > a; annexlog commit; annexlog prune --before now --yes
        annexlog vault create backup --need 2 --key ../sample/vault/key ../sample/vault/?");
    assert_says(other.fails("vault prune backup --yes"), "that this replica lacks");
    all.ok("prune --before now --yes");
    assert_says(all.ok("vault prune backup --yes"), "replaced 2 versions");
    world.folder("sample/vault").ok("vault restore ../../again --key key 2 3");
    assert_eq!(world.folder("again").tree(), all.tree());
}

#[test]
fn a_list_of_held_back_files_of_format_1_opens() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh(&format!(
        "cp '{FIXTURES}/held-back-1/annexlog-held-back' .git; mkdir keys; touch keys/a $'caf\\351' b"
    ));
    assert_eq!(laptop.commit(), ["new_file b"]);
    laptop.sh("sed -i '1s/1/2/' .git/annexlog-held-back");
    assert_says(laptop.fails("commit"), "a newer annexlog wrote it");
}

#[test]
fn a_newer_store_or_vault_is_refused_by_name() {
    let world = World::new();
    sample(&world).sh(r#"sed -i 's/"format":1/"format":3/' store/annexlog-store.json vault/?/annexlog-vault.json"#);
    assert_says(
        world.replica("laptop").fails("store add frozen ../sample/store"),
        "upgrade annexlog",
    );
    assert_says(
        world.folder("sample/vault").fails("vault restore r --key key 1 2"),
        "upgrade annexlog",
    );
}
