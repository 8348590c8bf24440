//! What a replica's everyday work needs of git. Tests put a model in its place.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::commits::{Chain, PackedChain};
use super::epoch::{EpochWriter, PackedEpoch};
use super::git_config::Remote;
use super::pace::Pace;
use super::pack_ahead::adding_ahead;
use super::push::Offer;
use super::reading::EntryCommit;
use super::sealed::SealedRemote;
use super::{BlobReader, Branch, Candidate, CommitId, KeptByRefs, NewCommits, ObjectId, Pack};
use crate::error::Hint;
use crate::model::{BlobId, Entry, EntryId, Epoch};
use crate::os::{Link, Sharing};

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
    /// What push URLs have been sent that no fetch reads.
    fn sent_tips(&self) -> Result<Vec<CommitId>>;
    /// Keeps a history among the candidates, whatever becomes of the branch.
    fn keep_refused(&self, tip: CommitId) -> Result<()>;

    fn has_commit(&self, id: CommitId) -> bool;
    /// The commits of `tip` that `base` lacks, parents mostly first.
    fn new_commits(&self, tip: CommitId, base: Option<CommitId>) -> Result<NewCommits>;
    /// Counts the entries of `tip` that `base` lacks, up to `most`.
    fn count_entries(&self, tip: CommitId, base: Option<CommitId>, most: usize) -> Result<usize>;
    /// `None` for a commit that only starts or joins histories. A malformed entry is an error.
    fn read_commit(&self, id: CommitId) -> Result<Option<EntryCommit>>;
    fn read_entry(&self, id: CommitId) -> Result<Option<Entry>> {
        Ok(self.read_commit(id)?.map(|found| found.entry))
    }
    fn epoch_of(&self, id: CommitId) -> Result<Epoch>;
    /// Those that travel with this commit.
    fn listed_blobs(&self, id: CommitId) -> Result<HashSet<BlobId>>;
    fn blobs(&self) -> Arc<dyn BlobReader>;

    /// Only one may exist at a time, so it takes the replica's lock.
    fn new_pack(&self) -> Box<dyn Pack>;
    /// Links the pieces of one commit, writes them, and finishes `pack`, which holds their new
    /// content. No ref moves.
    fn write_entries(
        &self,
        pack: Box<dyn Pack>,
        parent: CommitId,
        pieces: &mut [Entry],
        author: &str,
    ) -> Result<Vec<EntryId>>;
    /// For several commits at once. It counts as a pack.
    fn start_chain(&self, parent: CommitId, author: &str) -> Result<Box<dyn Chain>>;
    /// It counts as a pack.
    fn start_epoch(&self, epoch: Epoch) -> Box<dyn EpochWriter + '_>;
    /// The first commit, which is the same everywhere.
    fn write_root(&self) -> Result<CommitId>;
    /// Any replica that joins the same two, in either order, gets the same commit.
    fn write_union(&self, tips: [CommitId; 2]) -> Result<CommitId>;

    /// At least all that `tip` has and `base` lacks.
    fn objects_beyond(&self, tip: CommitId, base: CommitId) -> Result<Vec<ObjectId>>;
    /// Those of the log's commits that no ref reaches, as a killed command leaves them.
    fn stray_objects(&self) -> Result<Vec<ObjectId>>;
    /// Removes those of `candidates` that neither `tip` nor anything else in the repository reaches,
    /// and no other object. Returns the bytes freed. After a crash, the same call finishes the job.
    /// The caller holds the lock, and keeps fetches out.
    fn shed(&self, candidates: &[ObjectId], tip: CommitId) -> Result<u64>;
    /// Lists histories for [`Self::shed_outdated`]. The caller holds the lock.
    fn outdate(&self, tips: &[CommitId]) -> Result<()>;
    fn has_outdated(&self) -> bool;
    /// Drops those of our own refs that lead to the listed histories, and then sheds these.
    fn shed_outdated(&self, tip: CommitId) -> Result<u64>;
    /// The same in each of a remote's hubs on this machine whose branch a push has replaced.
    fn shed_in_hubs(&self, remote: &Remote) -> Result<Option<KeptByRefs>>;
    /// A history that is never pushed, for content that the log has forgotten.
    fn kept_tip(&self) -> Option<CommitId>;
    fn set_kept_tip(&self, tip: Option<CommitId>) -> Result<()>;
    /// The blobs that have been pushed ahead of their entries, in this history.
    fn carried_blobs(&self, tip: CommitId) -> Result<HashSet<BlobId>>;

    fn remotes(&self) -> Result<Vec<Remote>>;
    /// Whether the remote is on this machine.
    fn is_local(&self, remote: &Remote) -> bool;
    /// Where the remote's branch was at the last fetch or push.
    fn remote_tip(&self, remote: &str) -> Option<CommitId>;
    /// The same for each URL that a push goes to.
    fn pushed_tips(&self, remote: &Remote) -> Vec<Option<CommitId>> {
        vec![self.remote_tip(&remote.name)]
    }
    /// Where the branch is now at each URL that is pushed to and never fetched from.
    fn ask_push_urls(&self, _remote: &Remote, _link: &Link) -> Result<Vec<CommitId>> {
        Ok(Vec::new())
    }
    /// Where its branch is now. No commit is brought.
    fn ask_tip(&self, remote: &Remote, link: &Link) -> Result<Option<CommitId>>;
    /// Brings the remote's commits, and moves [`Self::remote_tip`] only. Returns what the host of an
    /// encrypted one has been caught at, which the next push mends.
    fn fetch(&self, remote: &Remote, link: &Link) -> Result<Option<String>>;
    /// Returns the most entries that any of its URLs has gained. Fails if the remote has an entry
    /// that the offer lacks. A failure may leave a part there.
    fn push(&self, remote: &Remote, link: &Link, offer: &Offer, pace: &mut Pace) -> Result<usize>;

    /// From the user's own configuration, and never from the log.
    fn setting(&self, key: &str) -> Option<String>;
    /// The same for a setting that git knows too, or that may come from any of the user's files.
    fn git_setting(&self, key: &str) -> Option<String> {
        self.setting(key)
    }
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

    fn sent_tips(&self) -> Result<Vec<CommitId>> {
        self.sent_tips()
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

    fn read_commit(&self, id: CommitId) -> Result<Option<EntryCommit>> {
        self.read_commit(id)
    }

    fn epoch_of(&self, id: CommitId) -> Result<Epoch> {
        self.epoch_of(id)
    }

    fn listed_blobs(&self, id: CommitId) -> Result<HashSet<BlobId>> {
        self.listed_blobs(id)
    }

    fn start_epoch(&self, epoch: Epoch) -> Box<dyn EpochWriter + '_> {
        Box::new(PackedEpoch::new(self, epoch))
    }

    fn outdate(&self, tips: &[CommitId]) -> Result<()> {
        self.outdate(tips)
    }

    fn has_outdated(&self) -> bool {
        self.has_outdated()
    }

    fn shed_outdated(&self, tip: CommitId) -> Result<u64> {
        self.shed_outdated(tip)
    }

    fn shed_in_hubs(&self, remote: &Remote) -> Result<Option<KeptByRefs>> {
        self.shed_in_hubs(remote)
    }

    fn kept_tip(&self) -> Option<CommitId> {
        self.kept_tip()
    }

    fn set_kept_tip(&self, tip: Option<CommitId>) -> Result<()> {
        self.set_kept_tip(tip)
    }

    fn ask_tip(&self, remote: &Remote, link: &Link) -> Result<Option<CommitId>> {
        match SealedRemote::open(self, remote, link)? {
            Some(sealed) => sealed.ask_tip(),
            None => self.ask_for_tip(remote.name.as_bytes(), link),
        }
    }

    fn blobs(&self) -> Arc<dyn BlobReader> {
        self.blobs.clone()
    }

    fn new_pack(&self) -> Box<dyn Pack> {
        Box::new(self.pack_writer())
    }

    fn write_entries(
        &self,
        pack: Box<dyn Pack>,
        parent: CommitId,
        pieces: &mut [Entry],
        author: &str,
    ) -> Result<Vec<EntryId>> {
        let ids = adding_ahead(&*pack, |pack| self.add_entries(pack, parent, pieces, author))?;
        pack.finish()?;
        Ok(ids)
    }

    fn start_chain(&self, tip: CommitId, author: &str) -> Result<Box<dyn Chain>> {
        let (pack, seconds) = (self.pack_writer(), self.time_after(&[tip], 0)?);
        let epoch = self.epoch_of(tip)?;
        Ok(Box::new(PackedChain { pack, tip, epoch, seconds, author: author.into() }))
    }

    fn write_root(&self) -> Result<CommitId> {
        self.write_root()
    }

    fn write_union(&self, tips: [CommitId; 2]) -> Result<CommitId> {
        self.write_union(tips)
    }

    fn objects_beyond(&self, tip: CommitId, base: CommitId) -> Result<Vec<ObjectId>> {
        self.objects_beyond(tip, base)
    }

    fn stray_objects(&self) -> Result<Vec<ObjectId>> {
        self.stray_objects(|_| true)
    }

    fn shed(&self, candidates: &[ObjectId], tip: CommitId) -> Result<u64> {
        self.shed(candidates, tip)
    }

    fn carried_blobs(&self, tip: CommitId) -> Result<HashSet<BlobId>> {
        self.carried_blobs(tip)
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

    fn pushed_tips(&self, remote: &Remote) -> Vec<Option<CommitId>> {
        self.pushed_tips(remote)
    }

    fn ask_push_urls(&self, remote: &Remote, link: &Link) -> Result<Vec<CommitId>> {
        self.ask_push_urls(remote, link)
    }

    fn fetch(&self, remote: &Remote, link: &Link) -> Result<Option<String>> {
        match SealedRemote::open(self, remote, link)? {
            Some(mut sealed) => sealed.fetch(),
            None => self.fetch_plain(remote, link).map(|()| None),
        }
    }

    fn push(&self, remote: &Remote, link: &Link, offer: &Offer, pace: &mut Pace) -> Result<usize> {
        match SealedRemote::open(self, remote, link)? {
            Some(mut sealed) => sealed.push(offer, pace),
            None => self.push_plain(remote, link, offer, pace),
        }
    }

    fn git_setting(&self, key: &str) -> Option<String> {
        self.git_setting(key)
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
        if Sharing::parse(&self.git_setting("core.sharedRepository").unwrap_or_default())
            .is_shared()
        {
            return Ok(());
        }
        (crate::os::Root::open_folder(&self.root))
            .and_then(|top| top.make_private(&crate::model::RepoPath::root(), b".git"))
            .context("cannot make .git private, and it is to hold private files")
            .hint("have its owner run `chmod go= .git`, or set git's `core.sharedRepository`")
    }

    fn tidy(&self) -> Result<()> {
        self.aim_plain_push()?;
        self.keep_up_packs()
    }
}
