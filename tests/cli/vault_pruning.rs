//! `vault prune` through the binary. `src/vault/tests.rs` stops it at every write to each store.

use crate::harness::*;
use crate::stores::{MIB, disk_use};
use crate::vaults::{backed_up, restored};

const PRUNE: &str = "annexlog prune --before now --yes";

fn listing(world: &World) -> String {
    world.top().sh("find s? -printf '%p %s %T@\\n' | sort")
}

#[test]
fn a_pruned_vault_is_small_and_every_command_works_on_it() {
    let world = World::new();
    let laptop = backed_up(&world);
    let desktop = world.clone("desktop");
    desktop.ok("vault create v --need 2 --key ../key ../s1 ../s2 ../s3");
    for seed in 0..3 {
        laptop.write("big", noise(seed, 100_000));
        laptop.sh("annexlog commit; annexlog vault push v");
    }
    let before = listing(&world);
    assert_says(laptop.ok("vault prune v --yes"), "nothing to free");
    laptop.sh(PRUNE);
    let plan = laptop.json("vault prune v");
    assert_eq!([&plan["versions"], &plan["large_files"]], [4, 4]);
    assert!((280_000..350_000).contains(&plan["bytes"].as_u64().unwrap()), "{plan}");
    assert_eq!(listing(&world), before);
    assert_says(laptop.ok("vault prune v --yes"), "replaced 4 versions");
    assert!(disk_use(&world, "s1 s2 s3") < 300_000);
    assert_eq!(
        laptop.sh("ls ../s1/data | wc -l; ls .git/annexlog | grep -c vault || true"),
        "1\n0\n"
    );
    assert_says(world.top().read("s2/annexlog-vault.json"), r#""format":2"#);
    assert_says(laptop.ok("vault prune v --yes"), "nothing to free");
    assert_says(laptop.fails("vault rollback v"), "no pre-committed version");
    laptop.ok("sync");
    desktop.sh("echo new > new; annexlog sync; annexlog vault push v; annexlog vault rollback v; annexlog vault push v");
    assert_says(desktop.fails("vault prune v --yes"), "prune --accept");
    desktop
        .sh("rm -r ../s1; annexlog vault repair v --replace 1 ../s1; annexlog vault challenge v");
    assert_says(world.top().read("s1/annexlog-vault.json"), r#""format":2"#);
    assert_eq!(laptop.json("vault status v")["can_lose"], 1);
    let again = restored(&world, "s1 s3");
    assert_eq!((again.tree(), again.ok("view")), (desktop.tree(), desktop.ok("view")));
    again.sh("annexlog fsck; test $(git cat-file --batch-all-objects --batch | grep -ac 'first secret') = 0");
}

#[test]
fn a_prune_keeps_what_only_the_vault_has() {
    let world = World::new();
    let laptop = backed_up(&world);
    let desktop = world.clone("desktop");
    let mut data = noise(1, 3 * MIB);
    laptop.write("data", &data);
    laptop.sh("annexlog commit; annexlog vault push v");
    world.top().write("old", &data);
    world.top().write("first", laptop.json("log data")["entries"][0]["id"].as_str().unwrap());
    data[9] ^= 1;
    laptop.write("data", &data);
    laptop.sh("annexlog commit; annexlog vault push v; annexlog purge diary --yes");
    desktop.sh("annexlog vault create v --need 2 --key ../key ../s?; echo only here > theirs; annexlog commit; annexlog vault push v");
    let before = listing(&world);
    assert_says(laptop.fails("vault prune v --yes"), "that this replica lacks");
    laptop.sh("mv ../s3 ../away");
    assert_says(laptop.fails("vault prune v --yes"), "needs every store");
    laptop.sh("mv ../away ../s3");
    assert_eq!(listing(&world), before);
    desktop.ok("sync");
    laptop.sh("annexlog sync; rm -r {.git,../hub.git}/annexlog-content/{chunks,manifests}; annexlog vault prune v --yes");
    assert!(disk_use(&world, "s1 s2 s3") < 9 * MIB / 2 + 200_000);
    let again = restored(&world, "s2 s3");
    assert_eq!((again.bytes("data"), again.read("theirs")), (data, "only here\n".into()));
    again.sh("test ! -e diary; annexlog cat data --at $(cat ../first) | cmp - ../old");
}

#[test]
fn a_vault_that_is_not_pruned_undoes_a_prune() {
    let world = World::new();
    let laptop = backed_up(&world);
    let first = laptop.json("log diary")["entries"][1]["id"].as_str().unwrap().to_owned();
    laptop.sh(&format!("{PRUNE}; annexlog vault push v"));
    let again = restored(&world, "s1 s2");
    assert_says(again.fails("vault prune v"), "prune --revoke");
    again.sh(&format!(
        "annexlog prune --revoke --yes; annexlog cat big --at {first} | cmp - <(seq 1000)"
    ));
    assert_eq!(again.ok(&format!("cat diary --at {first}")), "first secret\n");
}

#[test]
#[cfg(debug_assertions)]
fn a_prune_killed_at_any_write_leaves_a_vault_that_restores() {
    let world = World::in_memory();
    let laptop = backed_up(&world);
    laptop.sh(&format!("{PRUNE}; mkdir ../pristine; cp -a ../laptop ../s? ../pristine"));
    for step in (1..).step_by(rounds("VAULT_PRUNE_STRIDE", 17) as usize) {
        world.top().sh("rm -rf laptop s?; cp -a pristine/* .");
        let run = Run::of(
            laptop.command("vault prune v --yes").env("ANNEXLOG_CRASH_AT", step.to_string()),
        );
        let found = restored(&world, ["s1 s2", "s2 s3", "s1 s3"][step % 3]).tree();
        assert_eq!(found, laptop.tree(), "step {step}");
        let left = laptop
            .sh("annexlog -q vault prune v --yes; ls ../s?/versions/* ../s?/segments/* | wc -l");
        assert_eq!(left, "6\n", "step {step}");
        if run.code.is_some() {
            break;
        }
    }
}

#[test]
fn a_prune_waits_for_versions_that_this_replica_never_had_and_spares_converted_ones() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    let create = "annexlog vault create v --need 1 --key ../key ../shelf";
    laptop.sh(&format!(
        "{create}; for n in 1 2 3000; do seq $n > photo; annexlog commit; done; annexlog vault push v
         annexlog prune --before now --yes; annexlog sync"
    ));
    desktop.sh(&format!("annexlog sync; {create}"));
    assert_says(desktop.fails("vault prune v --yes"), "can still be taken back");
    laptop.sh("annexlog config large-files 4k; annexlog convert --yes; annexlog sync; annexlog drop photo; mv ../hub.git ../away");
    for line in ["vault prune v", "vault prune v --yes"] {
        assert_says(laptop.fails(line), "photo was converted");
    }
    assert_says(laptop.fails("vault push v"), "unless it got it before the convert");
    laptop.sh("annexlog vault restore ../rescued --key ../key ../shelf; seq 3000 | cmp - ../rescued/photo");
    laptop.sh("mv ../away ../hub.git; annexlog vault prune v --yes; annexlog vault restore ../copy --key ../key ../shelf");
    assert_eq!(world.folder("copy").read("photo"), laptop.sh("seq 3000"));
}

#[test]
fn a_prune_that_frees_no_space_says_so() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("pin", "1")]);
    laptop.sh("annexlog vault create v --need 1 --key ../key ../shelf; annexlog vault push v; annexlog purge pin --yes");
    assert_says(laptop.ok("vault prune v"), "lacks what is forgotten, and is no smaller");
}
