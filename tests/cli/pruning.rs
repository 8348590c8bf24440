//! Old versions are forgotten or moved out of git, and their space returns.

use crate::harness::*;

const DAY: u64 = 86_400_000;

fn kib(folder: &Folder<'_>, dir: &str) -> u64 {
    folder.sh(&format!("find {dir} -type f | xargs cat | wc -c")).trim().parse::<u64>().unwrap()
        / 1024
}

/// Commits so many versions of 100 KB, and returns their entries.
fn churn(folder: &Folder<'_>, path: &str, seeds: std::ops::Range<u64>) -> Vec<String> {
    let commit = |seed| {
        folder.write(path, noise(seed, 100_000));
        folder.json("commit")["entry"].as_str().unwrap().to_owned()
    };
    seeds.map(commit).collect()
}

#[test]
fn space_returns_here_and_in_the_hub_and_the_log_stays() {
    let world = World::new();
    let (laptop, away) = world.pair(&[("data", "0"), ("renamed", "0")]);
    let entries = churn(&laptop, "data", 0..12);
    laptop.sh("rm renamed; annexlog sync");
    let log = laptop.ok("log");
    assert_eq!(laptop.json("prune --before now")["done"], false);
    assert!(kib(&laptop, ".git/objects") > 1100);
    assert_eq!(laptop.json("prune --before now --yes")["versions"], 13);
    laptop.sh("git -C ../hub.git gc -q; annexlog sync; annexlog fsck; git -C ../hub.git fsck");
    let listed = laptop.sh("cd ../hub.git/objects; sed -n 's|^P |pack/|p' info/packs | sort");
    assert_eq!(listed, laptop.sh("cd ../hub.git/objects; find pack -name '*.pack' | sort"));
    assert!(kib(&laptop, ".git/objects") < 250 && kib(&laptop, "../hub.git/objects") < 250);
    assert_eq!(laptop.ok("log"), log);
    assert_says(laptop.fails(&format!("restore data --at {}", entries[3])), "has been forgotten");
    assert_eq!(laptop.bytes("data"), noise(11, 100_000));
    assert_says(laptop.ok("prune --before now --yes"), "nothing to forget");
    // What the late rename needs for its conflict stays, and so does the late edit.
    away.sh("mv renamed kept; echo late > data; annexlog sync");
    converge(&[&laptop, &away]);
    assert_eq!(laptop.sh("cat kept* data"), "0late\n");
    assert!(kib(&laptop, "../hub.git/objects") < 250);
}

#[test]
fn keep_spares_the_end_of_each_period() {
    let world = World::new();
    let laptop = world.replica("laptop");
    // The 4th of January 1970 was a Sunday.
    let times = [DAY, DAY + 1000, 3 * DAY, 4 * DAY, 40 * DAY, 41 * DAY, 42 * DAY];
    for time in times {
        laptop.write("file", time.to_string());
        laptop.at(time, "commit");
    }
    let taken =
        |options: &str| laptop.json(&format!("prune --before {options}"))["versions"].clone();
    let counts =
        ["now", "now --keep daily", "now --keep weekly", "now --keep monthly", "1970-02-01"]
            .map(taken);
    assert_eq!(counts, [6, 1, 4, 5, 3]);
    laptop.ok("prune --before now --keep monthly --yes");
    assert_eq!(laptop.ok("cat file --at 1970-01-31"), (4 * DAY).to_string());
}

