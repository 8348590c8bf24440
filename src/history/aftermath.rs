//! Finds what an entry replaced, and what has become of its work since.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::walk::walk;
use crate::model::{
    DirId, Entry, Hash, Held, IdSource, Mode, Name, Place, Record, RepoPath, Timestamp, Version,
    VersionId,
};
use crate::replay::{Listing, Live, Slot, Tree, Undo, Winner};
use crate::state::Snapshot;

#[derive(Clone)]
pub(super) struct InSight {
    pub held: Held,
    pub look: (Hash, Mode),
    pub at: (DirId, Name),
    /// Its name in the folder, which for a conflict copy is not that of `at`.
    pub name: Name,
    pub is_shown: bool,
    /// It is a conflict copy only because a directory has its name.
    pub has_lost_to_dir: bool,
    /// Another replica has committed the same content under the same name.
    pub is_shared: bool,
}

pub(super) struct Reverser<'a> {
    /// Each version that the entry replaced or deleted.
    pub earlier: HashMap<VersionId, Version>,
    /// The versions that other entries have replaced or deleted, at its time or since.
    pub replaced_by_rivals: HashSet<VersionId>,
    /// What was there before the entry, under each name that it changed.
    pub slots_before: HashMap<(DirId, Name), Box<Slot>>,
    /// The conflict copies that the entry deleted.
    pub settled: Vec<(Place, Version)>,
    /// Where each directory that it moved was before.
    pub origins: HashMap<DirId, Place>,
    /// The ids under which deleted directories come back.
    pub successors: HashMap<DirId, DirId>,
    /// What is in the view or in conflict copies now.
    pub standing: HashMap<VersionId, InSight>,
    /// The names that others have filled since, or that the entry did not touch.
    pub taken: HashSet<(DirId, Name)>,
    pub tree: &'a Tree,
    /// The version that the entry left in each file which it renamed and then edited.
    pub edited: HashMap<VersionId, VersionId>,
    /// The files that the entry renamed. A record may name one by its old place.
    pub renamed: HashSet<VersionId>,
    pub ids: IdSource,
}

impl<'a> Reverser<'a> {
    /// `times` are those of the entry's pieces, in order.
    pub fn new(snapshot: &'a Snapshot, entry: &Entry, times: &[Timestamp]) -> Result<Self> {
        let edits = entry
            .records
            .iter()
            .filter_map(|record| Some((record.was()?.file, record.version()?.id)));
        let mut reverser = Self {
            earlier: HashMap::new(),
            replaced_by_rivals: HashSet::new(),
            slots_before: HashMap::new(),
            settled: Vec::new(),
            origins: HashMap::new(),
            successors: HashMap::new(),
            standing: HashMap::new(),
            taken: HashSet::new(),
            tree: snapshot.tree(),
            edited: edits.collect(),
            renamed: entry
                .records
                .iter()
                .filter_map(|record| Some(record.renamed()?.file))
                .collect(),
            ids: snapshot.home().fresh_ids()?,
        };
        reverser.look_before(snapshot, entry, times)?;
        reverser.look_at_now(snapshot, entry);
        Ok(reverser)
    }

    /// Returns the directories that the author moved from another path than the log had them at.
    /// Older records say where that was.
    fn find_origins(
        &mut self,
        snapshot: &Snapshot,
        entry: &Entry,
        time: Timestamp,
    ) -> Result<HashMap<DirId, RepoPath>> {
        let moves = entry.records.iter().filter_map(|record| match record {
            Record::Moved { id, from, .. } => Some(((*id)?, from.clone())),
            _ => None,
        });
        let mut unknown: HashMap<DirId, RepoPath> = moves.collect();
        if !unknown.is_empty() {
            let (before, _) = snapshot.tree_at(time.saturating_sub(1))?;
            let place_of = |id: DirId| {
                let (parent, name) = before.key_of(id)?;
                Some(Place { dir: Some(parent), dir_path: before.path_of(parent)?, name })
            };
            unknown.retain(|id, from| {
                let origin = place_of(*id).filter(|place| place.path() == *from);
                origin.map(|place| self.origins.insert(*id, place)).is_none()
            });
        }
        Ok(unknown)
    }

