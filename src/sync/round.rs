//! Commit, fetch, merge, push, and move large content. The lock is never held across the network.

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde::Serialize;

use super::offer::offer_to;
use crate::branch::url::without_password;
use crate::branch::{Complaint, Refused, Remote, Repo};
use crate::error::{Failure, cause_of, is_caused_by, refuse};
use crate::folder::Skip;
use crate::large::TransferReport;
use crate::model::quote;
use crate::os::stall::Stalled;
use crate::progress::Unit;
use crate::replica::{
    self, Absent, CommitOptions, CommitReport, MergeReport, OpenReplica, Role, Streaming, Texts,
};
use crate::state::{named_stores, note_if_shared, unjoined_remotes};

/// Each lost race means that another replica got through, so only a crowd uses them all.
const PUSH_ATTEMPTS: u64 = 50;

#[derive(Clone, Debug, Serialize)]
pub struct RemoteReport {
    pub name: String,
    /// Entries that we sent.
    pub pushed: usize,
    pub failure: Option<Failure>,
}

#[derive(Debug, Default, Serialize)]
pub struct SyncReport {
    pub commit: CommitReport,
    pub merge: MergeReport,
    pub remotes: Vec<RemoteReport>,
    pub large: TransferReport,
}

impl SyncReport {
    pub fn is_complete(&self) -> bool {
        self.commit.missed().next().is_none()
            && self.merge.is_complete()
            && self.remotes.iter().all(|remote| remote.failure.is_none())
            && self.large.failures.is_empty()
    }
}

pub fn remote_failure(remote: &Remote, error: &anyhow::Error) -> Failure {
    let name = &remote.name;
    // Git knows an encrypted one by its URL alone.
    let url = without_password(&String::from_utf8_lossy(&remote.url));
    let for_git = if remote.key_file.is_some() { &url } else { name };
    let says =
        |words: &[&str]| cause_of::<Complaint>(error).is_some_and(|said| said.mentions(words));
    let hint = match () {
        () if says(&["corrupt", "is empty", "bad object", "bad tree", "unable to read", "too small to be a packfile", "packed-refs"]) => {
            format!("a repository may be damaged; run `annexlog fsck --store {name}`, and `annexlog fsck`")
        }
        () if says(&["denied", "authentication", "could not read username", "could not read password", "error: 403", "host key"]) => {
            format!("no sync can work until `git ls-remote {for_git}` and a push there do; watch needs keys or a credential helper that never ask")
        }
        () if says(&["does not appear to be a git repository", "not found", "dubious ownership"]) => {
            if remote.key_file.is_some() {
                return Failure::new(format_args!("cannot sync with {name}"), error, format!("no sync can work until git finds {url}; nothing is lost"));
            }
            format!("no sync can work until git finds each URL that `git remote -v` lists for {name}; nothing is lost")
        }
        () if says(&["hash algorithm", "mismatched algorithms"]) => {
            format!("annexlog needs a SHA-1 repository; make one with `git init --bare --object-format=sha1`, and run `git remote set-url {name} URL`")
        }
        () if says(&["[rejected]"]) && remote.has_other_targets() => {
            "a push URL has entries that no fetch brings; give each URL a remote of its own, with `git remote add`".into()
        }
        () => format!("check it with `git ls-remote {for_git}`; nothing is lost, and once it answers, the next sync catches up"),
    };
    Failure::new(format_args!("cannot sync with {}", remote.name), error, hint)
}

impl OpenReplica {
    /// With no names, all remotes and stores.
    pub fn sync(&self, names: &[String], options: &CommitOptions) -> Result<SyncReport> {
        let mut report = self.exchange_all(names, options)?;
        report.merge.failures.extend(self.free_space_or_report());
        let has_failed =
            |name: &str| report.remotes.iter().any(|it| it.name == name && it.failure.is_some());
        let is_asked = |name: &str| {
            (names.is_empty() || names.iter().any(|it| it == name)) && !has_failed(name)
        };
        let failures = self.free_space_elsewhere(is_asked)?;
        report.large.failures.extend(failures);
        Ok(report)
    }

