//! Lists conflict copies, and settles them.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;

use super::Replica;
use super::append::fresh_ids;
use super::report::{Change, CommitReport};
use super::session::Session;
use super::update::Large;
use crate::error::{problem, refuse};
use crate::model::notes::NewNotes;
use crate::model::{
    Collisions, Content, Hash, Md5, Mode, Mtime, Name, Place, Record, Removal, RepoPath, Stored,
    Timestamp, Version, VersionId, quote,
};
use crate::replay::{Live, Winner};

/// How far back to look for who deleted a file. It only words a message.
const RECENT_ENTRIES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LostTo {
    Version,
    Deletion,
    Directory,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ConflictCopy {
    pub path: RepoPath,
    pub copy: RepoPath,
    /// Whose version the copy holds.
    pub replica: String,
    pub timestamp: Timestamp,
    pub lost_to: LostTo,
    pub winner: Option<String>,
}

pub enum Resolution {
    /// A replica's name, or the start of its id.
    Keep(String),
    Merge,
}

/// All the versions that compete for one name.
struct Contest {
    at: Place,
    shown: Option<Live>,
    is_directory: bool,
    copies: Vec<(Name, Live)>,
    /// The copy that the user named, if not the file itself.
    named: Option<Name>,
}

impl Session<'_> {
    pub fn conflicts(&self, keep: impl Fn(&Live) -> bool) -> Result<Vec<ConflictCopy>> {
        let notes = &self.log().notes;
        let listing = self.listing();
        let mut conflicts = Vec::new();
        let mut deleted: HashMap<VersionId, Vec<usize>> = HashMap::new();
        for (copy, file) in listing.files(|file| file.conflict.is_some() && keep(file.live)) {
            let Some(conflict) = file.conflict else { continue };
            let (lost_to, winner) = match conflict.winner {
                Winner::File(shown) => (LostTo::Version, Some(notes.name_of(shown.author))),
                Winner::Directory => (LostTo::Directory, None),
                Winner::Nothing => (LostTo::Deletion, None),
            };
            if lost_to == LostTo::Deletion {
                deleted.entry(file.live.file).or_default().push(conflicts.len());
            }
            let path = copy.parent().unwrap_or_default().join(conflict.beside);
            conflicts.push(ConflictCopy {
                path,
                copy,
                replica: notes.name_of(file.live.author),
                timestamp: file.live.time,
                lost_to,
                winner,
            });
        }
        let mut recent = self.entries().take(RECENT_ENTRIES);
        while !deleted.is_empty()
            && let Some((_, entry)) = recent.next().transpose()?
        {
            for record in &entry.records {
                if let Record::Deleted { was: Some(was), removal: Removal::Plain, .. } = record {
                    for i in deleted.remove(&was.file).unwrap_or_default() {
                        conflicts[i].winner = Some(notes.name_of(entry.header.replica));
                    }
                }
            }
        }
        Ok(conflicts)
    }

    /// `path` may name the file or one of its copies.
    fn contest(&self, path: &RepoPath) -> Result<Contest> {
        let listing = self.listing();
        let none = || problem!("{path} has no conflict copy"; "`annexlog conflicts` lists them");
        let (dir_path, given) = path.split().ok_or_else(none)?;
        let dir = listing.dirs.get(&dir_path).ok_or_else(none)?;
        let beside = listing
            .get(path)
            .and_then(|file| file.conflict)
            .map(|conflict| conflict.beside.clone());
        let (name, named) = beside.map_or((given.clone(), None), |beside| (beside, Some(given)));
        let rivals: Vec<_> = dir
            .files
            .iter()
            .filter_map(|file| Some((file, file.conflict.filter(|c| *c.beside == name)?)))
            .collect();
        let winner = rivals.first().ok_or_else(none)?.1.winner;
        Ok(Contest {
            at: Place { dir: Some(dir.id), dir_path, name },
            shown: if let Winner::File(shown) = winner { Some(*shown) } else { None },
            is_directory: winner == Winner::Directory,
            copies: rivals.iter().map(|(file, _)| (Name::clone(&file.name), *file.live)).collect(),
            named,
        })
    }

    /// The copy to put in the file's place, or `None` to keep what the view has.
    fn choose(&self, contest: &Contest, replica: &str) -> Result<Option<Version>> {
        let path = contest.at.path();
        let ids = self.replicas_named(replica);
        let mut own: Vec<_> =
            contest.copies.iter().filter(|(_, live)| ids.contains(&live.author)).collect();
        let named: Vec<_> =
            own.iter().copied().filter(|(name, _)| Some(name) == contest.named.as_ref()).collect();
        let shown = contest.shown.filter(|shown| ids.contains(&shown.author) && named.is_empty());
        own = if named.is_empty() { own } else { named };
        let authors: std::collections::BTreeSet<_> =
            own.iter().map(|(_, live)| live).chain(&shown).map(|live| live.author).collect();
        if authors.len() > 1 {
            refuse!("several replicas named {replica} have a version of {path}";
                "move the copy that you want over the file, delete the others, and commit");
        }
        match own.iter().map(|(_, live)| live).max_by_key(|live| live.time) {
            _ if shown.is_some() => Ok(None),
            Some(_) if contest.is_directory => {
                refuse!("a directory has the name {path}"; "rename the conflict copy or the directory, and commit")
            }
            Some(newest) => Ok(Some(newest.version)),
            // This replica deleted the file, or made the directory.
            None if contest.shown.is_none() && self.won_without_a_version(contest, &ids)? => {
                Ok(None)
            }
            None => {
                let versions =
                    contest.shown.iter().chain(contest.copies.iter().map(|(_, live)| live));
                let names: Vec<String> =
                    versions.map(|live| self.log().notes.name_of(live.author)).collect();
                refuse!("{} has no version of {path}", quote::one_line(replica); "these have: {}", names.join(", "))
            }
        }
    }

    fn won_without_a_version(
        &self,
        contest: &Contest,
        ids: &[crate::model::ReplicaId],
    ) -> Result<bool> {
        let is_rival =
            |live: &Live| contest.copies.iter().any(|(_, copy)| copy.version.id == live.version.id);
        let winners: Vec<String> =
            self.conflicts(is_rival)?.into_iter().filter_map(|conflict| conflict.winner).collect();
        Ok(ids
            .iter()
            .any(|id| winners.is_empty() || winners.contains(&self.log().notes.name_of(*id))))
    }

    /// The newest version that both descend from.
    fn common_version(&self, a: VersionId, b: VersionId) -> Result<Option<Version>> {
        let mut ends = [a, b];
        for next in self.entries() {
            let entry = next?.1;
            // Backwards, since one entry may rename a version and then replace it.
            for record in entry.records.iter().rev() {
                let Some(version) = record.version().filter(|version| ends.contains(&version.id))
                else {
                    continue;
                };
                if ends[0] == ends[1] {
                    return Ok(Some(*version));
                }
                let parent = match record {
                    Record::Copied(copy) => copy.source,
                    _ => record.was(),
                };
                let Some(parent) = parent else { return Ok(None) };
                ends = ends.map(|end| if end == version.id { parent.version } else { end });
            }
        }
        Ok(None)
    }

    /// Versions that were made apart from the same bytes share no ancestor, yet have a common base.
    fn common_base(&self, a: &Live, b: &Live) -> Result<Option<Version>> {
        if let Some(common) = self.common_version(a.version.id, b.version.id)? {
            return Ok(Some(common));
        }
        let (first_a, first_b) =
            (self.common_version(a.file, a.file)?, self.common_version(b.file, b.file)?);
        Ok(first_a.filter(|first| {
            first_b.is_some_and(|other| other.content.blake3 == first.content.blake3)
        }))
    }

    fn merge_text(&self, contest: &Contest) -> Result<(Vec<u8>, Mode)> {
        let path = contest.at.path();
        let cannot = |cause: &str| {
            problem!("cannot merge {path}: {cause}";
                "nothing was changed; merge by hand and delete the copy, or use `annexlog resolve PATH --keep REPLICA`")
        };
        let shown = contest.shown.ok_or_else(|| cannot("it was deleted, or is a directory now"))?;
        let contents = self.contents()?;
        let text = |version: &Version| {
            let is_plain = version.mode != Mode::Symlink && version.content.manifest().is_none();
            let bytes = is_plain.then(|| contents.read(&version.content)).transpose()?;
            bytes
                .filter(|bytes| !bytes.contains(&0))
                .ok_or_else(|| cannot("it is binary, a symlink or a large file"))
        };
        let (mut merged, mut mode) = (text(&shown.version)?, shown.version.mode);
        for (_, copy) in &contest.copies {
            let theirs = text(&copy.version)?;
            let base = self
                .common_base(&shown, copy)?
                .ok_or_else(|| cannot("the versions were created apart, with none in common"))?;
            merged = diffy::merge_bytes(&text(&base)?, &merged, &theirs)
                .map_err(|_| cannot("the edits overlap"))?;
            mode = if copy.version.mode == base.mode { mode } else { copy.version.mode };
        }
        Ok((merged, mode))
    }

    fn resolve(&mut self, path: &RepoPath, resolution: &Resolution) -> Result<CommitReport> {
        let contest = self.contest(path)?;
        for name in contest.copies.iter().map(|(name, _)| name).chain([&contest.at.name]) {
            self.check_committed(&contest.at.dir_path.join(name))?;
        }
        let pack = self.branch.pack_writer();
        let kept = match resolution {
            Resolution::Keep(replica) => self.choose(&contest, replica)?,
            Resolution::Merge => {
                let (bytes, mode) = self.merge_text(&contest)?;
                let stored = Stored::Blob(pack.add_blob(&bytes)?);
                let content = Content {
                    size: bytes.len() as u64,
                    md5: Md5::of(&bytes),
                    blake3: Hash::of(&bytes),
                    stored,
                };
                let mtime = Mtime((self.replica.host.now() / 1000) as i64, 0);
                Some(Version { id: VersionId::ANONYMOUS, content, mode, mtime })
            }
        };
        let Contest { at, shown, copies, .. } = contest;
        let message = format!("resolve {}", at.path());
        let mut records = Vec::new();
        if let Some(kept) = kept {
            let (at, version) = (at.clone(), Version { id: fresh_ids()?.version(), ..kept });
            records.push(match shown {
                Some(shown) => Record::Modified { at, version, was: Some(shown.held()) },
                None => Record::NewFile { at, version, collisions: Collisions::FirstWins },
            });
        }
        let settle = |(name, live): (Name, Live)| Record::Deleted {
            at: at.clone(),
            was: Some(live.held()),
            removal: Removal::ConflictCopy(name),
        };
        records.extend(copies.into_iter().map(settle));
        self.append_and_update(pack, records, &message)
    }

    /// Appends records that the folder does not reflect yet, and updates it.
    pub fn append_and_update(
        &mut self,
        pack: crate::branch::PackWriter,
        records: Vec<Record>,
        message: &str,
    ) -> Result<CommitReport> {
        let changes = records.iter().map(Change::from).collect();
        let entry = Some(self.append(pack, records, NewNotes::new(), message)?);
        self.update_folder(Large::Settle)?;
        Ok(CommitReport {
            entry,
            changes,
            skipped: Vec::new(),
            merge: std::mem::take(&mut self.merged),
        })
    }

    /// Fails if the file at `path` holds work that no commit has.
    pub fn check_committed(&self, path: &RepoPath) -> Result<()> {
        use crate::folder::Disk;
        let Some((dir, name)) = path.split() else { return Ok(()) };
        let stat = Disk::stat(&self.disk, (&dir, name.as_bytes()))?
            .filter(|stat| stat.kind == crate::os::Kind::File);
        let Some(stat) = stat else { return Ok(()) };
        match self.local.index.get(&dir, &name) {
            Some(file) if file.is_on_disk(&self.disk, (&dir, name.as_bytes()), &stat)? => Ok(()),
            _ => refuse!("{path} has uncommitted changes"; "run `annexlog commit` first"),
        }
    }
}

impl Replica {
    pub fn conflicts(&self) -> Result<Vec<ConflictCopy>> {
        self.session(|session| session.conflicts(|_| true))
    }

    pub fn resolve(&self, path: &RepoPath, resolution: &Resolution) -> Result<CommitReport> {
        self.session(|session| session.resolve(path, resolution))
    }
}
