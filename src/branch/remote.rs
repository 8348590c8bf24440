//! Fetches and pushes the branch. Nothing here needs the replica's lock.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::git::SYNC_EVERYTHING;
use super::refs::tracking_ref;
use super::{Branch, CommitId, REF};
use crate::error::refuse;
use crate::model::RepoPath;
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

/// Copies, and never links: damage to one repository must not be damage to both. All is durable
/// before any of it gets its name.
fn copy_objects(from: &Path, to: &Path) -> Result<()> {
    let mut copied = Vec::new();
    let mut dirs = BTreeSet::from([RepoPath::root()]);
    for dir in fs::read_dir(from)?
        .flatten()
        .filter(|dir| dir.file_name() == "pack" || dir.file_name().len() == 2)
    {
        dirs.insert(RepoPath::new(os::bytes_of(&dir.file_name()))?);
        fs::create_dir_all(to.join(dir.file_name()))?;
        for file in fs::read_dir(dir.path())?
            .flatten()
            .filter(|file| file.file_type().is_ok_and(|kind| kind.is_file()))
        {
            let name = to.join(dir.file_name()).join(file.file_name());
            let is_object = name
                .extension()
                .map_or(file.file_name().len() == 38, |ending| ending == "pack" || ending == "idx");
            if is_object && !name.exists() {
                let temporary = to.join(format!("pack/tmp_copy_{}", copied.len()));
                os::failpoint::before_write()?;
                os::if_found(fs::remove_file(&temporary))?;
                fs::copy(file.path(), &temporary)?;
                copied.push((temporary, name));
            }
        }
    }
    // Git finds a pack by its index, so indexes land last.
    copied.sort_by_key(|(_, name)| name.extension().is_some_and(|ending| ending == "idx"));
    os::Root::open(&to.join("pack"))?
        .flush_files(copied.iter().map(|(temporary, _)| &**temporary))?;
    copied.iter().try_for_each(|(temporary, name)| fs::rename(temporary, name))?;
    Ok(os::Root::open(to)?.flush_dirs(&dirs)?)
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
            Transport::Path(path) if !remote.url.is_empty() => os::find_git_dir(&path),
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
        if let Transport::Path(path) = transport_of(&remote.url, &self.root)
            && !remote.url.starts_with(b"~")
            && !path.exists()
            && os::find_git_dir(&path).is_none()
        {
            refuse!("{} is not there", os::shown(&path); "if it is on a disk, plug that in; otherwise check the path");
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

    /// The first fetch of a clone. From a path, the objects are copied first, as `git clone` does,
    /// which spares git packing and indexing them. Every entry is checked afterwards either way.
    pub fn fetch_first(&self, remote: &Remote) -> Result<()> {
        let is_plain_path = !remote.url.starts_with(b"file://");
        if let Some(source) = self
            .local_git_dir(remote)
            .filter(|source| is_plain_path && super::setup::holds_no_code(source))
        {
            // What this misses, the fetch brings.
            let _ = copy_objects(&source.join("objects"), &self.git_dir().join("objects"));
        }
        self.fetch(remote)
    }

    /// The git directories that a push reaches, if all are on this machine.
    fn local_push_targets(&self, remote: &Remote) -> Option<Vec<PathBuf>> {
        let urls =
            self.git().run(["remote", "get-url", "--push", "--all", "--", &remote.name]).ok()?;
        let git_dir =
            |url: &[u8]| self.local_git_dir(&Remote { url: url.into(), ..remote.clone() });
        urls.trim_ascii_end().split(|&byte| byte == b'\n').map(git_dir).collect()
    }

    /// Never forced. On this machine, what it has pushed is durable on return.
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
            "push --quiet --no-verify --no-follow-tags --no-signed --recurse-submodules=no";
        let mut arguments: Vec<String> = options.split(' ').map(String::from).collect();
        let targets = self.local_push_targets(remote).unwrap_or_default();
        // Git passes none of our settings on to the receiving side. A host may allow no other
        // command than the usual one, so there it is left to the hub's own settings.
        if !targets.is_empty()
            && self.setting(&format!("remote.{}.receivepack", remote.name)).is_none()
        {
            arguments.push(format!("--receive-pack=git -c {SYNC_EVERYTHING} receive-pack"));
        }
        arguments.extend(["--".into(), remote.name.clone(), format!("{tip}:{REF}")]);
        self.git().run(arguments)?;
        // Git syncs files, and never the directories that name them.
        for git_dir in targets {
            os::if_found(os::durable::sync_path(&git_dir.join("refs/heads")))?;
        }
        if self.remote_tip(&remote.name) != Some(tip) {
            self.force_ref(&tracking_ref(&remote.name), tip)?;
        }
        Ok(())
    }
}
