//! Tells a transfer that has stalled from one that is slow. Only time without any progress counts.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::failpoint::hastened;

pub const PATIENCE: Duration = Duration::from_secs(60);
const LOOKS: u32 = 12;
/// In hundredths of a second, from one look to the next. A program that only polls stays below it.
const BUSY_TICKS: u64 = 10;

/// Ssh and git send keep-alives for a command that hangs, as for one that is at work.
const PATIENCE_WITH_KEEP_ALIVES: Duration = Duration::from_secs(3600);
/// Several times what those come to in that time.
const MORE_THAN_KEEP_ALIVES: u64 = 256 << 10;

/// Nothing has moved for so long.
#[derive(Debug)]
pub struct Stalled(Duration);

impl std::fmt::Display for Stalled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the connection has stalled: nothing moved for {} s", self.0.as_secs())
    }
}

impl std::error::Error for Stalled {}

/// Counts the looks in a row that have found the same.
pub struct StallClock<T> {
    patience: Duration,
    last: Option<T>,
    still: u32,
}

impl<T: PartialEq> StallClock<T> {
    pub fn new(patience: Duration) -> Self {
        Self { patience, last: None, still: 0 }
    }

    pub fn between_looks(&self) -> Duration {
        hastened(self.patience / LOOKS)
    }

    /// `None` stands for progress, or for not knowing.
    pub fn look(&mut self, now: Option<T>) -> Result<(), Stalled> {
        self.still = if now.is_some() && now == self.last { self.still + 1 } else { 0 };
        self.last = now;
        if self.still < LOOKS { Ok(()) } else { Err(Stalled(self.patience)) }
    }
}

/// Times a connection on which bytes move, but too few to be any work.
#[derive(Default)]
struct TrickleClock {
    moved_before: u64,
    waited: Duration,
}

impl TrickleClock {
    /// `moved` counts all bytes so far. `None` stands for progress.
    fn look(&mut self, after: Duration, moved: Option<u64>) -> Result<(), Stalled> {
        match moved {
            Some(moved) if moved.abs_diff(self.moved_before) < MORE_THAN_KEEP_ALIVES => {
                self.waited += after;
            }
            _ => *self = Self { moved_before: moved.unwrap_or_default(), ..Self::default() },
        }
        if self.waited < PATIENCE_WITH_KEEP_ALIVES { Ok(()) } else { Err(Stalled(self.waited)) }
    }
}

struct Process {
    parent: u32,
    ticks: u64,
    waits_for_disk: bool,
}

fn process(id: u32) -> Option<Process> {
    let text = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let fields: Vec<&str> = text.rsplit_once(')')?.1.split_whitespace().collect();
    let number = |i: usize| fields.get(i)?.parse::<u64>().ok();
    let waits_for_disk = fields.first() == Some(&"D");
    Some(Process { parent: number(1)? as u32, ticks: number(11)? + number(12)?, waits_for_disk })
}

fn numbers_in(dir: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The process and all that it has started.
fn family(top: u32) -> BTreeMap<u32, Process> {
    let mut others: BTreeMap<u32, Process> =
        numbers_in("/proc").filter_map(|id| Some((id, process(id)?))).collect();
    let mut family = BTreeMap::from_iter(others.remove_entry(&top));
    loop {
        let children: Vec<_> =
            others.extract_if(.., |_, it| family.contains_key(&it.parent)).collect();
        if children.is_empty() {
            return family;
        }
        family.extend(children);
    }
}

fn open_files(id: u32) -> impl Iterator<Item = (u32, String)> {
    numbers_in(&format!("/proc/{id}/fd")).filter_map(move |handle| {
        Some((handle, fs::read_link(format!("/proc/{id}/fd/{handle}")).ok()?.to_str()?.into()))
    })
}

fn is_asking_the_user(id: u32) -> bool {
    let line = fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
    let line = String::from_utf8_lossy(&line);
    line.contains("askpass")
        || line.contains("git-credential")
        || open_files(id).any(|(_, file)| file == "/dev/tty")
}

fn bytes_read_and_written(id: u32) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{id}/io")).unwrap_or_default();
    counts.lines().take(2).filter_map(|line| line.split_once(' ')?.1.parse::<u64>().ok()).sum()
}

