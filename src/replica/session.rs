//! One command's hold on a replica: the lock, the state, and the repair of what a crash left.

use std::sync::{Arc, OnceLock, PoisonError};

use anyhow::{Context, Result};

use super::intake::Trust;
use super::journal::Journal;
use super::report::{Failure, MergeReport};
use super::site::SiteLock;
use super::state::{self, Local, Replayed, State};
use super::{ID_KEY, NAME_KEY, Replica, held_back};
use crate::branch::Repo;
use crate::content::OwnHolder;
use crate::error::problem;
use crate::folder::{Disk, GitTracked, HeldBack};
use crate::model::ReplicaId;
use crate::replay::{Listing, Log};

pub struct Session<'a> {
    pub replica: &'a Replica,
    pub id: ReplicaId,
    pub name: String,
    pub branch: Box<dyn Repo>,
    pub disk: Arc<dyn Disk>,
    pub git_tracked: GitTracked,
    pub replayed: Replayed,
    pub local: Local,
    pub journal: Journal,
    /// The state in memory differs from the file.
    pub is_dirty: bool,
    /// The state in memory has been used for a trial, and must not be kept.
    pub is_spent: bool,
    /// What this session has taken in and done to the folder so far.
    pub merged: MergeReport,
    pub lock: Box<dyn SiteLock>,
    /// The list as its file has it.
    saved_held_back: HeldBack,
    own_store: OnceLock<OwnHolder>,
}

pub fn identity(branch: &dyn Repo) -> Result<(ReplicaId, String)> {
    let id: ReplicaId = (branch.setting(ID_KEY).and_then(|id| id.parse().ok()))
        .ok_or_else(|| problem!("{ID_KEY} in .git/config is no replica id"; "run `annexlog init` to get a new one"))?;
    let name =
        branch.setting(NAME_KEY).filter(|name| crate::model::notes::check_name(name).is_ok());
    Ok((id, name.unwrap_or_else(|| format!("{id:.8}"))))
}

impl<'a> Session<'a> {
    /// With `rebuild`, replay starts from nothing, whatever the caches say.
    pub fn open(replica: &'a Replica, rebuild: bool) -> Result<Self> {
        let branch = replica.branch()?;
        let (id, name) = identity(&*branch)?;
        let lock = replica.lock()?;
        let cache = replica.site.cache();
        let remembered = replica.remembered.lock().unwrap_or_else(PoisonError::into_inner).take();
        let State { replayed, local } = state::load(cache, remembered);
        // A state that is ahead of the objects cannot say what the folder has committed.
        let is_ahead = replayed.as_ref().is_some_and(|replayed| !branch.has_commit(replayed.tip));
        let (replayed, local) = if is_ahead { (None, None) } else { (replayed, local) };
        let journal =
            Journal::open(cache, replayed.as_ref().and_then(|replayed| replayed.journal_top))?;
        let rebuild = rebuild || replayed.is_none() || !journal.is_usable();
        let is_index_lost = local.is_none();
        let trusted = replayed.as_ref().map(|replayed| replayed.tip).or(branch.tip());
        let mut session = Self {
            replica,
            id,
            name,
            disk: replica.site.disk()?,
            git_tracked: GitTracked::new(branch.tracked_paths()?),
            branch,
            replayed: replayed.unwrap_or(Replayed {
                tip: Default::default(),
                log: Log::default(),
                journal_top: None,
            }),
            local: local.unwrap_or_default(),
            journal,
            is_dirty: false,
            is_spent: false,
            merged: MergeReport::default(),
            lock,
            saved_held_back: held_back::load(&*replica.site)?,
            own_store: OnceLock::new(),
        };
        if rebuild {
            session.replay_from_nothing(trusted)?;
        }
        if is_index_lost {
            session.rebuild_index()?;
        }
        session.local.index.held_back = session.saved_held_back.clone();
        session.finish_interrupted_update()?;
        session.settle_branch()?;
        Ok(session)
    }

    fn replay_from_nothing(&mut self, trusted: Option<crate::branch::CommitId>) -> Result<()> {
        self.journal.clear()?;
        self.replayed =
            Replayed { tip: self.branch.write_root()?, log: Log::default(), journal_top: None };
        if let Some(tip) = trusted {
            self.take_in(tip, Trust::Ours)?.context("cannot replay the annexlog branch")?;
        }
        (self.merged.entries, self.is_dirty) = (0, true);
        Ok(())
    }

    /// Takes in what peers have pushed to our branch, and moves the branch to what we have.
    pub fn settle_branch(&mut self) -> Result<()> {
        for _ in 0..200 {
            let found = self.branch.tip();
            if let Some(pushed) =
                found.filter(|found| *found != self.replayed.tip && self.branch.has_commit(*found))
                && let Err(error) = self.take_in_related(pushed, "", Trust::Pushed)?
            {
                self.branch.keep_refused(pushed)?;
                self.replica.host.progress.notice(
                    "a peer pushed a history that cannot be accepted; `annexlog merge` says why",
                );
                self.replica.host.progress.detail(&format!("{error:#}"));
            }
            if found == Some(self.replayed.tip) || self.branch.move_tip(found, self.replayed.tip)? {
                return Ok(());
            }
            self.replica.site.pause(std::time::Duration::from_millis(10));
        }
        Err(problem!("the annexlog branch keeps moving under us"; "run the command again"))
    }

    pub fn log(&self) -> &Log {
        &self.replayed.log
    }

    pub fn listing(&self) -> Listing<'_> {
        Listing::new(&self.log().tree, &self.log().notes)
    }

    /// Where this replica keeps large files.
    pub fn own_store(&self) -> Result<&OwnHolder> {
        if let Some(holder) = self.own_store.get() {
            return Ok(holder);
        }
        let holder = OwnHolder::open(self.replica.site.own_store()?, self.id)?;
        Ok(self.own_store.get_or_init(|| holder))
    }

    pub fn fail(&mut self, failure: Failure) {
        self.merged.failures.push(failure);
    }

    /// Always before the state, which says where the held-back files are.
    pub fn save_held_back(&mut self) -> Result<()> {
        if self.local.index.held_back != self.saved_held_back {
            held_back::save(&*self.replica.site, &self.local.index.held_back)?;
            self.saved_held_back = self.local.index.held_back.clone();
        }
        Ok(())
    }

    /// Takes the list that an update has left. Its file may hold more by now.
    pub fn take_held_back(&mut self, held_back: HeldBack) -> Result<()> {
        self.local.index.held_back = held_back;
        self.saved_held_back = held_back::load(&*self.replica.site)?;
        self.save_held_back()
    }

    pub fn save(&mut self) -> Result<()> {
        if !self.is_spent {
            self.save_held_back()?;
        }
        if self.is_dirty && !self.is_spent {
            self.journal.flush()?;
            self.replayed.journal_top = self.journal.top;
            state::save(self.replica.site.cache(), &self.replayed, &self.local)?;
            self.is_dirty = false;
        }
        Ok(())
    }

    /// Keeps what is worth keeping, then lets the state in memory be used for a trial.
    pub fn spend(&mut self) -> Result<()> {
        self.save()?;
        self.is_spent = true;
        Ok(())
    }

    pub fn close(mut self) -> Result<()> {
        self.save()?;
        if !self.is_spent {
            let remembered = state::remember(self.replica.site.cache(), self.replayed, self.local);
            *self.replica.remembered.lock().unwrap_or_else(PoisonError::into_inner) = remembered;
        }
        Ok(())
    }
}
