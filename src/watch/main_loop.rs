//! The loop that commits what file events point at, and merges what git brings.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::dirty::Covered;
use super::event::{Event, Reporter};
use super::listener::Listener;
use super::message::Message;
use super::patience::Patience;
use super::pending::Settle;
use super::read_ahead::ReadAhead;
use super::workers::{Job, Worker};
use crate::error::{Failure, is_caused_by, refuse};
use crate::folder::{Obstacle, Skip};
use crate::large::large_files;
use crate::model::{Hash, RepoPath, notes::key, quote};
use crate::os::{self, Lock};
use crate::replica::{
    self, Absent, CommitOptions, CommitReport, MassDelete, MergeReport, OpenReplica, Sent, Texts,
    Watching, is_replica,
};
use crate::state::{Errands, named_stores, question, state_dir, watch_locks};

/// Some changes raise no event, such as writes through a memory map.
const FULL_SCAN_EVERY: Duration = Duration::from_secs(300);
const SCAN_WITHOUT_EVENTS_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct WatchOptions {
    /// How often to poll a remote.
    pub interval: Duration,
    pub settle: Settle,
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
    listener: Listener,
    workers: HashMap<Job, Worker>,
    errands: Arc<Errands>,
    read_ahead: ReadAhead,
    patience: Patience,
    /// Directories where the last commit left something open. No event may ever name them again.
    unfinished: BTreeSet<RepoPath>,
    next_full_scan: Instant,
    /// One was made, and nothing of it could be committed yet.
    owes_full_scan: bool,
    /// Before the commit that was prepared last.
    has_followed_rules: bool,
    is_paused: bool,
    is_stopping: bool,
    large_fingerprint: Hash,
    _only_watcher: [Lock; 2],
}

fn run_errands(main: Sender<Message>) -> Result<Arc<Errands>> {
    let (errands, queue) = Errands::new();
    std::thread::Builder::new().name("errands".into()).spawn(move || {
        for errand in queue {
            errand();
            let _ = main.send(Message::LogChanged);
        }
    })?;
    Ok(Arc::new(errands))
}

