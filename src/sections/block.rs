//! What one commit says, by path.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Md5, Record, RepoPath, Timestamp};

/// One `# commit` block. Where rivals name one path, it keeps the smallest MD5.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Block {
    pub timestamp: Timestamp,
    pub moved: Vec<(RepoPath, RepoPath)>,
    pub new_dirs: BTreeSet<RepoPath>,
    pub new_files: BTreeMap<RepoPath, Md5>,
    pub modified: BTreeMap<RepoPath, Md5>,
    pub copied: BTreeSet<(RepoPath, RepoPath)>,
    pub deleted: BTreeSet<RepoPath>,
    pub deleted_dirs: BTreeSet<RepoPath>,
}

fn keep_smallest(paths: &mut BTreeMap<RepoPath, Md5>, path: RepoPath, md5: Md5) {
    let kept = paths.entry(path).or_insert(md5);
    *kept = md5.min(*kept);
}

impl Block {
    pub fn add(&mut self, record: &Record) {
        let path = record.path();
        match record {
            Record::Moved { from, .. } => self.moved.push((from.clone(), path)),
            Record::NewDir { .. } => self.new_dirs.extend([path]),
            Record::NewFile { version, .. } => {
                keep_smallest(&mut self.new_files, path, version.content.md5);
            }
            Record::Modified { version, .. } => {
                keep_smallest(&mut self.modified, path, version.content.md5);
            }
            Record::Copied(copy) => self.copied.extend([(copy.from.path(), path)]),
            Record::Deleted { .. } => self.deleted.extend([path]),
            Record::DeletedDir { .. } => self.deleted_dirs.extend([path]),
        }
    }

    pub(super) fn fuse(&mut self, other: Self) {
        self.moved.extend(other.moved);
        self.new_dirs.extend(other.new_dirs);
        for (path, md5) in other.new_files {
            keep_smallest(&mut self.new_files, path, md5);
        }
        for (path, md5) in other.modified {
            keep_smallest(&mut self.modified, path, md5);
        }
        self.copied.extend(other.copied);
        self.deleted.extend(other.deleted);
        self.deleted_dirs.extend(other.deleted_dirs);
    }
}
