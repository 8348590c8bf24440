//! Lets go of forgotten content once its wait is over: here, in hubs on a path, and in stores.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use anyhow::Result;

use crate::branch::Remote;
use crate::content::Holder;
use crate::error::{Failure, problem, refuse};
use crate::history::walk_all;

use crate::model::notes::key;
use crate::model::{Epoch, Hash};
use crate::replica::{MergeReport, OpenReplica, review};
use crate::state::{KeptVersion, Site, Snapshot, Transaction, Unreachable, named_stores};

/// The `gone` keys of the large files that this replica has let go of. A store loses nothing on
/// the word of the log alone, and may be out of reach for months.
const RELEASED: &str = "annexlog-released";
const FIRST_LINE: &str = "annexlog released 1";
const OWN_STORE: &str = "";

enum Sweep {
    Done,
    PutOff,
    /// Another folder uses the store, and may need those files.
    Shared {
        staying: usize,
    },
}

fn load_released(site: &dyn Site) -> Result<BTreeSet<String>> {
    let bytes = site.lasting_files().read(RELEASED)?.unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    Ok(text
        .strip_prefix(FIRST_LINE)
        .unwrap_or_default()
        .split_whitespace()
        .map(String::from)
        .collect())
}

/// Takes what is due off the list of kept versions. One that the folder still has stays, since
/// that file can be replaced only against a copy.
fn release_due(txn: &mut Transaction) -> Result<()> {
    let now = txn.host().now();
    if txn.kept()?.0.values().all(|it| it.until > now) {
        return Ok(());
    }
    let tracked: HashSet<_> =
        txn.index()?.files().map(|(_, _, file)| file.version.content).collect();
    txn.check()?;
    let is_due = |it: &KeptVersion| it.until <= now && !tracked.contains(&it.content);
    if !txn.kept()?.0.values().any(is_due) {
        return Ok(());
    }
    review(txn)?;
    let (mut kept, site) = (txn.kept()?, &*txn.home().site);
    let due = Vec::from_iter(kept.0.extract_if(.., |_, it| is_due(it)));
    let mut released = load_released(site)?;
    let large = due.iter().filter_map(|(_, it)| it.content.manifest());
    if large.filter(|id| released.insert(key::gone(*id))).count() > 0 {
        let lines: String = released.iter().map(|key| format!("\n{key}")).collect();
        site.lasting_files()
            .replace(RELEASED, &[FIRST_LINE.as_bytes(), lines.as_bytes(), b"\n"])?;
    }
    kept.save(txn.branch())
}

/// Those of `manifests` that have been released, and that nothing has come to need since.
fn unneeded(txn: &Transaction, manifests: &[Hash]) -> Result<Vec<Hash>> {
    let released = load_released(&*txn.home().site)?;
    let is_released = |id: &&Hash| released.contains(&key::gone(**id)) && txn.notes().is_gone(**id);
    let mut unneeded: BTreeSet<Hash> = manifests.iter().filter(is_released).copied().collect();
    if !unneeded.is_empty() {
        let mut spare =
            |manifest: Option<Hash>| manifest.into_iter().for_each(|id| _ = unneeded.remove(&id));
        for next in walk_all(txn) {
            next?.1.versions().for_each(|(_, _, content)| spare(content.manifest()));
        }
        txn.kept()?.0.values().for_each(|it| spare(it.content.manifest()));
        txn.index()?.files().for_each(|(_, _, file)| spare(file.version.content.manifest()));
    }
    txn.check().map(|()| unneeded.into_iter().collect())
}

fn varied(stamp: Hash, by: &[u8]) -> Hash {
    Hash::of(&[&stamp.0[..], by].concat())
}

impl OpenReplica {
    /// It changes whenever a store may have more to lose. `None` while nothing can be due.
    fn sweep_stamp(&self) -> Result<Option<Hash>> {
        let branch = self.branch()?;
        let epoch = branch.tip().and_then(|tip| branch.epoch_of(tip).ok());
        let Some(epoch) = epoch.filter(|epoch| *epoch != Epoch::FIRST) else { return Ok(None) };
        let released = self.site().lasting_files().read(RELEASED)?.unwrap_or_default();
        Ok(Some(Hash::of(&[&epoch.0[..], &released].concat())))
    }

    /// It may write notes and cut converted blobs, so a sync does it before it thins out and pushes.
    pub fn release_what_is_due(&self) -> Result<()> {
        self.branch()?.kept_tip().map_or(Ok(()), |_| self.write(release_due))
    }

    /// `None` if a transfer is under way, and some of the work is left for later.
    pub fn free_space(&self) -> Result<Option<u64>> {
        let branch = self.branch()?;
        let is_unswept =
            |stamp: Option<Hash>| stamp.filter(|it| self.last_swept(OWN_STORE) != Some(*it));
        if branch.kept_tip().is_none()
            && !branch.has_outdated()
            && is_unswept(self.sweep_stamp()?).is_none()
        {
            return Ok(Some(0));
        }
        self.write(release_due)?;
        let mut freed = 0;
        if let Some(stamp) = is_unswept(self.sweep_stamp()?) {
            let here = self.own_store()?;
            // Under the lock, so that no commit brings one of them back meanwhile.
            let swept = self.write(|txn| {
                here.sweep(&unneeded(txn, &here.known_manifests()?)?, self.host().now())
            })?;
            freed += swept.freed_bytes;
            if swept.is_complete {
                self.note_swept(OWN_STORE, stamp);
            }
        }
        if !self.branch()?.has_outdated() {
            return Ok(Some(freed));
        }
        let Some(_no_sync) = self.site().exclude_transfers()? else { return Ok(None) };
        Ok(Some(freed + self.shed()?))
    }