    /// Finds what the entry replaced, and where it moved directories from.
    fn look_before(
        &mut self,
        snapshot: &Snapshot,
        entry: &Entry,
        times: &[Timestamp],
    ) -> Result<()> {
        let time = times.first().copied().unwrap_or_default();
        let mut moved = self.find_origins(snapshot, entry, time)?;
        let replaced = |record: &Record| Some((record.was()?.version, record.place().path()));
        let mut sought: HashMap<_, _> = entry.records.iter().filter_map(replaced).collect();
        for next in walk(snapshot, sought.values().cloned())? {
            let (timed, rival) = next?;
            if timed.time < time {
                break;
            }
            let is_later_piece = rival.header.replica == entry.header.replica
                && rival.first_piece().is_some()
                && times.contains(&timed.time);
            if rival.header != entry.header && !is_later_piece {
                let replaced = rival.records.iter().filter_map(Record::was);
                self.replaced_by_rivals.extend(replaced.map(|was| was.version));
            }
        }
        let overwritten = times.iter().map(|time| snapshot.overwritten_at(*time));
        for change in overwritten.collect::<Result<Vec<_>>>()?.into_iter().flatten() {
            if let Undo::Slot((dir, name), slot) = change {
                // A version that replay has derived is in no record.
                for live in slot.iter().flat_map(|slot| slot.versions()) {
                    if sought.remove(&live.version.id).is_some() {
                        self.earlier.insert(live.version.id, live.version);
                    }
                }
                let dir = self.tree.resolve(dir).unwrap_or(dir);
                self.slots_before.entry((dir, name)).or_insert(slot.unwrap_or_default());
            }
        }
        let mut older = walk(snapshot, sought.values().chain(moved.values()).cloned())?
            .filter(|next| next.as_ref().map_or(true, |(timed, _)| timed.time < time));
        while !(sought.is_empty() && moved.is_empty())
            && let Some((_, old)) = older.next().transpose()?
        {
            for record in old.records {
                if let Some(version) =
                    record.version().filter(|version| sought.remove(&version.id).is_some())
                {
                    self.earlier.insert(version.id, *version);
                }
                if let Record::NewDir { at, id } | Record::Moved { to: at, id: Some(id), .. } =
                    record
                    && moved.remove(&id).is_some()
                {
                    self.origins.insert(id, at);
                }
            }
        }
        Ok(())
    }

    /// Hidden versions with the content of `shown` are in no listing. Those that were conflict
    /// copies before the entry count as standing. Returns whether another replica has any other.
    fn note_twins(&mut self, at: &(DirId, Name), shown: &Live) -> bool {
        let (look, mut is_shared) = (shown.version.look(), false);
        let hidden = self.tree.slot(at.0, &at.1).into_iter().flat_map(|slot| &slot.hidden);
        for twin in hidden.filter(|other| other.version.look() == look) {
            let was_copy = self.slots_before.get(at).is_some_and(|slot| {
                slot.hidden.iter().any(|old| old.version.id == twin.version.id)
                    && slot.shown.is_none_or(|old| old.version.look() != look)
            });
            if was_copy {
                let (held, at, name) = (twin.held(), at.clone(), at.1.clone());
                let copy = InSight {
                    held,
                    look,
                    at,
                    name,
                    is_shown: false,
                    has_lost_to_dir: false,
                    is_shared: false,
                };
                self.standing.insert(twin.version.id, copy);
            } else {
                is_shared |= twin.author != shown.author;
            }
        }
        is_shared
    }

    /// Finds what stands in the directories that the entry concerns.
    fn look_at_now(&mut self, snapshot: &Snapshot, entry: &Entry) {
        let mut dirs: Vec<DirId> =
            self.renamed.iter().filter_map(|file| Some(self.tree.renamed_to(*file)?.0)).collect();
        for record in &entry.records {
            dirs.extend(record.place().dir);
            if let Record::Copied(copy) = record {
                dirs.extend(copy.from.dir);
            }
        }
        let ours: HashSet<VersionId> =
            entry.records.iter().filter_map(|record| Some(record.version()?.id)).collect();
        for dir in Listing::of_ids(self.tree, snapshot.log(), dirs).dirs.values() {
            for file in &dir.files {
                let at =
                    (dir.id, file.conflict.map_or(&*file.name, |conflict| conflict.beside).clone());
                let (version, is_shown) = (file.live.version.id, file.conflict.is_none());
                if is_shown && !ours.contains(&version) {
                    self.taken.insert(at.clone());
                }
                let is_shared =
                    is_shown && self.note_twins(&at, file.live) && !entry.is_automatic();
                let (held, look) = (file.live.held(), file.live.version.look());
                let name = Name::clone(&file.name);
                let has_lost_to_dir =
                    file.conflict.is_some_and(|conflict| conflict.winner == Winner::Directory);
                self.standing.insert(
                    version,
                    InSight { held, look, at, name, is_shown, has_lost_to_dir, is_shared },
                );
            }
        }
    }
}
