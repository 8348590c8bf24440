//! `replay` on the worked cases, on logs as people save them, and the same cases with real folders.

use std::fs;

use crate::harness::*;

fn case(file: &str) -> String {
    fs::read_to_string(format!("{FIXTURES}/cases/{file}")).unwrap()
}

#[test]
fn every_case_matches_byte_for_byte() {
    let world = World::new();
    let mut checked = 0;
    for dir in fs::read_dir(format!("{FIXTURES}/cases")).unwrap() {
        let case = world.folder(dir.unwrap().path().to_str().unwrap());
        for (flag, expected) in [("", "view.expected"), ("--log", "log.expected")] {
            if case.has(expected) {
                assert_eq!(case.sh(&format!("annexlog replay {flag} *.log")), case.read(expected));
                assert_eq!(
                    case.sh(&format!("annexlog replay {flag} $(ls -r *.log)")),
                    case.read(expected)
                );
                checked += 1;
            }
        }
    }
    assert_eq!(checked, 7);
}

#[test]
fn logs_are_read_as_people_save_them() {
    let (world, clean) = (World::new(), case("same-timestamp/resol.log"));
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let shouting = clean.lines().map(|line| {
        line.split_once(' ').map_or(line.into(), |(a, b)| {
            format!("{a} {}", if b.len() == 32 { b.to_uppercase() } else { b.into() })
        })
    });
    let variants: [Vec<u8>; 9] = [
        format!("\u{feff}{clean}").into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace('\n', " \t\n\n    ").into(),
        clean.trim_end().into(),
        shouting.collect::<Vec<_>>().join("\n").into(),
        utf16(format!("\u{feff}{}", clean.replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(format!("\u{feff}{clean}"), u16::to_be_bytes),
        utf16(clean.clone(), u16::to_le_bytes),
    ];
    let top = world.top();
    top.write("reep.log", case("same-timestamp/reep.log"));
    for variant in variants {
        top.write("resol.log", variant);
        assert_eq!(top.ok("replay --log reep.log resol.log"), case("same-timestamp/log.expected"));
    }
}

#[test]
fn a_broken_log_gets_its_line_and_cause() {
    let (world, clean) = (World::new(), case("modify-after-delete/resol.log"));
    let sum = "openme.txt 5c5602054a9f08648bc18189b2310f93\n";
    let breaks = [
        ("[copied]", "[copyed]", "x.log:5: unknown section [copyed]"),
        ("[modified]\n", "", "x.log:4: expected `[modified]`, found `[copied]`"),
        (sum, "", "x.log:3: openme.txt has no line under `(MD5)`"),
        (sum, "openme.txt 5c56\n", "x.log:8: bad MD5 5c56"),
        (sum, "other.txt 5c5602054a9f08648bc18189b2310f93\n", "x.log:8: other.txt has an MD5 but"),
        ("1541611000000", "soon", "x.log:10: bad timestamp soon"),
        ("openme.txt\n", "../escape\n", "x.log:3: bad path ../escape"),
        ("[copied]\n", "[copied]\nlonely\n", "x.log:6: expected `<source> => <target>`"),
        ("1541611050000\n", "", "x.log:20: the file ends early"),
        ("# commit 1\n", "hello\n", "x.log:1: expected `# commit`"),
    ];
    for (old, new, message) in breaks {
        world.top().write("x.log", clean.replacen(old, new, 1));
        assert_says(world.top().fails("replay x.log"), message);
    }
    world.top().sh("truncate -s 300M x.log");
    assert_says(world.top().fails("replay x.log"), "over the limit of 256 MiB");
}

/// The case's text, with the MD5s of our own contents.
fn with_our_sums(file: &str, contents: &[(&str, &str)]) -> String {
    contents.iter().fold(case(file), |text, (theirs, ours)| text.replace(theirs, &md5(ours)))
}

fn exchange(first: &Folder<'_>, second: &Folder<'_>) {
    for folder in [first, second, first] {
        folder.git("pull");
        folder.ok("merge");
        folder.git("push origin annexlog");
    }
}

#[test]
fn same_timestamp_with_real_folders() {
    let world = World::new();
    world.clock.set(Some(1_541_610_999_000));
    let resol = world.replica("resol");
    resol.sh("printf base > both_modify.txt; printf source > from.txt; annexlog sync");
    let reep = world.clone("reep");
    // No commit both creates and deletes a path, so the next test has that part of the case.
    world.clock.set(Some(1_541_611_000_000));
    resol.sh("printf mine > both_create.txt; printf one > both_modify.txt; annexlog commit");
    reep.sh("printf yours > both_create.txt; printf two > both_modify.txt; cp from.txt to.txt; annexlog commit");
    exchange(&resol, &reep);
    let smaller = |a, b| if md5(a) < md5(b) { a } else { b };
    let contents = [
        ("81dfcbafb6beab0729f6a6a504cc429b", smaller("mine", "yours")),
        ("2cd6ee2c70b0bde53fbe6cac3c8b8bb1", smaller("one", "two")),
        ("d98a07f84921b24ee30f86fd8cd85c3c", "source"),
        ("593616de15330c0fb2d55e55410bf994", "base"),
    ];
    let log = with_our_sums("same-timestamp/log.expected", &contents);
    let log: String =
        log.split_inclusive('\n').filter(|line| !line.starts_with("create_and_delete")).collect();
    for folder in [&resol, &reep] {
        assert_eq!(
            folder.ok("view --format sections"),
            with_our_sums("same-timestamp/view.expected", &contents)
        );
        assert_eq!(folder.ok("log --format sections"), log);
        assert_eq!(folder.read("both_modify.txt"), smaller("one", "two"));
    }
    assert_eq!(resol.tree(), reep.tree());
}

#[test]
fn a_creation_and_a_deletion_at_one_timestamp_leave_the_path_out_of_the_view() {
    let world = World::new();
    let (resol, reep) = (world.replica("resol"), world.replica("reep"));
    reep.write("create_and_delete.txt", "reep's");
    reep.at(1000, "commit");
    reep.sh("rm create_and_delete.txt");
    reep.at(2000, "sync");
    resol.write("create_and_delete.txt", "resol's");
    resol.at(2000, "commit");
    exchange(&resol, &reep);
    assert_eq!(reep.ok("view --format sections"), "(MD5)\n");
    assert_eq!(reep.tree(), ["create_and_delete.txt.conflict.resol=resol's"]);
}

#[test]
fn modify_after_delete_with_real_folders() {
    let world = World::new();
    let resol = world.replica("resol");
    resol.write("openme.txt", "first");
    resol.at(1_541_611_000_000, "sync");
    let reep = world.clone("reep");
    reep.sh("rm openme.txt");
    reep.at(1_541_611_030_000, "commit");
    resol.write("openme.txt", "second");
    resol.at(1_541_611_050_000, "commit");
    exchange(&resol, &reep);
    let contents = [
        ("5c5602054a9f08648bc18189b2310f93", "first"),
        ("39f0132b98181cb84680f9a4502065c5", "second"),
    ];
    for folder in [&resol, &reep] {
        assert_eq!(folder.ok("view --format sections"), case("modify-after-delete/view.expected"));
        assert_eq!(
            folder.ok("log --format sections"),
            with_our_sums("modify-after-delete/log.expected", &contents)
        );
        assert_eq!(
            folder.ok("log --replica reep --format sections"),
            case("modify-after-delete/reep.log")
        );
        assert_eq!(folder.tree(), ["openme.txt.conflict.resol=second"]);
    }
}

#[test]
fn a_printed_chain_replays_to_the_view() {
    let world = World::new();
    let (laptop, _) =
        world.pair(&[("a/b/one", "1"), ("a/two", "2"), ("empty/", ""), ("three", "3")]);
    for step in [
        "mkdir new; mv a new/z; echo x > new/z/two",
        "mv three new/z/b/four; rmdir empty",
        "mv new/z/b b; rm -r new",
        "rm -r b; echo 5 > b",
    ] {
        laptop.sh(&format!("{step}; annexlog commit"));
        assert_eq!(
            laptop.sh("annexlog log --format sections | annexlog replay -"),
            laptop.ok("view --format sections"),
            "{step}"
        );
    }
}
