//! Holds the view against what has been forgotten. Nobody who forgets can know of late entries, and
//! a peer's word is not to be trusted, so each replica mends what it finds with entries of its own.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::purged::{Escapees, Purged, Sightings};
use crate::content::{Condition, Ingest};
use crate::folder::is_ignore_file;
use crate::history::walk_all;
use crate::model::notes::{Mark, NewNotes, key};
use crate::model::{
    Content, DirId, Hash, Mode, Name, Place, Record, Removal, Stored, Version, VersionId,
};
use crate::replay::{Live, Verdicts};
use crate::state::{Feature, Kept, KeptVersion, Snapshot, Transaction};

/// A version that is in the view or competes for a name, and has no content.
struct Hollow {
    at: Place,
    live: Live,
    is_shown: bool,
}

/// What the whole log says of its versions.
struct Census {
    verdicts: Verdicts,
    by_id: HashMap<VersionId, Content>,
    contents: HashSet<Content>,
    /// The versions that have lost the content of a hollow one, each with its file.
    lacking: HashMap<Hash, HashMap<VersionId, VersionId>>,
    /// What has been recorded under the names of hollow versions, newest first.
    rivals: HashMap<(DirId, Name), Vec<Version>>,
}

pub fn verdicts_of(snapshot: &Snapshot) -> Result<Verdicts> {
    let timeline = snapshot.timeline().collect::<Result<Vec<_>>>()?;
    let mut verdicts = Verdicts::default();
    for timed in timeline.iter().rev() {
        verdicts.learn(timed.time, timed.id, &snapshot.outline(timed.id)?.1);
    }
    Ok(verdicts)
}

fn find_hollow(txn: &Transaction) -> Result<Vec<Hollow>> {
    let mut hollow = Vec::new();
    for dir in txn.dirs_with(Feature::Forgotten)? {
        let Some(dir_path) = txn.tree().path_of(dir) else { continue };
        for (name, slot) in txn.tree().slots.get(dir) {
            let at = Place { dir: Some(dir), dir_path: dir_path.clone(), name: name.clone() };
            for live in slot.versions().filter(|live| live.version.content.is_forgotten()) {
                let is_shown = slot.shown.as_ref() == Some(live);
                hollow.push(Hollow { at: at.clone(), live: *live, is_shown });
            }
        }
    }
    Ok(hollow)
}

impl Census {
    fn take(txn: &Transaction, hollow: &[Hollow]) -> Result<Self> {
        let key_of = |at: &Place| Some((txn.tree().resolve(at.dir?)?, at.name.clone()));
        let names = hollow.iter().filter_map(|it| key_of(&it.at));
        let mut rivals: HashMap<_, _> = names.map(|name| (name, Vec::new())).collect();
        let (mut by_id, mut contents) = (HashMap::new(), HashSet::new());
        let hashes = hollow.iter().map(|it| (it.live.version.content.blake3, HashMap::new()));
        let mut lacking = HashMap::from_iter(hashes);
        for next in walk_all(txn) {
            let (_, entry) = next?;
            for (file, id, content) in entry.versions() {
                if !content.is_forgotten() {
                    by_id.insert(id, content);
                    contents.insert(content);
                } else if let Some(versions) = lacking.get_mut(&content.blake3) {
                    versions.insert(id, file);
                }
            }
            for record in entry.records.iter().filter(|_| !hollow.is_empty()) {
                if let Some(versions) = key_of(record.place()).and_then(|it| rivals.get_mut(&it)) {
                    versions.extend(record.version());
                }
            }
        }
        Ok(Self { verdicts: verdicts_of(txn)?, by_id, contents, lacking, rivals })
    }

    /// The versions to restore so that a hollow one has its own content again, if that is kept or
    /// is still in the log.
    fn refill(&self, hollow: &Hollow, kept: &Kept) -> Vec<(VersionId, KeptVersion)> {
        let own = hollow.live.version;
        let must_be_blob = own.mode == Mode::Symlink || is_ignore_file(hollow.at.name.as_bytes());
        let fits = |it: &Content| {
            it.blake3 == own.content.blake3 && (it.blob().is_some() || !must_be_blob)
        };
        let mut sources = kept.0.get(&own.id).into_iter().chain(kept.0.values());
        let is_usable = |it: &&KeptVersion| fits(&it.content) && !self.verdicts.is_purged(it.file);
        let source = sources.find(is_usable).map(|it| (it.content, it.holders.clone()));
        let in_log = || {
            let same = self.by_id.iter().filter(|(_, content)| fits(content));
            same.min_by_key(|(id, _)| **id).map(|(_, content)| (*content, Vec::new()))
        };
        let Some((content, holders)) = source.or_else(in_log) else { return Vec::new() };
        // A version that replay has derived is in no record, and has its content from one that is.
        let lacking = &self.lacking[&content.blake3];
        let is_due = |(id, file): &(&VersionId, &VersionId)| {
            (**id == own.id || !lacking.contains_key(&own.id)) && !self.verdicts.is_purged(**file)
        };
        let as_kept = |file| KeptVersion { file, content, until: 0, holders: holders.clone() };
        lacking.iter().filter(is_due).map(|(id, file)| (*id, as_kept(*file))).collect()
    }

