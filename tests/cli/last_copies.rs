//! A file in the folder goes only once its bytes are proved to be elsewhere too.

use crate::harness::*;
use crate::repair::{damage_in_pack, flip_a_bit};
use crate::stores::objects;

#[test]
fn a_large_file_whose_stored_copy_is_bad_is_stored_again_before_it_goes() {
    let ends = [
        "(cd ../desktop; seq 300 > big; annexlog sync); annexlog sync || annexlog sync",
        "(cd ../desktop; rm big; annexlog sync); annexlog sync || annexlog sync",
        "(cd ../desktop; seq 300 > big; annexlog commit; git push -q); git pull -q; annexlog merge",
        "annexlog undo",
        "annexlog restore big --at $FIRST",
    ];
    for (end, is_rotten) in ends.into_iter().flat_map(|end| [(end, true), (end, false)]) {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[]);
        laptop.sh("annexlog config large-files 100; seq 100 > big");
        converge(&[&laptop, &desktop]);
        world.set("FIRST", laptop.tip());
        let store = "laptop/.git/annexlog-content";
        let old = objects(&world, &format!("{store}/chunks"));
        laptop.sh("seq 200 > big; sleep 0.02; annexlog commit");
        let mine = laptop.tip();
        for chunk in objects(&world, &format!("{store}/chunks")).iter().filter(|c| !old.contains(c))
        {
            if is_rotten { flip_a_bit(chunk, |_| 5) } else { std::fs::remove_file(chunk).unwrap() }
        }
        laptop.sh(&format!("{end}; annexlog cat big --at {mine} | cmp - <(seq 200)"));
    }
}

#[test]
fn a_small_file_whose_blob_is_damaged_stays_until_fsck_has_stored_it() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", "0")]);
    laptop.write("a", noise(1, 5000));
    laptop.ok("commit");
    let mine = laptop.tip();
    damage_in_pack(&laptop, &noise(1, 5000));
    let said = laptop.fails("undo");
    ["it is the only good copy", "annexlog fsck"]
        .iter()
        .for_each(|words| assert_says(&said, words));
    assert!(laptop.bytes("a") == noise(1, 5000));
    laptop.sh(&format!("annexlog fsck; annexlog cat a --at {mine} | cmp - a; annexlog merge"));
    assert_eq!(laptop.tree(), ["a=0"]);
}

#[test]
fn a_look_leaves_no_trace() {
    // Each is what the user does before the look, and after it.
    let stories = [
        ("annexlog drop big; rm -r ../hub.git/annexlog-content; seq 100 > big", "annexlog merge"),
        ("annexlog drop big; seq 100 > big", "rm big; annexlog commit"),
        ("printf 'a\\n.gitignore' > .gitignore", "rm a .gitignore; annexlog commit"),
        ("cp a new; mv new a", "mv a b; echo more >> b; annexlog commit"),
    ];
    for (before, after) in stories {
        let outcomes = ["true", "annexlog status; annexlog diff"].map(|look| {
            let world = World::new();
            let laptop = world.replica("laptop");
            laptop.sh("annexlog config large-files 100; seq 100 > big; echo 1 > a; annexlog sync");
            laptop.sh(&format!("{before}; sleep 0.02; {look}; {after}"));
            (laptop.tree(), laptop.records())
        });
        assert_eq!(outcomes[0], outcomes[1], "{before}");
    }
}

#[test]
fn a_stub_never_arrives_beside_another_file_of_its_name() {
    for arrival in ["mv old taken", "seq 200 > taken"] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[]);
        laptop.sh("annexlog config large-files 100; seq 100 > old; annexlog sync");
        desktop.sh("git fetch -q; annexlog merge; echo mine > taken");
        laptop.sh(&format!("{arrival}; annexlog sync"));
        desktop.sh("git fetch -q; refused annexlog merge; annexlog sync");
        assert_eq!(desktop.read("taken"), laptop.read("taken"), "{arrival}");
        assert_eq!(desktop.read("taken.conflict.desktop"), "mine\n", "{arrival}");
    }
}
