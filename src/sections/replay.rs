//! Feeds chains in the sections format to the replay engine.

use super::Block;
use crate::model::{
    BlobId, Collisions, Content, Copy, Hash, IdSource, Md5, Mode, Mtime, Place, Record, Removal,
    ReplicaId, RepoPath, Stored, Version, VersionId,
};
use crate::replay::{Listing, Log, Part, Tree, apply_step};

/// The logical log of the chains.
pub fn fuse_chains(chains: Vec<Vec<Block>>) -> Vec<Block> {
    let mut blocks = Vec::new();
    for chain in chains {
        let mut previous = None;
        for mut block in chain {
            block.timestamp = crate::model::clock::after(block.timestamp, previous);
            previous = Some(block.timestamp);
            blocks.push(block);
        }
    }
    blocks.sort_by_key(|block| block.timestamp);
    blocks.dedup_by(|later, earlier| {
        let is_tie = later.timestamp == earlier.timestamp;
        if is_tie {
            earlier.fuse(std::mem::take(later));
        }
        is_tie
    });
    blocks
}

/// The view after a logical log, in order of path.
pub fn view_of(log: Vec<Block>) -> Vec<(RepoPath, Md5)> {
    let mut tree = Tree::default();
    let mut ids = IdSource::new([1; 8]);
    for block in log {
        let time = block.timestamp;
        let records = block.into_records(&mut ids);
        apply_step(
            &mut tree,
            time,
            &[Part { author: ReplicaId::default(), seen: None, records: &records }],
        );
    }
    let listing = Listing::whole(&tree, &Log::default());
    listing.view().into_iter().map(|(path, file)| (path, file.live.version.content.md5)).collect()
}

/// The text tells nothing about content but its MD5.
fn version_of(md5: Md5) -> Version {
    let content =
        Content { size: 0, md5, blake3: Hash::default(), stored: Stored::Blob(BlobId::default()) };
    Version { id: VersionId::ANONYMOUS, content, mode: Mode::File, mtime: Mtime::default() }
}

impl Block {
    pub fn into_records(self, ids: &mut IdSource) -> Vec<Record> {
        let place = |path: RepoPath| Place::new(&path, None);
        let mut moved = self.moved;
        moved.sort_unstable();
        let moves = moved
            .into_iter()
            .filter_map(|(from, to)| Some(Record::Moved { from, to: place(to)?, id: None }));
        let new_dirs = self
            .new_dirs
            .into_iter()
            .filter_map(place)
            .map(|at| Record::NewDir { at, id: ids.dir() });
        let mut records: Vec<Record> = moves.chain(new_dirs).collect();
        records.sort_by_cached_key(Record::path);
        records.extend(self.copied.into_iter().filter_map(|(from, to)| {
            let (from, to) = (place(from)?, place(to)?);
            let copy = Copy { from, to, source: None, version: None, was: None, rename: false };
            Some(Record::Copied(Box::new(copy)))
        }));
        records.extend(self.new_files.into_iter().filter_map(|(path, md5)| {
            Some(Record::NewFile {
                at: place(path)?,
                version: version_of(md5),
                collisions: Collisions::FirstWins,
            })
        }));
        records.extend(self.modified.into_iter().filter_map(|(path, md5)| {
            Some(Record::Modified { at: place(path)?, version: version_of(md5), was: None })
        }));
        let deleted = self.deleted.into_iter().filter_map(place);
        records.extend(deleted.map(|at| Record::Deleted {
            at,
            was: None,
            removal: Removal::Plain,
        }));
        let deleted_dirs = self.deleted_dirs.into_iter().filter_map(place);
        records.extend(deleted_dirs.map(|at| Record::DeletedDir { at, id: None }));
        records
    }
}
