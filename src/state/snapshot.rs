//! The replica's state at one commit of the branch, for reading.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::backing::{Backing, expected_in, opener};
use super::backlog::{Backlog, Feature};
use super::contents::Contents;
use super::entry_rows::{self, Filed};
use super::home::{Home, Host, identity};
use super::index_rows::OpenIndex;
use super::journal::{Journal, Pointer, read_at};
use super::kept::Kept;
use super::log_rows;
use super::rows::{RowKind, Rows};
use crate::branch::{CommitId, Repo};
use crate::content::{Expected, Holder, LooseFiles, OwnHolder};
use crate::folder::Index;
use crate::model::notes::{Notes, key};
use crate::model::{DirId, Entry, EntryId, Hash, ReplicaId, RepoPath, Timestamp, Verdict};
use crate::replay::{ChainEnd, Listing, Log, Marks, Step, Timed, Tree, Undo};

/// State 1 was one file, which [`super::migration`] reads. Any other is built again.
pub(super) const FORMAT: u32 = 2;

/// The row that is written last, and says what all the others are for.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Head {
    pub format: u32,
    pub tip: CommitId,
    pub journal_top: Option<Pointer>,
    pub chains: BTreeMap<ReplicaId, ChainEnd>,
    pub backlog: Backlog,
    /// For the next directory that the index gains.
    pub next_number: u64,
}

impl Head {
    /// `None` where there is none of this format.
    pub fn read(rows: &Rows) -> Result<Option<Self>> {
        let key = RowKind::Head.key(&[]);
        if rows.get::<u32>(&key)? == Some(FORMAT) { rows.get(&key) } else { Ok(None) }
    }
}

/// It stays as it is, whatever other commands do meanwhile.
///
/// The tree and the notes are read as they are used, and a failure then shows only in
/// [`Self::check`]. Call that before acting on anything derived from them.
pub struct Snapshot {
    pub(super) home: Arc<Home>,
    pub(super) branch: Box<dyn Repo>,
    pub(super) rows: Rows,
    pub(super) tip: CommitId,
    pub(super) log: Log,
    pub(super) journal: Journal,
    id: ReplicaId,
    name: String,
    own_store: OnceLock<OwnHolder>,
}

impl Snapshot {
    pub(super) fn at(
        home: &Arc<Home>,
        branch: Box<dyn Repo>,
        rows: Rows,
        head: &Head,
    ) -> Result<Self> {
        let (id, name) = identity(&*branch)?;
        let log = log_rows::open_log(&rows, head.chains.clone());
        Ok(Self {
            home: home.clone(),
            branch,
            rows,
            tip: head.tip,
            log,
            journal: Journal::open(home.site.cache(), head.journal_top)?,
            id,
            name,
            own_store: OnceLock::new(),
        })
    }

    /// The state as the last transaction saved it. `None` if it takes a transaction to mend it.
    pub fn open(home: &Arc<Home>) -> Result<Option<Self>> {
        let branch = home.site.repo()?;
        let open = || {
            let rows = Rows::new(home.site.read_database().ok()?);
            let head = Head::read(&rows).ok()?.filter(|head| branch.has_commit(head.tip))?;
            Self::at(home, branch, rows, &head).ok()
        };
        Ok(open().filter(|snapshot| snapshot.journal.is_usable()))
    }

    pub fn check(&self) -> Result<()> {
        self.rows.check()
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn shared_home(&self) -> Arc<Home> {
        self.home.clone()
    }

    pub fn host(&self) -> &Host {
        &self.home.host
    }

    pub fn branch(&self) -> &dyn Repo {
        &*self.branch
    }

    pub fn id(&self) -> ReplicaId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The commit that has been replayed. The branch's ref may be elsewhere.
    pub fn tip(&self) -> CommitId {
        self.tip
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn tree(&self) -> &Tree {
        &self.log.tree
    }

    pub fn notes(&self) -> &Notes {
        &self.log.notes
    }

    pub fn marks(&self) -> &Marks {
        &self.log.marks
    }

    /// Enough of the view to hold all that is at or under `path`.
    pub fn listing_at(&self, path: &RepoPath) -> Listing<'_> {
        Listing::at(self.tree(), self.log(), path)
    }

    pub fn dirs_with(&self, feature: Feature) -> Result<Vec<DirId>> {
        log_rows::dirs_with(&self.rows, feature)
    }

    pub fn listing_with(&self, feature: Feature) -> Result<Listing<'_>> {
        Ok(Listing::of_ids(self.tree(), self.log(), self.dirs_with(feature)?))
    }