    pub(super) fn free_space_patiently(&self) -> Result<u64> {
        for _ in 0..100 {
            if let Some(freed) = self.free_space()? {
                return Ok(freed);
            }
            self.site().pause(Duration::from_millis(100));
        }
        refuse!("a sync or a vault push is running"; "it is removed when a sync ends");
    }

    /// For a command whose own work is done, and must not fail for this.
    pub fn free_space_or_report(&self) -> Option<Failure> {
        let failure = |error| {
            Failure::new("cannot free what has been forgotten", &error, "run `annexlog fsck`")
        };
        self.free_space().err().map(failure)
    }

    /// What plain git has brought may be an epoch, or a history that one has replaced.
    pub fn merge_and_free(&self) -> Result<MergeReport> {
        let mut report = self.merge()?;
        report.failures.extend(self.free_space_or_report());
        Ok(report)
    }

    fn sweep_store(&self, store: &Holder) -> Result<Sweep> {
        let manifests = store.known_manifests()?;
        let (replicas, unneeded) = self.write(|txn| {
            let replicas = Vec::from_iter(txn.log().heads.keys().copied().chain([txn.id()]));
            // Another replica has a wait of its own.
            let is_replica = txn.log().heads.contains_key(&store.id);
            Ok((replicas, (!is_replica).then(|| unneeded(txn, &manifests)).transpose()?))
        })?;
        let Some(unneeded) = unneeded else { return Ok(Sweep::Done) };
        if !unneeded.is_empty() && store.is_used_beyond(&replicas)? {
            return Ok(Sweep::Shared { staying: unneeded.len() });
        }
        let is_complete = store.sweep(&unneeded, self.host().now())?.is_complete;
        Ok(if is_complete { Sweep::Done } else { Sweep::PutOff })
    }

    /// Once for each `stamp`, since a disk may be away for months.
    fn tell_of_unswept(&self, store: &Unreachable, stamp: Hash) -> Result<()> {
        let (name, told) = (&store.name, varied(stamp, b"told"));
        let is_dead = |it: &Snapshot| Ok(store.id.is_some_and(|id| it.notes().is_dead(id)));
        if self.last_swept(name) != Some(told)
            && !load_released(self.site())?.is_empty()
            && !self.read(is_dead)?
        {
            self.host().progress.notice(&format!(
                "{name} is out of reach, and keeps any forgotten large versions until a sync reaches it"
            ));
            self.note_swept(name, told);
        }
        Ok(())
    }

    /// In the remotes and stores that `is_asked` picks. Nothing goes while a peer's word is in doubt.
    pub fn free_space_elsewhere(&self, is_asked: impl Fn(&str) -> bool) -> Result<Vec<Failure>> {
        let Some(stamp) = self.sweep_stamp()? else { return Ok(Vec::new()) };
        let (branch, mut failures) = (self.branch()?, Vec::new());
        if branch.kept_tip().is_some() && self.read(|snapshot| snapshot.is_waiting())? {
            return Ok(failures);
        }
        // A peer that had yet to hear of the forgetting may have sent those files again.
        let stamp = varied(stamp, &self.write(|txn| txn.latecomers())?.to_le_bytes());
        let mut fail = |name: &str, error| {
            let what = format_args!("cannot free what has been forgotten in {name}");
            failures.push(Failure::new(what, &error, "the next sync tries again"));
        };
        let is_joined = |remote: &Remote| branch.remote_tip(&remote.name).is_some();
        let remotes = Vec::from_iter(
            branch.remotes()?.into_iter().filter(|it| is_asked(&it.name) && is_joined(it)),
        );
        let mut kept = Vec::new();
        for remote in &remotes {
            match branch.shed_in_hubs(remote) {
                Ok(refs) => kept.extend(refs.map(|refs| refs.in_remote(&remote.name))),
                Err(error) => fail(&remote.name, error),
            }
        }
        let stores =
            named_stores(&*branch)?.into_iter().map(|store| store.name).filter(|it| is_asked(it));
        let names: BTreeSet<String> = stores.chain(remotes.into_iter().map(|it| it.name)).collect();
        for name in names.iter().filter(|name| self.last_swept(name) != Some(stamp)) {
            let reach = self.reach(|other| other == name)?;
            let mut is_settled = reach.unreachable.is_empty();
            for store in &reach.unreachable {
                self.tell_of_unswept(store, stamp)?;
            }
            for store in &reach.holders {
                match self.sweep_store(store) {
                    Ok(Sweep::Done) => {}
                    Ok(Sweep::PutOff) => is_settled = false,
                    Ok(Sweep::Shared { staying }) => fail(
                        name,
                        problem!("another folder uses that store, and may need the same large versions ({staying})";
                            "to be rid of them, give each folder a store of its own, fill it with `annexlog copy --all-versions --to NAME .`, and delete this one; the next sync does not say this again"),
                    ),
                    Err(error) => {
                        is_settled = false;
                        fail(name, error);
                    }
                }
            }
            if is_settled {
                self.note_swept(name, stamp);
            }
        }
        Ok([kept, failures].concat())
    }
}
