//! Lists of globs, as settings hold them.

use anyhow::Result;
use globset::{Candidate, GlobBuilder, GlobSet, GlobSetBuilder};

use super::RepoPath;

/// The default matches nothing.
#[derive(Default)]
pub struct Globs {
    globs: GlobSet,
    excludes: Vec<bool>,
}

impl Globs {
    /// Globs as in an ignore file, parted by spaces or commas. The last one that matches decides.
    pub fn parse(text: &str) -> Result<Self> {
        let (mut globs, mut excludes) = (GlobSetBuilder::new(), Vec::new());
        let mut depth = 0;
        let mut is_escaped = false;
        let is_gap = |c: char| {
            let was_escaped = std::mem::replace(&mut is_escaped, c == '\\');
            depth += i32::from(c == '{') - i32::from(c == '}');
            !was_escaped && depth == 0 && (c == ',' || c.is_whitespace())
        };
        for word in text.split(is_gap).filter(|word| !word.is_empty()) {
            let pattern = word.strip_prefix('!').unwrap_or(word).trim_end_matches('/');
            let anchored = if pattern.contains('/') {
                pattern.trim_start_matches("./").trim_start_matches('/').into()
            } else {
                format!("**/{pattern}")
            };
            for glob in [format!("{anchored}/**"), anchored] {
                globs.add(GlobBuilder::new(&glob).literal_separator(true).build()?);
                excludes.push(word.starts_with('!'));
            }
        }
        Ok(Self { globs: globs.build()?, excludes })
    }

    /// A list that starts with an exclusion starts from everything.
    pub fn matches(&self, path: &RepoPath) -> bool {
        let path = Candidate::from_bytes(path.as_bytes());
        let last = self.globs.matches_candidate(&path).into_iter().max();
        last.map_or(self.excludes.first() == Some(&true), |last| !self.excludes[last])
    }
}

/// The `merge-text` setting.
#[derive(Default)]
pub struct MergeText {
    text: String,
    globs: Globs,
}

impl MergeText {
    /// As with any setting, a value that makes no sense counts as unset.
    pub fn decode(text: &str) -> Self {
        Globs::parse(text).map(|globs| Self { text: text.into(), globs }).unwrap_or_default()
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn is_off(&self) -> bool {
        self.globs.excludes.is_empty()
    }

    /// Commands add to `.annexlogignore`, and their lines should be no user's to settle.
    pub fn covers(&self, path: &RepoPath) -> bool {
        let is_own = || path.split().is_some_and(|(_, name)| name.as_bytes() == b".annexlogignore");
        !self.is_off() && (self.globs.matches(path) || is_own())
    }
}
