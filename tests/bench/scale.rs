//! The cost of one file among a million, against the same among a thousand.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::data::{path_of_file, tiny_files};
use crate::history::version_json;
use crate::measure::{Cost, Lab, MIB, bound, compare, median, note};
use crate::small::EDIT;

const FEW: usize = 1000;
const RUNS: usize = 11;

/// As the tables write it: `1,000`.
fn grouped(count: usize) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// Another replica, which changes one file again and again. It has no folder: its entries go
/// straight to where a fetch would put them.
struct Peer {
    folder: &'static str,
    path: String,
    /// The record of the file's newest version.
    record: Value,
    file: Value,
    previous: Option<String>,
}

impl Peer {
    /// The newest entry of `folder` must have brought the file.
    fn new(lab: &Lab, folder: &'static str, path: String) -> Self {
        // Reading the whole entry here would raise the peak memory of every later child.
        let record = lab.output(&format!(
            r#"cd {folder}; git remote add origin ../nowhere.git; git show annexlog:entry.json | tr -d '\n' | sed 's/{{"op"/\n&/g' | grep -F '"path":"{path}"'"#
        ));
        let record: Value =
            serde_json::Deserializer::from_str(&record).into_iter().next().unwrap().unwrap();
        Self { folder, path, file: record["version"]["id"].clone(), record, previous: None }
    }

    fn time_merge(&mut self, lab: &Lab, round: usize) -> Cost {
        let (folder, path) = (self.folder, &self.path);
        let tip = |name| lab.output(&format!("git -C {folder} rev-parse {name}")).trim().to_owned();
        let text = format!("version {round}\n");
        self.record = json!({
            "op": "modified", "path": path, "in": self.record["in"],
            "was": { "file": self.file, "version": self.record["version"]["id"] },
            "version": version_json(&format!("{:024x}", round + 1), &text),
        });
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        let body = json!({
            "replica": "1".repeat(32), "previous": self.previous, "follows": tip("annexlog"),
            "timestamp": now, "wall_time": now, "message": "", "notes": {}, "records": [self.record],
        })
        .to_string();
        let stream = format!(
            "commit refs/remotes/origin/annexlog\ncommitter b <b@invalid> {} +0000\ndata 0\n\
             from refs/heads/annexlog^0\nD content\nM 644 inline content/0\ndata {}\n{text}\n\
             M 644 inline entry.json\ndata {}\n{body}\n",
            now / 1000 + 1,
            text.len(),
            body.len()
        );
        fs::write(lab.path("stream"), stream).unwrap();
        let cost = lab.time(
            &format!("git -C {folder} fast-import --quiet < stream"),
            &format!("cd {folder}; annexlog merge"),
        );
        assert_eq!(fs::read_to_string(lab.path(folder).join(path)).unwrap(), text);
        self.previous = Some(tip("origin/annexlog"));
        cost
    }
}

/// Linux adds the counters in `/proc/PID/io` of each child that has ended to its parent's, so the
/// shell's cover the whole tree of processes. `wchar` is the bytes given to any write call.
/// `write_bytes` is the page cache made dirty: it sees writes through a mapping too, but counts
/// whole folios of up to 2 MiB, and nothing on tmpfs.
fn commit_one_file(lab: &Lab, files: usize) {
    let (edit, commit) = (format!("cd many; {EDIT}"), "cd many; annexlog -q commit");
    // Files that were committed as soon as written are read once more, by the next commit.
    lab.run(&format!("sleep 2; ({edit}); {commit}"));
    let (mut written, mut dirtied, mut peak, mut seconds) = (0.0, 0.0, 0.0, Vec::new());
    for _ in 0..RUNS {
        let cost = lab.time(&edit, &format!("{commit}; cat /proc/$$/io > ../io"));
        let counters = fs::read_to_string(lab.path("io")).unwrap();
        let mebibytes = |name| {
            let count = counters.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            count.parse::<f64>().unwrap() / MIB
        };
        written = mebibytes("wchar: ").max(written);
        dirtied = mebibytes("write_bytes: ").max(dirtied);
        peak = cost.peak_mib.max(peak);
        seconds.push(cost.seconds);
    }
    let work = format!("`commit` of one changed file among {}", grouped(files));
    bound(&format!("{work}: the most written"), written, "MiB", 1.0);
    bound(&format!("{work}: the most memory"), peak, "MiB", 128.0);
    note(&format!("{work}: the most page cache made dirty"), &format!("{dirtied:.2} MiB"));
    note(&format!("{work}: time"), &format!("{:.0} ms", median(seconds) * 1000.0));
}

pub fn one_among_many(lab: &Lab) {
    let many = std::env::var("BENCH_FILES").map_or(1_000_000, |count| count.parse().unwrap());
    lab.run("mkdir few many; annexlog -C few init; annexlog -C many init");
    tiny_files(&lab.path("few"), 0..FEW);
    lab.run("annexlog -C few commit");
    for tenth in 1..=10 {
        let files = many * tenth / 10;
        tiny_files(&lab.path("many"), many * (tenth - 1) / 10..files);
        lab.run("annexlog -C many -q commit");
        if tenth == 2 {
            commit_one_file(lab, files);
        }
    }
    // The last file, so that its record lies in as large an entry as any.
    let mut peers = [("many", many), ("few", FEW)]
        .map(|(folder, files)| Peer::new(lab, folder, path_of_file(files - 1)));
    lab.run("sleep 2; annexlog -C many commit; annexlog -C few commit");
    let row = |command: &str, [ours, few]: [Cost; 2], target| {
        let work = format!("{command} among {} files", grouped(many));
        compare(&work, ours, &format!("among {}", grouped(FEW)), few, Some(target));
    };

    for command in ["cat", "log", "view"] {
        let scripts = peers
            .each_ref()
            .map(|peer| format!("cd {}; annexlog {command} {}", peer.folder, peer.path));
        let costs = lab.race(RUNS, scripts.each_ref().map(|script| ("", &**script)));
        row(&format!("`{command} PATH`"), costs, 2.0);
    }
    let rounds: Vec<[Cost; 2]> =
        (0..RUNS).map(|round| peers.each_mut().map(|peer| peer.time_merge(lab, round))).collect();
    row("`merge` of one changed file", Cost::of_rounds(&rounds), 3.0);
}
