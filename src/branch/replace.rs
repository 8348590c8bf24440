//! Replaces a remote's branch with a later epoch. That gathers on a branch of its own, so that no
//! peer ever sees a part of it.

use std::collections::BTreeSet;

use anyhow::Result;

use super::names::NEXT;
use super::parcel::Parcel;
use super::send::Target;
use super::{Branch, CommitId, REF, Remote};
use crate::error::Failure;
use crate::os;

/// A lighter push goes straight to the log's branch, since it costs little to send again.
const LEAST_GATHERED: u64 = 256 << 10;

/// The user's own refs in a hub that lead into a history which has been replaced.
pub struct KeptByRefs(BTreeSet<String>);

impl KeptByRefs {
    pub fn in_remote(self, name: &str) -> Failure {
        let refs = Vec::from_iter(self.0).join(", ");
        Failure {
            error: format!("these refs in {name} keep a part of the old history: {refs}"),
            hint: "to be rid of it, run `git update-ref -d REF` there for each, and then `git gc --prune=now`; the next sync does not say this again".into(),
        }
    }
}

pub(super) struct Replacement<'a> {
    branch: &'a Branch,
    target: &'a Target<'a>,
    /// Where the remote's branch must still be. We have all its entries.
    old: Option<CommitId>,
    next: String,
    /// All such branches there, of any epoch.
    leftovers: Vec<(String, CommitId)>,
    /// What has arrived of the new epoch.
    pub gathered: Option<CommitId>,
}

impl<'a> Replacement<'a> {
    pub fn begin(
        branch: &'a Branch,
        target: &'a Target<'a>,
        (tip, old): (CommitId, Option<CommitId>),
    ) -> Result<Self> {
        let start = format!("refs/heads/{NEXT}");
        let next = format!("{start}{:.12}", branch.epoch_of(tip)?);
        let mut leftovers = branch.ask_for_refs(target.name, target.link, &format!("{start}*"))?;
        leftovers.retain(|(name, _)| name.starts_with(&start));
        let is_ours = |part: &CommitId| {
            branch.epoch_of(*part).ok() == branch.epoch_of(tip).ok()
                && branch.count_entries(*part, Some(tip), 1).is_ok_and(|lacking| lacking == 0)
        };
        let gathered = leftovers.iter().find(|it| it.0 == next).map(|it| it.1).filter(is_ours);
        Ok(Self { branch, target, old, next, leftovers, gathered })
    }

    /// Whether the parcel would take the old history's place, and not just gather.
    pub fn is_final(&self, parcel: &Parcel) -> bool {
        parcel.is_last && (self.old.is_none() || parcel.weight < LEAST_GATHERED)
    }

    pub fn forces(&self, parcel: &Parcel) -> bool {
        self.is_final(parcel) && self.old.is_some()
    }

    pub fn send(&mut self, parcel: &Parcel) -> Result<()> {
        let (branch, commit) = (self.branch, parcel.commit);
        if !self.is_final(parcel) {
            branch.run_push(self.target, None, &[format!("+{commit}:{}", self.next)])?;
            self.gathered = Some(commit);
            return Ok(());
        }
        if let Some(hub) = branch.open_plain_hub(self.target.url)? {
            let leftovers = self.leftovers.iter().map(|(_, tip)| *tip);
            hub.outdate(&Vec::from_iter(leftovers.chain(self.old).filter(|it| *it != commit)))?;
        }
        let lease = format!("{REF}:{}", self.old.map(|old| old.to_string()).unwrap_or_default());
        branch.run_push(self.target, Some(lease), &[format!("{commit}:{REF}")])?;
        let names = self.leftovers.iter().map(|it| &it.0).chain(self.gathered.map(|_| &self.next));
        let mut deletions: Vec<String> = names.map(|name| format!(":{name}")).collect();
        deletions.sort();
        deletions.dedup();
        // A host that forbids this has the log all the same.
        if !deletions.is_empty() {
            let _ = branch.run_push(self.target, None, &deletions);
        }
        branch.note_at(&self.target.tracking, commit)
    }
}

impl Branch {
    /// `None` unless it is on this machine and no replica, which frees its own space.
    pub(super) fn open_plain_hub(&self, url: &[u8]) -> Result<Option<Self>> {
        let hub = self.git_dir_at(url).map(|git_dir| Self::open_hub(&git_dir)).transpose()?;
        Ok(hub.filter(|hub| {
            !hub.git_dir().ends_with(".git") || hub.setting("annexlog.replica").is_none()
        }))
    }

    pub(super) fn shed_in_hubs(&self, remote: &Remote) -> Result<Option<KeptByRefs>> {
        let mut keeping = BTreeSet::new();
        for url in &remote.push_urls {
            if let Some(hub) = self.open_plain_hub(url)?.filter(Self::has_outdated) {
                let _one_at_a_time =
                    os::Lock::exclusive(&hub.git_dir().join("annexlog-fsck.lock"))?;
                let Some(tip) = hub.tip() else { continue };
                hub.shed_outdated(tip)?;
                if !hub.has_outdated() {
                    keeping.extend(hub.refs_into_other_logs(tip)?);
                }
            }
        }
        Ok((!keeping.is_empty()).then_some(KeptByRefs(keeping)))
    }
}
