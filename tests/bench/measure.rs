//! Times shell commands in a scratch directory, and prints rows of the table.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

pub const MIB: f64 = 1024.0 * 1024.0;

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    /// Of the largest process.
    pub peak_mib: f64,
}

impl Cost {
    /// The median time and the highest peak of each contender.
    pub fn of_rounds<const N: usize>(rounds: &[[Self; N]]) -> [Self; N] {
        std::array::from_fn(|i| Self {
            seconds: median(rounds.iter().map(|round| round[i].seconds).collect()),
            peak_mib: rounds.iter().map(|round| round[i].peak_mib).fold(0.0, f64::max),
        })
    }
}

pub struct Lab(tempfile::TempDir);

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Lab {
    pub fn new() -> Self {
        let lab = Self(tempfile::Builder::new().prefix("annexlog-bench-").tempdir().unwrap());
        // Git's housekeeping would run in the background of the next measurement.
        std::fs::write(
            lab.path(".gitconfig"),
            "[user]\nname = b\nemail = b@invalid\n[gc]\nauto = 0\n[init]\ndefaultBranch = main\n",
        )
        .unwrap();
        let binary = std::env::var_os("BENCH_BINARY");
        let binary = binary.unwrap_or_else(|| env!("CARGO_BIN_EXE_annexlog").into());
        let binary = std::fs::canonicalize(binary).expect("BENCH_BINARY names no file");
        std::fs::create_dir(lab.path("bin")).unwrap();
        std::os::unix::fs::symlink(binary, lab.path("bin/annexlog")).unwrap();
        lab
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, script: &str) -> Command {
        let bin = self.path("bin");
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.0.path()).stdout(Stdio::null());
        command
            .env_clear()
            .env("HOME", self.0.path())
            .env("PATH", format!("{}:{}", bin.display(), std::env::var("PATH").unwrap()));
        command
    }

    pub fn output(&self, script: &str) -> String {
        let output = self.command(script).stdout(Stdio::piped()).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into()
    }

    pub fn run(&self, script: &str) {
        self.output(script);
    }

    pub fn has(&self, program: &str) -> bool {
        self.command(&format!("command -v {program}")).status().unwrap().success()
    }

    /// Bytes in the files under these paths.
    pub fn bytes_in(&self, paths: &str) -> f64 {
        self.output(&format!("find {paths} -type f -printf '%s\\n' | awk '{{ sum += $1 }} END {{ printf \"%.0f\", sum }}'")).parse().unwrap()
    }

    /// Starts with nothing waiting to be written, so that no run pays for another's data.
    #[expect(clippy::zombie_processes, reason = "wait4 reaps it, and gives its peak memory")]
    pub fn time(&self, prepare: &str, script: &str) -> Cost {
        self.run(&format!("{prepare}\ncd; sync -f ."));
        let start = Instant::now();
        let child = self.command(script).spawn().unwrap();
        let mut status = 0;
        // SAFETY: all zeros is a valid `rusage`, and both pointers outlive the call.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::wait4(child.id() as libc::pid_t, &mut status, 0, &mut usage);
            usage
        };
        assert_eq!(status, 0, "{script} failed");
        Cost { seconds: start.elapsed().as_secs_f64(), peak_mib: usage.ru_maxrss as f64 / 1024.0 }
    }

    /// The median of each contender, which take turns. Each is a preparation and a timed script.
    pub fn race<const N: usize>(&self, runs: usize, contenders: [(&str, &str); N]) -> [Cost; N] {
        let rounds: Vec<[Cost; N]> = (0..runs)
            .map(|_| contenders.map(|(prepare, script)| self.time(prepare, script)))
            .collect();
        Cost::of_rounds(&rounds)
    }
}

fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.0} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

pub fn compare(work: &str, ours: Cost, peer: &str, theirs: Cost, target: Option<f64>) {
    let ratio = ours.seconds / theirs.seconds;
    let (target, result) =
        target.map_or((String::new(), ""), |most| (format!("≤ {most}"), verdict(ratio <= most)));
    let (time, peer_time) = (duration(ours.seconds), duration(theirs.seconds));
    println!(
        "| {work} | {time} | {peer}: {peer_time} | {ratio:.2} | {target} | {result} | {:.0} MiB against {:.0} |",
        ours.peak_mib, theirs.peak_mib
    );
}

pub fn bound(work: &str, value: f64, unit: &str, most: f64) {
    let digits = if value < 10.0 { 2 } else { 0 };
    println!(
        "| {work} | {value:.digits$} {unit} | | | ≤ {most} {unit} | {} | |",
        verdict(value <= most)
    );
}

pub fn note(work: &str, text: &str) {
    println!("| {work} | {text} | | | | | |");
}