#[test]
fn two_that_prune_at_once_converge_and_plain_git_carries_the_epoch() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0"), ("b", "0")]);
    let plain = world.clone("plain");
    laptop.sh("echo 1 > a; annexlog commit; echo 2 > a; annexlog commit; annexlog prune --before now --yes");
    desktop.sh("echo 3 > b; annexlog commit; echo 4 > b; annexlog commit; annexlog prune --before now --yes");
    converge(&[&laptop, &desktop]);
    assert_eq!(laptop.tip(), desktop.tip());
    plain.sh("echo 5 > c; annexlog commit; git pull -q");
    let unmerged = plain.json("status")["unmerged"].clone();
    assert_eq!(unmerged, plain.json("merge")["entries"]);
    plain.sh("git push -q; annexlog prune --accept; git fsck");
    converge(&[&laptop, &desktop, &plain]);
    assert_eq!(plain.tree(), ["a=2\n", "b=4\n", "c=5\n"]);
    assert_eq!(
        plain.sh("git log --all --format=%s --max-parents=0 | grep -v Keep"),
        "Start an epoch\n"
    );
    // An entry of the new epoch can be withdrawn like any other.
    plain
        .sh("echo 6 > d; annexlog commit; annexlog withdraw d; rm d; annexlog sync; annexlog fsck");
}

#[test]
fn a_conflict_whose_common_version_is_forgotten_can_still_be_edited() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("text", "1\n2\n3\n")]);
    desktop.sh("sed -i s/1/one/ text; annexlog sync");
    laptop.sh("sed -i s/3/three/ text; annexlog sync; annexlog prune --before now --yes");
    assert_says(laptop.fails("resolve text --merge"), "in common has been forgotten");
    laptop.sh("EDITOR='sed -i /^[\\<=\\>\\|]/d' annexlog resolve text --edit; grep -q one text; grep -q three text");
}

#[test]
fn a_forgotten_version_that_is_back_in_sight_gets_its_content_from_an_equal_one() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "old"), ("b", "new"), ("c", "")]);
    laptop.sh("rm b; annexlog commit");
    desktop.sh("rm a; annexlog commit; annexlog undo; mv b a; annexlog commit");
    desktop.sh("annexlog prune --before now --yes; annexlog sync");
    laptop.ok("sync");
    assert_eq!(laptop.ok("log --all").matches("bring back").count(), 1);
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), ["a.conflict.desktop=new", "a=old", "c="]);
}

#[test]
fn a_host_that_forbids_replacing_is_told_what_to_allow_and_an_epoch_goes_in_parts() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    (0..8).for_each(|i| laptop.write(&format!("file{i}"), noise(i, 100_000)));
    laptop.sh("git init -q --bare ../second.git; git remote set-url --add origin ../second.git; echo 1 > a; annexlog sync
        git -C ../hub.git config receive.denyNonFastForwards true; git -C ../hub.git config receive.maxInputSize 350k
        annexlog prune --before now --yes");
    assert_says(laptop.fails("sync"), "allow forced pushes");
    desktop.sh(
        "echo 2 > b; annexlog sync; git -C ../hub.git config receive.denyNonFastForwards false",
    );
    converge(&[&laptop, &desktop]);
    assert_eq!(laptop.read("b"), "2\n");
    for hub in ["../hub.git", "../second.git"] {
        assert_eq!(
            laptop.git(&format!("-C {hub} for-each-ref --format=%(refname)")),
            "refs/heads/annexlog"
        );
        assert_eq!(
            laptop.git(&format!("-C {hub} show annexlog:epoch")),
            laptop.git("show annexlog:epoch")
        );
    }
}

#[test]
fn photos_that_are_in_git_are_converted_and_can_be_dropped() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("note", "0")]);
    let entries = churn(&laptop, "photo", 0..4);
    converge(&[&laptop, &desktop]);
    assert_says(laptop.run("drop photo").stderr, "annexlog convert");
    laptop.ok("config large-files 50k");
    assert_eq!(laptop.json("convert --yes")["versions"], 4);
    converge(&[&laptop, &desktop]);
    assert!(desktop.json("status")["forgotten"].is_null());
    for dir in [".git", "../hub.git", "../desktop/.git"] {
        assert!(kib(&laptop, &format!("{dir}/objects")) < 95, "{dir}");
    }
    laptop.sh("annexlog drop photo; annexlog drop --old now; annexlog fsck");
    assert!(kib(&laptop, ".git/annexlog-content") < 95 && laptop.has("photo.annexlog"));
    world.clone("fresh").sh(&format!("annexlog cat photo --at {} > ../first", entries[0]));
    assert_eq!(world.top().bytes("first"), noise(0, 100_000));
    desktop.sh("annexlog prune --before now --yes; annexlog sync; annexlog fsck --store origin");
    assert_eq!(
        desktop.sh("ls ../hub.git/*/manifests .git/*/manifests | grep -c '^[0-9a-f]*.$'"),
        "2\n"
    );
}

