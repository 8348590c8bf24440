//! The paths that `init --only` has limited a folder to.

use std::sync::Arc;

use serde::Serialize;

use super::RepoPath;

/// Empty for the whole folder.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Only(Arc<[RepoPath]>);

impl Only {
    pub fn new(paths: &[RepoPath]) -> Self {
        Self(RepoPath::outermost(paths).into_iter().filter(|path| !path.is_root()).collect())
    }

    /// As with any setting, a value that makes no sense counts as unset.
    pub fn decode(text: Option<&str>) -> Self {
        let paths: Option<Vec<RepoPath>> = text.and_then(|text| serde_json::from_str(text).ok());
        Self::new(&paths.unwrap_or_default())
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub fn paths(&self) -> &[RepoPath] {
        &self.0
    }

    pub fn is_everything(&self) -> bool {
        self.0.is_empty()
    }

    /// A directory that leads to one of the paths counts as well.
    pub fn admits(&self, path: &RepoPath, is_dir: bool) -> bool {
        let is_reached = |top: &RepoPath| path.is_within(top) || (is_dir && top.is_within(path));
        self.is_everything() || self.0.iter().any(is_reached)
    }
}
