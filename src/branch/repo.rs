//! What a replica's everyday work needs of git. Tests put a model in its place.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::remote::Remote;
use super::{BlobReader, Branch, Candidate, CommitId, NewCommits, Pack};
use crate::error::Hint;
use crate::model::{Entry, EntryId};

/// The commits of the log, the refs that lead to them, and this repository's own settings.
///
/// A commit never changes, and one that is here has all its ancestors and blobs here too. Every
/// write is durable on return. Peers and plain git may move refs at any time, lock or no lock.
pub trait Repo {
    /// `None` also for a ref that is damaged.
    fn tip(&self) -> Option<CommitId>;
    /// Atomic. False, with nothing changed, if the branch is no longer at `from`.
    fn move_tip(&self, from: Option<CommitId>, to: CommitId) -> Result<bool>;
    /// Every history that has been fetched or refused. None of it is checked.
    fn candidates(&self) -> Result<Vec<Candidate>>;
    /// Keeps a history among the candidates, whatever becomes of the branch.
    fn keep_refused(&self, tip: CommitId) -> Result<()>;

    fn has_commit(&self, id: CommitId) -> bool;
    /// The commits of `tip` that `base` lacks, parents mostly first.
    fn new_commits(&self, tip: CommitId, base: Option<CommitId>) -> Result<NewCommits>;
    /// Counts the entries of `tip` that `base` lacks, up to `most`.
    fn count_entries(&self, tip: CommitId, base: Option<CommitId>, most: usize) -> Result<usize>;
    /// `None` for a commit that only starts or joins histories. A malformed entry is an error.
    fn read_entry(&self, id: CommitId) -> Result<Option<Entry>>;
    fn blobs(&self) -> Arc<dyn BlobReader>;

    /// Only one may exist at a time, so it takes the replica's lock.
    fn new_pack(&self) -> Box<dyn Pack>;
    /// Writes the entry's commit, and finishes `pack`, which holds its new content. No ref moves.
    fn write_entry(
        &self,
        pack: Box<dyn Pack>,
        parent: CommitId,
        entry: &Entry,
        author: &str,
    ) -> Result<EntryId>;
    /// The first commit, which is the same everywhere.
    fn write_root(&self) -> Result<CommitId>;
    /// Any replica that joins the same two, in either order, gets the same commit.
    fn write_union(&self, tips: [CommitId; 2]) -> Result<CommitId>;

    fn remotes(&self) -> Result<Vec<Remote>>;
    /// Whether the remote is on this machine.
    fn is_local(&self, remote: &Remote) -> bool;
    /// Where the remote's branch was at the last fetch or push.
    fn remote_tip(&self, remote: &str) -> Option<CommitId>;
    /// Brings the remote's commits, and moves [`Self::remote_tip`] only.
    fn fetch(&self, remote: &Remote) -> Result<()>;
    /// Fails unless the remote's branch is absent or leads to `tip`.
    fn push(&self, remote: &Remote, tip: CommitId) -> Result<()>;

    /// From the user's own configuration, and never from the log.
    fn setting(&self, key: &str) -> Option<String>;
    /// The middle parts of the settings `<section>.<name>.<key>`, in order.
    fn subsections(&self, section: &str) -> Result<Vec<String>>;
    fn set_setting(&self, key: &str, value: &str) -> Result<()>;

    /// The paths in the folder that belong to the user's own git work.
    fn tracked_paths(&self) -> Result<Vec<Box<[u8]>>>;
    /// Closes the repository to other users, unless its own settings share it.
    fn make_private(&self) -> Result<()>;
    /// Housekeeping, on which nothing depends.
    fn tidy(&self) -> Result<()>;
}

impl Repo for Branch {
    fn tip(&self) -> Option<CommitId> {
        self.tip()
    }

    fn move_tip(&self, from: Option<CommitId>, to: CommitId) -> Result<bool> {
        self.move_tip(from, to)
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        self.candidates()
    }

    fn keep_refused(&self, tip: CommitId) -> Result<()> {
        self.keep_refused(tip)
    }

    fn has_commit(&self, id: CommitId) -> bool {
        self.has_commit(id)
    }

    fn new_commits(&self, tip: CommitId, base: Option<CommitId>) -> Result<NewCommits> {
        self.new_commits(tip, base)
    }

    fn count_entries(&self, tip: CommitId, base: Option<CommitId>, most: usize) -> Result<usize> {
        self.count_entries(tip, base, most)
    }

    fn read_entry(&self, id: CommitId) -> Result<Option<Entry>> {
        self.read_entry(id)
    }

    fn blobs(&self) -> Arc<dyn BlobReader> {
        self.blobs.clone()
    }

    fn new_pack(&self) -> Box<dyn Pack> {
        Box::new(self.pack_writer())
    }

    fn write_entry(
        &self,
        pack: Box<dyn Pack>,
        parent: CommitId,
        entry: &Entry,
        author: &str,
    ) -> Result<EntryId> {
        let id = self.add_entry(&*pack, parent, entry, author)?;
        pack.finish()?;
        Ok(id)
    }

    fn write_root(&self) -> Result<CommitId> {
        self.write_root()
    }

    fn write_union(&self, tips: [CommitId; 2]) -> Result<CommitId> {
        self.write_union(tips)
    }

    fn remotes(&self) -> Result<Vec<Remote>> {
        self.remotes()
    }

    fn is_local(&self, remote: &Remote) -> bool {
        self.local_git_dir(remote).is_some()
    }

    fn remote_tip(&self, remote: &str) -> Option<CommitId> {
        self.remote_tip(remote)
    }

    fn fetch(&self, remote: &Remote) -> Result<()> {
        self.fetch(remote)
    }

    fn push(&self, remote: &Remote, tip: CommitId) -> Result<()> {
        self.push(remote, tip)
    }

    fn setting(&self, key: &str) -> Option<String> {
        self.setting(key)
    }

    fn subsections(&self, section: &str) -> Result<Vec<String>> {
        self.subsections(section)
    }

    fn set_setting(&self, key: &str, value: &str) -> Result<()> {
        self.set_setting(key, value)
    }

    fn tracked_paths(&self) -> Result<Vec<Box<[u8]>>> {
        self.git().tracked_paths()
    }

    fn make_private(&self) -> Result<()> {
        let sharing = self.setting("core.sharedRepository").unwrap_or_default().to_lowercase();
        if !matches!(&*sharing, "" | "umask" | "false" | "no" | "off" | "0") {
            return Ok(());
        }
        (crate::os::Root::open_folder(&self.root))
            .and_then(|top| top.make_private(&crate::model::RepoPath::root(), b".git"))
            .context("cannot make .git private, and it is to hold private files")
            .hint("have its owner run `chmod go= .git`, or set git's `core.sharedRepository`")
    }

    fn tidy(&self) -> Result<()> {
        self.aim_plain_push()?;
        self.git().repack_if_needed()
    }
}
