//! The sections format: chains, the logical log and the view as text.

mod parse;
mod print;
mod replay;

use std::collections::{BTreeMap, BTreeSet};

pub use parse::parse_chain;
pub use print::{print_log, print_view};
pub use replay::{fuse_chains, view_of};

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

    fn fuse(&mut self, other: Self) {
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

/// The headings of a block, in their fixed order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Heading {
    Commit,
    Moved,
    NewFile,
    Modified,
    Copied,
    Deleted,
    Md5,
    Timestamp,
}

impl Heading {
    const SECTIONS: [Self; 7] = [
        Self::Moved,
        Self::NewFile,
        Self::Modified,
        Self::Copied,
        Self::Deleted,
        Self::Md5,
        Self::Timestamp,
    ];

    fn text(self) -> &'static str {
        match self {
            Self::Commit => "# commit",
            Self::Moved => "[moved]",
            Self::NewFile => "[new_file]",
            Self::Modified => "[modified]",
            Self::Copied => "[copied]",
            Self::Deleted => "[deleted]",
            Self::Md5 => "(MD5)",
            Self::Timestamp => "(timestamp)",
        }
    }

    fn of(line: &str) -> Option<Self> {
        if let Some(rest) = line.strip_prefix('#') {
            let word = rest.split_whitespace().next()?;
            return word.eq_ignore_ascii_case("commit").then_some(Self::Commit);
        }
        Self::SECTIONS.into_iter().find(|heading| heading.text().eq_ignore_ascii_case(line))
    }

    /// A line in brackets is a heading, perhaps misspelt, and never an unquoted path.
    fn is_bracketed(line: &str) -> bool {
        line.starts_with('[') && line.ends_with(']')
    }
}

/// Parts the two paths of a copy or a move.
const ARROW: &str = " => ";
