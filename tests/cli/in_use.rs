//! Files that a program has open, or opens at the worst moment.

use std::fs::File;
use std::io::Write;

use crate::crashes::trace;
use crate::harness::*;

fn append_to(folder: &Folder<'_>, path: &str) -> File {
    File::options().append(true).open(folder.root.join(path)).unwrap()
}

#[test]
fn a_file_that_is_open_for_writing_waits_and_loses_no_write() {
    for change in ["echo theirs > d/log", "rm d/log", "rm -r d", "rm d/log; mkdir d/log"] {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("d/log", "0"), ("other", "0")]);
        let mut handle = append_to(&desktop, "d/log");
        laptop.sh(&format!("{change}; printf 1 > other; annexlog sync"));
        assert_says(desktop.fails("sync"), "d/log was left as it is: a program has it open");
        assert_eq!(desktop.read("other"), "1");
        handle.write_all(b" later").unwrap();
        drop(handle);
        converge(&[&desktop, &laptop]);
        assert!(laptop.tree().iter().any(|item| item.ends_with("=0 later")), "{change}");
    }
}

#[test]
fn a_reader_holds_nothing_up_and_a_writer_follows_a_rename() {
    let world = World::new();
    let (laptop, desktop) = world.pair(&[("read", "0"), ("d/written", "1")]);
    let _reader = File::open(desktop.root.join("read")).unwrap();
    let mut writer = append_to(&desktop, "d/written");
    laptop.sh("printf 2 > read; mv d e; mv e/written e/renamed; annexlog sync");
    desktop.ok("sync");
    writer.write_all(b"3").unwrap();
    assert_eq!(desktop.tree(), ["e/", "e/renamed=13", "read=2"]);
}

#[test]
fn restore_undo_and_drop_wait_for_a_writer_too() {
    let world = World::new();
    let (laptop, _) = world.pair(&[("a", "0")]);
    laptop.sh("annexlog config large-files 100; seq 100 > big; annexlog sync");
    laptop.sh("printf 1 > a; annexlog commit");
    let (tree, last) = (laptop.tree(), laptop.tip());
    let handles = ["a", "big"].map(|path| append_to(&laptop, path));
    for line in [&format!("restore a --at {last}~"), "drop big", "undo"] {
        assert_says(laptop.fails(line), "open for writing");
        assert_eq!(laptop.tree(), tree, "{line}");
    }
    drop(handles);
    laptop.ok("merge");
    assert_eq!(laptop.read("a"), "0");
}

#[test]
fn the_writer_of_another_users_file_is_found_without_a_lease() {
    let world = World::unprivileged();
    let (laptop, desktop) = world.pair(&[("log", "0")]);
    if std::os::unix::fs::chown(desktop.root.join("log"), Some(0), None).is_err() {
        return eprintln!("skipped: it needs root");
    }
    let anyone = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    std::fs::set_permissions(desktop.root.join("log"), anyone).unwrap();
    laptop.sh("rm log; printf 1 > log; annexlog sync");
    desktop.sh("exec 3>> log; refused annexlog sync 3>&-; exec 3>&-; annexlog sync");
    assert_eq!(desktop.read("log"), "1");
}

#[test]
fn a_write_after_the_last_check_is_kept() {
    let acts = ["printf mine >> f", "printf 0mine > new; mv new f", "exec 3>> f; late=yes"];
    let runs = ["printf theirs > f", "rm f"].map(|change| acts.map(|act| (change, act)));
    for &(change, act) in runs.as_flattened() {
        let world = World::new();
        let (laptop, desktop) = world.pair(&[("f", "0")]);
        laptop.sh(&format!("{change}; annexlog sync"));
        let Some(_) = trace(&desktop, "none", "config wanted") else { return };
        desktop.sh(&format!(
            "git fetch -q; rm ~/trace
             strace -f -o ~/trace -e trace=renameat2 -e inject=renameat2:delay_enter=1s:when=1 \
                 annexlog merge &> ~/said &
             until grep -qs renameat2 ~/trace; do kill -0 $!; sleep 0.01; done
             {act}; wait $! || true; if [ -n \"$late\" ]; then printf mine >&3; fi"
        ));
        converge(&[&desktop, &laptop]);
        let tree = laptop.tree();
        assert!(tree.iter().any(|item| item.ends_with("mine")), "{change}, {act}: {tree:?}");
    }
}