    fn exchange_all(&self, names: &[String], options: &CommitOptions) -> Result<SyncReport> {
        let (branch, _transfer) = (self.branch()?, self.site().begin_transfer()?);
        let remotes = self.choose_remotes(&*branch, names)?;
        let mut report = SyncReport::default();
        let fetch = || remotes.iter().map(|remote| self.fetch(remote)).collect::<Vec<_>>();
        let commit_with = |options: &_| {
            let (report, news) =
                self.write(|txn| Ok((replica::commit(txn, options)?, self.take_news(txn))))?;
            self.report_later(news);
            Ok(report)
        };
        let commit = || -> Result<_> { commit_with(&options.stopping_for_stores()) };
        // Fetching changes nothing that the commit reads, so the two can overlap.
        let (begun, fetched) = if !remotes.is_empty() && self.site().fetches_in_background() {
            std::thread::scope(|threads| {
                let fetching = threads.spawn(fetch);
                (commit(), fetching.join().map_err(|_| anyhow!("a worker thread failed")))
            })
        } else {
            (commit(), Ok(fetch()))
        };
        let (begun, fetched) = (begun?, fetched?);
        let is_named = |name: &str| names.is_empty() || names.iter().any(|it| it == name);
        let finish_commit = |begun: CommitReport| {
            if !begun.awaits_move {
                return Ok(begun);
            }
            // An empty remote is about to get our log. One with another log may be another folder's.
            let mut unfit = self.write(|txn| unjoined_remotes(txn, |_| true))?;
            unfit.retain(|name| branch.remote_tip(name).is_some());
            let failed = remotes.iter().zip(&fetched).filter(|(_, fetched)| fetched.is_err());
            unfit.extend(failed.map(|(remote, _)| remote.name.clone()));
            let is_asked = |name: &str| is_named(name) && unfit.iter().all(|other| other != name);
            self.commit_through_stores(begun, (options, Streaming::To(&is_asked)), commit_with)
        };
        report.commit = finish_commit(begun)?;
        let lacks_room = report.commit.skipped.iter().any(|it| it.reason == Skip::NoRoom);
        let strangers = || self.write(|txn| unjoined_remotes(txn, |_| true));
        let strangers_before = if lacks_room { strangers()? } else { Vec::new() };
        let refused = self.take_in_fetched(&mut report.merge)?;
        // The merge may have made a remote ours, which can take the files that wait.
        if lacks_room && strangers()? != strangers_before {
            report.commit.skipped.clear();
            report.commit.then(finish_commit(commit()?)?);
            report.merge.then(self.write(|txn| self.update_folder(txn, Absent::Await))?);
        }
        for (remote, fetched) in remotes.iter().zip(fetched) {
            let failure = fetched.err().map(|error| remote_failure(remote, &error));
            report.remotes.push(RemoteReport { name: remote.name.clone(), pushed: 0, failure });
        }
        let mut reachable: Vec<_> = remotes.iter().zip(&mut report.remotes).collect();
        reachable.retain(|(remote, outcome)| {
            outcome.failure.is_none() && !refused.contains(&remote.name)
        });
        self.push_all(&mut reachable, &mut report.merge);
        let tip = branch.tip();
        let is_down = |name: &str| {
            remotes.iter().any(|r| r.name == name) && reachable.iter().all(|(r, _)| r.name != name)
        };
        report.large = self.exchange_large(|name| is_named(name) && !is_down(name))?;
        report.commit.sent.drain(..).for_each(|sent| sent.add_to(&mut report.large.sent));
        // If this fails, the freeing of space tries it again and reports that.
        let _ = self.release_what_is_due();
        self.thin_out(|name| is_named(name) && !is_down(name))?;
        self.settle_large(&mut report.large, &mut report.merge)?;
        if branch.tip() != tip {
            self.push_all(&mut reachable, &mut report.merge);
        }
        for remote in &report.remotes {
            let refusal = || {
                let start = format!("cannot merge {}:", remote.name);
                report.merge.failures.iter().find(|failure| failure.error.starts_with(&start))
            };
            self.note_outcome(Role::Remote, &remote.name, remote.failure.as_ref().or_else(refusal));
        }
        Ok(report)
    }