impl Watch {
    pub fn start(
        replica: OpenReplica,
        options: WatchOptions,
        report: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Self> {
        let (sender, messages) = mpsc::channel();
        let errands = run_errands(sender.clone())?;
        replica.leave_slow_work_to(errands.clone());
        // Under the replica's lock, so that a `status` which probes this one is never taken for a watcher.
        let ([Some(lasting), Some(released)], only) = replica.write(|txn| {
            let [one, other] = watch_locks(replica.root()).map(|path| Lock::try_exclusive(&path));
            Ok(([one?, other?], txn.only_in_force()))
        })?
        else {
            refuse!("another `annexlog watch` is running on this folder"; "stop that one first; `annexlog status` says whether one runs");
        };
        // A killed watch of release 0.1.0 leaves large files there.
        os::if_found(std::fs::remove_dir_all(state_dir(replica.root()).join("staged")))?;
        let (replica, reporter) = (Arc::new(replica), Arc::new(Reporter::new(report)));
        Ok(Self {
            listener: Listener::new(replica.root(), only, options.settle, reporter.clone()),
            read_ahead: ReadAhead::start(replica.clone(), sender.clone()),
            errands,
            patience: Patience::default(),
            unfinished: BTreeSet::new(),
            replica,
            options,
            reporter,
            sender,
            messages,
            workers: HashMap::new(),
            next_full_scan: Instant::now(),
            owes_full_scan: false,
            has_followed_rules: false,
            is_paused: false,
            is_stopping: false,
            large_fingerprint: Hash::default(),
            _only_watcher: [lasting, released],
        })
    }

    pub fn stopper(&self) -> Stopper {
        Stopper(self.sender.clone())
    }

    pub fn run(mut self) -> Result<()> {
        self.listener.start(self.sender.clone());
        self.reporter.tell(Event::Started);
        while self.wait() {
            if self.due() <= Instant::now() {
                self.commit();
                os::failpoint::after_a_scan_by_watch();
            }
            if std::mem::take(&mut self.listener.has_git_news) {
                let failure = |error| Failure::new("cannot merge", &error, "watch keeps trying");
                let followed = self.follow_git();
                self.reporter.standing("git", followed.err().map(failure));
            }
            if !is_replica(self.replica.root()) {
                refuse!("{} is no longer an annexlog folder", os::shown(self.replica.root()); "if its disk was unplugged, start watch again when it is back");
            }
        }
        // What has been saved is committed. Then no worker may be writing, or start to.
        if self.listener.pending.due().is_some() {
            self.commit();
        }
        let lock = self.replica.lock()?;
        self.errands.discard_written(&*self.replica.site().disk()?);
        self.reporter.finish();
        crate::branch::git::interrupt_all();
        for socket in self.replica.home().sockets().values() {
            let _ = socket.parent().map(std::fs::remove_dir_all);
        }
        std::mem::forget(lock);
        Ok(())
    }

    /// When the next commit should start.
    fn due(&self) -> Instant {
        self.listener.pending.due().map_or(self.next_full_scan, |due| due.min(self.next_full_scan))
    }

    /// Takes in messages until there is work. False once it is time to stop.
    fn wait(&mut self) -> bool {
        while !self.is_stopping {
            let idle_for = match self.listener.has_git_news {
                true => Duration::ZERO,
                false => self.due().saturating_duration_since(Instant::now()),
            };
            self.take_messages(idle_for);
            if idle_for.is_zero() {
                break;
            }
        }
        !self.is_stopping
    }

    fn take_messages(&mut self, wait_for_one: Duration) {
        let first = self.messages.recv_timeout(wait_for_one).ok();
        // Bounded, so that a flood of events cannot put off the work for ever.
        let batch: Vec<Message> =
            first.into_iter().chain(self.messages.try_iter().take(20_000)).collect();
        for message in batch {
            match message {
                Message::Stop => self.is_stopping = true,
                Message::LogChanged => self.listener.has_git_news = true,
                Message::Read(files) => {
                    for (path, stamp, reading) in files {
                        if self.read_ahead.note(&path, stamp, reading) {
                            self.patience.renew(&path);
                        }
                        self.listener.pending.note_again(path);
                    }
                }
                Message::Sent(Sent { store, files, bytes }) => {
                    self.reporter.tell(Event::Sent { store, files, bytes })
                }
                Message::Doubted => self.listener.pending.note_everything(),
                Message::Files(event) => self.listener.hear(event),
            }
        }
        self.listener.renew_watches();
    }

    /// With nobody to fetch a large file, there is nothing to wait for.
    fn absent(&self) -> Absent {
        if self.workers.is_empty() { Absent::Stub } else { Absent::Await }
    }

    /// Called under the lock, since much may have happened during the wait for it. `None` if the
    /// folder has to settle again first.
    fn prepare_commit(&mut self) -> Option<CommitOptions> {
        if os::IS_PORTABLE {
            // That takes a while, and events then tell of whoever has begun to write meanwhile.
            self.listener.find_missed_writers();
        }
        self.take_messages(Duration::ZERO);
        let now = Instant::now();
        if self.due() > now && !self.is_stopping {
            return None;
        }
        let is_full_scan = now >= self.next_full_scan || self.listener.pending.needs_full_scan();
        self.has_followed_rules = is_full_scan;
        if is_full_scan {
            self.listener.follow_rules();
        }
        if !os::IS_PORTABLE {
            self.listener.find_missed_writers();
        }
        let settled_by = if self.is_stopping { now + self.options.settle.usual } else { now };
        let mut burst = self.listener.pending.take(settled_by);
        let open = self.unfinished.iter().chain(self.patience.paths());
        burst.dirs.extend(open.flat_map(RepoPath::ancestors));
        let mut overdue = self.patience.overdue(now);
        overdue.retain(|path| !self.read_ahead.is_reading_whole(path));
        let watching = Watching {
            deferred: &burst.busy - &overdue,
            overdue,
            restless: self.read_ahead.restless(),
            heard_of: burst.settled,
            read_ahead: self.read_ahead.results(),
            read_twice: self.read_ahead.read_twice(),
        };
        let is_partial = !is_full_scan && !self.owes_full_scan && !self.is_paused;
        let scope = is_partial.then_some(burst.dirs);
        let (watching, stowing) = (Some(watching), self.read_ahead.stowing());
        Some(CommitOptions { scope, watching, stowing, ..CommitOptions::default() })
    }

    fn commit(&mut self) {
        let (replica, mut prepared) = (self.replica.clone(), None);
        let committed = replica.write(|txn| {
            let prepare = || (Instant::now(), self.prepare_commit());
            let (_, Some(options)) = prepared.get_or_insert_with(prepare) else { return Ok(None) };
            let report = replica::commit(txn, options)?;
            let merged = replica.merge_and_update(txn, self.absent(), Texts::Merge)?;
            txn.tidy_repository();
            Ok(Some((report, merged)))
        });
        let (start, options) = prepared.unwrap_or((Instant::now(), None));
        if options.as_ref().is_some_and(|options| options.scope.is_none()) {
            let every = match self.listener.has_events() {
                true => FULL_SCAN_EVERY,
                false => SCAN_WITHOUT_EVENTS_EVERY.max(start.elapsed() * 20),
            };
            self.next_full_scan = Instant::now() + every;
            self.listener.has_git_news |= !self.listener.has_events();
        }
        match committed.map(|done| done.zip(options)) {
            Ok(None) => {}
            Ok(Some(((report, merged), options))) => {
                self.note_covered(&report, &options);
                self.follow_commit(report, options, start);
                self.follow_merge(merged);
                self.reporter.standing("commit", None);
            }
            Err(error) if is_caused_by::<MassDelete>(&error) => {
                if !std::mem::replace(&mut self.is_paused, true) {
                    let failure = Failure::new("commits are paused", &error, "");
                    self.reporter.tell(Event::Paused(failure));
                }
            }
            Err(error) => {
                // The scan that follows covers whatever was pending.
                self.listener.pending.take(Instant::now() + self.options.settle.usual);
                self.listener.dirty.doubt_all();
                self.next_full_scan = Instant::now() + self.options.interval;
                let failure = Failure::new("cannot commit", &error, "watch keeps trying");
                self.reporter.standing("commit", [failure]);
            }
        }
    }

    /// No event has been taken in since the commit was prepared.
    fn note_covered(&self, report: &CommitReport, options: &CommitOptions) {
        if report.awaits_move || (options.scope.is_none() && !self.has_followed_rules) {
            return;
        }
        let mut unfinished = Vec::from_iter(report.undecided.iter().cloned());
        for skipped in &report.skipped {
            unfinished.extend(skipped.repo_path());
            unfinished.push(question::dir_of(&quote::unquote(&skipped.path).unwrap_or_default()));
        }
        let busy = options.watching.iter().flat_map(|it| it.deferred.iter().chain(&it.overdue));
        let postponed = report.postponed.iter().map(|(path, _)| path);
        unfinished.extend(busy.chain(postponed).filter_map(RepoPath::parent));
        let (heard, dirs) = (self.listener.heard, options.scope.as_ref());
        self.listener.dirty.follow_commit(Covered { heard, dirs, unfinished });
    }

    fn follow_commit(&mut self, mut report: CommitReport, options: CommitOptions, start: Instant) {
        let mut waiting: Vec<_> = report.waiting().collect();
        if !waiting.is_empty() {
            self.listener.pending.look_again(start.elapsed());
        }
        self.patience.follow_commit(&mut waiting, Instant::now());
        for (path, detail) in waiting {
            self.reporter.tell(Event::Waiting { path, detail });
        }
        let Watching { deferred, overdue, .. } = options.watching.unwrap_or_default();
        let (postponed, is_full_scan) =
            (std::mem::take(&mut report.postponed), options.scope.is_none() || report.has_widened);
        let roomless = report.skipped.iter().filter(|skipped| skipped.reason == Skip::NoRoom);
        let roomless: BTreeSet<_> = roomless.filter_map(|skipped| skipped.repo_path()).collect();
        let is_dealt_with = |path: &RepoPath| {
            !report.awaits_move && !deferred.contains(path) && !roomless.contains(path)
        };
        self.read_ahead.follow_commit(postponed, &overdue, is_dealt_with);
        roomless.iter().for_each(|path| self.read_ahead.offer_again(path));
        self.unfinished = std::mem::take(&mut report.undecided);
        self.unfinished.extend(self.read_ahead.dirs());
        self.owes_full_scan = report.awaits_move && is_full_scan;
        if report.awaits_move {
            return self.unfinished.extend(options.scope.into_iter().flatten());
        }
        if std::mem::take(&mut self.is_paused) {
            self.reporter.tell(Event::Resumed);
        }
        let changing = report.skipped.iter().filter(|skipped| skipped.reason == Skip::Changing);
        for path in changing.filter_map(|skipped| skipped.repo_path()) {
            self.listener.pending.note_again(path);
        }
        self.listener.has_git_news |= report.entry.is_some();
        self.reporter.committed(report, is_full_scan);
    }

    fn follow_merge(&mut self, merged: MergeReport) {
        // A reader that closes a database raises no event that we listen to.
        if merged.folder.blocked.iter().any(|blocked| blocked.reason == Obstacle::InUse) {
            self.listener.pending.look_again(Duration::ZERO);
        }
        self.listener.has_git_news |= !merged.text_merges.is_empty();
        self.reporter.merged(merged);
    }

    /// Merges what git has brought, and passes on what the log has gained.
    fn follow_git(&mut self) -> Result<()> {
        self.hire_workers()?;
        let (merged, only, fingerprint) = self.replica.write(|txn| {
            let (merged, _) = self.replica.merge_fetched(txn, self.absent(), Texts::Merge)?;
            let notes = txn.notes();
            let mut fingerprint = blake3::Hasher::new();
            for (key, value) in [key::LOCATIONS, key::GONE, key::WANTED, key::THIN, key::DEAD]
                .into_iter()
                .flat_map(|prefix| notes.under(prefix))
            {
                fingerprint.update(key.as_bytes()).update(value.as_bytes());
            }
            for file in large_files(txn)? {
                fingerprint.update(file.path.as_bytes()).update(&file.manifest.0);
            }
            Ok((merged, txn.only_in_force(), Hash::from(fingerprint.finalize())))
        })?;
        // The user may have committed the deletion, which ends the pause.
        if self.is_paused {
            self.listener.pending.note_everything();
        }
        self.listener.limit_to(only);
        self.follow_merge(merged);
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
