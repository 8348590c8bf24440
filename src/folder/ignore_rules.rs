//! Which paths are not ours: ignored ones, and those that git itself tracks.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::ops::Bound;
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::disk::Disk;
use crate::model::{Mode, Name, RepoPath, text};
use crate::os::{self, Kind, Listed};

/// In order of precedence.
const IGNORE_FILES: [&[u8]; 2] = [b".annexlogignore", b".gitignore"];
const MOST_BYTES: u64 = 4 << 20;

pub fn is_ignore_file(name: &[u8]) -> bool {
    IGNORE_FILES.contains(&name)
}

/// The paths in git's own index, in a repository that also holds code.
#[derive(Default)]
pub struct GitTracked(BTreeSet<Box<[u8]>>);

impl GitTracked {
    pub fn new(paths: Vec<Box<[u8]>>) -> Self {
        Self(paths.into_iter().collect())
    }

    pub fn has(&self, dir: &RepoPath, name: &Name) -> bool {
        !self.0.is_empty() && self.0.contains(dir.join(name).as_bytes())
    }

    pub fn has_under(&self, dir: &RepoPath) -> bool {
        let prefix = [dir.as_bytes(), b"/"].concat();
        let mut from = self.0.range::<[u8], _>((Bound::Included(&*prefix), Bound::Unbounded));
        from.next().is_some_and(|path| path.starts_with(&prefix))
    }
}

/// The patterns in force in one directory, nearest first, for each kind of ignore file.
#[derive(Clone, Default)]
pub struct Rules([Vec<Arc<(RepoPath, Gitignore)>>; 2]);

impl Rules {
    /// Adds the ignore files among `listed`. As in git, one that is a symlink does not count.
    pub fn entering(&self, disk: &dyn Disk, dir: &RepoPath, listed: &[Listed]) -> io::Result<Self> {
        let mut rules = self.clone();
        for (file, patterns) in IGNORE_FILES.into_iter().zip(&mut rules.0) {
            let Some((_, stat)) = listed.iter().find(|(name, _)| **name == *file) else { continue };
            if stat
                .as_ref()
                .is_ok_and(|stat| stat.kind != Kind::File || stat.stamp.mode == Mode::Symlink)
            {
                continue;
            }
            let parsed = read_patterns(disk, dir, file).map_err(|error| {
                io::Error::other(format!(
                    "cannot read its {}: {error}",
                    String::from_utf8_lossy(file)
                ))
            })?;
            patterns.insert(0, Arc::new((dir.clone(), parsed)));
        }
        Ok(rules)
    }

    pub fn ignores(&self, dir: &RepoPath, name: &Name, is_dir: bool) -> bool {
        let mut verdicts = self.0.iter().flatten().filter_map(|rule| {
            let (base, patterns) = &**rule;
            let relative = dir.join(name).rebase(base, &RepoPath::root())?;
            let found = patterns.matched(os::path_of(relative.as_bytes()), is_dir);
            (!found.is_none()).then(|| found.is_ignore())
        });
        verdicts.next().unwrap_or(false)
    }
}

fn read_patterns(disk: &dyn Disk, dir: &RepoPath, file: &[u8]) -> io::Result<Gitignore> {
    let mut bytes = Vec::new();
    disk.read((dir, file), Mode::File)?.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(io::Error::other(format!("it is larger than {MOST_BYTES} bytes")));
    }
    let mut builder = GitignoreBuilder::new(".");
    for line in text::lines(&text::to_utf8(&bytes)) {
        // A pattern that cannot match is passed over, as git does.
        let _ = builder.add_line(None, &String::from_utf8_lossy(line));
    }
    builder.build().map_err(io::Error::other)
}