    fn choose_remotes(&self, branch: &dyn Repo, names: &[String]) -> Result<Vec<Remote>> {
        let mut remotes = branch.remotes()?;
        let stores = named_stores(branch)?;
        for name in names {
            if remotes.iter().all(|remote| remote.name != *name)
                && stores.iter().all(|store| store.name != *name)
            {
                refuse!("there is no remote or store named {}", quote::one_line(name);
                    "`annexlog remote list` lists the remotes, and `annexlog remote add NAME URL` adds one");
            }
        }
        remotes.retain(|remote| names.is_empty() || names.contains(&remote.name));
        Ok(remotes)
    }

    /// Returns the sources whose histories were refused.
    pub fn take_in_fetched(&self, merged: &mut MergeReport) -> Result<Vec<String>> {
        let (report, refused) =
            self.write(|txn| self.merge_fetched(txn, Absent::Await, Texts::Merge))?;
        merged.then(report);
        Ok(refused)
    }

    /// A race lost on one remote brings entries that those before it lack, so it goes round again.
    fn push_all(&self, remotes: &mut [(&Remote, &mut RemoteReport)], merged: &mut MergeReport) {
        for _ in 0..3 {
            let before = merged.entries;
            for (remote, outcome) in
                remotes.iter_mut().filter(|(_, outcome)| outcome.failure.is_none())
            {
                match self.push(remote, merged) {
                    Ok(entries) => outcome.pushed += entries,
                    Err(error) => outcome.failure = Some(remote_failure(remote, &error)),
                }
            }
            if merged.entries == before {
                break;
            }
        }
    }

    /// Pushes if the remote lacks an entry, merging and trying again after a lost race.
    pub fn push(&self, remote: &Remote, merged: &mut MergeReport) -> Result<usize> {
        self.spare_converted(remote, merged)?;
        let branch = self.branch()?;
        let (mut failures_without_news, mut sent) = (0, 0);
        for attempt in 1..=PUSH_ATTEMPTS {
            let offer = self.write(|txn| offer_to(txn, remote))?;
            let (ours, theirs) = (offer.tip, branch.remote_tip(&remote.name));
            let entries = branch.count_entries(ours, theirs, usize::MAX)?;
            let pushed = if entries == 0 && theirs.is_some() && !remote.has_other_targets() {
                Ok(0)
            } else {
                self.host().progress.detail(&format!("pushing {ours:.12} to {}", remote.name));
                let _task = self.host().progress.start(
                    &format!("pushing to {}", remote.name),
                    0,
                    Unit::Items,
                );
                let link = self.home().link_to(&*branch, remote);
                self.note_pushing(&remote.name, Some(ours));
                let pushed =
                    self.at_pace(&remote.name, |pace| branch.push(remote, &link, &offer, pace));
                if pushed.as_ref().err().is_none_or(is_caused_by::<Refused>) {
                    self.note_pushing(&remote.name, None);
                }
                pushed
            };
            let error = match pushed {
                Ok(gained) => {
                    note_if_shared(&*branch, remote);
                    self.note_synced(&remote.name);
                    if gained > 0 {
                        self.note_pushed(ours);
                    }
                    return Ok(sent + gained);
                }
                Err(error) => error,
            };
            let left = branch.count_entries(ours, branch.remote_tip(&remote.name), usize::MAX)?;
            sent += entries.saturating_sub(left);
            match cause_of::<Refused>(&error) {
                Some(refused) if refused.is_too_long && self.recut(refused.commit)? => continue,
                Some(refused) if refused.is_too_long => {
                    return Err(error.context("an entry that others may have, or whose changes rest on each other, cannot be cut smaller"));
                }
                Some(_) => return Err(error),
                None if is_caused_by::<Stalled>(&error) => return Err(error),
                None => {}
            }
            self.site().pause(Duration::from_millis(
                u64::from(self.site().random()?[0]) * attempt.min(8) / 16,
            ));
            self.fetch(remote)?;
            failures_without_news += u64::from(branch.remote_tip(&remote.name) == theirs);
            if failures_without_news == 3 || self.take_in_fetched(merged)?.contains(&remote.name) {
                return Err(error);
            }
        }
        Err(anyhow!("other replicas kept pushing first"))
    }
}
