//! Has the index follow a view that has lost records, while the folder stays as it is.
//!
//! Where the index agreed with the old view it takes the new one, so the next commit finds the
//! difference. Where it was behind it stays so, and what has not arrived is not taken for deleted.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use anyhow::Result;

use crate::error::problem;
use crate::folder::{FileMap, Index, Presence, Tracked, TrackedDir, Wanted};
use crate::model::{DirId, Name, RepoPath, VersionId};
use crate::replay::Live;
use crate::state::Snapshot;

/// What an update would put in the folder.
pub(super) struct View(BTreeMap<RepoPath, (DirId, FileMap)>);

impl View {
    pub fn of(snapshot: &Snapshot, presence: impl Fn(&Live) -> Presence) -> Self {
        let listing = snapshot.listing_at(&RepoPath::root());
        let wanted = Wanted::new((snapshot.tree(), snapshot.marks()), listing, presence);
        let owned = |(name, file, _): (&Name, Tracked, &Live)| (name.clone(), Box::new(file));
        Self(
            wanted
                .dirs()
                .map(|(path, id, files)| (path.clone(), (id, files.map(owned).collect())))
                .collect(),
        )
    }

    fn has(&self, path: &RepoPath, id: DirId) -> bool {
        self.0.get(path).is_some_and(|dir| dir.0 == id)
    }

    fn paths_by_id(&self) -> HashMap<DirId, &RepoPath> {
        self.0.iter().map(|(path, dir)| (dir.0, path)).collect()
    }
}

fn is_behind(path: &RepoPath) -> anyhow::Error {
    problem!("nothing was withdrawn: the folder is behind the log at {path}";
        "run `annexlog merge`, which says what is in the way")
}

/// Puts each directory where the new view has it. Returns where the old view had each of those.
fn move_dirs(
    index: &mut Index,
    old: &View,
    new: &View,
) -> Result<HashMap<RepoPath, Option<RepoPath>>> {
    let mut taken = HashMap::new();
    for (path, (id, _)) in old.0.iter().filter(|(path, dir)| !new.has(path, dir.0)) {
        match index.dirs.remove(path) {
            Some(dir) if dir.id == *id => taken.insert(path, dir),
            Some(_) => return Err(is_behind(path)),
            None => None,
        };
    }
    if let Some(path) =
        index.dirs.keys().find(|it| it.parent().is_some_and(|up| taken.contains_key(&up)))
    {
        return Err(is_behind(path));
    }
    let (old_paths, new_paths, mut origins) =
        (old.paths_by_id(), new.paths_by_id(), HashMap::new());
    for (path, (id, _)) in new.0.iter().filter(|(path, dir)| !old.has(path, dir.0)) {
        // A peer's directory may have been joined with one of ours that goes.
        let joined = old.0.get_key_value(path).filter(|(_, dir)| !new_paths.contains_key(&dir.0));
        let origin = old_paths.get(id).copied().or(joined.map(|(path, _)| path));
        let dir = origin.map_or(Some(TrackedDir::default()), |origin| taken.remove(origin));
        let has_parent = path.parent().is_some_and(|parent| index.dirs.contains_key(&parent));
        match dir {
            Some(dir) if has_parent && !index.dirs.contains_key(path) => {
                index.dirs.insert(path.clone(), TrackedDir { id: *id, ..dir });
                origins.insert(path.clone(), origin.cloned());
            }
            Some(_) => return Err(is_behind(path)),
            None => {}
        }
    }
    Ok(origins)
}

fn is_same(one: Option<&Tracked>, other: Option<&Tracked>) -> bool {
    let outline = |file: &Tracked| (file.version.id, file.copy_of.clone(), file.stub_of.clone());
    one.map(outline) == other.map(outline)
}

/// With the stamp of the file that has come of it, by which the next commit knows a rename.
fn stamped(file: &Tracked, successor: Option<&Tracked>) -> Tracked {
    let Some(&Tracked { mut stamp, is_settled, is_private, is_guess, .. }) = successor else {
        return file.clone();
    };
    let is_unchanged = successor.is_some_and(|it| it.look() == file.look());
    if !is_unchanged {
        stamp.mode = file.disk_look().1;
    }
    Tracked { stamp, is_settled: is_settled && is_unchanged, is_private, is_guess, ..file.clone() }
}

/// `gone` are the versions that the log no longer has. `index` must be the whole.
pub(super) fn reindex(
    index: &mut Index,
    old: &View,
    new: &View,
    gone: &HashSet<VersionId>,
) -> Result<()> {
    let ordinary = index.files().map(|(_, _, file)| file).filter(|file| file.copy_of.is_none());
    let by_file: HashMap<VersionId, Tracked> =
        ordinary.map(|file| (file.file, file.clone())).collect();
    let (origins, none) = (move_dirs(index, old, new)?, FileMap::new());
    for (path, dir) in &mut index.dirs {
        let origin = origins.get(path).map_or(Some(path), Option::as_ref);
        let is_in_place = new.has(path, dir.id);
        let [before, after] = [origin.and_then(|path| old.0.get(path)), new.0.get(path)]
            .map(|view| view.filter(|_| is_in_place).map_or(&none, |(_, files)| files));
        let names: BTreeSet<Name> =
            before.keys().chain(after.keys()).chain(dir.files.keys()).cloned().collect();
        for name in names {
            let [was, now, held] =
                [before, after, &dir.files].map(|files| files.get(&name).map(|it| &**it));
            let was_in_step = is_same(held, was);
            if held.is_some_and(|file| gone.contains(&file.version.id))
                || was_in_step && !is_same(was, now)
            {
                let mut file = now.map(|file| stamped(file, by_file.get(&file.file)));
                file.iter_mut().for_each(|file| file.is_guess |= !was_in_step);
                match file {
                    Some(file) => dir.files.insert(name, Box::new(file)),
                    None => dir.files.remove(&name),
                };
            }
        }
    }
    Ok(())
}