/// How full their sockets are. The end of an upload drains from there with no system call.
fn queues(ids: impl Iterator<Item = u32>) -> Vec<String> {
    let sockets: BTreeSet<String> = ids.flat_map(open_files).map(|(_, file)| file).collect();
    let mut signs = Vec::new();
    for table in ["/proc/net/tcp", "/proc/net/tcp6"] {
        for line in fs::read_to_string(table).unwrap_or_default().lines() {
            if let [_, _, _, _, queues, _, _, _, _, inode, ..] =
                line.split_whitespace().collect::<Vec<_>>()[..]
                && sockets.contains(&format!("socket:[{inode}]"))
            {
                signs.push(queues.into());
            }
        }
    }
    signs
}

/// Kills a child, with all that it has started, once none of them has done anything for a while.
pub struct Watchdog {
    dismiss: Sender<()>,
    thread: JoinHandle<Result<(), Stalled>>,
}

impl Watchdog {
    /// With `may_prompt`, waiting for the user is no stall.
    pub fn over(child: u32, patience: Duration, may_prompt: bool) -> std::io::Result<Self> {
        let (dismiss, dismissed) = mpsc::channel();
        let watch = move || {
            let (mut clock, mut ticks) = (StallClock::new(patience), 0);
            let mut trickle = TrickleClock::default();
            while dismissed.recv_timeout(clock.between_looks()) == Err(RecvTimeoutError::Timeout) {
                let family = family(child);
                let before =
                    std::mem::replace(&mut ticks, family.values().map(|it| it.ticks).sum());
                let is_busy = family.is_empty()
                    || ticks >= before + BUSY_TICKS
                    || family
                        .iter()
                        .any(|(id, it)| it.waits_for_disk || may_prompt && is_asking_the_user(*id));
                let moved =
                    (!is_busy).then(|| family.keys().copied().map(bytes_read_and_written).sum());
                let signs = moved.map(|moved| (moved, queues(family.keys().copied())));
                if let Err(stalled) = clock.look(signs).and(trickle.look(patience / LOOKS, moved)) {
                    let ids = family.keys().filter_map(|id| Pid::from_raw(*id as i32));
                    ids.for_each(|id| _ = kill_process(id, Signal::KILL));
                    return Err(stalled);
                }
            }
            Ok(())
        };
        Ok(Self { dismiss, thread: std::thread::Builder::new().spawn(watch)? })
    }

    pub fn dismiss(self) -> Result<(), Stalled> {
        drop(self.dismiss);
        self.thread.join().unwrap_or(Ok(()))
    }
}

/// What has been acknowledged and received on each of this process's own connections.
pub fn own_traffic() -> Option<Vec<[u8; 16]>> {
    /// Where the kernel's `tcp_info` has those two counts, which the C library's lacks.
    const COUNTS_AT: usize = 120;
    let id = std::process::id();
    process(id)?;
    let sockets = open_files(id).filter(|(_, file)| file.starts_with("socket:"));
    let counts = sockets.filter_map(|(handle, _)| {
        let (mut info, mut length) = ([0u8; COUNTS_AT + 16], COUNTS_AT as libc::socklen_t + 16);
        // SAFETY: the kernel writes at most `length` bytes. A handle that has just closed gives an error.
        let result = unsafe {
            libc::getsockopt(
                handle as i32,
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                info.as_mut_ptr().cast(),
                &mut length,
            )
        };
        info.last_chunk().copied().filter(|_| result == 0)
    });
    Some(counts.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_until_stalled(bytes_a_second: u64) -> Option<u64> {
        let (mut clock, step) = (TrickleClock::default(), Duration::from_secs(5));
        (5..100_000).step_by(5).find(|now| clock.look(step, Some(now * bytes_a_second)).is_err())
    }

    #[test]
    fn keep_alives_alone_end_a_connection_and_the_slowest_transfer_does_not() {
        assert_eq!(seconds_until_stalled(20), Some(3600));
        assert_eq!(seconds_until_stalled(100), None);
    }
}
