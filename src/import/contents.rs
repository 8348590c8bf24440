//! Turns a blob of the source into content of ours, by way of what it points to.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::annex::AnnexObjects;
use super::digest::hasher_named;
use super::earlier::Standing;
use super::pointer::{MOST_POINTER_BYTES, Pointer};
use super::report::Reason;
use super::source::{Item, Source};
use crate::content::Ingest;
use crate::error::Hint;
use crate::folder::is_ignore_file;
use crate::model::{Content, Hash, Md5, Mode, RepoPath, Stored, key_file, limits};
use crate::os::Stat;
use crate::state::Series;

/// Where new content goes. None of it is durable before the series is finished.
pub struct Sink<'a> {
    pub series: Series,
    pub ingest: Ingest<'a>,
    pub large_files: u64,
    /// Taken so far.
    pub bytes: u64,
}

impl Sink<'_> {
    fn add_blob(&mut self, bytes: &[u8]) -> Result<Content> {
        self.bytes += bytes.len() as u64;
        let stored = Stored::Blob(self.series.add_blob(bytes)?);
        Ok(Content {
            size: bytes.len() as u64,
            md5: Md5::of(bytes),
            blake3: Hash::of(bytes),
            stored,
        })
    }

    /// Rules that travel as a stub would ignore nothing.
    fn is_large(&self, path: &RepoPath, size: u64) -> bool {
        let has_rules = || path.split().is_some_and(|(_, name)| is_ignore_file(name.as_bytes()));
        size >= self.large_files && (size > limits::BLOB_BYTES || !has_rules())
    }

    fn add(&mut self, path: &RepoPath, reader: &mut dyn Read, size: u64) -> Result<Content> {
        if !self.is_large(path, size) {
            return self.add_blob(&read_up_to(reader, size)?);
        }
        self.bytes += size;
        self.ingest.add(reader, size)
    }
}

fn read_up_to(reader: &mut dyn Read, size: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size as usize);
    reader.take(size).read_to_end(&mut bytes).map(|_| bytes)
}

pub enum Outcome {
    Taken(Content, Mode),
    LeftOut(Reason),
    /// It is no pointer, and only pointers were asked for.
    Passed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Everything,
    Pointers,
}

/// Content that has matched its pointer.
#[derive(Clone, Copy)]
struct Checked {
    content: Content,
    is_executable: bool,
}

/// What two files of the source share if their content is the same. A locked file's blob also
/// depends on how deep it lies.
#[derive(PartialEq, Eq, Hash)]
enum Sameness {
    Blob(String),
    Pointer(Pointer),
}

impl Sameness {
    /// `None` for an empty file, which has nothing to give away.
    fn of(item: &Item, size: u64, pointer: Option<&Pointer>) -> Option<Self> {
        match pointer {
            Some(it) => (it.promise().size != Some(0)).then(|| Self::Pointer(it.clone())),
            None => (size > 0).then(|| Self::Blob(item.object.clone())),
        }
    }
}

/// The start of a blob, and what it points to.
fn read_head(
    item: &Item,
    (blob, size): (&mut dyn Read, u64),
) -> Result<(Vec<u8>, Option<Pointer>)> {
    let head = read_up_to(blob, size.min(MOST_POINTER_BYTES))?;
    let pointer = match item.is_symlink() {
        _ if size > MOST_POINTER_BYTES => None,
        true => Pointer::in_symlink(&head),
        false => Pointer::in_file(&head),
    };
    Ok((head, pointer))
}

pub struct Resolver<'a> {
    source: &'a Source,
    tip: &'a str,
    annex: Option<AnnexObjects>,
    lfs_objects: Option<PathBuf>,
    has_used_lfs: Option<bool>,
    /// Large ones only. They are not read again when they move.
    known: HashMap<Pointer, Checked>,
    /// Whether the user has kept a file with that content, or has taken back all of them.
    is_kept: HashMap<Sameness, bool>,
    /// How many keys had no hash that we know.
    pub unchecked: usize,
}

impl<'a> Resolver<'a> {
    pub fn new(source: &'a Source, tip: &'a str) -> Self {
        let (annex, lfs_objects, has_used_lfs, known, is_kept, unchecked) = Default::default();
        Self { source, tip, annex, lfs_objects, has_used_lfs, known, is_kept, unchecked }
    }

    /// No path that the view lacks gets content of which no file is kept.
    pub fn note_wish(
        &mut self,
        item: &Item,
        (blob, size): (&mut dyn Read, u64),
        standing: Standing,
    ) -> Result<()> {
        let (_, pointer) = read_head(item, (blob, size))?;
        if let Some(content) = Sameness::of(item, size, pointer.as_ref()) {
            *self.is_kept.entry(content).or_default() |= standing == Standing::InView;
        }
        Ok(())
    }

