//! A text as its lines, apart from the manner in which its editor saves it.

use std::borrow::Cow;

use crate::model::text::UTF8_MARK;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    /// UTF-8, or any code page.
    Unmarked,
    MarkedUtf8,
    Utf16Le,
    Utf16Be,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LineEnd {
    Lf,
    CrLf,
    Cr,
}

#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub text: &'a [u8],
    /// Only the last line may lack one.
    pub end: Option<LineEnd>,
}

pub(super) struct Text<'a> {
    pub encoding: Encoding,
    /// With no mark, and as UTF-8 if it was UTF-16.
    body: Cow<'a, [u8]>,
}

pub fn is_text(bytes: &[u8]) -> bool {
    Text::decode(bytes).is_some()
}

impl<'a> Text<'a> {
    /// `None` unless it is text that [`encode`] would give back byte for byte.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let from_utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
            let (pairs, []) = rest.as_chunks() else { return None };
            let chars = char::decode_utf16(pairs.iter().map(|&pair| unit(pair)));
            Some(Cow::Owned(chars.collect::<Result<String, _>>().ok()?.into_bytes()))
        };
        let (encoding, body) = match bytes {
            [0xef, 0xbb, 0xbf, rest @ ..] => (Encoding::MarkedUtf8, rest.into()),
            [0xff, 0xfe, rest @ ..] => (Encoding::Utf16Le, from_utf16(rest, u16::from_le_bytes)?),
            [0xfe, 0xff, rest @ ..] => (Encoding::Utf16Be, from_utf16(rest, u16::from_be_bytes)?),
            _ => (Encoding::Unmarked, bytes.into()),
        };
        (!body.contains(&0)).then_some(Self { encoding, body })
    }

    /// A lone CR ends a line only in a text with no LF.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        let last_byte = if self.body.contains(&b'\n') { b'\n' } else { b'\r' };
        self.body.split_inclusive(move |byte| *byte == last_byte).map(move |line| match line {
            [text @ .., b'\r', b'\n'] => Line { text, end: Some(LineEnd::CrLf) },
            [text @ .., b'\n'] => Line { text, end: Some(LineEnd::Lf) },
            [text @ .., b'\r'] if last_byte == b'\r' => Line { text, end: Some(LineEnd::Cr) },
            text => Line { text, end: None },
        })
    }
}

/// `None` if a line is in a code page, and the encoding needs Unicode.
pub(super) fn encode(lines: &[Line<'_>], encoding: Encoding) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    for line in lines {
        body.extend(line.text);
        body.extend(match line.end {
            Some(LineEnd::Lf) => &b"\n"[..],
            Some(LineEnd::CrLf) => b"\r\n",
            Some(LineEnd::Cr) => b"\r",
            None => b"",
        });
    }
    let to_utf16 = |bytes: fn(u16) -> [u8; 2]| {
        let units = [0xfeff].into_iter().chain(str::from_utf8(&body).ok()?.encode_utf16());
        Some(units.flat_map(bytes).collect())
    };
    match encoding {
        Encoding::Unmarked => Some(body),
        Encoding::MarkedUtf8 => Some([UTF8_MARK, &body].concat()),
        Encoding::Utf16Le => to_utf16(u16::to_le_bytes),
        Encoding::Utf16Be => to_utf16(u16::to_be_bytes),
    }
}
