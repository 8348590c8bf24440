//! Reads the sections format, as people save it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{ARROW, Block, Heading};
use crate::model::{Md5, RepoPath, limits, quote, text};

/// Reads one chain. An error starts with `<label>:<line>:`.
pub fn parse_chain(label: &str, bytes: &[u8]) -> Result<Vec<Block>> {
    let mut parser = Parser::default();
    let text = text::to_utf8(bytes);
    let mut lines = text::lines(&text).enumerate();
    lines
        .try_for_each(|(i, line)| parser.read_line(i + 1, line))
        .and_then(|()| parser.finish())
        .map_err(|cause| anyhow!("{label}:{}: {cause:#}", parser.line))?;
    Ok(parser.blocks)
}

#[derive(Default)]
struct Parser {
    blocks: Vec<Block>,
    block: Block,
    /// `None` between blocks.
    section: Option<Heading>,
    /// The line to blame for an error.
    line: usize,
    /// Each created or modified path, with its line and whether the block has given its MD5.
    listed: BTreeMap<RepoPath, (usize, bool)>,
}

impl Parser {
    fn read_line(&mut self, number: usize, line: &[u8]) -> Result<()> {
        let previous = std::mem::replace(&mut self.line, number);
        let line = str::from_utf8(line)
            .ok()
            .context("the line is not UTF-8 or UTF-16; save the file as UTF-8")?;
        // Files that were joined end to end can have a mark inside, and DOS ends one with ^Z.
        let line =
            line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a'));
        if line.is_empty() {
            self.line = previous;
            return Ok(());
        }
        match (Heading::of(line), self.section) {
            (Some(heading), _) => self.enter(heading),
            (None, _) if Heading::is_bracketed(line) => {
                bail!("unknown section {:.80}; quote it if it is a path", quote::one_line(line))
            }
            (None, None | Some(Heading::Commit)) => {
                bail!("expected {}, found {:.80}", self.expected(), quote::one_line(line))
            }
            (None, Some(Heading::Moved)) => {
                let ((from, _), (to, _)) = parse_pair(line)?;
                self.block.moved.push((from, to));
                Ok(())
            }
            (None, Some(Heading::Copied)) => {
                let (from, to) = parse_pair(line)?;
                self.block.copied.insert((only_file(from)?, only_file(to)?));
                Ok(())
            }
            (None, Some(Heading::Md5)) => self.read_sum(line),
            (None, Some(Heading::Timestamp)) => self.read_timestamp(line),
            (None, Some(section)) => self.read_path(section, line),
        }
    }

    fn next_heading(&self) -> Option<Heading> {
        match self.section {
            None => Some(Heading::Commit),
            Some(Heading::Commit) => Some(Heading::NewFile),
            Some(section) => Heading::SECTIONS.into_iter().find(|heading| *heading > section),
        }
    }

    fn expected(&self) -> String {
        self.next_heading().map_or("a timestamp".into(), |heading| format!("`{}`", heading.text()))
    }

    fn enter(&mut self, heading: Heading) -> Result<()> {
        let is_optional = heading == Heading::Moved && self.section == Some(Heading::Commit);
        let is_next = is_optional || Some(heading) == self.next_heading();
        ensure!(is_next, "expected {}, found `{}`", self.expected(), heading.text());
        if heading == Heading::Timestamp {
            let listed = std::mem::take(&mut self.listed);
            if let Some((path, (line, _))) = listed.into_iter().find(|(_, (_, summed))| !summed) {
                self.line = line;
                bail!("{path} has no line under `(MD5)`");
            }
        }
        self.section = Some(heading);
        Ok(())
    }

    fn read_path(&mut self, section: Heading, line: &str) -> Result<()> {
        let (path, is_dir) = parse_path(line)?;
        let files = match section {
            Heading::Deleted => {
                let block = &mut self.block;
                if is_dir { &mut block.deleted_dirs } else { &mut block.deleted }.insert(path);
                return Ok(());
            }
            Heading::NewFile if is_dir => {
                self.block.new_dirs.insert(path);
                return Ok(());
            }
            Heading::NewFile => &mut self.block.new_files,
            _ => &mut self.block.modified,
        };
        let path = only_file((path, is_dir))?;
        files.insert(path.clone(), Md5::default());
        self.listed.insert(path, (self.line, false));
        Ok(())
    }

    fn read_sum(&mut self, line: &str) -> Result<()> {
        let (path, digits) =
            line.rsplit_once(char::is_whitespace).context("expected `<path> <MD5>`")?;
        let md5: Md5 =
            digits.parse().with_context(|| format!("bad MD5 {:.80}", quote::one_line(digits)))?;
        let path = only_file(parse_path(path.trim_end())?)?;
        let (_, summed) = (self.listed.get_mut(&path)).with_context(|| {
            format!("{path} has an MD5 but is neither created nor modified here")
        })?;
        let is_first = !std::mem::replace(summed, true);
        match (self.block.new_files.get_mut(&path), self.block.modified.get_mut(&path)) {
            (created, modified) if is_first => {
                created.into_iter().chain(modified).for_each(|sum| *sum = md5)
            }
            // A path that is both created and modified has its second line for the modification.
            (Some(created), Some(modified)) if created == modified => *modified = md5,
            (_, Some(sum)) | (Some(sum), None) if *sum == md5 => {}
            _ => bail!("{path} has two different MD5s"),
        }
        Ok(())
    }

    fn read_timestamp(&mut self, line: &str) -> Result<()> {
        self.block.timestamp = line.parse().map_err(|_| {
            anyhow!(
                "bad timestamp {:.80}: expected Unix milliseconds, in digits",
                quote::one_line(line)
            )
        })?;
        self.blocks.push(std::mem::take(&mut self.block));
        self.section = None;
        let most = limits::ENTRY_RECORDS;
        ensure!(self.blocks.len() <= most, "the chain has more than {most} commits");
        Ok(())
    }

    fn finish(&self) -> Result<()> {
        ensure!(self.section.is_none(), "the file ends early: expected {}", self.expected());
        Ok(())
    }
}

/// A path, and whether a trailing slash marks it as a directory.
type Marked = (RepoPath, bool);

fn parse_path(text: &str) -> Result<Marked> {
    let bytes = quote::unquote(text)?;
    let bare = bytes.strip_suffix(b"/").unwrap_or(&bytes);
    let path =
        RepoPath::new(bare).with_context(|| format!("bad path {:.80}", quote::one_line(text)))?;
    ensure!(!path.is_root(), "a path is empty");
    Ok((path, bare.len() < bytes.len()))
}

fn only_file((path, is_dir): Marked) -> Result<RepoPath> {
    ensure!(!is_dir, "{path}/ is a directory, and this section takes files");
    Ok(path)
}

fn parse_pair(line: &str) -> Result<(Marked, Marked)> {
    let arrow = ARROW.trim();
    let quoted_part =
        if line.starts_with('"') { line.len() - quote::take_quoted(line)?.1.len() } else { 0 };
    let rest = &line[quoted_part..];
    let offset = rest.find(ARROW).map(|at| at + 1).or_else(|| rest.find(arrow));
    let (from, to) =
        line.split_at(quoted_part + offset.context("expected `<source> => <target>`")?);
    let to = to[arrow.len()..].trim_start();
    ensure!(
        to.starts_with('"') || !to.contains(ARROW),
        "two arrows; quote the path that holds one"
    );
    Ok((parse_path(from.trim_end())?, parse_path(to)?))
}