    pub fn resolve(
        &mut self,
        (path, standing, item): (&RepoPath, Standing, &Item),
        wanted: Wanted,
        (blob, size): (&mut dyn Read, u64),
        sink: &mut Sink<'_>,
    ) -> Result<Outcome> {
        let mode = match item.mode & 0o100 {
            _ if item.is_symlink() => Mode::Symlink,
            0 => Mode::File,
            _ => Mode::Executable,
        };
        let (head, pointer) = read_head(item, (blob, size))?;
        if standing != Standing::InView
            && Sameness::of(item, size, pointer.as_ref())
                .is_some_and(|it| self.is_kept.get(&it) == Some(&false))
        {
            return Ok(Outcome::LeftOut(Reason::TakenBack));
        }
        if let Some(pointer) = pointer {
            match self.follow(path, &pointer, sink)? {
                Ok(Checked { content, is_executable }) => {
                    let behind_link = if is_executable { Mode::Executable } else { Mode::File };
                    let mode = if mode == Mode::Symlink { behind_link } else { mode };
                    return Ok(Outcome::Taken(content, mode));
                }
                // It is a text about Git LFS, or a sample in a test.
                Err(Reason::NotInLfs) if !self.has_used_lfs() => {}
                Err(reason) => return Ok(Outcome::LeftOut(reason)),
            }
        }
        let is_possible_target =
            || (1..=limits::PATH_BYTES).contains(&head.len()) && !head.contains(&0);
        Ok(match mode {
            Mode::Symlink if !is_possible_target() => Outcome::LeftOut(Reason::BadSymlink),
            _ if key_file::is_key_file(&head) => Outcome::LeftOut(Reason::KeyFile),
            _ if wanted == Wanted::Pointers => Outcome::Passed,
            Mode::Symlink => Outcome::Taken(sink.add_blob(&head)?, mode),
            _ => Outcome::Taken(sink.add(path, &mut head.chain(blob), size)?, mode),
        })
    }

    fn has_used_lfs(&mut self) -> bool {
        *self.has_used_lfs.get_or_insert_with(|| self.source.has_used_lfs(self.tip))
    }

    fn locate(&mut self, pointer: &Pointer) -> Result<Result<PathBuf, Reason>> {
        Ok(match pointer {
            Pointer::Lfs { has_extension: true, .. } => Err(Reason::LfsExtension),
            Pointer::Lfs { sha256, .. } => {
                let objects = self.lfs_objects.get_or_insert_with(|| self.source.lfs_objects());
                let path = objects.join(&sha256[..2]).join(&sha256[2..4]).join(sha256);
                Some(path).filter(|path| path.is_file()).ok_or(Reason::NotInLfs)
            }
            Pointer::Annex(key) => {
                if self.annex.is_none() {
                    let listed = AnnexObjects::list(&self.source.git_dir);
                    self.annex =
                        Some(listed.context("cannot list the source's annex").hint(READ_HINT)?);
                }
                self.annex.as_ref().and_then(|annex| annex.find(key)).ok_or(Reason::NotInAnnex)
            }
        })
    }

    fn follow(
        &mut self,
        path: &RepoPath,
        pointer: &Pointer,
        sink: &mut Sink<'_>,
    ) -> Result<Result<Checked, Reason>> {
        if let Some(known) =
            self.known.get(pointer).filter(|it| sink.is_large(path, it.content.size))
        {
            return Ok(Ok(*known));
        }
        let object = match self.locate(pointer)? {
            Ok(object) => object,
            Err(reason) => return Ok(Err(reason)),
        };
        let unreadable = || format!("cannot read the content of {path} in the source");
        let mut file = File::open(object).with_context(unreadable).hint(READ_HINT)?;
        let stamp = Stat::of(&file)?.stamp;
        // First, so that nothing of a damaged one is stored.
        let checked = self.check(&mut file, stamp.size, pointer);
        let Some(blake3) = checked.with_context(unreadable).hint(READ_HINT)? else {
            let is_annexed = matches!(pointer, Pointer::Annex(_));
            return Ok(Err(if is_annexed { Reason::DamagedInAnnex } else { Reason::DamagedInLfs }));
        };
        file.rewind()?;
        let head = read_up_to(&mut file, key_file::MOST_BYTES as u64 + 1)?;
        if key_file::is_key_file(&head) {
            return Ok(Err(Reason::KeyFile));
        }
        let content = sink.add(path, &mut head.chain(file), stamp.size)?;
        ensure!(content.blake3 == blake3, "the content of {path} changed while it was read");
        let checked = Checked { content, is_executable: stamp.mode == Mode::Executable };
        if content.manifest().is_some() {
            self.known.insert(pointer.clone(), checked);
        }
        Ok(Ok(checked))
    }

    /// Our own hash of the file, if it is what the pointer says.
    fn check(&mut self, file: &mut File, size: u64, pointer: &Pointer) -> io::Result<Option<Hash>> {
        let promise = pointer.promise();
        if promise.size.is_some_and(|promised| promised != size) {
            return Ok(None);
        }
        let (mut theirs, mut ours) = (hasher_named(promise.hash_name), blake3::Hasher::new());
        self.unchecked += usize::from(theirs.is_none());
        let mut buffer = vec![0; size.clamp(1, 256 << 10) as usize];
        while let length @ 1.. = file.read(&mut buffer)? {
            ours.update(&buffer[..length]);
            theirs.iter_mut().for_each(|hasher| hasher.add(&buffer[..length]));
        }
        let is_whole = theirs.is_none_or(|hasher| hasher.hex().eq_ignore_ascii_case(&promise.hash));
        Ok(is_whole.then(|| ours.finalize().into()))
    }
}

const READ_HINT: &str = "make it readable, or move it away to import the rest; then import again";
