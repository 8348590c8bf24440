//! One of the histories that are joined into an epoch.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;

use super::journal::read_at;
use crate::branch::{CommitId, Repo};
use crate::model::{DirId, EntryId, Hash, Name, Place, Record, RepoPath, Verdict, VersionId};
use crate::replay::Timed;

pub(super) struct Side {
    pub tip: CommitId,
    pub commits: HashMap<EntryId, CommitId>,
}

pub(super) struct Lookalikes {
    pub files: BTreeSet<VersionId>,
    /// The entries of the purges that they have crossed.
    pub purges: Vec<EntryId>,
    /// One has a large version with content that nobody has named. A store may have its only copy.
    pub has_other_large: bool,
    /// Older files that have been given such a content. They stay, since their history is not named.
    pub overwritten: BTreeSet<RepoPath>,
}

/// Where files have been, by path and by directory, since that may have moved.
struct Places {
    paths: HashSet<RepoPath>,
    names: HashSet<(Option<DirId>, Name)>,
}

impl Places {
    fn of(places: impl IntoIterator<Item = Place>) -> Self {
        let (paths, names) = places.into_iter().map(|at| (at.path(), (at.dir, at.name))).unzip();
        Self { paths, names }
    }

    fn has(&self, at: &Place) -> bool {
        self.paths.contains(&at.path()) || self.names.contains(&(at.dir, at.name.clone()))
    }
}

impl Side {
    /// The files that `other` has purged and this side has not, and the entries that say so.
    fn purged_only_by(
        &self,
        other: &Self,
        branch: &dyn Repo,
    ) -> Result<(HashSet<VersionId>, Vec<EntryId>)> {
        let (mut purged, mut purges) = (HashSet::new(), Vec::new());
        for (id, commit) in other.commits.iter().filter(|(id, _)| !self.commits.contains_key(id)) {
            for verdict in read_at(branch, *commit)?.verdicts() {
                if let Verdict::Purged { file } = verdict {
                    purged.insert(file);
                    purges.push(*id);
                }
            }
        }
        Ok((purged, purges))
    }

    /// The files that are new on this side, and have a content of a file that `other` has purged
    /// meanwhile, or a name that it has had since the two parted. An earlier name does not count
    /// for content that the log has in another file anyway.
    ///
    /// The purger cannot know of them, and after the join nobody has the hashes to find them by.
    pub fn lookalikes(
        &self,
        other: &Self,
        timeline: &[Timed],
        branch: &dyn Repo,
    ) -> Result<Lookalikes> {
        let (purged, purges) = self.purged_only_by(other, branch)?;
        let (mut hashes, mut known, mut public) = (HashSet::new(), HashSet::new(), HashSet::new());
        let (mut last, mut last_seen) = (HashMap::new(), HashMap::new());
        let (mut unseen, mut late) = (Vec::new(), Vec::new());
        for Timed { id, .. } in timeline.iter().filter(|_| !purged.is_empty()) {
            let is_late = !other.commits.contains_key(id);
            let Some(commit) = self.commits.get(id).or(other.commits.get(id)) else { continue };
            for record in read_at(branch, *commit)?.records {
                // Only its deletion gives the path that a file had after its directory moved.
                if let Record::Deleted { at, was: Some(was), .. } = &record
                    && purged.contains(&was.file)
                    && !self.commits.contains_key(id)
                {
                    unseen.push(at.clone());
                }
                let Some((file, version)) = record.file().zip(record.version()) else { continue };
                let (at, content) = (record.place().clone(), version.content);
                if purged.contains(&file) {
                    hashes.extend((content.size > 0).then_some(content.blake3));
                    last.extend((!is_late).then(|| (file, at.clone())));
                    match self.commits.contains_key(id) {
                        true => last_seen.extend((!is_late).then_some((file, at))),
                        false => unseen.push(at),
                    }
                } else if is_late {
                    late.push((file, at, content));
                } else {
                    known.insert(file);
                    public.insert(content.blake3);
                }
            }
        }
        let last = Places::of(last.into_values());
        let earlier = Places::of(last_seen.into_values().chain(unseen));
        let (edited, new): (Vec<_>, Vec<_>) = late.iter().partition(|it| known.contains(&it.0));
        let alike = new.into_iter().filter(|(_, at, content)| {
            hashes.contains(&content.blake3)
                || last.has(at)
                || (earlier.has(at) && content.size > 0 && !public.contains(&content.blake3))
        });
        let files: BTreeSet<VersionId> = alike.map(|(file, ..)| *file).collect();
        let has_other_large = late.iter().any(|(file, _, content)| {
            files.contains(file)
                && content.manifest().is_some()
                && !hashes.contains(&content.blake3)
        });
        let is_secret = |hash: &Hash| hashes.contains(hash) && !public.contains(hash);
        let overwritten = edited.into_iter().filter(|(_, _, content)| is_secret(&content.blake3));
        let overwritten = overwritten.map(|(_, at, _)| at.path()).collect();
        Ok(Lookalikes { files, purges, has_other_large, overwritten })
    }
}
