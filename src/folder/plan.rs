//! Works out the steps from the index to what replay wants. No I/O.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::files::FileMap;
use super::ignore_rules::is_ignore_file;
use super::index::Index;
use super::stub;
use super::tracked::Tracked;
use crate::model::notes::Mark;
use crate::model::{DirId, ItemId, Mode, Name, RepoPath};
use crate::replay::{Listing, Live, Marks, Tree};

/// Whether a large file's content can be put in the folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Here,
    Absent,
    /// Absent, but about to be fetched: an older version may keep its place until then.
    Coming,
}

struct WantedFile<'a> {
    on_disk: Cow<'a, Name>,
    live: &'a Live,
    copy_of: Option<&'a Name>,
    stub_of: Option<Name>,
    is_coming: bool,
    is_private: bool,
}

impl WantedFile<'_> {
    fn tracked(&self, home: DirId) -> Tracked {
        let (copy_of, stub_of) = (self.copy_of.cloned(), self.stub_of.clone());
        let plain = Tracked::new(self.live.file, self.live.version, home);
        Tracked { copy_of, stub_of, is_private: self.is_private, ..plain }
    }

    fn is(&self, tracked: &Tracked, home: DirId) -> bool {
        (tracked.file, tracked.home, &tracked.version) == (self.live.file, home, &self.live.version)
            && (tracked.copy_of.as_ref(), &tracked.stub_of) == (self.copy_of, &self.stub_of)
    }
}

struct WantedDir<'a> {
    id: DirId,
    is_private: bool,
    /// In order of their names on disk.
    files: Vec<WantedFile<'a>>,
}

impl WantedDir<'_> {
    fn holds_just(&self, tracked: &FileMap) -> bool {
        let mut pairs = self.files.iter().zip(tracked);
        self.files.len() == tracked.len()
            && pairs.all(|(file, (name, old))| *file.on_disk == *name && file.is(old, self.id))
    }
}

/// Directories as they should be: the view, its conflict copies, and stubs for what is not here.
/// It goes with an index that covers the same paths.
pub struct Wanted<'a> {
    tree: &'a Tree,
    marks: &'a Marks,
    dirs: BTreeMap<RepoPath, WantedDir<'a>>,
    pub(super) too_deep: Vec<RepoPath>,
}

/// A file to put at a name, which may be taken by an older version.
pub struct Put {
    pub dir: RepoPath,
    pub name: Name,
    pub file: Tracked,
    /// A file that is to go, and that has these very bytes.
    pub reusing: Option<(RepoPath, Name)>,
    /// The stub that this file stands in for, or the other way round. It goes once this is in place.
    pub supersedes: Option<Name>,
}

#[derive(Default)]
pub struct Plan {
    /// Directories that stay, and stand for another one from now on.
    pub relabel_dirs: Vec<(RepoPath, DirId)>,
    /// Files that stay, and stand for another version from now on.
    pub relabel: Vec<Put>,
    pub remove: Vec<(RepoPath, Name)>,
    /// Deepest first.
    pub remove_dirs: Vec<RepoPath>,
    pub make_dirs: Vec<RepoPath>,
    pub put: Vec<Put>,
}

impl Plan {
    pub fn file_count(&self) -> usize {
        self.put.len() + self.remove.len()
    }

    /// Takes out the steps that change an ignore file and need no other step before them.
    pub(super) fn split_off_rules(&mut self, index: &Index) -> Self {
        let is_rule = |name: &Name| is_ignore_file(name.as_bytes());
        let is_ready = |put: &mut Put| {
            is_rule(&put.name)
                && index.dirs.contains_key(&put.dir)
                && !index.dirs.contains_key(&put.dir.join(&put.name))
        };
        let put: Vec<Put> = self.put.extract_if(.., is_ready).collect();
        let is_reused = |place: &_| put.iter().any(|put| put.reusing.as_ref() == Some(place));
        let remove = self.remove.extract_if(.., |place| is_rule(&place.1) || is_reused(place));
        Self { remove: remove.collect(), put, ..Self::default() }
    }
}

