//! Moves an encrypted store's files from one key to another.
//!
//! Both keys' objects lie side by side until the end, so a stop at any point loses nothing, and
//! each step can be run again.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::manifest::DAMAGED_DIR;
use super::{Condition, Depth, Holder, Manifest, label, transfer};
use crate::error::{Hint, refuse};
use crate::model::{Hash, ReplicaId};
use crate::progress::Progress;
use crate::secret::Secret;
use crate::store::{KEYED_DIR, Store};

pub struct Rekeying<'a> {
    pub place: Arc<dyn Store>,
    pub name: &'a str,
    /// What the store must have as its id, where that is known.
    pub id: Option<ReplicaId>,
    pub new: &'a Secret,
    /// Asked for a chunk that is damaged under the old key.
    pub here: &'a Holder,
    pub progress: &'a dyn Progress,
}

fn lacking(from: &Holder, to: &Holder) -> Result<Vec<Hash>> {
    let copied = BTreeSet::from_iter(to.manifests()?);
    Ok(from.manifests()?.into_iter().filter(|id| !copied.contains(id)).collect())
}

/// What is left of the files that were withdrawn as damaged, since that may mend another copy.
fn copy_remains(from: &Holder, to: &Holder) -> Result<()> {
    let known = BTreeSet::from_iter(to.known_manifests()?);
    let _no_sweep = to.hold_off_sweeps();
    for id in from.store.list(DAMAGED_DIR)?.iter().filter_map(|name| name.parse().ok()) {
        if known.contains(&id) {
            continue;
        }
        let key = format!("{DAMAGED_DIR}/{id}");
        let Some(bytes) = from.store.get(&key)? else { continue };
        let chunks = Manifest::decode(id, &bytes).unwrap_or_default().distinct_chunks();
        let lost = BTreeSet::from_iter(from.lacking(&chunks, Depth::Hash)?);
        for chunk in chunks.into_iter().filter(|chunk| !lost.contains(chunk)) {
            to.put_chunks(&[(chunk, from.chunk(&chunk)?)])?;
        }
        to.store.put(&key, &bytes)?;
    }
    Ok(())
}

impl Rekeying<'_> {
    fn id_under(&self, secret: &Secret) -> Result<ReplicaId> {
        let id = label::read(&*self.place, Some(secret))?;
        let id = id.context("no store is there").hint("if it is a disk, plug it in")?;
        if self.id.is_some_and(|expected| expected != id) {
            refuse!("another store is there"; "plug the right disk in");
        }
        Ok(id)
    }

    fn under(&self, secret: &Secret, id: ReplicaId) -> Holder {
        Holder::on(self.place.clone(), self.name, id, Some(secret))
    }

    /// Returns the files that could not be copied.
    fn catch_up(&self, from: &Holder, to: &Holder) -> Result<Vec<(Hash, anyhow::Error)>> {
        let sources = [from.clone(), self.here.clone()];
        Ok(transfer(&lacking(from, to)?, &sources, to, self.progress)?.failed)
    }

    /// Copies every file, and only then lets the new key open the store too. Returns how many
    /// files the new key has.
    pub fn copy_from(&self, old: &Secret) -> Result<usize> {
        if self.place.can_erase() {
            // A far side that could not end the change must not begin it.
            self.place.as_sweepable()?;
        }
        let id = match self.id_under(old) {
            Ok(id) => id,
            // An earlier run, or another replica, has got as far as retiring the old key.
            Err(error) => {
                let id = self.id_under(self.new).map_err(|_| error)?;
                return Ok(self.under(self.new, id).manifests()?.len());
            }
        };
        let (from, to) = (self.under(old, id), self.under(self.new, id));
        let mut failed = self.catch_up(&from, &to)?;
        if let Some((file, error)) = failed.pop() {
            let what = format!("cannot copy {} of its files, such as {file:.12}", failed.len() + 1);
            return Err(error.context(what)).hint(format!(
                "run the command again; if a file is damaged, run `annexlog fsck --store {}` first",
                self.name
            ));
        }
        copy_remains(&from, &to)?;
        from.copy_marks_to(&to)?;
        label::admit(&*self.place, id, self.new)?;
        Ok(to.manifests()?.len())
    }

    /// Fails unless the copy is complete.
    pub fn check_new_key_opens(&self) -> Result<()> {
        self.id_under(self.new).map(drop)
    }

    /// Shuts every other key out. Then it copies what has come under `old` meanwhile, and deletes
    /// all that is not under the new key. Without `old` that might be a last copy, so it stays.
    pub fn finish(&self, old: Option<&Secret>) -> Result<()> {
        let id = self.id_under(self.new)?;
        label::shut_others_out(&*self.place, id, self.new)?;
        let Some(old) = old else { return Ok(()) };
        let (from, to) = (self.under(old, id), self.under(self.new, id));
        for (file, error) in self.catch_up(&from, &to)? {
            if from.examine(file)? == Condition::Whole {
                return Err(error).hint("run the command again");
            }
            // No fsck can get at it any more.
            from.withdraw(file)?;
            self.progress.notice(&format!(
                "{file:.12} is damaged on {0}; run `annexlog fsck --store {0}`",
                self.name
            ));
        }
        copy_remains(&from, &to)?;
        from.copy_marks_to(&to)?;
        if self.place.can_erase() {
            return self.erase_others(&from, &to);
        }
        self.progress.notice(&format!(
            "Git LFS cannot delete, so the old key still reads what {} had until now; to be rid of that, move to a new repository and delete this one at the host",
            self.name
        ));
        Ok(())
    }

    fn erase_others(&self, from: &Holder, to: &Holder) -> Result<()> {
        let place = self.place.as_sweepable()?;
        // A transfer that began before the label changed may still be writing under the old key.
        let alone = place.exclude_writers()?;
        if alone.is_none() || !lacking(from, to)?.is_empty() {
            refuse!("a transfer to it is under way, so what the old key reads is still there";
                "run the command again when that has ended");
        }
        let ours = format!("{KEYED_DIR}/{}/", self.new.fingerprint());
        let mut keys = Vec::from_iter(place.inventory(KEYED_DIR)?.into_iter().map(|it| it.key));
        keys.retain(|key| !key.starts_with(&ours));
        // First, so that no file is left that seems whole and is not.
        let is_manifest = |key: &mut String| key.split('/').nth(2) == Some(Manifest::DIR);
        let manifests = Vec::from_iter(keys.extract_if(.., is_manifest));
        place.delete(&manifests)?;
        place.delete(&keys)?;
        let above = |key: &String| {
            Vec::from_iter(key.match_indices('/').skip(1).map(|(end, _)| key[..end].to_owned()))
        };
        let dirs = BTreeSet::from_iter(keys.iter().chain(&manifests).flat_map(above));
        let mut dirs = Vec::from_iter(dirs);
        dirs.sort_by_key(|dir| Reverse(dir.len()));
        // An empty directory that stays tells nothing.
        let _ = place.delete(&dirs);
        Ok(())
    }
}
