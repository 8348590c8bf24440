//! Pushes the branch in parts, which shrink until the host takes them or one is found that it never will.

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::complaint::{Complaint, PushFailure};
use super::git::SYNC_EVERYTHING;
use super::git_config::Remote;
use super::parcel::{Packer, Parcel};
use super::refs::tracking_ref;
use super::{Branch, CommitId, REF};
use crate::error::{cause_of, with_hint};
use crate::model::{Hash, Record, Stored};
use crate::os::{self, Link};

/// Well within what hosts take, and little to send again after a break.
const USUAL_LIMIT: u64 = 128 << 20;
/// A smaller push that breaks off has not done so for its size.
const LEAST_SUSPECT: u64 = 512 << 10;

/// What earlier pushes to a remote have shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// For one push, in bytes.
    limit: u64,
    /// The next part is one that it has refused, and is tried alone.
    is_refused: bool,
}

impl Default for Pace {
    fn default() -> Self {
        Self { limit: USUAL_LIMIT, is_refused: false }
    }
}

/// The host will not take this part of the log, and all later entries rest on it.
#[derive(Debug)]
pub struct Refused {
    pub commit: CommitId,
    /// It is the entry's list of records that is too large, and no file.
    pub is_too_long: bool,
    what: String,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)
    }
}

impl std::error::Error for Refused {}

impl Branch {
    /// Never forced. On this machine, what it has pushed is durable on return.
    fn send(&self, remote: &Remote, link: &Link, commit: CommitId) -> Result<()> {
        let targets: Vec<_> =
            remote.push_urls.iter().filter_map(|url| self.git_dir_at(url)).collect();
        for git_dir in &targets {
            os::clear_stale_git_lock(&git_dir.join(format!("{REF}.lock")));
            // A bare repository whose HEAD is our branch locks that too.
            if !git_dir.ends_with(".git") {
                os::clear_stale_git_lock(&git_dir.join("HEAD.lock"));
            }
        }
        os::failpoint::before_write()?;
        // A code repository's pre-push hook is there for its code. The sparse walk would send
        // carried blobs again.
        let options = "-c pack.useSparse=false -c pack.useBitmaps=false push --quiet --no-verify \
            --no-follow-tags --no-signed --recurse-submodules=no";
        let mut arguments: Vec<String> = options.split_whitespace().map(String::from).collect();
        // Git passes none of our settings on to the receiving side. A host may allow no other
        // command than the usual one, so there it is left to the hub's own settings.
        if targets.len() == remote.push_urls.len()
            && self.git_setting(&format!("remote.{}.receivepack", remote.name)).is_none()
        {
            arguments.push(format!("--receive-pack=git -c {SYNC_EVERYTHING} receive-pack"));
        }
        arguments.extend(["--".into(), remote.name.clone(), format!("{commit}:{REF}")]);
        self.git().run_over(link, arguments)?;
        // Git syncs files, and never the directories that name them.
        for git_dir in targets {
            os::if_found(os::durable::sync_path(&git_dir.join("refs/heads")))?;
        }
        if self.remote_tip(&remote.name) != Some(commit) {
            self.force_ref(&tracking_ref(&remote.name), commit)?;
        }
        Ok(())
    }

    /// The files that the host names, or else the largest in the parcel.
    fn files_concerned(&self, parcel: &Parcel, records: &[Record], said: &Complaint) -> String {
        let blob_of = |record: &Record| match record.version()?.content.stored {
            Stored::Blob(blob) => Some(blob),
            Stored::Chunks(_) => None,
        };
        let is_named = |record: &&Record| {
            let in_tree = format!("{:.16}", Hash::of(record.path().as_bytes()));
            blob_of(record).is_some_and(|blob| said.mentions(&[&format!("{blob:.10}"), &in_tree]))
        };
        let is_in_parcel = |record: &&Record| {
            !parcel.is_carrier
                || blob_of(record).is_some_and(|it| parcel.blobs.contains(&super::oid(it.0)))
        };
        let mut files: Vec<&Record> = records.iter().filter(is_named).collect();
        if files.is_empty() {
            files = records.iter().filter(is_in_parcel).collect();
        }
        let size = |record: &Record| record.version().map(|version| version.content.size);
        files.sort_by_key(|record| std::cmp::Reverse(size(record)));
        let describe = |record: &&Record| match size(record) {
            Some(bytes) => format!("{} ({})", record.path(), indicatif::HumanBytes(bytes)),
            None => record.path().to_string(),
        };
        let mut names: Vec<String> = files.iter().take(3).map(describe).collect();
        if files.len() > 3 {
            names.push(format!("and {} more", files.len() - 3));
        }
        names.join(", ")
    }

    fn refusal(&self, parcel: &Parcel, said: &Complaint) -> anyhow::Error {
        let commit = parcel.commits.first().copied().unwrap_or(parcel.commit);
        let what = match self.read_entry(commit).ok().flatten() {
            Some(entry) if entry.records.is_empty() => format!("entry {commit:.12}"),
            Some(entry) => {
                format!(
                    "entry {commit:.12}, with {}",
                    self.files_concerned(parcel, &entry.records, said)
                )
            }
            None => "the branch".into(),
        };
        let is_too_long = said.of_push() == PushFailure::TooLarge && !parcel.is_carrier;
        let refused = Refused { commit, is_too_long, what: format!("it refuses {what}: {said}") };
        with_hint(
            refused.into(),
            "no later entry can go there before that one; have the host allow it and run `annexlog sync`, or add another remote. Nothing is lost here",
        )
    }

    /// Each part that has arrived stays there, whatever becomes of the next.
    pub fn push(&self, remote: &Remote, link: &Link, tip: CommitId, pace: &mut Pace) -> Result<()> {
        let (mut packer, mut limit) = (Packer::new(self, tip), pace.limit);
        let mut most_commits = if pace.is_refused { 1 } else { usize::MAX };
        loop {
            let theirs = self.remote_tip(&remote.name);
            if theirs.map_or(Ok(0), |theirs| self.count_entries(theirs, Some(tip), 1))? > 0 {
                // Git refuses this before it sends anything.
                return self.send(remote, link, tip);
            }
            let parcel = packer.next(theirs, limit, most_commits)?;
            let Err(error) = self.send(remote, link, parcel.commit) else {
                most_commits = most_commits.saturating_mul(2);
                if pace.is_refused {
                    (*pace, limit) = (Pace::default(), USUAL_LIMIT);
                }
                if parcel.is_last {
                    return Ok(());
                }
                continue;
            };
            let Some(said) = cause_of::<Complaint>(&error) else { return Err(error) };
            match said.of_push() {
                PushFailure::TooLarge if parcel.can_shrink() => {
                    (limit, pace.limit) = (parcel.weight / 2, parcel.weight / 2);
                }
                PushFailure::CutOff if parcel.can_shrink() && parcel.weight >= LEAST_SUSPECT => {
                    limit = parcel.weight / 2;
                }
                // What it takes on the way to the one that it refuses need not be sent again.
                PushFailure::Refused if parcel.commits.len() > 1 => most_commits = 1,
                PushFailure::TooLarge | PushFailure::Refused => {
                    pace.is_refused = true;
                    return Err(self.refusal(&parcel, said));
                }
                PushFailure::CutOff | PushFailure::Other => return Err(error),
            }
        }
    }
}
