//! What the next commit would keep for good, and what might suit the folder better. No file is read.

use anyhow::Result;
use serde::Serialize;

use super::handle::OpenReplica;
use super::presets::{LITTER, Preset};
use crate::folder::{self, Found, Patterns, Scope};
use crate::model::{Name, RepoPath};

const NOTE_EXTENSIONS: [&str; 3] = ["md", "txt", "org"];
const MEDIA_EXTENSIONS: [&str; 16] = [
    "arw", "avif", "cr2", "cr3", "dng", "heic", "jpeg", "jpg", "mov", "mp4", "nef", "orf", "png",
    "raf", "tif", "tiff",
];
/// A program can make these again, and any directory with one of those files.
const GENERATED_DIRS: [&[u8]; 3] = [b"node_modules", b"__pycache__", b".cache"];
const GENERATED_MARKERS: [&[u8]; 2] = [b"CACHEDIR.TAG", b"pyvenv.cfg"];

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Amount {
    pub files: usize,
    pub bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct Generated {
    pub path: RepoPath,
    #[serde(flatten)]
    pub amount: Amount,
}

#[derive(Debug, Default, Serialize)]
pub struct Forecast {
    pub in_git: Amount,
    pub large: Amount,
    /// How many of the files a preset would ignore.
    pub litter: usize,
    /// Largest first.
    pub generated: Vec<Generated>,
    /// One that suits the folder, and is not in use.
    pub preset: Option<Preset>,
}

impl Amount {
    fn add(&mut self, bytes: u64) {
        (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(bytes));
    }
}

fn generated_dirs(found: &Found) -> Vec<RepoPath> {
    let generated = found.dirs.iter().filter(|(path, dir)| {
        let mut files = dir.contents.iter().flat_map(|contents| &contents.files);
        path.split().is_some_and(|(_, name)| {
            GENERATED_DIRS.contains(&name.as_bytes())
                || files.any(|file| GENERATED_MARKERS.contains(&file.name.as_bytes()))
        })
    });
    RepoPath::outermost(generated.map(|(path, _)| path))
}

fn has_one_of(extensions: &[&str], name: &Name) -> bool {
    name.extension().is_some_and(|own| extensions.iter().any(|it| it.eq_ignore_ascii_case(own)))
}

impl OpenReplica {
    /// It counts the files that are not tracked yet.
    pub fn forecast(&self) -> Result<Forecast> {
        self.inspect(|txn| {
            let (index, notes) = (txn.index()?, txn.notes());
            let found = folder::scan(txn.disk(), txn.git_tracked()?, &index, Scope::default())?;
            let (litter, tops) = (Patterns::parse(LITTER.as_bytes())?, generated_dirs(&found));
            let mut generated = vec![Amount::default(); tops.len()];
            let (mut forecast, [mut own, mut texts, mut media]) =
                (Forecast::default(), [Amount::default(); 3]);
            for (path, dir) in &found.dirs {
                let top = path.ancestors().find_map(|above| tops.binary_search(&above).ok());
                let files = dir.contents.iter().flat_map(|contents| &contents.files);
                for file in files.filter(|file| index.get(path, &file.name).is_none()) {
                    let size = file.stamp.size;
                    let is_large = size >= notes.large_files();
                    if is_large {
                        forecast.large.add(size)
                    } else {
                        forecast.in_git.add(size)
                    }
                    if let Some(top) = top {
                        generated[top].add(size);
                    } else if litter.cover(&path.join(&file.name)) {
                        forecast.litter += 1;
                    } else if !is_large && !path.names().any(|it| it.as_bytes().starts_with(b".")) {
                        own.add(size);
                        if has_one_of(&NOTE_EXTENSIONS, &file.name) {
                            texts.add(size);
                        } else if has_one_of(&MEDIA_EXTENSIONS, &file.name) {
                            media.add(size);
                        }
                    }
                }
            }
            let generated = tops.into_iter().zip(generated).filter(|(_, amount)| amount.files > 0);
            forecast.generated =
                generated.map(|(path, amount)| Generated { path, amount }).collect();
            forecast.generated.sort_by_key(|dir| std::cmp::Reverse(dir.amount.bytes));
            let is_most = |part: Amount| part.files > 0 && part.files * 2 >= own.files;
            forecast.preset = match () {
                () if notes.keeps_extensions() => None,
                () if is_most(texts) => Some(Preset::Notes),
                () if is_most(media) => Some(Preset::Photos),
                () => None,
            };
            Ok(forecast)
        })
    }
}
