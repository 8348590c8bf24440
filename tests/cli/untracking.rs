//! `untrack` and `init --only`.

use serde_json::json;

use crate::conflicts::race;
use crate::harness::*;

const FILES: [(&str, &str); 4] =
    [("app/layout", "0"), ("app/kept", "1"), ("cache/deep/a", "2"), ("cache/.gitignore", "x")];

#[test]
fn every_folder_keeps_its_bytes_and_a_new_clone_gets_none() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&FILES);
    laptop.write("app/layout", "uncommitted");
    assert_says(
        world.folder("laptop/app").ok("untrack layout ../cache ../cache/deep"),
        "untracked 3 files",
    );
    laptop.ok("sync");
    desktop.write("app/layout", "edited meanwhile");
    for folder in [&desktop, &laptop] {
        folder.ok("sync");
        folder.assert_clean();
        assert_eq!(folder.json("status")["conflicts"], json!([]));
        assert_eq!(
            (folder.read("cache/deep/a"), folder.read("cache/.gitignore")),
            ("2".into(), "x".into())
        );
    }
    assert_eq!(
        [laptop.read("app/layout"), desktop.read("app/layout")],
        ["uncommitted", "edited meanwhile"]
    );
    let expected =
        [".annexlogignore=/cache\n", "app/", "app/.annexlogignore=/layout\n", "app/kept=1"];
    assert_eq!(world.clone("third").tree(), expected);
    assert_says(laptop.ok("untrack cache"), "nothing to untrack");
    desktop.sh("rm -r .git/annexlog; annexlog sync");
    desktop.assert_clean();
}

#[test]
fn where_the_rule_does_not_arrive_the_files_stay_and_are_held_back() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&FILES);
    laptop.sh("echo layout > .gitignore; annexlog untrack app/layout cache; annexlog sync");
    laptop.sh("mv app/layout cache ..; rm .gitignore .annexlogignore; annexlog sync");
    let before = desktop.tree();
    assert_eq!(desktop.json("sync")["merge"]["held_back"], json!(["app/layout", "cache"]));
    assert_eq!((desktop.tree(), desktop.commit()), (before, vec![]));
}

#[test]
fn undo_tracks_again_and_a_second_undo_takes_nothing_away() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&FILES);
    let before = laptop.tree();
    laptop.sh("annexlog untrack cache app/layout; annexlog sync; annexlog -C ../desktop sync; annexlog undo");
    converge(&[&laptop, &desktop]);
    assert_eq!(world.clone("third").tree(), before);
    laptop.ok("undo");
    converge(&[&laptop, &desktop]);
    assert!(before.iter().all(|item| desktop.tree().contains(item)));
    assert!(!world.clone("fourth").has("cache"));
}

#[test]
fn two_at_once_are_merged_by_resolve() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "1"), ("b", "2"), ("c", "3"), ("d", "4")]);
    for (ours, theirs) in [("a", "b"), ("c", "d")] {
        laptop.sh(&format!("annexlog untrack {ours}; annexlog sync"));
        desktop.sh(&format!(
            "annexlog untrack {theirs}; annexlog sync; annexlog resolve .annexlogignore --merge"
        ));
        converge(&[&desktop, &laptop]);
    }
    assert_eq!(laptop.sh("sort .annexlogignore | xargs"), "/a /b /c /d\n");
    assert_eq!((laptop.paths().len(), &laptop.json("status")["skipped"]), (5, &json!([])));
}

#[test]
fn a_large_file_stays_and_a_stub_goes() {
    let world = World::new();
    let (laptop, _) = world.pair(&[]);
    laptop.sh("annexlog config large-files 100; seq 100 > big; annexlog sync");
    let third = world.clone("third");
    third.sh("annexlog untrack big.annexlog; annexlog sync");
    laptop.ok("sync");
    assert_eq!(
        (third.paths(), laptop.paths()),
        (vec![".annexlogignore".into()], vec![".annexlogignore".into(), "big".into()])
    );
    laptop.assert_clean();
}

