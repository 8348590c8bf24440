//! Adds patterns to an ignore file, in the manner in which it is written.

use crate::model::RepoPath;
use crate::model::text::{self, UTF8_MARK};

/// A pattern for this path below the ignore file's own directory. A `?` stands for each byte that a
/// line cannot hold.
fn pattern_for(path: &RepoPath) -> String {
    let mut pattern = String::from("/");
    for chunk in path.as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '*' | '?' | '[' | ']' | '{' | '}' | '\\' => pattern.extend(['\\', c]),
                ' ' => pattern.push(c),
                _ if c.is_control() || c.is_whitespace() => pattern += &"?".repeat(c.len_utf8()),
                _ => pattern.push(c),
            }
        }
        pattern += &"?".repeat(chunk.invalid().len());
    }
    // A space at the end of a line counts only after a backslash.
    pattern.strip_suffix(' ').map_or(pattern.clone(), |start| format!("{start}\\ "))
}

pub fn with_patterns_for(old: &[u8], paths: &[RepoPath]) -> Vec<u8> {
    with_lines(old, paths.iter().map(pattern_for))
}

/// Puts the patterns of `new` that the file lacks before its own, which so overrule them. Returns
/// the text, and those patterns.
pub fn with_patterns_first(old: &[u8], new: &str) -> (Vec<u8>, Vec<String>) {
    let own = text::to_utf8(old);
    let is_known = |line: &str| text::lines(&own).any(|it| it.trim_ascii_end() == line.as_bytes());
    let lines: Vec<&str> = new.lines().filter(|line| !is_known(line)).collect();
    let mark = if old.starts_with(UTF8_MARK) { UTF8_MARK } else { b"" };
    let start = lines.iter().flat_map(|line| [line.as_bytes(), line_end_of(&own)]);
    let text = [mark].into_iter().chain(start).chain([&*own]).flatten().copied().collect();
    (text, lines.into_iter().filter(|line| !line.starts_with('#')).map(str::to_owned).collect())
}

/// Merges two versions to each of which only lines that hide were added, so that order cannot matter.
pub fn merge_added_patterns(base: &[u8], ours: &[u8], theirs: &[u8]) -> Option<Vec<u8>> {
    let lines = |bytes: &[u8]| -> Vec<Vec<u8>> {
        text::lines(&text::to_utf8(bytes)).filter(|line| !line.is_empty()).map(Vec::from).collect()
    };
    let added = |version: &[u8]| {
        let added = lines(version).strip_prefix(&lines(base)[..])?.to_vec();
        added.iter().all(|line| !line.starts_with(b"!")).then_some(added)
    };
    let (known, new) = (added(ours)?, added(theirs)?);
    Some(with_lines(ours, new.into_iter().filter(|line| !known.contains(line))))
}

fn line_end_of(text: &[u8]) -> &'static [u8] {
    match text.iter().rposition(|byte| *byte == b'\n') {
        Some(end) if text[..end].ends_with(b"\r") => b"\r\n",
        None if text.contains(&b'\r') => b"\r",
        _ => b"\n",
    }
}

/// It keeps the line ends and a UTF-8 byte-order mark. UTF-16 and UTF-32 become UTF-8.
fn with_lines(old: &[u8], lines: impl Iterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let is_marked_utf8 = old.starts_with(UTF8_MARK);
    let mut new = if is_marked_utf8 { old.to_vec() } else { text::to_utf8(old).into_owned() };
    let line_end = line_end_of(&new);
    if !text::to_utf8(&new).is_empty() && !new.ends_with(line_end) {
        new.extend(line_end);
    }
    for line in lines {
        new.extend([line.as_ref(), line_end].concat());
    }
    new
}