    /// The tree as it was after the entries up to `time`, and the entries that came later.
    pub fn tree_at(&self, time: Timestamp) -> Result<(Tree, Vec<Timed>)> {
        let (mut tree, mut later) = (log_rows::open_tree(&self.rows), Vec::new());
        for step in self.journal.steps_since(time.saturating_add(1)) {
            let step = step?;
            tree.undo(step.undo);
            later.extend(step.entries);
        }
        Ok((tree, later))
    }

    /// What the step at `time` overwrote.
    pub fn overwritten_at(&self, time: Timestamp) -> Result<Vec<Undo>> {
        self.journal.overwritten_at(time)
    }

    /// Every entry, newest first.
    pub fn timeline(&self) -> impl Iterator<Item = Result<Timed>> {
        self.journal.entries()
    }

    pub fn entries_starting_with(&self, digits: &str) -> Result<Vec<Timed>> {
        entry_rows::starting_with(&self.rows, digits)
    }

    pub(super) fn commit_of(&self, id: EntryId) -> Result<CommitId> {
        entry_rows::commit_of(&self.rows, id)
    }

    /// An entry of the log, whole.
    pub fn entry(&self, id: EntryId) -> Result<Entry> {
        read_at(self.branch(), self.commit_of(id)?)
    }

    /// How many entries of another history the log lacks. Another epoch has ours in other commits.
    pub fn count_lacking(&self, tip: CommitId) -> Result<usize> {
        let branch = self.branch();
        if branch.epoch_of(tip)? == branch.epoch_of(self.tip())? {
            return branch.count_entries(tip, Some(self.tip()), usize::MAX);
        }
        let mut lacking = HashSet::new();
        for commit in branch.new_commits(tip, None)?.ids {
            let id = branch.read_commit(commit).map_or(Some(commit), |found| Some(found?.id));
            lacking
                .extend(id.filter(|id| matches!(entry_rows::time_of(&self.rows, *id), Ok(None))));
        }
        Ok(lacking.len())
    }

    /// The tips of earlier epochs whose entries the log has all. A remote that is at one may be replaced.
    pub fn retired_tips(&self) -> Result<HashSet<CommitId>> {
        let mut tips = HashSet::new();
        self.rows.scan(&RowKind::Retired.key(&[]), |tip, (): ()| {
            tips.extend(tip.try_into().map(EntryId));
            Ok(())
        })?;
        Ok(tips)
    }

    /// The large files that were in git until a `convert`.
    pub fn converted_files(&self) -> Result<BTreeSet<Hash>> {
        let mut converted = BTreeSet::new();
        for timed in self.timeline() {
            converted.extend(self.outline(timed?.id)?.1.verdicts().filter_map(|it| match it {
                Verdict::Converted { manifest, .. } => Some(manifest),
                _ => None,
            }));
        }
        converted.retain(|id| self.notes().knows_large(*id));
        Ok(converted)
    }

    pub fn kept(&self) -> Result<Kept> {
        Kept::load(self.branch())
    }

    /// Whether what a peer has forgotten can still be brought back, so that nothing may be removed.
    pub fn is_waiting(&self) -> Result<bool> {
        Ok(self.kept()?.waiting(self.host().now()).next().is_some())
    }

    /// Replay's steps, newest first.
    pub fn steps(&self) -> impl Iterator<Item = Result<Step>> {
        self.journal.steps_since(0)
    }

