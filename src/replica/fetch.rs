//! Brings a remote's entries here, without the lock. Nothing of them is taken in yet.

use anyhow::Result;

use super::handle::OpenReplica;
use crate::branch::{Remote, Repo};
use crate::os::Link;
use crate::progress::Unit;
use crate::state::{Snapshot, note_if_shared};

impl OpenReplica {
    pub fn fetch(&self, remote: &Remote) -> Result<()> {
        self.host().progress.detail(&format!("fetching from {}", remote.name));
        let _task =
            self.host().progress.start(&format!("fetching from {}", remote.name), 0, Unit::Items);
        let branch = self.branch()?;
        note_if_shared(&*branch, remote);
        let link = self.home().link_to(&*branch, remote);
        // A history that has been shed here is not brought again.
        if branch.remote_tip(&remote.name).is_none()
            && let Some(retired) = self.peek(Snapshot::retired_tips).filter(|it| !it.is_empty())
            && branch.ask_tip(remote, &link).ok().flatten().is_some_and(|it| retired.contains(&it))
        {
            return Ok(());
        }
        self.fetch_over(&*branch, remote, &link)
    }

    pub fn fetch_even_if_shed(&self, remote: &Remote) -> Result<()> {
        let branch = self.branch()?;
        self.fetch_over(&*branch, remote, &self.home().link_to(&*branch, remote))
    }

    fn fetch_over(&self, branch: &dyn Repo, remote: &Remote, link: &Link) -> Result<()> {
        let caught = branch.fetch(remote, link)?;
        self.tell_caught(remote, caught);
        Ok(())
    }
}
