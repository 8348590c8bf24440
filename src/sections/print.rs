//! Writes the sections format.

use std::io::{self, Write};

use super::{ARROW, Block, Heading};
use crate::model::{Md5, RepoPath, quote};

fn spell(bytes: &[u8]) -> String {
    let text = quote::for_display(bytes);
    let is_ambiguous = text.trim() != text
        || text.contains(ARROW.trim())
        || Heading::of(&text).is_some()
        || Heading::is_bracketed(&text)
        // With an MD5 or a second path after them, these would read as headings.
        || text.starts_with('[')
        || text == "#";
    if is_ambiguous { quote::quoted(bytes) } else { text.into_owned() }
}

fn print_paths<'a>(
    out: &mut dyn Write,
    heading: Heading,
    files: impl Iterator<Item = &'a RepoPath>,
    dirs: impl Iterator<Item = &'a RepoPath>,
) -> io::Result<()> {
    let files = files.map(|file| file.as_bytes().to_vec());
    let mut paths: Vec<_> = files.chain(dirs.map(|dir| [dir.as_bytes(), b"/"].concat())).collect();
    paths.sort_unstable();
    writeln!(out, "{}", heading.text())?;
    paths.iter().try_for_each(|path| writeln!(out, "{}", spell(path)))
}

fn print_pairs<'a>(
    out: &mut dyn Write,
    heading: Heading,
    pairs: impl Iterator<Item = &'a (RepoPath, RepoPath)>,
) -> io::Result<()> {
    let mut pairs: Vec<_> = pairs.collect();
    pairs.sort_unstable();
    pairs.dedup();
    writeln!(out, "{}", heading.text())?;
    for (from, to) in pairs {
        writeln!(out, "{}{ARROW}{}", spell(from.as_bytes()), spell(to.as_bytes()))?;
    }
    Ok(())
}

fn print_sums<'a>(
    out: &mut dyn Write,
    mut sums: impl Iterator<Item = (&'a RepoPath, &'a Md5)>,
) -> io::Result<()> {
    writeln!(out, "{}", Heading::Md5.text())?;
    sums.try_for_each(|(path, md5)| writeln!(out, "{} {md5}", spell(path.as_bytes())))
}

pub fn print_log(out: &mut dyn Write, blocks: &[Block]) -> io::Result<()> {
    let none = std::iter::empty;
    for (i, block) in blocks.iter().enumerate() {
        let gap = if i == 0 { "" } else { "\n" };
        writeln!(out, "{gap}{} {}", Heading::Commit.text(), i + 1)?;
        if !block.moved.is_empty() {
            print_pairs(out, Heading::Moved, block.moved.iter())?;
        }
        print_paths(out, Heading::NewFile, block.new_files.keys(), block.new_dirs.iter())?;
        print_paths(out, Heading::Modified, block.modified.keys(), none())?;
        print_pairs(out, Heading::Copied, block.copied.iter())?;
        print_paths(out, Heading::Deleted, block.deleted.iter(), block.deleted_dirs.iter())?;
        let mut sums: Vec<_> = block.new_files.iter().chain(&block.modified).collect();
        // Stable, so a path that is both created and modified lists its creation first.
        sums.sort_by_key(|(path, _)| *path);
        sums.dedup();
        print_sums(out, sums.into_iter())?;
        writeln!(out, "{}\n{}", Heading::Timestamp.text(), block.timestamp)?;
    }
    Ok(())
}

/// `files` must be in order of their paths.
pub fn print_view(out: &mut dyn Write, files: &[(RepoPath, Md5)]) -> io::Result<()> {
    for (path, _) in files {
        writeln!(out, "{}", spell(path.as_bytes()))?;
    }
    print_sums(out, files.iter().map(|(path, md5)| (path, md5)))
}
