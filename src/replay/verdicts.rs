//! What a log's forgettings make of each of its entries.
//!
//! An entry comes out the same whichever earlier epoch it is read from, so replicas that have
//! learned of the forgettings in any order write the same branch.

use std::collections::{BTreeSet, HashMap};

use crate::model::{
    Content, Entry, EntryId, Epoch, Hash, Mode, Stored, Timestamp, Verdict, VersionId,
};

#[derive(Default)]
pub struct Verdicts {
    forgettings: BTreeSet<EntryId>,
    /// By file, the time of the last one.
    purges: HashMap<VersionId, Timestamp>,
    /// By version, oldest first.
    changes: HashMap<VersionId, Vec<(Timestamp, Verdict)>>,
}

pub fn epoch_of(forgettings: &BTreeSet<EntryId>) -> Epoch {
    match forgettings.is_empty() {
        true => Epoch::FIRST,
        false => Epoch(Hash::of(&Vec::from_iter(forgettings.iter().flat_map(|id| id.0))).0),
    }
}

impl Verdicts {
    /// A log's entries must come oldest first.
    pub fn learn(&mut self, time: Timestamp, id: EntryId, entry: &Entry) {
        if entry.is_forgetting() {
            self.forgettings.insert(id);
        }
        for verdict in entry.verdicts() {
            match verdict {
                Verdict::Purged { file } => self.purges.extend([(file, time)]),
                Verdict::Forgotten { version }
                | Verdict::Converted { version, .. }
                | Verdict::Restored { version, .. } => {
                    self.changes.entry(version).or_default().push((time, verdict))
                }
            }
        }
    }

    pub fn epoch(&self) -> Epoch {
        epoch_of(&self.forgettings)
    }

    /// Each purged file, with the time of its last purge.
    pub fn purges(&self) -> impl Iterator<Item = (VersionId, Timestamp)> {
        self.purges.iter().map(|(file, time)| (*file, *time))
    }

    pub fn is_purged(&self, file: VersionId) -> bool {
        self.purges.contains_key(&file)
    }

    pub fn content_of(&self, file: VersionId, version: VersionId, recorded: Content) -> Content {
        let purged_at = self.purges.get(&file);
        let mut content = purged_at.map_or(recorded, |_| Content::purged(version));
        for (time, verdict) in self.changes.get(&version).into_iter().flatten() {
            match *verdict {
                Verdict::Restored { content: restored, .. } if Some(time) > purged_at => {
                    content = restored
                }
                _ if content.is_forgotten() => {}
                Verdict::Forgotten { .. } => content.stored = Stored::Forgotten,
                Verdict::Converted { manifest, .. } if purged_at.is_none() => {
                    content.stored = Stored::Chunks(manifest)
                }
                _ => {}
            }
        }
        content
    }

    pub fn apply(&self, entry: &mut Entry) {
        for record in &mut entry.records {
            let Some((file, version)) = record.file().zip(record.version_mut()) else { continue };
            let content = self.content_of(file, version.id, version.content);
            if version.mode != Mode::Symlink || content.manifest().is_none() {
                version.content = content;
            }
        }
        for verdict in Vec::from_iter(entry.verdicts()) {
            let rewritten = match verdict {
                Verdict::Restored { version, file, content } => {
                    let content = self.content_of(file, version, content);
                    (content.stored != Stored::Purged).then_some(Verdict::Restored {
                        version,
                        file,
                        content,
                    })
                }
                Verdict::Converted { file, .. } if self.is_purged(file) => None,
                _ => continue,
            };
            // The key stays, since it makes the entry a forgetting.
            let (key, _) = verdict.to_note();
            entry.notes.insert(key, rewritten.map_or("purged".into(), |it| it.to_note().1));
        }
    }
}