    /// An entry of the log, with no records.
    pub fn outline(&self, id: EntryId) -> Result<(Timed, Entry)> {
        entry_rows::outline(&self.rows, id)
    }

    /// Every record that names `path` or a path under it, and each move of a directory above it.
    pub fn records_about(&self, path: &RepoPath) -> Result<Filed> {
        entry_rows::records_about(&self.rows, path)
    }

    /// Every path that a record has for the directory.
    pub fn paths_of_dir(&self, id: DirId) -> Result<Vec<RepoPath>> {
        entry_rows::paths_of_dir(&self.rows, id)
    }

    /// Equal for two states that have derived the same from the log. It reads all of that.
    pub fn digest_of_replay(&self) -> Result<Hash> {
        self.rows.digest(&[&log_rows::KINDS[..], &entry_rows::KINDS].concat())
    }

    /// The replicas and stores with this name, or whose id starts so.
    pub fn replicas_named(&self, name: &str) -> Vec<ReplicaId> {
        let names = self.notes().names().chain([(self.id, &*self.name)]);
        let is_meant = |(id, known): &(ReplicaId, &str)| {
            *known == name || (name.len() >= 8 && id.to_string().starts_with(name))
        };
        let ids: BTreeSet<ReplicaId> = names.filter(is_meant).map(|(id, _)| id).collect();
        ids.into_iter().collect()
    }

    /// The other replicas that have this one's name.
    pub fn namesakes(&self) -> Vec<ReplicaId> {
        let others = self.log.heads.keys().copied().filter(|id| *id != self.id);
        others
            .filter(|id| self.notes().name_of(*id) == self.name && !self.notes().is_dead(*id))
            .collect()
    }

    /// Where this replica keeps large files.
    pub fn own_store(&self) -> Result<&OwnHolder> {
        if let Some(holder) = self.own_store.get() {
            return Ok(holder);
        }
        let holder = OwnHolder::open(self.home.site.own_store()?, self.id)?;
        Ok(self.own_store.get_or_init(|| holder))
    }

    pub fn is_thin(&self) -> bool {
        self.notes().is_thin(self.id)
    }

    /// The folder's files as they were last seen, for reading only.
    pub fn last_index(&self) -> Result<OpenIndex> {
        OpenIndex::whole(&self.rows, Index::default())
    }

    /// The large files that a thin replica has in its folder. Any other has them in its store too,
    /// and gets none.
    pub fn loose_files(&self) -> Result<Expected> {
        Ok(if self.is_thin() { expected_in(&*self.last_index()?) } else { Expected::new() })
    }

    /// Reads [`Self::loose_files`].
    pub fn folder_as_store(&self) -> Result<Holder> {
        Ok(LooseFiles::new(opener(self.home.site.disk()?), self.loose_files()?).as_holder())
    }

    fn backing(&self) -> Result<Backing> {
        let home = self.home.clone();
        let known = self.notes().under(key::DEAD).filter_map(|(id, _)| id.parse().ok());
        Ok(Backing {
            offers: home.offers.now().into(),
            folder: None,
            open: opener(home.site.disk()?),
            stores: home.connections.share(),
            connect: Arc::new(move || home.reach(|_| true).unwrap_or_default().holders),
            uncounted: known.filter(|id| self.notes().is_dead(*id)).chain([self.id]).collect(),
        })
    }

    /// It reads a large file that is not here from the folder or a store, and keeps nothing of it.
    pub fn contents_anywhere(&self) -> Result<Contents> {
        let contents =
            Contents::new(self.branch.blobs(), self.own_store()?.clone(), Some(self.backing()?));
        Ok(contents.with_files_of(&*self.last_index()?))
    }

    pub fn contents(&self) -> Result<Contents> {
        let backing = self.is_thin().then(|| self.backing()).transpose()?;
        Ok(Contents::new(self.branch.blobs(), self.own_store()?.clone(), backing))
    }
}