impl<'a> Wanted<'a> {
    pub fn new(
        (tree, marks): (&'a Tree, &'a Marks),
        listing: Listing<'a>,
        presence: impl Fn(&Live) -> Presence,
    ) -> Self {
        let Listing { dirs: listed, mut too_deep } = listing;
        let mut dirs = BTreeMap::new();
        for (path, dir) in listed {
            let mut files = Vec::with_capacity(dir.files.len());
            let mut absent = Vec::new();
            // Rivals for a name may hold the same secret, so one private version covers them all.
            let is_private = |live: &Live| marks.has(Mark::Private, live.file);
            let contested = tree.slots.get(dir.id).iter().filter(|(_, it)| !it.hidden.is_empty());
            let private_names: BTreeSet<&Name> = contested
                .filter_map(|(name, slot)| slot.versions().any(is_private).then_some(name))
                .collect();
            for file in dir.files {
                let presence = file
                    .live
                    .version
                    .content
                    .manifest()
                    .map_or(Presence::Here, |_| presence(file.live));
                if presence != Presence::Here {
                    absent.push(files.len());
                }
                let (copy_of, is_coming) =
                    (file.conflict.map(|conflict| conflict.beside), presence == Presence::Coming);
                files.push(WantedFile {
                    is_private: file.live.version.mode != Mode::Symlink
                        && (is_private(file.live)
                            || private_names.contains(copy_of.unwrap_or(&file.name))),
                    on_disk: file.name,
                    live: file.live,
                    copy_of,
                    stub_of: None,
                    is_coming,
                });
            }
            if !absent.is_empty() {
                let mut taken: BTreeSet<Name> =
                    files.iter().map(|file| Name::clone(&file.on_disk)).collect();
                for i in absent {
                    let is_taken =
                        |name: &Name| taken.contains(name) || tree.child(dir.id, name).is_some();
                    let name = files[i].on_disk.first_free(stub::SUFFIX, is_taken);
                    taken.insert(name.clone());
                    files[i].stub_of = Some(
                        std::mem::replace(&mut files[i].on_disk, Cow::Owned(name)).into_owned(),
                    );
                }
            }
            let overlong = files.extract_if(.., |file| !path.has_room_for(&file.on_disk));
            too_deep.extend(overlong.map(|file| path.join(&file.on_disk)));
            files.sort_by(|a, b| a.on_disk.cmp(&b.on_disk));
            let is_private = !path.is_root() && marks.has(Mark::Private, dir.id);
            dirs.insert(path, WantedDir { id: dir.id, is_private, files });
        }
        Self { tree, marks, dirs, too_deep }
    }

    pub(super) fn is_untracked(&self, id: impl Into<ItemId>) -> bool {
        self.marks.has(Mark::Untracked, id)
    }

    pub(super) fn dir_id(&self, path: &RepoPath) -> Option<DirId> {
        self.dirs.get(path).map(|dir| dir.id)
    }

    pub fn is_private_dir(&self, path: &RepoPath) -> bool {
        self.dirs.get(path).is_some_and(|dir| dir.is_private)
    }

    /// The directories, and the files in them by name, that are in place and not yet private.
    pub(super) fn newly_private(&self, index: &Index) -> Vec<(RepoPath, Option<Name>)> {
        let mut open = Vec::new();
        for (path, wanted) in &self.dirs {
            let Some(dir) = index.dirs.get(path) else { continue };
            if wanted.is_private && !dir.is_private {
                open.push((path.clone(), None));
            }
            for file in wanted.files.iter().filter(|file| file.is_private) {
                let tracked = dir.files.get(&*file.on_disk);
                if tracked.is_some_and(|old| old.file == file.live.file && !old.is_private) {
                    open.push((path.clone(), Some(Name::clone(&file.on_disk))));
                }
            }
        }
        open
    }

    /// Each directory with its id, and what it should hold by name on disk.
    pub fn dirs(
        &self,
    ) -> impl Iterator<Item = (&RepoPath, DirId, impl Iterator<Item = (&Name, Tracked, &Live)>)>
    {
        self.dirs.iter().map(|(path, dir)| {
            (
                path,
                dir.id,
                dir.files.iter().map(|file| (&*file.on_disk, file.tracked(dir.id), file.live)),
            )
        })
    }

    /// The directories in which the index is not yet as it should be.
    pub fn unmet(&self, index: &Index) -> BTreeSet<RepoPath> {
        let is_met = |path: &RepoPath| match (self.dirs.get(path), index.dirs.get(path)) {
            (Some(wanted), Some(dir)) => wanted.id == dir.id && wanted.holds_just(&dir.files),
            _ => false,
        };
        let unmet = self.dirs.keys().chain(index.dirs.keys()).filter(|path| !is_met(path));
        let too_deep = self.too_deep.iter().flat_map(|path| path.ancestors().take(2));
        let open = self.newly_private(index).into_iter().map(|(dir, _)| dir);
        unmet.cloned().chain(too_deep).chain(open).collect()
    }

