//! The small text file that stands for a large one which is not here.
//!
//! It names the content and no path, so it stays true wherever it is moved.

use std::io::Read;

use super::disk::{At, ReadDisk};
use crate::model::{Content, Mode, Name, Stored, Version};
use crate::os::{Kind, Stat};

pub const SUFFIX: &str = ".annexlog";
const FIRST_LINE: &str = "annexlog stub 1";
const MOST_BYTES: u64 = 1024;

pub fn text(version: &Version) -> String {
    let Content { size, md5, blake3, .. } = version.content;
    let manifest = version.content.manifest().unwrap_or_default();
    let executable = version.mode == Mode::Executable;
    format!(
        "{FIRST_LINE}\n\n\
         This stands for a large file whose content is not on this machine.\n\
         To fetch it, run:  annexlog get <the name of this file>\n\
         Moving or deleting this stub moves or deletes the file on every machine.\n\n\
         size {size}\nmd5 {md5}\nblake3 {blake3}\nmanifest {manifest}\nexecutable {executable}\n"
    )
}

/// What a stub stands for. Only the exact text counts: an edited stub is the user's own file.
pub fn parse(bytes: &[u8]) -> Option<(Content, Mode)> {
    let rest = str::from_utf8(bytes.strip_prefix(FIRST_LINE.as_bytes())?).ok()?;
    let field = |key: &str| rest.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '));
    let content = Content {
        size: field("size")?.parse().ok()?,
        md5: field("md5")?.parse().ok()?,
        blake3: field("blake3")?.parse().ok()?,
        stored: Stored::Chunks(field("manifest")?.parse().ok()?),
    };
    let mode = if field("executable")?.parse().ok()? { Mode::Executable } else { Mode::File };
    let version = Version { id: Default::default(), content, mode, mtime: Default::default() };
    (text(&version).as_bytes() == bytes).then_some((content, mode))
}

/// What the file with this `stat` stands for, if it is a stub.
pub fn read(disk: &dyn ReadDisk, at: At<'_>, stat: &Stat) -> Option<Content> {
    if stat.kind != Kind::File || stat.stamp.size > MOST_BYTES {
        return None;
    }
    let mut bytes = Vec::new();
    disk.read(at, stat.stamp.mode).ok()?.take(MOST_BYTES).read_to_end(&mut bytes).ok()?;
    parse(&bytes).map(|(content, _)| content)
}

/// The name that a stub stands for after the user has moved it to `on_disk`.
pub fn name_behind(on_disk: &Name) -> Name {
    on_disk.without_tildes().strip_suffix(SUFFIX.as_bytes()).unwrap_or_else(|| on_disk.clone())
}
