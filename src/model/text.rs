//! Decodes text files as editors save them.

use std::borrow::Cow;

pub const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// UTF-8 without a byte-order mark. Bytes that are not UTF-16 or UTF-32 pass through unchecked.
pub fn to_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    let utf32 = |rest: &[u8], unit: fn([u8; 4]) -> u32| -> String {
        let units = rest.as_chunks().0.iter().map(|&quad| char::from_u32(unit(quad)));
        units.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| -> String {
        let units = rest.as_chunks().0.iter().map(|&pair| unit(pair));
        let chars = char::decode_utf16(units);
        chars.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => return rest.into(),
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Text never holds a NUL, so one in the first character means UTF-16 with no mark.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => return bytes.into(),
    };
    text.into_bytes().into()
}

/// Lines that end in LF, CRLF or, in a file with no LF, CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split(move |&byte| byte == end);
    lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}
