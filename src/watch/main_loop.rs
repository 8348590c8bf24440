//! The loop that commits what file events point at, and merges what git brings.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use notify::event::{DataChange, ModifyKind};
use notify::{EventKind, RecommendedWatcher, RecursiveMode};

use super::event::{Event, Reporter};
use super::message::{Message, watch_path};
use super::pending::Pending;
use super::read_ahead::ReadAhead;
use super::workers::{Job, Worker};
use crate::error::{Failure, is_caused_by, refuse};
use crate::folder::Skip;
use crate::large::{large_files, named_stores};
use crate::model::{Hash, RepoPath, notes::key};
use crate::os::{self, Lock};
use crate::replica::{self, Absent, CommitOptions, MassDelete, OpenReplica, is_replica};
use crate::state::{state_dir, watch_lock};

/// Some changes raise no event, such as writes through a memory map.
const FULL_SCAN_EVERY: Duration = Duration::from_secs(300);
const SCAN_WITHOUT_EVENTS_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct WatchOptions {
    /// How often to poll a remote.
    pub interval: Duration,
    /// How long the folder must be quiet before a commit.
    pub settle: Duration,
}

/// Ends a watch, from any thread.
pub struct Stopper(Sender<Message>);

impl Stopper {
    pub fn stop(&self) {
        let _ = self.0.send(Message::Stop);
    }
}

pub struct Watch {
    replica: Arc<OpenReplica>,
    options: WatchOptions,
    reporter: Arc<Reporter>,
    sender: Sender<Message>,
    messages: Receiver<Message>,
    /// `None` once events have failed, and scans stand in for them.
    files: Option<RecommendedWatcher>,
    workers: HashMap<Job, Worker>,
    pending: Pending,
    read_ahead: ReadAhead,
    /// Directories where the last commit left something open. No event may ever name them again.
    unfinished: BTreeSet<RepoPath>,
    next_full_scan: Instant,
    /// Something in `.git` has changed.
    has_git_news: bool,
    is_paused: bool,
    large_fingerprint: Hash,
    _only_watcher: Lock,
}

