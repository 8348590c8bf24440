//! Git's C-style quoting, which lets any bytes pass as one line of harmless text.

use std::borrow::Cow;
use std::fmt::Write as _;

use anyhow::{Result, bail};

const ESCAPES: [(u8, u8); 9] = [
    (7, b'a'),
    (8, b'b'),
    (b'\t', b't'),
    (b'\n', b'n'),
    (11, b'v'),
    (12, b'f'),
    (b'\r', b'r'),
    (b'"', b'"'),
    (b'\\', b'\\'),
];

/// Control characters, and those that hide, break or reorder text on a terminal.
fn is_invisible(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

fn needs_escape(c: char) -> bool {
    is_invisible(c) || c == '"' || c == '\\'
}

fn push_escaped(out: &mut String, bytes: &[u8]) {
    for &byte in bytes {
        let _ = match ESCAPES.iter().find(|(raw, _)| *raw == byte) {
            Some(&(_, letter)) => write!(out, "\\{}", letter as char),
            None => write!(out, "\\{byte:03o}"),
        };
    }
}

fn push_char(out: &mut String, c: char, escape: bool) {
    if escape {
        push_escaped(out, c.encode_utf8(&mut [0; 4]).as_bytes());
    } else {
        out.push(c);
    }
}

pub fn quoted(bytes: &[u8]) -> String {
    let mut out = String::from('"');
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            push_char(&mut out, c, needs_escape(c));
        }
        push_escaped(&mut out, chunk.invalid());
    }
    out.push('"');
    out
}

/// Plain where that is safe to print, else quoted.
pub fn for_display(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) if !text.contains(needs_escape) => text.into(),
        _ => quoted(bytes).into(),
    }
}

/// Plain unless a JSON string cannot hold it, or it could be taken for a quoted one.
pub fn for_json(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) if !text.starts_with('"') => text.into(),
        _ => quoted(bytes).into(),
    }
}

/// Prose from a user or a peer, made safe for one line of a terminal.
pub fn one_line(text: &str) -> String {
    let mut out = String::new();
    for c in text.chars() {
        push_char(&mut out, c, is_invisible(c));
    }
    out
}

/// Reads the quoted string that `text` starts with. Returns its bytes and what follows it.
pub fn take_quoted(text: &str) -> Result<(Vec<u8>, &str)> {
    let mut out = Vec::new();
    let mut rest = text.as_bytes().get(1..).unwrap_or_default();
    loop {
        rest = match rest {
            [] => bail!("the closing quote is missing"),
            [b'"', tail @ ..] => return Ok((out, &text[text.len() - tail.len()..])),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', tail @ ..] => {
                out.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                tail
            }
            [b'\\', letter, tail @ ..] => match ESCAPES.iter().find(|(_, l)| l == letter) {
                Some(&(raw, _)) => {
                    out.push(raw);
                    tail
                }
                None => bail!("unknown escape in a quoted path"),
            },
            [byte, tail @ ..] => {
                out.push(*byte);
                tail
            }
        };
    }
}

/// The inverse of [`for_json`] and [`for_display`].
pub fn unquote(text: &str) -> Result<Vec<u8>> {
    if !text.starts_with('"') {
        return Ok(text.into());
    }
    match take_quoted(text)? {
        (bytes, "") => Ok(bytes),
        _ => bail!("text follows the closing quote"),
    }
}
