//! Brings the folder in line with the log.

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::{Context, Result};

use super::arrivals::Arrivals;
use super::contents::Contents;
use super::held_back;
use super::intake::Trust;
use super::session::Session;
use super::site::{Cache, Site, SiteLock};
use crate::content::Proof;
use crate::error::Hint;
use crate::folder::{self, GitTracked, HeldBack, Keeper, Presence, Scope, Source, Wanted};
use crate::model::{Content, Hash, Mtime, VersionId};
use crate::progress::Progress;
use crate::replay::{Listing, Live};

/// Holds the tip that an update is applying and its [`Large`], from its first change until the index is saved.
const MARKER: &str = "updating";

/// What to do about a new version of a large file whose content is not here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Large {
    /// Leave the older version in place, since a transfer follows.
    Await,
    /// Put a stub.
    Settle,
}

impl Large {
    /// As the marker has it.
    fn word(self) -> &'static str {
        match self {
            Self::Await => "await",
            Self::Settle => "settle",
        }
    }
}

pub struct Supply<'a> {
    /// Where to save the list of held-back files. `None` outside the folder.
    pub site: Option<&'a dyn Site>,
    pub contents: Contents,
    pub arrivals: &'a Arrivals,
    pub lock: &'a dyn SiteLock,
    pub git_tracked: &'a GitTracked,
    pub progress: &'a dyn Progress,
    /// Where to leave the marker before the first change, and what it says.
    pub marker: Option<(&'a dyn Cache, String)>,
    pub is_resuming: bool,
}

impl Source for Supply<'_> {
    fn keeper(&self) -> &dyn Keeper {
        &self.contents
    }

    fn save_held_back(&self, list: &HeldBack) -> Result<()> {
        self.site.map_or(Ok(()), |site| held_back::save(site, list))
    }

    fn write_content(&self, content: &Content, out: &mut dyn Write) -> Result<()> {
        self.contents.write(content, out)
    }

    fn take_staged(&self, content: &Content) -> Option<tempfile::TempPath> {
        self.arrivals.take_staged(content)
    }

    fn before_changes(&self) -> Result<()> {
        let Some((cache, text)) = &self.marker else { return Ok(()) };
        Ok(cache.replace(MARKER, &[text.as_bytes()])?)
    }

    fn is_resuming(&self) -> bool {
        self.is_resuming
    }

    fn file_system_time(&self) -> io::Result<Mtime> {
        self.lock.file_system_time()
    }

    fn git_tracked(&self) -> &GitTracked {
        self.git_tracked
    }

    fn progress(&self) -> &dyn Progress {
        self.progress
    }
}

impl Session<'_> {
    pub fn contents(&self) -> Result<Contents> {
        Ok(Contents::new(self.branch.blobs(), self.own_store()?.clone()))
    }

    /// Decides between a large file and its stub. A file that the folder has in full stays, even
    /// if the store has lost it: only a drop may turn it into a stub.
    pub fn presence(&self, large: Large) -> Result<impl Fn(&Live) -> Presence + use<>> {
        let contents = self.contents()?;
        let in_full = self.local.index.files().filter(|(_, _, file)| !file.is_stub());
        let in_full: HashSet<Hash> =
            in_full.filter_map(|(_, _, file)| file.version.content.manifest()).collect();
        let (dropped, arriving) = (self.local.dropped.clone(), self.replica.arrivals.claimed());
        Ok(move |live: &Live| match live.version.content {
            _ if dropped.contains(&live.file) => Presence::Absent,
            content if content.manifest().is_some_and(|id| in_full.contains(&id)) => Presence::Here,
            content if content.manifest().is_some_and(|id| arriving.contains(&id)) => {
                Presence::Coming
            }
            content if contents.has(&content) => Presence::Here,
            _ if large == Large::Await => Presence::Coming,
            _ => Presence::Absent,
        })
    }

    fn copies_on_disk(&self) -> HashSet<VersionId> {
        let copies = self.local.index.files().filter(|(_, _, file)| file.copy_of.is_some());
        copies.map(|(_, _, file)| file.version.id).collect()
    }

    pub fn update_folder(&mut self, large: Large) -> Result<()> {
        self.update(large, false, &[])
    }

    /// Puts stubs for dropped files. `proofs` spare it a look at our own copies.
    pub fn update_for_drop(&mut self, proofs: &[Proof]) -> Result<()> {
        self.update(Large::Settle, false, proofs)
    }

    fn update(&mut self, large: Large, is_resuming: bool, proofs: &[Proof]) -> Result<()> {
        let copies_before = self.copies_on_disk();
        let (presence, contents) = (self.presence(large)?, self.contents()?.counting_on(proofs));
        let cache = self.replica.site.cache();
        let log = &self.replayed.log;
        let wanted = Wanted::new(&log.tree, Listing::new(&log.tree, &log.notes), presence);
        let supply = Supply {
            site: Some(&*self.replica.site),
            contents,
            arrivals: &self.replica.arrivals,
            lock: &*self.lock,
            git_tracked: &self.git_tracked,
            progress: &*self.replica.host.progress,
            marker: Some((cache, format!("{} {}", self.replayed.tip, large.word()))),
            is_resuming,
        };
        let updated = folder::update(&mut self.local.index, &wanted, &*self.disk, &supply)
            .context("cannot update the folder")
            .hint("free some space, and run `annexlog merge`")?;
        let vouched = supply.contents.vouched();
        if updated.index_changed || !updated.blocked.is_empty() {
            self.take_held_back(self.local.index.held_back.clone())?;
        }
        self.is_dirty |= updated.index_changed;
        self.save()?;
        cache.remove(MARKER)?;
        self.note_claims(&self.own_store()?.holder.clone(), &vouched, true)?;
        let new_copies = &self.copies_on_disk() - &copies_before;
        let conflicts = if new_copies.is_empty() {
            Vec::new()
        } else {
            self.conflicts(|live| new_copies.contains(&live.version.id))?
        };
        self.merged.then(super::report::MergeReport {
            folder: updated,
            conflicts,
            ..Default::default()
        });
        Ok(())
    }

    /// The disk is somewhere between the index and the marked tip. Planning the same update again
    /// finds each step done or not, so neither is taken for a change of the user's.
    pub fn finish_interrupted_update(&mut self) -> Result<()> {
        let Some(marked) = self.replica.site.cache().read(MARKER)? else { return Ok(()) };
        self.replica.host.progress.detail("finishing an interrupted update");
        let marked = String::from_utf8_lossy(&marked);
        let (tip, large) = marked.split_once(' ').unwrap_or_default();
        let large = if large == Large::Await.word() { Large::Await } else { Large::Settle };
        let tip = tip.parse().ok().filter(|tip| self.branch.has_commit(*tip));
        if let Some(tip) = tip {
            self.take_in(tip, Trust::Ours)??;
        }
        folder::remove_litter(
            &*self.disk,
            &folder::scan(&*self.disk, &self.git_tracked, &self.local.index, Scope::default())?,
        );
        self.update(large, true, &[])
    }
}
