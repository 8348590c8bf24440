//! Settles a conflict, by keeping one version or by merging text.

use super::conflicts::conflicts;
use super::walk::walk;
use crate::branch::Pack;
use crate::error::{problem, refuse};
use crate::folder::{is_ignore_file, merge_added_patterns};
use crate::model::{
    Collisions, Content, Hash, Md5, Mode, Mtime, Name, Place, Record, Removal, ReplicaId, RepoPath,
    Stored, Version, VersionId, quote,
};
use crate::replay::{Listing, Live, Winner};
use crate::state::Snapshot;
use anyhow::Result;

pub enum Resolution {
    /// A replica's name, or the start of its id.
    Keep(String),
    Merge,
}

/// All the versions that compete for one name.
pub struct Contest {
    at: Place,
    shown: Option<Live>,
    is_directory: bool,
    copies: Vec<(Name, Live)>,
    /// The copy that the user named, if not the file itself.
    named: Option<Name>,
}

/// The copy to put in the file's place, or `None` to keep what the view has.
fn choose(snapshot: &Snapshot, contest: &Contest, replica: &str) -> Result<Option<Version>> {
    let path = contest.at.path();
    let ids = snapshot.replicas_named(replica);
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
        None if contest.shown.is_none() && won_without_a_version(snapshot, contest, &ids)? => {
            Ok(None)
        }
        None => {
            let versions = contest.shown.iter().chain(contest.copies.iter().map(|(_, live)| live));
            let names: Vec<String> =
                versions.map(|live| snapshot.notes().name_of(live.author)).collect();
            refuse!("{} has no version of {path}", quote::one_line(replica); "these have: {}", names.join(", "))
        }
    }
}

fn won_without_a_version(
    snapshot: &Snapshot,
    contest: &Contest,
    ids: &[ReplicaId],
) -> Result<bool> {
    let is_rival =
        |live: &Live| contest.copies.iter().any(|(_, copy)| copy.version.id == live.version.id);
    let winners: Vec<String> =
        conflicts(snapshot, is_rival)?.into_iter().filter_map(|conflict| conflict.winner).collect();
    Ok(ids.iter().any(|id| winners.is_empty() || winners.contains(&snapshot.notes().name_of(*id))))
}

/// The newest version that both descend from.
fn common_version(
    snapshot: &Snapshot,
    path: &RepoPath,
    a: VersionId,
    b: VersionId,
) -> Result<Option<Version>> {
    let mut ends = [a, b];
    for next in walk(snapshot, [path.clone()])? {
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
fn common_base(
    snapshot: &Snapshot,
    path: &RepoPath,
    a: &Live,
    b: &Live,
) -> Result<Option<Version>> {
    if let Some(common) = common_version(snapshot, path, a.version.id, b.version.id)? {
        return Ok(Some(common));
    }
    let (first_a, first_b) = (
        common_version(snapshot, path, a.file, a.file)?,
        common_version(snapshot, path, b.file, b.file)?,
    );
    Ok(first_a
        .filter(|first| first_b.is_some_and(|other| other.content.blake3 == first.content.blake3)))
}

fn merge_text(snapshot: &Snapshot, contest: &Contest) -> Result<(Vec<u8>, Mode)> {
    let path = contest.at.path();
    let cannot = |cause: &str| {
        problem!("cannot merge {path}: {cause}";
            "nothing was changed; merge by hand and delete the copy, or use `annexlog resolve PATH --keep REPLICA`")
    };
    let shown = contest.shown.ok_or_else(|| cannot("it was deleted, or is a directory now"))?;
    let contents = snapshot.contents()?;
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
        let base = common_base(snapshot, &path, &shown, copy)?;
        // What two `untrack` commands have added would always overlap.
        if is_ignore_file(contest.at.name.as_bytes())
            && let old = base.as_ref().map(text).transpose()?.unwrap_or_default()
            && let Some(both) = merge_added_patterns(&old, &merged, &theirs)
        {
            merged = both;
            continue;
        }
        let base =
            base.ok_or_else(|| cannot("the versions were created apart, with none in common"))?;
        merged = diffy::merge_bytes(&text(&base)?, &merged, &theirs)
            .map_err(|_| cannot("the edits overlap"))?;
        mode = if copy.version.mode == base.mode { mode } else { copy.version.mode };
    }
    Ok((merged, mode))
}

/// A version that a command writes just now. Its content goes to `pack`.
pub fn written_version(
    snapshot: &Snapshot,
    (bytes, mode): (&[u8], Mode),
    pack: &dyn Pack,
) -> Result<Version> {
    let (size, stored) = (bytes.len() as u64, Stored::Blob(pack.add_blob(bytes)?));
    let content = Content { size, md5: Md5::of(bytes), blake3: Hash::of(bytes), stored };
    let mtime = Mtime((snapshot.host().now() / 1000) as i64, 0);
    Ok(Version { id: snapshot.home().fresh_ids()?.version(), content, mode, mtime })
}

impl Contest {
    /// `path` may name the file or one of its copies.
    pub fn at(snapshot: &Snapshot, path: &RepoPath) -> Result<Self> {
        let listing = Listing::of_ids(
            snapshot.tree(),
            snapshot.log(),
            path.parent().and_then(|dir| snapshot.tree().find(&dir)),
        );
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
        Ok(Self {
            at: Place { dir: Some(dir.id), dir_path, name },
            shown: if let Winner::File(shown) = winner { Some(*shown) } else { None },
            is_directory: winner == Winner::Directory,
            copies: rivals.iter().map(|(file, _)| (Name::clone(&file.name), *file.live)).collect(),
            named,
        })
    }

    pub fn path(&self) -> RepoPath {
        self.at.path()
    }

    /// The rival's author, if all that parts its version from that of `replica` is its executable bit.
    pub fn executable_twin_of(&self, replica: ReplicaId) -> Option<ReplicaId> {
        let (Some(shown), [(_, copy)]) = (&self.shown, &self.copies[..]) else { return None };
        let (own, rival) = if shown.author == replica { (shown, copy) } else { (copy, shown) };
        let blake3 = own.version.content.blake3;
        let is_twin = (own.author, own.version.mode) == (replica, Mode::File)
            && rival.version.look() == (blake3, Mode::Executable);
        (is_twin && rival.author != replica).then_some(rival.author)
    }

    /// Those of the copies and of the file.
    pub fn paths(&self) -> impl Iterator<Item = RepoPath> {
        let names = self.copies.iter().map(|(name, _)| name).chain([&self.at.name]);
        names.map(|name| self.at.dir_path.join(name))
    }

    /// The records that settle it. A merged text goes to `pack`.
    pub fn settle(
        self,
        snapshot: &Snapshot,
        resolution: &Resolution,
        pack: &dyn Pack,
    ) -> Result<Vec<Record>> {
        let kept = match resolution {
            Resolution::Keep(replica) => choose(snapshot, &self, replica)?,
            Resolution::Merge => {
                let (bytes, mode) = merge_text(snapshot, &self)?;
                Some(written_version(snapshot, (&bytes, mode), pack)?)
            }
        };
        let Self { at, shown, copies, .. } = self;
        let mut records = Vec::new();
        if let Some(kept) = kept {
            let (at, version) =
                (at.clone(), Version { id: snapshot.home().fresh_ids()?.version(), ..kept });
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
        Ok(records)
    }
}
