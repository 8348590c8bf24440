//! Long logs and big folders. The logs are written through `git fast-import`, from `docs/format.md` alone.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::Stdio;

use md5::Digest;
use serde_json::json;

use crate::data::text_files;
use crate::measure::{Lab, bound, compare};
use crate::small::{EDIT, FILES};

const START: usize = 1_700_000_000_000;

pub fn version_json(id: &str, text: &str) -> serde_json::Value {
    let blob = hex::encode(sha1::Sha1::digest(format!("blob {}\0{text}", text.len())));
    json!({
        "id": id, "mode": "file", "size": text.len(), "mtime": [START / 1000, 0], "blob": blob,
        "md5": hex::encode(md5::Md5::digest(text)), "blake3": blake3::hash(text.as_bytes()).to_string(),
    })
}

/// A hub whose log has `entries` entries of `records` records each, which go round `files` files.
fn write_log(lab: &Lab, hub: &str, (entries, records, files): (usize, usize, usize)) {
    lab.run(&format!("git init -q --bare {hub}; mkdir {hub}.seed; cd {hub}.seed; annexlog init; git push -q ../{hub} annexlog"));
    let mut git = lab
        .command(&format!("git -C {hub} fast-import --quiet"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut out, mut ids) = (
        BufWriter::new(git.stdin.take().unwrap()),
        BufReader::new(git.stdout.take().unwrap()).lines(),
    );
    let (id, mut previous) = (|number: usize| format!("{:024x}", number + 1), None);
    for entry in 0..entries {
        let (mut list, mut tree) = (Vec::new(), String::new());
        for number in entry * records..(entry + 1) * records {
            let (text, file) = (format!("version {number}\n"), number % files);
            let version = version_json(&id(number), &text);
            let (op, was) = if number < files {
                ("new_file", json!(null))
            } else {
                ("modified", json!({ "file": id(file), "version": id(number - files) }))
            };
            list.push(json!({ "op": op, "path": format!("{file}.txt"), "in": "0".repeat(24), "was": was, "version": version }));
            tree += &format!("M 644 inline content/{file}\ndata {}\n{text}\n", text.len());
        }
        let time = START + 1000 * entry;
        let body = json!({
            "replica": "1".repeat(32), "previous": previous, "follows": previous, "timestamp": time, "wall_time": time,
            "message": "", "notes": {}, "records": list,
        })
        .to_string();
        let from = if entry == 0 { "from refs/heads/annexlog^0\n" } else { "" };
        write!(out, "commit refs/heads/annexlog\nmark :1\ncommitter b <b@invalid> {} +0000\ndata 0\n{from}D content\n{tree}", time / 1000).unwrap();
        write!(out, "M 644 inline entry.json\ndata {}\n{body}\n\nget-mark :1\n", body.len())
            .and_then(|()| out.flush())
            .unwrap();
        previous = ids.next().map(Result::unwrap);
    }
    drop(out);
    assert!(git.wait().unwrap().success());
}

pub fn long_logs(lab: &Lab) {
    for (name, entries) in [("short", 100), ("medium", 2000), ("long", 100_000)] {
        write_log(lab, &format!("{name}.git"), (entries, 1, 100));
        lab.run(&format!(
            "annexlog clone {name}.git {name}; annexlog clone {name}.git {name}-peer"
        ));
    }
    let race = |runs, other: &str, prepare: &str, script: &str| {
        let scripts = ["long", other]
            .map(|name| (prepare.replace("NAME", name), script.replace("NAME", name)));
        lab.race(runs, scripts.each_ref().map(|(prepare, script)| (&**prepare, &**script)))
    };

    // A replica that has only the older entries dates its own before the last thousand.
    for name in ["medium", "long"] {
        lab.run(&format!("git init -q --bare {name}-old.git; git -C {name}.git push -q ../{name}-old.git annexlog~1000:refs/heads/annexlog; annexlog clone {name}-old.git {name}-late"));
    }
    let late = "cd NAME-late; date +%N > late; ANNEXLOG_CLOCK=0 annexlog commit; cd ../NAME; git fetch -q ../NAME-late annexlog";
    let [long, medium] = race(7, "medium", late, "cd NAME; annexlog merge");
    compare(
        "`merge` of an entry dated before the last 1,000 of 100,000",
        long,
        "of 2,000",
        medium,
        Some(2.0),
    );

    lab.run("for name in short long; do annexlog -C $name sync; annexlog -C $name-peer sync; done");
    let ten = "cd NAME-peer; for n in 0 1 2 3 4 5 6 7 8 9; do date +%N > $n.txt; annexlog commit; done; git push -q; git -C ../NAME fetch -q";
    let [long, short] = race(11, "short", ten, "cd NAME; annexlog merge");
    compare("`merge` of 10 new entries after 100,000", long, "after 100", short, Some(2.0));
    let [long, short] = race(31, "short", "date +%N > NAME/0.txt", "cd NAME; annexlog commit");
    compare("`commit` after 100,000 entries", long, "after 100", short, Some(2.0));

    for (name, entries) in [("short", "100"), ("long", "100,000")] {
        let pack = format!(
            "cd {name}; for n in $(seq 100); do echo $n > 0.txt; annexlog -q commit; done; printf 'annexlog\\n^annexlog~100\\n' | git pack-objects -q --revs ../{name}-growth"
        );
        lab.run(&pack);
        bound(
            &format!("growth per one-file commit after {entries} entries, pack and index"),
            lab.bytes_in(&format!("{name}-growth*")) / 100.0 / 1024.0,
            "KiB",
            2.0,
        );
    }
}

/// Runs a script on `many` and on `few`, which is a tenth of it.
fn ten_to_one(
    lab: &Lab,
    (work, against): (&str, &str),
    runs: usize,
    prepare: &str,
    script: &str,
) -> f64 {
    let scripts =
        ["many", "few"].map(|name| (prepare.replace("NAME", name), script.replace("NAME", name)));
    let [many, few] =
        lab.race(runs, scripts.each_ref().map(|(prepare, script)| (&**prepare, &**script)));
    compare(work, many, against, few, Some(12.0));
    many.peak_mib
}

pub fn many_files(lab: &Lab) {
    text_files(&lab.path("few"), FILES);
    text_files(&lab.path("many"), 10 * FILES);
    let both = |work, runs, prepare: &str, script| {
        ten_to_one(lab, (work, "20,000"), runs, prepare, script)
    };
    let peaks = [
        both(
            "first `commit` of 200,000 files",
            3,
            "cd NAME; rm -rf .git; annexlog init",
            "cd NAME; annexlog commit",
        ),
        both("`status` in 200,000 files", 11, "", "cd NAME; annexlog status"),
        both(
            "`commit` of one change in 200,000 files",
            11,
            &format!("cd NAME; {EDIT}"),
            "cd NAME; annexlog commit",
        ),
        both("`clone` of 200,000 files", 1, "", "annexlog clone NAME NAME-clone"),
    ];
    bound(
        "the most memory in those four rows",
        peaks.into_iter().fold(0.0, f64::max),
        "MiB",
        512.0,
    );
}

pub fn many_records(lab: &Lab) {
    for (name, entries) in [("few", 100), ("many", 1000)] {
        write_log(lab, &format!("{name}.git"), (entries, 1000, 10 * entries));
        lab.run(&format!("annexlog clone {name}.git {name}; annexlog -C {name} log --format sections > {name}.log"));
    }
    let both = |work, prepare, script| ten_to_one(lab, (work, "100,000"), 3, prepare, script);
    let cold = both(
        "cold replay of 1,000,000 records from the branch",
        "rm NAME/.git/annexlog/journal",
        "cd NAME; annexlog conflicts",
    );
    let text = both("`replay` of 1,000,000 records as text", "", "annexlog replay NAME.log");
    bound("the most memory in those two rows", cold.max(text), "MiB", 512.0);
}
