//! A peer's action never publishes a file that was ignored here.

use crate::harness::*;

const SECRET: &str = "MADE_UP_SECRET";

fn is_published(world: &World) -> bool {
    let search = format!("git cat-file --batch-all-objects --batch | grep -ac {SECRET} || true");
    world.folder("hub.git").sh(&search) != "0\n"
}

fn held_back(folder: &Folder<'_>) -> Vec<String> {
    let status = folder.json("status");
    let skipped = status["skipped"].as_array().unwrap().iter();
    let held = skipped.filter(|skipped| skipped["reason"] == "held_back");
    held.map(|skipped| skipped["path"].as_str().unwrap().into()).collect()
}

/// The desktop has a secret in `p/.env`, whose rule the laptop has just deleted.
fn exposed(world: &World) -> (Folder<'_>, Folder<'_>) {
    let (laptop, desktop) = world.pair(&[("p/.gitignore", ".env\nkeys/"), ("p/code", "1")]);
    desktop.write("p/.env", SECRET);
    laptop.sh("rm p/.gitignore; annexlog sync");
    (laptop, desktop)
}

#[test]
fn whatever_takes_a_rule_away_the_file_is_held_back() {
    let stories = [
        ("p/.gitignore", ".env", "rm -r p", "p/.env"),
        ("p/.gitignore", ".env", "echo other > p/.gitignore", "p/.env"),
        ("p/.gitignore", ".env", "mv p/.gitignore p/rules", "p/.env"),
        ("p/.gitignore", ".env", "rm p/.gitignore; ln -s code p/.gitignore", "p/.env"),
        ("p/.gitignore", ".env", "echo '!.env' > .annexlogignore", "p/.env"),
        (".gitignore", "/p/.env", "mv p q", "q/.env"),
        (".annexlogignore", ".env", "rm .annexlogignore; mv p q", "q/.env"),
    ];
    for (file, rule, step, path) in stories {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[(file, rule), ("p/code", "1")]);
        laptop.sh(&format!("{step}; annexlog sync"));
        desktop.sh(&format!("echo {SECRET} > p/.env; echo 2 > p/code"));
        for _ in 0..2 {
            let run = desktop.run("sync");
            assert_says(&run.stderr, &format!("{path} is held back"));
            run.ok();
        }
        assert_eq!((held_back(&desktop), is_published(&world)), (vec![path.into()], false));
        desktop.ok(&format!("sync --include {path}"));
        assert_eq!((held_back(&desktop), is_published(&world)), (vec![], true), "{step}");
    }
}

#[test]
fn a_hold_outlasts_whatever_comes_next() {
    let steps = [
        "rm -r .git/annexlog",
        "mv p q",
        "cp -a p q; rm -r p",
        "cp p/.env ../new; mv ../new p/.env",
        "(cd ../laptop; mv p q; annexlog sync)",
        "annexlog restore --at now; annexlog commit --rehash",
        "mv p/.env p/renamed",
        "cp p/.env ../stash; rm p/.env; annexlog sync; cp ../stash p/.env",
        "git add p/.env; annexlog sync; git reset -q",
        "mv p old; mkdir p; touch p/.env; annexlog commit --include p/.env",
        "(cd ../laptop; mkdir q; annexlog sync); mv p q; git fetch -q; annexlog merge",
    ];
    for step in steps {
        let world = World::new();
        let (_, desktop) = exposed(&world);
        desktop.sh(&format!("annexlog sync; {step}; annexlog sync; annexlog sync"));
        assert_eq!((held_back(&desktop).len(), is_published(&world)), (1, false), "{step}");
    }
}

#[test]
fn an_ignored_ignore_file_is_held_back_when_its_directory_goes() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("p/.gitignore", ".annexlogignore"), ("p/code", "1")]);
    desktop.write("p/.annexlogignore", SECRET);
    laptop.sh("rm -r p; annexlog sync");
    desktop.sh("annexlog sync; annexlog sync");
    assert!(!is_published(&world));
}

#[test]
fn a_rule_that_goes_while_a_disk_is_away_publishes_nothing_on_it() {
    let world = World::new();
    let (_, desktop) = world.pair(&[(".gitignore", ".env"), ("disk/", "")]);
    let script = format!(
        "mkdir ../card; echo {SECRET} > ../card/.env; mount --bind ../card disk; annexlog sync
         umount disk; annexlog sync; (cd ../laptop; rm .gitignore; annexlog sync)
         annexlog sync; annexlog sync; mount --bind ../card disk; annexlog sync 2>&1"
    );
    let Some(said) = crate::deletions::with_mounts(&desktop, &script) else { return };
    assert_says(said, "disk/.env is held back");
    assert!(!is_published(&world));
}

#[test]
fn a_directory_is_held_whole_and_can_be_included_in_part() {
    let world = World::new();
    let (_, desktop) = exposed(&world);
    desktop.sh(&format!("mkdir p/keys; echo {SECRET} > p/keys/a; echo open > p/keys/b"));
    desktop.sh("annexlog sync; echo new > p/new");
    assert_eq!(held_back(&desktop), ["p/.env", "p/keys"]);
    assert_eq!(
        changes(&desktop.json("commit --include p/keys/b")["changes"]),
        ["new_file p/keys/", "new_file p/new", "new_file p/keys/b"]
    );
    assert_eq!(held_back(&desktop), ["p/.env", "p/keys/a"]);
    desktop.sh("printf '.env\\na' > .annexlogignore; annexlog sync");
    assert_eq!((held_back(&desktop), is_published(&world)), (vec![], false));
    assert_says(desktop.fails("commit --include p/.env"), "cannot include p/.env");
}

#[test]
fn an_edit_of_a_tracked_file_that_was_ignored_is_held_back() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("config", "blank"), ("same", "1")]);
    laptop.sh("printf 'config\\nsame' > .gitignore; annexlog sync");
    desktop.sh(&format!("annexlog sync; echo {SECRET} > config"));
    laptop.sh("rm .gitignore; annexlog sync");
    desktop.sh("annexlog sync; annexlog sync");
    assert_eq!((held_back(&desktop), is_published(&world)), (vec!["config".into()], false));
}

#[test]
fn undo_and_restore_hold_back_and_the_users_own_edit_does_not() {
    for (step, is_held) in
        [("annexlog undo", true), ("annexlog restore --at 1500", true), ("rm .gitignore", false)]
    {
        let world = World::new();
        let laptop = world.replica("laptop");
        laptop.sh("echo 1 > a; ANNEXLOG_CLOCK=1000 annexlog commit; echo key > .gitignore");
        laptop.sh(&format!("echo {SECRET} > key; annexlog commit; {step}; annexlog sync"));
        assert_eq!(is_published(&world), !is_held, "{step}");
    }
}

#[cfg(debug_assertions)]
#[test]
fn a_crash_at_any_write_publishes_nothing() {
    for step in 1.. {
        let world = World::in_memory();
        let (laptop, desktop) = exposed(&world);
        laptop.sh("mv p q; annexlog sync");
        desktop.git("fetch -q");
        let run = Run::of(desktop.command("merge").env("ANNEXLOG_CRASH_AT", step.to_string()));
        let loss = if step % 2 == 0 { "rm -r .git/annexlog" } else { "true" };
        desktop.sh(&format!("{loss}; annexlog sync; annexlog sync"));
        assert_eq!((held_back(&desktop), is_published(&world)), (vec!["q/.env".into()], false));
        if run.code.is_some() {
            return assert!(step > 5);
        }
    }
}
