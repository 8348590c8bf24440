//! A running `watch`, and what it has reported.

use std::fs::File;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use serde_json::Value;

use crate::harness::*;
use crate::servers::{Running, wait_until};

pub struct Watcher {
    pub process: Running,
    output: std::path::PathBuf,
}

impl Watcher {
    pub fn start(folder: &Folder<'_>, options: &str) -> Self {
        Self::from(folder, folder.command(&format!("watch --json {options}")))
    }

    /// Waits for the end of the first scan, which would see a test's changes half made.
    pub fn from(folder: &Folder<'_>, mut command: std::process::Command) -> Self {
        let output = folder.root.with_extension("events");
        let scanned = folder.root.with_extension("scanned");
        let _ = std::fs::remove_file(&scanned);
        command.env("ANNEXLOG_SCANNED", &scanned);
        command.stdout(File::create(&output).unwrap()).stderr(std::process::Stdio::null());
        let watcher = Self { process: Running(command.spawn().unwrap()), output };
        watcher.wait_for("started", 1);
        wait_until("the first scan is over", || scanned.exists() || !cfg!(debug_assertions));
        watcher
    }

    pub fn events(&self, kind: &str) -> Vec<Value> {
        let text = std::fs::read_to_string(&self.output).unwrap();
        let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|event| event["event"] == kind)
            .collect()
    }

    pub fn wait_for(&self, kind: &str, count: usize) -> Vec<Value> {
        wait_until(&format!("{count} `{kind}` events are in {:?}", self.output), || {
            self.events(kind).len() >= count
        });
        self.events(kind)
    }

    pub fn signal(&self, signal: Signal) {
        let id = Pid::from_child(&self.process.0);
        kill_process(id, signal).unwrap();
        // Its other threads go on reading events while the one that takes the signal waits for a disk.
        if signal == Signal::STOP {
            assert!(waitpid(Some(id), WaitOptions::UNTRACED).unwrap().unwrap().1.stopped());
        }
    }

    pub fn stop(mut self, signal: Signal) {
        self.signal(signal);
        assert_eq!(self.process.0.wait().unwrap().code(), Some(0));
        assert_eq!(self.events("stopped").len(), 1);
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let events = std::fs::read_to_string(&self.output).unwrap_or_default();
            println!("{}:\n{events}", self.output.display());
        }
    }
}

/// With one commit made and pushed.
pub fn start_settled(folder: &Folder<'_>) -> Watcher {
    folder.write("first", "");
    let watcher = Watcher::start(folder, "");
    watcher.wait_for("pushed", 1);
    watcher
}

pub fn wait_for_file(folder: &Folder<'_>, item: &str) {
    wait_until(&format!("{:?} has {item}", folder.root), || {
        folder.tree().iter().any(|found| found == item)
    });
}

/// Raises more events than the kernel queues, on the files `a` and `b`, and changes neither.
pub fn flood_events(folder: &Folder<'_>) {
    let queue = std::fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let paths = ["a", "b"].map(|name| folder.root.join(name));
    for path in paths.iter().cycle().take(queue.trim().parse::<usize>().unwrap() + 100) {
        let file = File::options().write(true).open(path).unwrap();
        if IS_PORTABLE {
            // A close raises none.
            file.set_permissions(file.metadata().unwrap().permissions()).unwrap();
        }
    }
}