#[test]
fn nothing_is_converted_until_a_store_has_it() {
    let world = World::new();
    let laptop = world.replica("laptop");
    let entries = churn(&laptop, "photo", 0..2);
    laptop.sh("annexlog config large-files 50k; annexlog sync; touch ../hub.git/annexlog-content");
    let before = laptop.tip();
    assert_says(laptop.fails("convert --yes"), "this replica would have the only copy");
    assert_eq!(laptop.tip(), before);
    laptop.sh("rm ../hub.git/annexlog-content; annexlog convert --yes; rm -r .git/annexlog-content/chunks; annexlog sync");
    world.clone("fresh").sh(&format!("annexlog cat photo --at {} > ../first", entries[0]));
    assert_eq!(world.top().bytes("first"), noise(0, 100_000));
}

#[test]
fn a_hub_loses_converted_versions_only_once_another_copy_is_found() {
    let lose = "rm -r ../hub.git/annexlog-content";
    let rot = "for f in $(find ../hub.git/annexlog-content/chunks -type f); do chmod u+w $f; printf rot 1<> $f; done";
    let restore = "annexlog sync; rm -rf ../hub.git; mv ../backup.git ../hub.git";
    for (mishap, is_fetched_again) in [("true", false), (lose, true), (rot, true), (restore, true)]
    {
        let world = World::new();
        let laptop = world.replica("laptop");
        let entries = churn(&laptop, "photo", 0..2);
        laptop.sh(&format!(
            "annexlog config large-files 50k; annexlog sync; cp -a ../hub.git ../backup.git; annexlog convert --yes
             annexlog drop photo; annexlog drop --old now; {mishap}"
        ));
        let sync = laptop.run("sync");
        assert_eq!(sync.code, Some(0), "{sync:?}");
        assert_eq!(sync.stderr.contains("versions (2), so they were fetched"), is_fetched_again);
        assert_eq!(kib(&laptop, ".git/annexlog-content") > 190, is_fetched_again);
        for dir in [".git/objects", "../hub.git/objects"] {
            assert!(kib(&laptop, dir) < 95, "{dir} after {mishap}");
        }
        laptop
            .sh(&format!("annexlog get photo; annexlog cat photo --at {} > ../first", entries[0]));
        assert_eq!(world.top().bytes("first"), noise(0, 100_000));
        assert_eq!(laptop.bytes("photo"), noise(1, 100_000));
    }
}

#[test]
fn what_one_folder_forgets_stays_in_a_store_that_another_uses() {
    let as_the_release_left_it = "rm -r ../usb/folders .git/annexlog";
    for (key, then) in [("", "true"), ("", as_the_release_left_it), ("--key ../key", "true")] {
        let world = World::new();
        let (laptop, other) = (world.replica("laptop"), world.folder("other"));
        other.ok("init");
        let fill = format!(
            "annexlog config large-files 4k; annexlog store add usb ../usb {key}; seq 3000 > large"
        );
        laptop.sh(&format!("{fill}; annexlog sync; rm large; annexlog sync"));
        other.sh(&format!("{fill}; {then}; annexlog sync; annexlog drop large"));
        laptop.ok("prune --before now --yes");
        assert_says(laptop.fails("sync"), "another folder uses that store");
        laptop.ok("sync");
        other.sh("annexlog get large; seq 3000 | cmp - large");
        let remedy = "annexlog copy --all-versions --to own .";
        laptop.sh(&format!("annexlog store add own ../own; {remedy}"));
        other.sh(&format!("annexlog drop large; annexlog store add own ../others; {remedy}; rm -r ../usb; annexlog get large"));
        assert_eq!(laptop.sh("find ../own -path '*chunks*' -type f"), "");
    }
}

