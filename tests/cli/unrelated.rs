//! The logs of two folders are joined only on request.

use crate::harness::*;

/// A folder that is in use with a hub of its own.
fn club(world: &World) -> Folder<'_> {
    let club = world.replica("club");
    club.sh("git init -q --bare ../club.git; git remote set-url origin ../club.git");
    club.sh("echo agenda > minutes; echo free > LICENSE; annexlog sync");
    club
}

#[test]
fn another_folders_hub_gets_and_gives_nothing_without_join() {
    let mistakes = [
        "git remote add backup ../club.git",
        "git remote set-url origin ../club.git; rm -r .git/annexlog",
        "git remote set-url origin ../club.git; git config --unset annexlog.isShared",
        "git remote add club ../club",
        "git fetch -q ../club.git annexlog",
        "git -C ../club push -qf ../home annexlog",
    ];
    for mistake in mistakes {
        let world = World::new();
        let (club, home) = (club(&world), world.replica("home"));
        home.sh(
            "annexlog config large-files 100; seq 100 > big; echo free > LICENSE; annexlog sync",
        );
        let tips =
            || world.top().sh("git -C club.git rev-parse annexlog; git -C club rev-parse annexlog");
        let before = tips();
        home.sh(mistake);
        for line in ["sync", "merge"] {
            assert_says(home.fails(line), "annexlog sync --join");
        }
        assert_eq!((home.paths(), tips()), (vec!["LICENSE".into(), "big".into()], before));
        assert_eq!(world.top().sh("find club club.git -path '*/chunks/*'"), "", "{mistake}");
        home.ok("sync --join");
        assert_eq!(home.read("minutes"), club.read("minutes"));
    }
}

#[test]
fn the_remedy_for_a_mistaken_remote_works() {
    let world = World::new();
    club(&world);
    let (laptop, _) = world.pair(&[("a", "1")]);
    laptop.git("remote add backup ../club.git");
    assert_says(laptop.fails("sync"), "`git remote remove backup`");
    laptop.sh("git remote remove backup; annexlog sync");
}

#[test]
fn a_new_replica_a_copy_of_the_folder_and_an_empty_hub_need_no_flag() {
    let world = World::new();
    let (club, early) = (club(&world), world.replica("early"));
    early.sh("annexlog sync; echo own > own; git remote add club ../club.git; annexlog sync club");
    assert!(early.has("minutes"));

    let copy = world.replica("copy");
    copy.sh("cp ../club/{minutes,LICENSE} .; annexlog sync");
    club.sh("git remote add second ../hub.git; git init -q --bare ../third; git remote add third ../third");
    club.ok("sync");
    converge(&[&copy, &club]);
}

#[test]
fn replicas_that_have_never_had_a_file_need_no_flag() {
    let world = World::new();
    let (club, one, other) = (club(&world), world.replica("one"), world.replica("other"));
    one.sh("annexlog config numcopies 2; annexlog sync");
    other.sh("annexlog sync; git remote add club ../club.git; annexlog sync");
    assert_eq!(other.tree(), club.tree());
}

#[test]
fn a_push_into_a_new_replica_leaves_its_first_remotes_free_of_the_flag() {
    let world = World::new();
    let (club, new, pusher) = (club(&world), world.replica("new"), world.replica("pusher"));
    let other = world.replica("other");
    other.sh("echo other > other; annexlog sync");
    pusher.sh("echo pushed > pushed; git remote add new ../new; annexlog sync new");
    new.sh("echo own > own; annexlog commit; annexlog sync");
    assert_eq!(new.paths(), ["other", "own", "pushed"]);

    new.git("remote add club ../club.git");
    assert_says(new.fails("sync"), "annexlog sync --join");
    assert!(!new.has("minutes") && !club.has("own"));
}
