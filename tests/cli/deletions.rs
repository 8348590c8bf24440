//! Hazards that other tools take for deletions, or that let them overwrite work.

use crate::harness::*;

/// Runs a script with mounts of its own, which end with it. `None` where the system forbids that.
pub fn with_mounts(folder: &Folder<'_>, script: &str) -> Option<String> {
    let unshare =
        |script: &str| Run::of(folder.program("unshare").args(["-rm", "bash", "-e", "-c", script]));
    if unshare("mount -t tmpfs none .").code != Some(0) {
        assert!(std::env::var_os("CI").is_none(), "CI needs mount namespaces");
        eprintln!("skipped: this system allows no mount namespace");
        return None;
    }
    Some(unshare(script).ok())
}

#[test]
fn what_cannot_be_read_is_named_and_never_deleted() {
    let world = World::unprivileged();
    let laptop = world.replica("laptop");
    laptop.sh("mkdir dir moved listed rules; for f in file old dir/a moved/b listed/c rules/d; do echo $f > $f; done
               echo secret > rules/.gitignore; annexlog sync
               echo 2 > fine; echo 3 > file; echo 4 > rules/secret; mv moved away; mv old renamed
               chmod 0 file dir away renamed rules/.gitignore; chmod 444 listed");
    let said = laptop.fails("commit");
    ["file", "dir", "away", "renamed", "listed/c", "rules"]
        .iter()
        .for_each(|path| assert_says(&said, &format!("not committed: {path}: ")));
    assert_eq!(
        changes(&laptop.json("log")["entries"][0]["records"]),
        ["moved moved => away/", "new_file fine"]
    );
    assert_eq!(laptop.json("status")["skipped"].as_array().unwrap().len(), 6);
    laptop.sh("chmod 755 dir away listed; chmod 644 file renamed rules/.gitignore");
    assert_eq!(laptop.commit(), ["modified file", "copied old => renamed", "deleted old"]);
}

#[test]
fn a_mass_deletion_needs_a_flag_and_can_be_taken_back() {
    let world = World::new();
    let laptop = world.replica("laptop");
    (0..30).for_each(|i| laptop.write(&format!("d/{i}"), i.to_string()));
    laptop.sh("annexlog commit; mkdir e; mv d/* e/; annexlog commit");
    let before = laptop.tree();
    laptop.sh("rm -r e");
    for line in ["commit", "sync"] {
        let said = laptop.fails(line);
        assert_says(&said, "30 of 30 files are gone");
        assert_says(&said, "annexlog restore --at now");
    }
    laptop.ok("restore --at now");
    assert_eq!(laptop.tree(), before);
    assert!(laptop.commit().is_empty());
    laptop.sh(
        "rm e/1? e/2?; refused annexlog commit; annexlog restore e/10 --at now; annexlog commit",
    );
    laptop.sh("annexlog undo; rm -r e; annexlog commit --allow-mass-delete");
    assert_eq!(laptop.ok("view --format md5sum"), "");
}

#[test]
fn an_unplugged_disk_is_no_deletion_and_is_not_written_to() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "1"), ("b", "2"), ("c", "3"), ("disk/", "")]);
    let Some(_) =
        with_mounts(&laptop, "mount -t tmpfs none disk; echo 4 > disk/photo; annexlog sync")
    else {
        return;
    };
    assert_says(
        laptop.fails("commit"),
        "every file under disk is gone, and a disk was mounted there",
    );
    desktop.sh("annexlog sync; echo 5 > disk/new; annexlog sync");
    laptop.git("fetch");
    assert_says(laptop.fails("merge"), "the disk at disk is not mounted");
    assert!(!laptop.has("disk/new"));
}

#[test]
fn nothing_gets_an_unplugged_disk_past_the_guard() {
    let stories = [
        ("cp disk/1 cover", ""),
        ("cp -a disk/sub kept; cp disk/1 disk/2 .", ""),
        ("cp -a disk kept", "rmdir disk"),
        ("", "echo stray > disk/1"),
        ("", "annexlog status; annexlog diff"),
        ("rm -r .git/annexlog; annexlog merge", ""),
        ("", "mount -t tmpfs none disk"),
        ("", "mount -t tmpfs none disk; mkdir disk/sub; touch disk/{1,2,sub/3,sub/4}"),
    ];
    for (while_mounted, afterwards) in stories {
        let world = World::new();
        let (laptop, _) = world.pair(&[("disk/", "")]);
        let script = format!(
            "mount -t tmpfs none disk; mkdir disk/sub
             for f in 1 2 sub/3 sub/4; do echo $f > disk/$f; done; annexlog sync
             {while_mounted}
             umount disk
             {afterwards}
             annexlog commit 2>&1 || true"
        );
        let Some(said) = with_mounts(&laptop, &script) else { return };
        assert_says(said, "nothing was committed");
    }
}

#[test]
fn an_unplugged_file_of_unknown_version_is_guarded_too() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("disk/", "")]);
    desktop.sh("echo theirs > disk/photo; annexlog sync");
    let script = "mount -t tmpfs none disk; echo mine > disk/photo; git fetch -q
                  annexlog merge || true; rm -r .git/annexlog; annexlog merge || true
                  umount disk; annexlog commit 2>&1 || true";
    let Some(said) = with_mounts(&laptop, script) else { return };
    assert_says(said, "nothing was committed");
}

#[test]
fn a_bind_mount_is_guarded_like_a_disk() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("disk/", "")]);
    let script =
        "mkdir ../photos; echo 1 > ../photos/a; mount --bind ../photos disk; annexlog sync";
    let Some(_) = with_mounts(&laptop, script) else { return };
    assert_says(laptop.fails("commit"), "every file under disk is gone");
}

