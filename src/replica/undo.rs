//! Reverts this replica's last commit, by appending its opposite.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::Replica;
use super::append::fresh_ids;
use super::report::{CommitReport, Failure};
use super::session::Session;
use crate::model::{
    Collisions, Copy, DirId, Entry, Held, IdSource, Place, Record, Removal, Version, VersionId,
};

struct Reverser {
    /// Each version that the entry replaced or deleted.
    earlier: HashMap<VersionId, Version>,
    /// Where each directory that it moved was before.
    origins: HashMap<DirId, Place>,
    /// The versions that are in the view or in conflict copies now, and whether in the view.
    standing: HashMap<VersionId, (Held, bool)>,
    /// The version that the entry left in each file which it renamed and then edited.
    edited: HashMap<VersionId, VersionId>,
    ids: IdSource,
}

impl Reverser {
    fn earlier(&mut self, was: Option<Held>) -> Option<Version> {
        let version = *self.earlier.get(&was?.version)?;
        Some(Version { id: self.ids.version(), ..version })
    }

    fn recreate(&mut self, at: &Place, was: Option<Held>) -> Option<Record> {
        Some(Record::NewFile {
            at: at.clone(),
            version: self.earlier(was)?,
            collisions: Collisions::FirstWins,
        })
    }

    /// Takes back a new version, unless someone has built on it since.
    fn withdraw(
        &mut self,
        at: &Place,
        version: &Version,
        was: Option<Held>,
    ) -> Option<Vec<Record>> {
        let (held, is_shown) = *self.standing.get(&version.id)?;
        let (at, held) = (at.clone(), Some(held));
        Some(vec![match was {
            _ if !is_shown => {
                Record::Deleted { removal: Removal::ConflictCopy(at.name.clone()), at, was: held }
            }
            Some(_) => Record::Modified { at, version: self.earlier(was)?, was: held },
            None => Record::Deleted { at, was: held, removal: Removal::Plain },
        }])
    }

    /// `None` where the record cannot be reverted.
    fn reverse(&mut self, record: &Record) -> Option<Vec<Record>> {
        Some(match record {
            Record::NewDir { at, id } => vec![Record::DeletedDir { at: at.clone(), id: Some(*id) }],
            Record::DeletedDir { at, .. } => {
                vec![Record::NewDir { at: at.clone(), id: self.ids.dir() }]
            }
            Record::Moved { to, id, .. } => vec![Record::Moved {
                from: to.path(),
                to: self.origins.get(&(*id)?)?.clone(),
                id: *id,
            }],
            Record::NewFile { at, version, .. } => self.withdraw(at, version, None)?,
            Record::Modified { at, version, was } => self.withdraw(at, version, *was)?,
            Record::Copied(copy) if !copy.rename => {
                self.withdraw(&copy.to, &copy.version?, copy.was)?
            }
            Record::Copied(copy) => {
                let source = copy.source?;
                let is_standing = |(held, _): &(Held, bool)| held.file == source.file;
                let left = self.edited.get(&source.file).unwrap_or(&source.version);
                (self.standing.contains_key(left) || self.standing.values().any(is_standing))
                    .then_some(())?;
                let back = Copy {
                    from: copy.to.clone(),
                    to: copy.from.clone(),
                    was: None,
                    ..Copy::clone(copy)
                };
                let vacated = match copy.was {
                    Some(_) => self.recreate(&copy.to, copy.was)?,
                    None => Record::Deleted {
                        at: copy.to.clone(),
                        was: copy.source,
                        removal: Removal::Renamed,
                    },
                };
                vec![Record::Copied(Box::new(back)), vacated]
            }
            Record::Deleted { removal: Removal::Renamed, .. } => Vec::new(),
            Record::Deleted { at, was, .. } => vec![self.recreate(at, *was)?],
        })
    }
}