#[test]
fn a_pattern_matches_its_name_alone_and_keeps_the_files_manner() {
    let world = World::new();
    let laptop = world.replica("laptop");
    laptop.sh(
        r#"printf '\xef\xbb\xbfold\r\nlast' > .annexlogignore; mkdir d; touch ab a d/'a*' '#'
        odd=('a*' '[ab]' '{a,b}' 'a ' '!a' '#a' 'a\' $'two\nlines' $'caf\351' $'tab\t' '[:alpha:]')
        touch -- "${odd[@]}"; annexlog commit; annexlog untrack -- "${odd[@]}"; touch last"#,
    );
    laptop.assert_clean();
    assert_eq!(laptop.json("status")["skipped"], json!([]));
    assert_eq!(laptop.json("status")["tracked_and_ignored"], json!([]));
    assert_eq!(laptop.json("view")["items"].as_array().unwrap().len(), 6);
    let text = laptop.read(".annexlogignore");
    assert!(
        text.starts_with("\u{feff}old\r\nlast\r\n/")
            && text.matches('\n').count() == text.matches("\r\n").count()
    );
}

#[test]
fn what_cannot_be_untracked_is_refused_with_nothing_changed() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("a", "0"), ("b", "1"), (".annexlogignore", "")]);
    race(&laptop, "printf 1 > a", &desktop, "printf 2 > a");
    laptop.write(".annexlogignore", "x");
    let before = (laptop.tip(), laptop.tree());
    for (paths, cause) in [
        ("a", "has a conflict copy"),
        ("b", "has uncommitted changes"),
        ("b missing", "missing"),
        (".", "whole folder"),
        (".annexlogignore", "whole folder"),
        ("../desktop", "outside"),
    ] {
        assert_says(laptop.fails(&format!("untrack {paths}")), cause);
        assert_eq!((laptop.tip(), laptop.tree()), before);
    }
}

/// A repository with code, a secret and data, all but the code ignored by git.
fn with_code(world: &World) -> Folder<'_> {
    let code = world.folder("code");
    code.sh("git init -q -b main; git config user.name test; git config user.email test@example.invalid
        mkdir -p src data/raw; printf 'data/\n*.csv\n.env' > .gitignore; touch src/main.c; git add .; git commit -qm code
        git remote add origin ../hub.git; git push -q origin main
        printf 1 > data/raw/a.csv; printf secret > .env; touch scratch src/draft.c");
    code
}

#[test]
fn only_keeps_data_beside_code_whatever_git_does_to_the_folder() {
    let world = World::new();
    let code = with_code(&world);
    assert_says(code.ok("init --only data"), "limited to data");
    code.sh("annexlog sync; git stash -qu; annexlog sync; git stash pop -q; annexlog sync");
    assert_eq!(code.records(), ["new_file data/", "new_file data/raw/", "new_file data/raw/a.csv"]);
    assert_eq!(code.git("status --short"), "?? scratch\n?? src/draft.c");
    world.top().sh("git clone -q -b main hub.git other; cd other; touch notes; annexlog init; printf 2 > data/b.csv; annexlog sync");
    code.sh("rm -r .git/annexlog; annexlog sync");
    assert_eq!((code.records().len(), code.read("data/b.csv")), (4, "2".into()));
    assert_eq!(world.folder("other").json("status")["only"], json!(["data"]));
}

#[test]
fn a_peer_that_widens_the_limit_publishes_nothing_here() {
    let world = World::new();
    let code = with_code(&world);
    code.sh("annexlog init --only data; annexlog sync");
    let peer = world.clone("peer");
    code.write("draft", "");
    peer.sh("touch theirs; echo draft > .annexlogignore; annexlog init --only .; annexlog sync");
    assert_eq!(code.json("sync")["merge"]["held_back"], json!(["scratch", "src"]));
    assert_eq!((code.commit(), code.has("theirs")), (vec![], true));
    assert_eq!(changes(&code.json("commit --include scratch")["changes"]), ["new_file scratch"]);
}

#[test]
fn narrowing_the_limit_deletes_nothing() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&FILES);
    assert_says(laptop.run("init --only app/kept typo").stderr, "typo does not exist");
    converge(&[&laptop, &desktop]);
    assert_eq!(desktop.paths().len(), 7);
    assert_eq!(desktop.json("status")["tracked_and_ignored"].as_array().unwrap().len(), 3);
    assert_says(laptop.fails("init --only ../elsewhere"), "outside");
}

#[test]
fn only_entries_that_an_older_reader_would_get_wrong_have_the_newer_format() {
    let world = World::new();
    let (laptop, _) = world.pair(&FILES);
    laptop.sh("annexlog untrack cache; touch app/new; annexlog commit; annexlog init --only app");
    let formats =
        laptop.sh("for c in $(git rev-list annexlog); do git show $c:format; done | xargs");
    assert_eq!(formats, "annexlog 11 annexlog 1 annexlog 11 annexlog 1 annexlog 1\n");
}