    /// For a hollow version in the view, the newest that its name has had. That may be a kept one,
    /// which has to be restored first.
    fn stand_in(&self, hollow: &Hollow, kept: &Kept) -> Option<Version> {
        let is_to_be_had = |version: &&Version| {
            !version.content.is_forgotten()
                || kept.0.get(&version.id).is_some_and(|it| !self.verdicts.is_purged(it.file))
        };
        let rivals = self.rivals.get(&(hollow.at.dir?, hollow.at.name.clone()))?;
        rivals.iter().find(is_to_be_had).copied().filter(|_| hollow.is_shown)
    }
}

/// Cuts a blob that a `convert` has replaced. False if that does not give the manifest.
pub fn store_converted(txn: &Transaction, was: &Content, manifest: Hash) -> Result<bool> {
    let here = txn.own_store()?;
    if was.blob().is_none() {
        return Ok(false);
    }
    if here.examine(manifest)? == Condition::Whole {
        let fits = Content { stored: Stored::Chunks(manifest), ..*was };
        return Ok(here.write_file(manifest, &fits, &mut std::io::sink()).is_ok());
    }
    let ingest = Ingest::begin(here);
    let cut = ingest.add(&mut &*txn.contents()?.read(was)?, was.size)?;
    if cut.manifest() != Some(manifest) {
        return Ok(false);
    }
    ingest.finish().map(|()| true)
}

fn mend(txn: &Transaction, hollow: &Hollow, with: Option<Version>) -> Result<Record> {
    let (at, was) = (hollow.at.clone(), Some(hollow.live.held()));
    Ok(match with {
        Some(version) => {
            let id = txn.home().fresh_ids()?.version();
            Record::Modified { at, version: Version { id, ..version }, was }
        }
        None if hollow.is_shown => Record::Deleted { at, was, removal: Removal::Plain },
        None => Record::Deleted { removal: Removal::ConflictCopy(at.name.clone()), at, was },
    })
}

