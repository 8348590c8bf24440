//! One file of random bytes.

use crate::data::random_file;
use crate::measure::{Lab, MIB, bound, compare, note};

const FRESH: &str = "rm -rf ours copy; mkdir ours; ln big ours; cd ours; annexlog init";
const COPY: (&str, &str) = ("rm -f copy*", "cp --reflink=never big copy; sync copy");

pub fn one_gibibyte(lab: &Lab) {
    random_file(&lab.path("big"), 1024);
    let [md5, copy, commit] =
        lab.race(3, [("", "md5sum big"), COPY, (FRESH, "cd ours; annexlog commit")]);
    let (name, slower) = if md5.seconds > copy.seconds {
        ("`md5sum`, the slower", md5)
    } else {
        ("`cp` and `sync`, the slower", copy)
    };
    compare("`commit` of 1 GiB", commit, name, slower, Some(1.3));
    if lab.has("git-annex") {
        let annex = lab.time(
            "mkdir annex; cp big annex; cd annex; git init -q; git annex init -q",
            "cd annex; git annex add -q big; git commit -qm x",
        );
        compare("`commit` of 1 GiB", commit, "`git annex add` and commit", annex, None);
        lab.run("chmod -R u+w annex; rm -rf annex");
    } else {
        note("`commit` of 1 GiB, against git-annex", "skipped: not installed");
    }

    lab.run("cd ours; annexlog store add usb ../usb; annexlog copy big --to usb");
    let twice = (
        "rm -f copy*",
        "cp --reflink=never big copy; cp --reflink=never big copy2; sync copy copy2",
    );
    let [get, copy, copies] =
        lab.race(3, [("cd ours; annexlog drop big", "cd ours; annexlog get big"), COPY, twice]);
    compare(
        "`get` of 1 GiB, which writes the store and the folder",
        get,
        "`cp` and `sync` of 2 GiB",
        copies,
        Some(2.0),
    );
    compare("the same `get`", get, "`cp` and `sync` of 1 GiB", copy, None);

    let fresh_vault = "rm -rf s1 s2 s3; cd ours; git config --remove-section annexlog-vault.v 2> /dev/null || true
        annexlog vault create v --need 2 --key ../key ../s1 ../s2 ../s3 2> /dev/null";
    let half_again =
        ("rm -f copy*", "cp --reflink=never big copy; head -c 512M big > copy2; sync copy copy2");
    let [copy, push] = lab.race(3, [half_again, (fresh_vault, "cd ours; annexlog vault push v")]);
    compare("`vault push` of 1 GiB to 2 of 3", push, "`cp` and `sync` of 1.5 GiB", copy, Some(2.0));
    bound("that push's memory", push.peak_mib, "MiB", 256.0);
    let (vault, local, store) = (
        || lab.bytes_in("s1 s2 s3"),
        || lab.bytes_in("ours/.git/annexlog-content"),
        || lab.bytes_in("usb"),
    );
    bound("that vault's size", vault() / MIB / 1024.0, "GiB", 1.6);

    let before = [vault(), local(), store()];
    lab.run("cd ours; rm big; (head -c 512M ../big; printf x; tail -c 512M ../big) > big; annexlog commit; annexlog copy big --to usb; annexlog vault push v");
    bound("one byte inserted in the middle: stored", (local() - before[1]) / MIB, "MiB", 16.0);
    bound("that byte: sent to a store", (store() - before[2]) / MIB, "MiB", 16.0);
    bound("that byte: written to the vault", (vault() - before[0]) / MIB, "MiB", 1.0);
    lab.run("annexlog vault restore again --key key s2 s3; cmp again/big ours/big");
}

pub fn five_gibibytes(lab: &Lab) {
    random_file(&lab.path("big"), 5 * 1024);
    let steps = [
        ("commit", FRESH, "cd ours; annexlog commit"),
        (
            "sync",
            "git init -q --bare hub.git; git -C ours remote add origin ../hub.git",
            "cd ours; annexlog sync",
        ),
        ("get", "rm -rf ours; annexlog clone hub.git other", "cd other; annexlog get big"),
    ];
    for (name, prepare, script) in steps {
        bound(
            &format!("memory for `{name}` of 5 GiB"),
            lab.time(prepare, script).peak_mib,
            "MiB",
            128.0,
        );
    }
    lab.run("cmp big other/big");
}