/// Deletions come last in an entry, so one at a name that a rename fills again would undo the
/// rename. The rename replaces the file instead.
fn merge_deletions_into_renames(records: &mut Vec<Record>) {
    let filled: HashSet<_> =
        records.iter().filter(|record| record.version().is_some()).map(Record::path).collect();
    let refilled = records.extract_if(.., |record| {
        matches!(record, Record::Deleted { .. }) && filled.contains(&record.path())
    });
    let replaced: HashMap<_, _> =
        refilled.map(|deletion| (deletion.path(), deletion.was())).collect();
    for record in records {
        if let Record::Copied(copy) = record {
            copy.was = replaced.get(&copy.to.path()).copied().flatten();
        }
    }
}

impl Session<'_> {
    fn last_commit(&self) -> Result<Option<(crate::replay::Timed, Entry)>> {
        let is_ours =
            |(_, entry): &(_, Entry)| entry.header.replica == self.id && !entry.records.is_empty();
        self.entries().find(|next| next.as_ref().map_or(true, is_ours)).transpose()
    }

    fn reverser(&self, entry: &Entry, time: crate::model::Timestamp) -> Result<Reverser> {
        let mut sought: HashSet<VersionId> =
            entry.records.iter().filter_map(|record| Some(record.was()?.version)).collect();
        let mut moved: HashSet<DirId> = entry
            .records
            .iter()
            .filter_map(|record| if let Record::Moved { id, .. } = record { *id } else { None })
            .collect();
        let (mut earlier, mut origins) = (HashMap::new(), HashMap::new());
        let mut older = self
            .entries()
            .filter(|next| next.as_ref().map_or(true, |(timed, _)| timed.time < time));
        while !(sought.is_empty() && moved.is_empty())
            && let Some((_, old)) = older.next().transpose()?
        {
            for record in old.records {
                earlier.extend(
                    record
                        .version()
                        .filter(|version| sought.remove(&version.id))
                        .map(|version| (version.id, *version)),
                );
                if let Record::NewDir { at, id } | Record::Moved { to: at, id: Some(id), .. } =
                    record
                    && moved.remove(&id)
                {
                    origins.insert(id, at);
                }
            }
        }
        let listing = self.listing();
        let files = listing.dirs.values().flat_map(|dir| &dir.files);
        let standing = files
            .map(|file| (file.live.version.id, (file.live.held(), file.conflict.is_none())))
            .collect();
        let edits = entry
            .records
            .iter()
            .filter_map(|record| Some((record.was()?.file, record.version()?.id)));
        Ok(Reverser { earlier, origins, standing, edited: edits.collect(), ids: fresh_ids()? })
    }

    fn undo(&mut self) -> Result<CommitReport> {
        let Some((timed, entry)) = self.last_commit()? else { return Ok(CommitReport::default()) };
        let mut reverser = self.reverser(&entry, timed.time)?;
        let mut records = Vec::new();
        for record in &entry.records {
            match reverser.reverse(record) {
                Some(opposite) => records.extend(opposite),
                None => self.fail(Failure {
                    error: format!("{} was not reverted: it has changed again since", record.path()),
                    hint: "`annexlog log PATH` shows its versions, and `annexlog restore PATH --at WHEN` brings one back".into(),
                }),
            }
        }
        // Directories first and parents before children, as a commit orders them.
        records.sort_by_cached_key(|record| {
            matches!(record, Record::NewDir { .. } | Record::Moved { .. })
                .then(|| record.path())
                .ok_or(())
        });
        merge_deletions_into_renames(&mut records);
        if records.is_empty() {
            return Ok(CommitReport {
                merge: std::mem::take(&mut self.merged),
                ..CommitReport::default()
            });
        }
        self.append_and_update(
            self.branch.pack_writer(),
            records,
            &format!("undo {:.12}", timed.id),
        )
    }
}

impl Replica {
    pub fn undo(&self) -> Result<CommitReport> {
        self.session(|session| session.undo())
    }
}
