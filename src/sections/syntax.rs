//! The fixed words of the format.

/// The headings of a block, in their fixed order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Heading {
    Commit,
    Moved,
    NewFile,
    Modified,
    Copied,
    Deleted,
    Md5,
    Timestamp,
}

impl Heading {
    pub const SECTIONS: [Self; 7] = [
        Self::Moved,
        Self::NewFile,
        Self::Modified,
        Self::Copied,
        Self::Deleted,
        Self::Md5,
        Self::Timestamp,
    ];

    pub fn text(self) -> &'static str {
        match self {
            Self::Commit => "# commit",
            Self::Moved => "[moved]",
            Self::NewFile => "[new_file]",
            Self::Modified => "[modified]",
            Self::Copied => "[copied]",
            Self::Deleted => "[deleted]",
            Self::Md5 => "(MD5)",
            Self::Timestamp => "(timestamp)",
        }
    }

    pub fn of(line: &str) -> Option<Self> {
        if let Some(rest) = line.strip_prefix('#') {
            let word = rest.split_whitespace().next()?;
            return word.eq_ignore_ascii_case("commit").then_some(Self::Commit);
        }
        Self::SECTIONS.into_iter().find(|heading| heading.text().eq_ignore_ascii_case(line))
    }

    /// A line in brackets is a heading, perhaps misspelt, and never an unquoted path.
    pub fn is_bracketed(line: &str) -> bool {
        line.starts_with('[') && line.ends_with(']')
    }
}

/// Parts the two paths of a copy or a move.
pub(super) const ARROW: &str = " => ";
