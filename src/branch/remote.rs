//! Fetches and pushes the branch. Nothing here needs the replica's lock.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::refs::tracking_ref;
use super::{Branch, CommitId, REF};
use crate::os;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Remote {
    pub name: String,
    /// After git's `insteadOf` rewriting.
    pub url: Vec<u8>,
}

/// How git reads a URL.
pub enum Transport {
    Path(PathBuf),
    Ssh,
    Other,
}

pub fn transport_of(url: &[u8], base: &Path) -> Transport {
    let colon = url.iter().position(|&byte| byte == b':');
    match colon.map(|at| url.split_at(at)) {
        Some((b"file", rest)) if rest.starts_with(b"://") => {
            Transport::Path(os::path_of(&rest[3..]).into())
        }
        Some((head, _)) if head.contains(&b'/') => Transport::Path(base.join(os::path_of(url))),
        None => Transport::Path(base.join(os::path_of(url))),
        Some((b"ssh" | b"git+ssh" | b"ssh+git", rest)) if rest.starts_with(b"://") => {
            Transport::Ssh
        }
        Some((_, rest)) if rest.starts_with(b"://") || rest.starts_with(b"::") => Transport::Other,
        Some(_) => Transport::Ssh,
    }
}

/// A URL that is fit to print.
pub fn without_password(url: &str) -> String {
    let hidden = url.split_once("://").and_then(|(scheme, rest)| {
        let (user, _) = rest.split('/').next()?.rsplit_once('@')?;
        (scheme.starts_with("http") || user.contains(':'))
            .then(|| format!("{scheme}://{}", &rest[user.len() + 1..]))
    });
    crate::model::quote::one_line(hidden.as_deref().unwrap_or(url))
}

/// The git directory of the repository at `path`, bare or not, found as git finds it.
pub fn find_git_dir(path: &Path) -> Option<PathBuf> {
    let spellings = [path.join(".git"), path.into(), path.with_added_extension("git")];
    spellings.into_iter().find(|dir| dir.join("HEAD").is_file() && dir.join("objects").is_dir())
}

impl Branch {
    pub fn remotes(&self) -> Result<Vec<Remote>> {
        let mut remotes = Vec::new();
        for name in self.repo.remotes()?.iter_bytes() {
            let name = String::from_utf8_lossy(name).into_owned();
            let url = self.repo.find_remote(&name).map(|remote| remote.url_bytes().to_vec());
            remotes.push(Remote { name, url: url.unwrap_or_default() });
        }
        Ok(remotes)
    }

    /// The remote's git directory, if it is on this machine.
    pub fn local_git_dir(&self, remote: &Remote) -> Option<PathBuf> {
        match transport_of(&remote.url, &self.root) {
            Transport::Path(path) if !remote.url.is_empty() => find_git_dir(&path),
            _ => None,
        }
    }

    /// A look at a remote on this machine is far cheaper than running git.
    fn has_all_of(&self, remote: &Remote) -> Option<bool> {
        let theirs = git2::Repository::open_bare(self.local_git_dir(remote)?)
            .ok()?
            .refname_to_id(REF)
            .ok()?;
        Some(self.remote_tip(&remote.name)? == super::commit_id(theirs))
    }

    pub fn fetch(&self, remote: &Remote) -> Result<()> {
        if self.has_all_of(remote) == Some(true) {
            return Ok(());
        }
        let tracking = tracking_ref(&remote.name);
        os::clear_stale_git_lock(&self.git_dir().join(format!("{tracking}.lock")));
        os::failpoint::before_write()?;
        // A pattern, so that a remote without the branch is no error, and pruning tells us of it.
        let refspec = format!("+{REF}*:{tracking}*");
        let options = "-c fetch.unpackLimit=1 fetch --quiet --prune --no-prune-tags --no-tags \
            --no-write-fetch-head --no-auto-gc --no-recurse-submodules --";
        let fetch = || self.git().run(options.split_whitespace().chain([&*remote.name, &refspec]));
        let before = self.remote_tip(&remote.name);
        match fetch() {
            // Another command here moved the tracking ref under it.
            Err(_) if self.remote_tip(&remote.name) != before => fetch(),
            other => other,
        }
        .map(drop)
    }

    /// The first fetch of a clone.
    pub fn fetch_first(&self, remote: &Remote) -> Result<()> {
        self.fetch(remote)
    }

    /// Never forced.
    pub fn push(&self, remote: &Remote, tip: CommitId) -> Result<()> {
        if let Some(git_dir) = self.local_git_dir(remote) {
            os::clear_stale_git_lock(&git_dir.join(format!("{REF}.lock")));
            // A bare repository whose HEAD is our branch locks that too.
            if !git_dir.ends_with(".git") {
                os::clear_stale_git_lock(&git_dir.join("HEAD.lock"));
            }
        }
        os::failpoint::before_write()?;
        // A code repository's pre-push hook is there for its code.
        let options =
            "push --quiet --no-verify --no-follow-tags --no-signed --recurse-submodules=no --";
        self.git().run(options.split(' ').chain([&*remote.name, &format!("{tip}:{REF}")]))?;
        if self.remote_tip(&remote.name) != Some(tip) {
            self.force_ref(&tracking_ref(&remote.name), tip)?;
        }
        Ok(())
    }
}