    /// The directory renames that can be made right now, in any order. Making them may free
    /// others. One that never comes up, as in a swap, is left to the moves of single files.
    pub(super) fn ready_moves(
        &self,
        index: &Index,
        failed: &BTreeSet<DirId>,
    ) -> Vec<(RepoPath, RepoPath, DirId)> {
        let id_of = |id| self.tree.resolve(id).unwrap_or(id);
        let mut misplaced: HashMap<DirId, &RepoPath> = HashMap::new();
        for (path, dir) in &index.dirs {
            if self.dir_id(path) != Some(id_of(dir.id)) {
                misplaced.entry(id_of(dir.id)).or_insert(path);
            }
        }
        if misplaced.is_empty() {
            return Vec::new();
        }
        let pending: Vec<(&RepoPath, &RepoPath, DirId)> = (self.dirs.iter())
            .filter(|(to, dir)| {
                !failed.contains(&dir.id)
                    && index.dirs.get(*to).is_none_or(|at| id_of(at.id) != dir.id)
            })
            .filter_map(|(to, dir)| Some((*misplaced.get(&dir.id)?, to, dir.id)))
            .collect();
        let unsettled: BTreeSet<&RepoPath> =
            pending.iter().flat_map(|(from, to, _)| [*from, *to]).collect();
        let mut ready: Vec<_> = (pending.into_iter())
            .filter(|(_, to, _)| {
                !index.dirs.contains_key(*to)
                    && to.ancestors().skip(1).all(|dir| !unsettled.contains(&dir))
            })
            .map(|(from, to, id)| (from.clone(), to.clone(), id))
            .collect();
        // Inner ones first, while their paths still hold.
        ready.sort_by(|a, b| b.0.cmp(&a.0));
        ready
    }

    /// The steps that remain once directories are where they can be.
    pub fn plan(&self, index: &Index) -> Plan {
        let mut plan = Plan::default();
        for (path, dir) in
            index.dirs.iter().rev().filter(|(path, _)| !self.dirs.contains_key(*path))
        {
            // Its ignore files go with the directory itself.
            let files = dir.files.keys().filter(|name| !is_ignore_file(name.as_bytes()));
            plan.remove.extend(files.map(|name| (path.clone(), name.clone())));
            plan.remove_dirs.push(path.clone());
        }
        for (path, wanted) in &self.dirs {
            let tracked = index.dirs.get(path);
            match tracked {
                None => plan.make_dirs.push(path.clone()),
                Some(dir) if dir.id != wanted.id => {
                    plan.relabel_dirs.push((path.clone(), wanted.id))
                }
                Some(_) => {}
            }
            plan_files(
                &mut plan,
                path,
                wanted,
                tracked.map_or(&BTreeMap::new(), |dir| &*dir.files),
            );
        }
        find_reusable(&mut plan, index);
        plan
    }
}

fn plan_files(plan: &mut Plan, path: &RepoPath, wanted: &WantedDir<'_>, tracked: &FileMap) {
    if wanted.holds_just(tracked) {
        return;
    }
    let mut staying = BTreeSet::new();
    let first_put = plan.put.len();
    for file in &wanted.files {
        if let Some(name) =
            file.stub_of.as_ref().filter(|name| file.is_coming && tracked.contains_key(*name))
        {
            staying.insert(name);
            continue;
        }
        staying.insert(&file.on_disk);
        let old = tracked.get(&*file.on_disk);
        if old.is_some_and(|old| file.is(old, wanted.id)) {
            continue;
        }
        let mut put = Put {
            dir: path.clone(),
            name: Name::clone(&file.on_disk),
            file: file.tracked(wanted.id),
            reusing: None,
            supersedes: None,
        };
        match old.filter(|old| old.look() == put.file.look()) {
            Some(old) => {
                let Tracked { stamp, is_settled, is_ignored, is_guess, is_private, .. } = **old;
                put.file =
                    Tracked { stamp, is_settled, is_ignored, is_guess, is_private, ..put.file };
                plan.relabel.push(put);
            }
            None => plan.put.push(put),
        }
    }
    let leaving = tracked.iter().filter(|(on_disk, _)| !staying.contains(on_disk));
    let leaving: BTreeMap<(&Name, bool), &Name> =
        leaving.map(|(on_disk, file)| ((file.name(on_disk), file.is_stub()), on_disk)).collect();
    for put in &mut plan.put[first_put..] {
        put.supersedes =
            leaving.get(&(put.file.name(&put.name), !put.file.is_stub())).copied().cloned();
    }
    let superseded: BTreeSet<&Name> =
        plan.put[first_put..].iter().flat_map(|put| &put.supersedes).collect();
    let removed =
        tracked.keys().filter(|name| !staying.contains(name) && !superseded.contains(name));
    plan.remove.extend(removed.map(|name| (path.clone(), name.clone())));
}

/// A file that goes here and comes there is renamed, not written again.
fn find_reusable(plan: &mut Plan, index: &Index) {
    let key = |file: &Tracked| (file.look(), file.version.mtime.0, file.version.mtime.1);
    let mut leaving: HashMap<_, Vec<&(RepoPath, Name)>> = HashMap::new();
    for place in &plan.remove {
        if let Some(file) = index.get(&place.0, &place.1) {
            leaving.entry(key(file)).or_default().push(place);
        }
    }
    for put in &mut plan.put {
        if !leaving.is_empty()
            && put.supersedes.is_none()
            && index.get(&put.dir, &put.name).is_none()
        {
            put.reusing = leaving.get_mut(&key(&put.file)).and_then(Vec::pop).cloned();
        }
    }
}