impl Watch {
    pub fn start(
        replica: OpenReplica,
        options: WatchOptions,
        report: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Self> {
        // Under the replica's lock, so that a `status` which probes this one is never taken for a watcher.
        let Some(lock) =
            replica.write(|_| Ok(Lock::try_exclusive(&watch_lock(replica.root()))?))?
        else {
            refuse!("another `annexlog watch` is running on this folder"; "stop that one first; `annexlog status` says whether one runs");
        };
        let (sender, messages) = mpsc::channel();
        replica.arrivals().start_staging(state_dir(replica.root()).join("staged"))?;
        let replica = Arc::new(replica);
        Ok(Self {
            read_ahead: ReadAhead::start(replica.clone(), sender.clone()),
            unfinished: BTreeSet::new(),
            replica,
            options,
            reporter: Arc::new(Reporter::new(report)),
            sender,
            messages,
            files: None,
            workers: HashMap::new(),
            pending: Pending::new(options.settle),
            next_full_scan: Instant::now(),
            has_git_news: true,
            is_paused: false,
            large_fingerprint: Hash::default(),
            _only_watcher: lock,
        })
    }

    pub fn stopper(&self) -> Stopper {
        Stopper(self.sender.clone())
    }

    pub fn run(mut self) -> Result<()> {
        let sender = self.sender.clone();
        match watch_path(self.replica.root(), RecursiveMode::Recursive, move |event| {
            drop(sender.send(Message::Files(event)))
        }) {
            Ok(watcher) => self.files = Some(watcher),
            Err(error) => self.fall_back_to_scanning(&error),
        }
        self.reporter.tell(Event::Started);
        while self.wait() {
            let now = Instant::now();
            let is_full_scan_due = now >= self.next_full_scan;
            if is_full_scan_due || self.pending.due().is_some_and(|due| now >= due) {
                self.commit(is_full_scan_due, now);
            }
            if std::mem::take(&mut self.has_git_news) {
                let followed = self.follow_git();
                self.reporter.standing(
                    "git",
                    followed
                        .err()
                        .map(|error| Failure::new("cannot merge", &error, "watch keeps trying")),
                );
            }
            if !is_replica(self.replica.root()) {
                refuse!("{} is no longer an annexlog folder", os::shown(self.replica.root()); "if its disk was unplugged, start watch again when it is back");
            }
        }
        // What has been saved is committed. Then no worker may be writing, or start to.
        if self.pending.due().is_some() {
            self.commit(false, Instant::now() + self.options.settle);
        }
        let lock = self.replica.lock()?;
        self.reporter.finish();
        crate::branch::git::interrupt_all();
        std::mem::forget(lock);
        Ok(())
    }

    /// Takes in messages until there is work. False once it is time to stop.
    fn wait(&mut self) -> bool {
        loop {
            let due =
                self.pending.due().map_or(self.next_full_scan, |due| due.min(self.next_full_scan));
            let patience = if self.has_git_news {
                Duration::ZERO
            } else {
                due.saturating_duration_since(Instant::now())
            };
            let first = self.messages.recv_timeout(patience).ok();
            // Bounded, so that a flood of events cannot put off the work for ever.
            let batch: Vec<Message> =
                first.into_iter().chain(self.messages.try_iter().take(20_000)).collect();
            for message in batch {
                match message {
                    Message::Stop => return false,
                    Message::LogChanged => self.has_git_news = true,
                    Message::Read(files) => {
                        for (path, stamp, reading) in files {
                            self.read_ahead.note(&path, stamp, reading);
                            self.pending.note_again(path);
                        }
                    }
                    Message::Files(Ok(event)) => self.note(&event),
                    Message::Files(Err(error))
                        if matches!(error.kind, notify::ErrorKind::MaxFilesWatch) =>
                    {
                        self.fall_back_to_scanning(&error)
                    }
                    // Most often a directory that vanished before it could be watched.
                    Message::Files(Err(_)) => self.pending.note_everything(),
                }
            }
            if patience.is_zero() {
                return true;
            }
        }
    }

    fn fall_back_to_scanning(&mut self, cause: &notify::Error) {
        (self.files, self.next_full_scan) = (None, Instant::now());
        self.reporter.standing("events", [Failure {
            error: format!("file events do not work here ({cause}), so the folder is scanned every few seconds instead"),
            hint: "if there are too few inotify watches, raise fs.inotify.max_user_watches and start watch again".into(),
        }]);
    }

    fn note(&mut self, event: &notify::Event) {
        if event.need_rescan() {
            self.pending.note_everything();
            self.has_git_news = true;
            let error = "file events came too fast and some were lost, so the whole folder is scanned instead".into();
            self.reporter.standing(
                "overflow",
                [Failure {
                    error,
                    hint: "nothing is missed; a larger fs.inotify.max_queued_events avoids it"
                        .into(),
                }],
            );
        }
        let in_folder = |path: &Path| {
            RepoPath::new(os::bytes_of(path.strip_prefix(self.replica.root()).ok()?)).ok()
        };
        // Each half of a rename has come as an event of its own already.
        if let [from, to] = &event.paths[..] {
            return in_folder(from)
                .zip(in_folder(to))
                .iter()
                .for_each(|(from, to)| self.pending.follow_rename(from, to));
        }
        for path in &event.paths {
            let Ok(inside) = path.strip_prefix(self.replica.root()) else { continue };
            if let Ok(in_git) = inside.strip_prefix(".git") {
                let is_ref = in_git.starts_with("refs") && in_git.ends_with(crate::branch::NAME);
                self.has_git_news |=
                    is_ref || ["config", "FETCH_HEAD"].iter().any(|name| in_git == Path::new(name));
            } else if let Some(inside) = in_folder(path) {
                self.pending.note(inside, path, event.kind);
            }
        }
    }

    /// With nobody to fetch a large file, there is nothing to wait for.
    fn absent(&self) -> Absent {
        if self.workers.is_empty() { Absent::Stub } else { Absent::Await }
    }

    fn commit(&mut self, is_full_scan: bool, now: Instant) {
        for path in self.pending.find_missed_writers(self.replica.root()) {
            let write = EventKind::Modify(ModifyKind::Data(DataChange::Any));
            self.note(&notify::Event::new(write).add_path(path));
        }
        let (mut scope, deferred) = self.pending.take(now);
        if let Some(scope) = &mut scope {
            scope.extend(self.unfinished.iter().flat_map(RepoPath::ancestors));
        }
        let options = CommitOptions {
            scope: scope.filter(|_| !is_full_scan && !self.is_paused),
            deferred,
            read_ahead: Some(self.read_ahead.results()),
            ..CommitOptions::default()
        };
        let committed = self.replica.write(|txn| {
            let report = replica::commit(txn, &options)?;
            let merged = self.replica.update_folder(txn, self.absent())?;
            txn.tidy_repository();
            Ok((report, merged))
        });
        let every = if self.files.is_some() {
            FULL_SCAN_EVERY
        } else {
            SCAN_WITHOUT_EVENTS_EVERY.max(now.elapsed() * 20)
        };
        if options.scope.is_none() {
            self.next_full_scan = Instant::now() + every;
            self.has_git_news |= self.files.is_none();
        }
        match committed {
            Ok((mut report, merged)) => {
                self.read_ahead
                    .follow_commit(std::mem::take(&mut report.postponed), &options.deferred);
                self.unfinished = std::mem::take(&mut report.undecided);
                self.unfinished.extend(self.read_ahead.dirs());
                if std::mem::take(&mut self.is_paused) {
                    self.reporter.tell(Event::Resumed);
                }
                let changing =
                    report.skipped.iter().filter(|skipped| skipped.reason == Skip::Changing);
                changing
                    .filter_map(|skipped| skipped.repo_path())
                    .for_each(|path| self.pending.note_again(path));
                self.has_git_news |= report.entry.is_some();
                self.reporter.committed(report, options.scope.is_none());
                self.reporter.merged(merged);
                self.reporter.standing("commit", None);
            }
            Err(error) if is_caused_by::<MassDelete>(&error) => {
                if !std::mem::replace(&mut self.is_paused, true) {
                    self.reporter.tell(Event::Paused(Failure::new(
                        "commits are paused",
                        &error,
                        "",
                    )));
                }
            }
            Err(error) => {
                self.next_full_scan = Instant::now() + self.options.interval;
                self.reporter.standing(
                    "commit",
                    [Failure::new("cannot commit", &error, "watch keeps trying")],
                );
            }
        }
    }

    /// Merges what git has brought, and passes on what the log has gained.
    fn follow_git(&mut self) -> Result<()> {
        self.hire_workers()?;
        let (merged, fingerprint) = self.replica.write(|txn| {
            let (merged, _) = self.replica.merge_fetched(txn, self.absent())?;
            let notes = txn.notes();
            let mut fingerprint = blake3::Hasher::new();
            for (key, value) in [key::LOCATIONS, key::WANTED, key::DEAD]
                .into_iter()
                .flat_map(|prefix| notes.under(prefix))
            {
                fingerprint.update(key.as_bytes()).update(value.as_bytes());
            }
            for file in large_files(txn)? {
                fingerprint.update(file.path.as_bytes()).update(&file.manifest.0);
            }
            Ok((merged, Hash::from(fingerprint.finalize())))
        })?;
        // The user may have committed the deletion, which ends the pause.
        if self.is_paused {
            self.pending.note_everything();
        }
        self.reporter.merged(merged);
        let has_large_news =
            std::mem::replace(&mut self.large_fingerprint, fingerprint) != fingerprint;
        let concerned =
            self.workers.iter().filter(|(job, _)| matches!(job, Job::Log(_)) || has_large_news);
        concerned.for_each(|(_, worker)| worker.wake());
        Ok(())
    }

    /// Follows the remotes and stores as the user adds and removes them.
    fn hire_workers(&mut self) -> Result<()> {
        let branch = self.replica.branch()?;
        let remotes = branch.remotes()?;
        let stores = named_stores(&*branch)?.into_iter().map(|store| store.name);
        let names: BTreeSet<String> =
            stores.chain(remotes.iter().map(|remote| remote.name.clone())).collect();
        let jobs: Vec<Job> =
            remotes.into_iter().map(Job::Log).chain(names.into_iter().map(Job::Large)).collect();
        self.workers.retain(|job, _| jobs.contains(job));
        for job in jobs {
            let hire = || {
                Worker::start(
                    job.clone(),
                    self.replica.clone(),
                    self.options.interval,
                    self.reporter.clone(),
                    self.sender.clone(),
                )
            };
            self.workers.entry(job.clone()).or_insert_with(hire);
        }
        Ok(())
    }
}