/// Returns whether it has written an entry, after which the log needs another look.
fn review_once(txn: &mut Transaction) -> Result<bool> {
    let (hollow, mut kept) = (find_hollow(txn)?, txn.kept()?);
    let (census, before) = (Census::take(txn, &hollow)?, kept.clone());
    let (mut restoring, mut notes, mut records) = (NewNotes::new(), NewNotes::new(), Vec::new());
    let mut restore = |id, it: &KeptVersion| restoring.extend(it.restoring(id));
    let (mut converted, mut cut) = (BTreeSet::new(), HashMap::new());
    for (id, it) in &kept.0 {
        let now = census.by_id.get(id).filter(|now| now.blake3 == it.content.blake3);
        if let Some(manifest) = now.filter(|now| **now != it.content).and_then(Content::manifest) {
            let is_whole = match cut.get(&(manifest, it.content)) {
                Some(is_whole) => *is_whole,
                None => store_converted(txn, &it.content, manifest)?,
            };
            cut.insert((manifest, it.content), is_whole);
            match is_whole {
                true => converted.extend([*id]),
                false => restore(*id, it),
            }
        }
    }
    for hollow in &hollow {
        if census.verdicts.is_purged(hollow.live.file) {
            records.push(mend(txn, hollow, None)?);
            notes.insert(Mark::Untracked.key(hollow.live.file.into()), true.to_string());
            continue;
        }
        let refilled = census.refill(hollow, &kept);
        refilled.iter().for_each(|(id, it)| restore(*id, it));
        match census.stand_in(hollow, &kept) {
            _ if !refilled.is_empty() => {}
            Some(version) if version.content.is_forgotten() => {
                restore(version.id, &kept.0[&version.id])
            }
            with => records.push(mend(txn, hollow, with)?),
        }
    }
    txn.check()?;
    if !restoring.is_empty() {
        return txn.forget(&[], restoring, "bring back what is still needed").map(|()| true);
    }
    kept.0.retain(|_, it| !census.contents.contains(&it.content));
    kept.0.iter_mut().filter(|(id, _)| converted.contains(id)).for_each(|(_, it)| it.until = 0);
    let used: HashSet<Hash> = census.contents.iter().filter_map(Content::manifest).collect();
    for manifest in kept.0.values().filter_map(|it| it.content.manifest()).chain(used.clone()) {
        if txn.notes().is_gone(manifest) == used.contains(&manifest) {
            notes.insert(key::gone(manifest), (!used.contains(&manifest)).to_string());
        }
    }
    // Whoever restores a large version says that it is where it was, and a new epoch may have
    // brought it here or taken the notes on it.
    let here: HashSet<Hash> = txn.own_store()?.manifests()?.into_iter().collect();
    for manifest in &used {
        txn.notes().correct_claim(&mut notes, *manifest, txn.id(), here.contains(manifest));
    }
    // A drop of one of its conflict copies must not turn a converted file into a stub.
    if !converted.is_empty() {
        let index = txn.index()?;
        let files = index.files().map(|(_, _, file)| file);
        let in_git = files
            .filter(|it| it.version.content.blob().is_some() && converted.contains(&it.version.id));
        let in_full: HashSet<VersionId> = in_git.map(|it| it.file).collect();
        txn.edit_dropped(|dropped| dropped.retain(|file| !in_full.contains(file)))?;
    }
    let has_records = !records.is_empty();
    if has_records || !notes.is_empty() {
        txn.append(txn.branch().new_pack(), (records, notes), "follow what is forgotten", |_| {
            Ok(())
        })?;
    }
    if kept != before {
        kept.save(txn.branch())?;
    }
    Ok(has_records)
}

/// Once a purge has been followed, a new file of the same name is another.
fn newly_purged(txn: &Transaction, verdicts: &Verdicts) -> Result<HashSet<VersionId>> {
    let followed = txn.followed_purges()?;
    Ok(verdicts.purges().filter(|(_, time)| !followed.contains(time)).map(|it| it.0).collect())
}

/// The log has lost the hashes by now, but the index and the list of what is kept have not.
fn find_escapees(txn: &Transaction, verdicts: &Verdicts) -> Result<Escapees> {
    let (index, kept) = (txn.index()?, txn.kept()?);
    let in_folder = index.files().map(|(_, _, it)| (it.file, it.version.content));
    let known = in_folder.chain(kept.0.values().map(|it| (it.file, it.content)));
    let (files, contents): &(HashSet<_>, _) =
        &known.filter(|(file, _)| verdicts.is_purged(*file)).unzip();
    drop(index);
    let by_name = Escapees::find_by_name(txn, &newly_purged(txn, verdicts)?)?;
    if files.is_empty() {
        return Ok(by_name);
    }
    Ok(by_name.and(Sightings::find(txn, &Purged { files, contents, tops: &[] })?.escapees))
}

/// Whether the folder has yet to let go of a file that a peer has purged.
pub(super) fn has_purged_files(txn: &Transaction) -> Result<bool> {
    if !txn.owes_review()? {
        return Ok(false);
    }
    let verdicts = verdicts_of(txn)?;
    let is_tracked = txn.index()?.files().any(|(_, _, file)| verdicts.is_purged(file.file));
    Ok(is_tracked || find_escapees(txn, &verdicts)?.paths().next().is_some())
}

fn hold_back_escapees(txn: &mut Transaction) -> Result<()> {
    let verdicts = verdicts_of(txn)?;
    if verdicts.purges().next().is_none() {
        return Ok(());
    }
    find_escapees(txn, &verdicts)?.hold_back(txn)?;
    txn.set_followed_purges(&verdicts.purges().map(|(_, time)| time).collect())
}

pub fn needs_review(txn: &Transaction) -> Result<bool> {
    Ok(txn.owes_review()? || !txn.dirs_with(Feature::Forgotten)?.is_empty())
}

/// Afterwards every version in sight has content, and only what the log lacks is waited for.
pub fn review(txn: &mut Transaction) -> Result<()> {
    const MOST_ROUNDS: usize = 8;
    if txn.owes_review()? {
        hold_back_escapees(txn)?;
    }
    for _ in 0..MOST_ROUNDS {
        if !review_once(txn)? {
            return txn.set_owes_review(false);
        }
    }
    Ok(())
}