#[test]
fn a_disk_that_is_mounted_over_files_does_not_delete_them() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("disk/a", "1"), ("b", "2")]);
    let script = "mount -t tmpfs none disk; annexlog commit 2>&1 || true";
    let Some(said) = with_mounts(&laptop, script) else { return };
    assert_says(said, "every file under disk is gone, and another disk may be mounted there");
    laptop.assert_clean();
}

#[test]
fn an_incoming_change_never_overwrites_local_work() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("edited", "0"), ("doomed", "00"), ("plain", "000")]);
    laptop.sh("printf 1 > edited; rm doomed; printf 2 > untracked; printf 3 > ignored; printf 4 > plain; annexlog sync");
    desktop.sh("printf a > edited; printf b > doomed; printf c > untracked; printf d > ignored; printf '/ignored\\n.gitignore' > .gitignore; git fetch");
    let said = desktop.fails("merge");
    ["edited", "doomed", "untracked"]
        .iter()
        .for_each(|path| assert_says(&said, &format!("{path} was left as it is")));
    assert_eq!(
        desktop.tree()[1..],
        ["doomed=b", "edited=a", "ignored=d", "plain=4", "untracked=c"]
    );
    desktop.sh("rm .gitignore");
    converge(&[&desktop, &laptop]);
    let both_sides = [
        "doomed.conflict.desktop=b",
        "edited.conflict.laptop=1",
        "edited=a",
        "ignored.conflict.desktop=d",
        "ignored=3",
        "plain=4",
        "untracked.conflict.desktop=c",
        "untracked=2",
    ];
    assert_eq!(laptop.tree(), both_sides);
}

#[test]
fn an_incoming_edit_waits_for_an_uncommitted_move() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/a", "0"), ("b", "00")]);
    laptop.sh("printf 1 > d/a; printf 2 > d/new; printf 3 > b; annexlog sync");
    desktop.sh("mv d e; mv b c; git fetch");
    desktop.fails("merge");
    converge(&[&desktop, &laptop]);
    assert_eq!(laptop.tree(), ["c=3", "e/", "e/a=1", "e/new=2"]);
}

#[test]
fn a_file_that_is_ignored_then_deleted_comes_back() {
    for ignorer in ["laptop", "desktop"] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("log", "1"), ("cache/x", "2")]);
        world.folder(ignorer).sh("printf 'log\\ncache/' > .gitignore; annexlog sync");
        laptop.sh("annexlog sync; rm -r log cache .gitignore");
        converge(&[&laptop, &desktop]);
        assert_eq!(laptop.tree(), ["cache/", "cache/x=2", "log=1"], "{ignorer}");
    }
}

#[test]
fn a_deleted_directory_keeps_its_ignored_files() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[(".gitignore", "*.o"), ("d/e/a", "1")]);
    desktop.write("d/e/a.o", "built");
    laptop.sh("rm -r d; annexlog sync");
    desktop.sh("annexlog sync; annexlog sync");
    laptop.ok("sync");
    assert_eq!(desktop.tree(), [".gitignore=*.o", "d/", "d/e/", "d/e/a.o=built"]);
    assert_eq!(laptop.tree(), [".gitignore=*.o"]);
    desktop.assert_clean();
}

#[test]
fn a_replica_that_returns_after_months_revives_nothing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/old", "1"), ("kept", "2")]);
    laptop.sh("rm -r d; annexlog sync; for n in 1 2 3; do echo $n > kept; annexlog sync; done");
    desktop.sh("touch d/old; echo new > new");
    converge(&[&desktop, &laptop]);
    assert_eq!(desktop.tree(), ["kept=3\n", "new=new\n"]);
}

#[test]
fn an_ignored_file_that_comes_back_is_still_known_to_be_ignored() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/x.log", "kept"), ("d/other", "1")]);
    laptop.sh("printf '*.log' > .gitignore; annexlog sync; rm -r d; annexlog commit; rm -r d");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.tree(), [".gitignore=*.log", "d/", "d/x.log=kept"]);
}

#[test]
fn ignored_files_do_not_dilute_the_guard() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh("mkdir cache; for n in $(seq 40); do echo $n > cache/$n; echo f$n > f$n; done; annexlog commit");
    assert_says(laptop.fails("undo"), "it would delete 80 of 80 files");
    laptop.sh("echo cache > .gitignore; annexlog commit; rm f*");
    assert_says(laptop.fails("commit"), "40 of 41 files are gone");
}

#[test]
fn a_deleted_directory_keeps_the_rules_that_hide_its_files() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("p/.gitignore", ".env"), ("p/code", "1")]);
    desktop.write("p/.env", "secret");
    laptop.sh("rm -r p; annexlog sync");
    desktop.sh("annexlog sync; annexlog sync");
    laptop.ok("sync");
    assert_eq!(
        (laptop.paths().len(), desktop.paths()),
        (0, vec!["p/".into(), "p/.env".into(), "p/.gitignore".into()])
    );
    desktop.sh("rm p/.env");
    converge(&[&desktop, &laptop]);
}

#[test]
fn a_merge_during_an_uncommitted_move_revives_and_doubles_nothing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("d/a", "1"), ("d/b", "2"), ("d/c", "3"), ("x", "4")]);
    laptop.sh("rm d/a; mv d/b d/b2; mv x y; annexlog sync");
    desktop.sh("mv d e; mv x z; git fetch");
    desktop.run("merge");
    converge(&[&desktop, &laptop]);
    assert_eq!(laptop.tree(), ["e/", "e/b2=2", "e/c=3", "z=4"]);
}
