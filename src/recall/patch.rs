//! The difference between two contents, as a unified diff.

use serde::Serialize;

use crate::model::{RepoPath, quote};

/// The default is that of equal contents.
#[derive(Debug, Default, Serialize)]
pub struct Difference {
    /// The content differs, and is binary or large.
    pub binary: bool,
    /// Where the content differs and is text.
    #[serde(serialize_with = "as_text")]
    pub patch: Option<Vec<u8>>,
}

fn as_text<S: serde::Serializer>(
    patch: &Option<Vec<u8>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    patch.as_deref().map(String::from_utf8_lossy).serialize(serializer)
}

/// A file's path and bytes, or `None` where there is no file.
type Side<'a> = Option<(&'a RepoPath, &'a [u8])>;

impl Difference {
    pub(super) const BINARY: Self = Self { binary: true, patch: None };

    pub(super) fn between(old: Side<'_>, new: Side<'_>) -> Self {
        let [before, after] = [old, new].map(|side| side.map_or(&[][..], |(_, bytes)| bytes));
        if before.contains(&0) || after.contains(&0) {
            return Self::BINARY;
        }
        let label = |prefix: &str, side: Side<'_>| match side {
            Some((path, _)) => {
                quote::for_display(&[prefix.as_bytes(), path.as_bytes()].concat()).into_owned()
            }
            None => "/dev/null".into(),
        };
        let patch = diffy::create_patch_bytes(before, after).to_bytes();
        let hunks = patch.splitn(3, |&byte| byte == b'\n').nth(2).unwrap_or_default();
        let header = format!("--- {}\n+++ {}\n", label("a/", old), label("b/", new));
        Self { binary: false, patch: Some([header.as_bytes(), hunks].concat()) }
    }
}