#[test]
fn so_it_does_in_the_store_of_another_folders_hub() {
    let large = "annexlog config large-files 4k; seq 3000 > large";
    for use_hub in [
        format!("{large}; annexlog sync"),
        format!("{large}; annexlog commit; annexlog copy large --to origin"),
        format!("annexlog sync; annexlog config thin true; {large}; annexlog sync"),
        format!(
            "{large}; annexlog sync; rm -r ../hub.git/annexlog-content/folders .git/annexlog; annexlog drop large"
        ),
        "seq 3000 > large; annexlog sync; annexlog config large-files 4k; annexlog convert --yes"
            .into(),
    ] {
        let world = World::new();
        let (laptop, other) = (world.replica("laptop"), world.folder("other"));
        laptop.sh(&use_hub);
        other.sh(&format!(
            "annexlog init; annexlog store add hub ../hub.git/annexlog-content; {large}; annexlog sync
             rm large; annexlog sync; annexlog prune --before now --yes"
        ));
        assert_says(other.fails("sync"), "another folder uses that store");
        laptop.sh("annexlog drop large; annexlog get large; seq 3000 | cmp - large");
    }
}

#[test]
fn a_replica_that_never_had_a_version_waits_before_it_takes_it_from_a_store() {
    let world = World::new();
    let (laptop, away) = world.pair(&[("a", "0")]);
    laptop.sh("git init -q --bare ../second.git; git remote add second ../second.git; annexlog config large-files 4k
        seq 3000 > large; annexlog sync; annexlog log --json | cut -d'\"' -f6 > ../entry; rm large; annexlog sync; annexlog drop --old now");
    world.clone("forger").sh("annexlog prune --before now --yes; git push -qf origin annexlog");
    assert_says(
        away.sh("git remote add second ../second.git; annexlog sync; annexlog status"),
        "prune --revoke",
    );
    laptop.sh("annexlog sync; annexlog prune --revoke --yes; annexlog sync; annexlog cat large --at $(cat ../entry) | cmp - <(seq 3000)");
}

#[test]
fn a_withdrawal_leaves_what_is_kept_and_a_revocation_no_false_claim() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.sh("annexlog config large-files 4k; seq 3000 > large; annexlog sync");
    let entry = desktop.sh("annexlog -q sync; git rev-parse annexlog");
    laptop.sh("rm large; annexlog sync; annexlog prune --before now --yes; annexlog sync");
    desktop.sh("annexlog sync; seq 3000 > again; annexlog commit; rm again; annexlog commit; annexlog withdraw again
        seq 3000 | cmp - .git/annexlog-withdrawn/*/again; annexlog prune --revoke --yes; annexlog sync");
    laptop.ok("sync");
    assert_eq!(laptop.json("du")["chunks"]["old"], 0);
    laptop.sh(&format!("annexlog cat large --at {} | cmp - <(seq 3000)", entry.trim()));
}

#[test]
fn a_forged_epoch_takes_nothing_from_a_replica() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0")]);
    laptop.sh("echo 1 > a; annexlog commit; annexlog prune --before now --yes; annexlog sync");
    // The first entry, with another path, beside the real one.
    laptop.sh("git rev-list --reverse annexlog | while read c; do git grep -q new_file $c && echo $c; done > ../found || true
        c=$(head -1 ../found); text=$(git show $c:entry.json | sed 's/\"a\"/\"z\"/' | git hash-object -w --stdin)
        tree=$(git ls-tree $c | sed \"/entry.json/s/blob [0-9a-f]*/blob $text/\" | git mktree)
        git push -q origin $(git commit-tree $tree -p annexlog -m forged):annexlog");
    for folder in [&laptop, &desktop] {
        assert_says(folder.fails("sync"), "with other records");
    }
    assert_eq!((laptop.tree(), desktop.tree()), (vec!["a=1\n".into()], vec!["a=0".into()]));
}
