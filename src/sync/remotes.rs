//! Adding, listing and removing remotes, and giving an encrypted one another key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::offer::offer_to;
use crate::branch::url::{resolved, without_password};
use crate::branch::{Branch, ENCRYPTED_SECTION, Remote, SealedRemote};
use crate::error::{Failure, Hint, refuse};
use crate::model::quote;
use crate::os;
use crate::replica::{MergeReport, OpenReplica};
use crate::secret::Secret;
use crate::state::named_stores;

#[derive(Debug, Serialize)]
pub struct RemoteInfo {
    pub name: String,
    pub url: String,
    /// That of an encrypted one.
    pub key_file: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Added {
    #[serde(flatten)]
    pub remote: RemoteInfo,
    pub wrote_key: bool,
    pub failures: Vec<Failure>,
}

#[derive(Debug, Default, Serialize)]
pub struct Rekeyed {
    pub wrote_key: bool,
    /// It was under that key already.
    pub had_key: bool,
    pub large_files: usize,
    pub merge: MergeReport,
}

impl RemoteInfo {
    fn of(remote: &Remote) -> Self {
        let url = without_password(&String::from_utf8_lossy(&remote.url));
        let key_file = remote.key_file.as_ref().map(|file| file.to_string_lossy().into());
        Self { name: remote.name.clone(), url, key_file }
    }
}

fn find(branch: &Branch, name: &str) -> Result<Option<Remote>> {
    Ok(branch.remotes()?.into_iter().find(|remote| remote.name == name))
}

fn no_such_remote<T>(name: &str) -> Result<T> {
    refuse!("there is no remote named {}", quote::one_line(name); "`annexlog remote list` lists them")
}

fn set_key(branch: &Branch, name: &str, key_file: &Path) -> Result<()> {
    let path = key_file.to_str().context("the key file's path must be UTF-8")?;
    branch.set_setting(&format!("{ENCRYPTED_SECTION}.{name}.key"), path)
}

impl OpenReplica {
    pub fn list_remotes(&self) -> Result<Vec<RemoteInfo>> {
        Ok(self.branch()?.remotes()?.iter().map(RemoteInfo::of).collect())
    }

    /// An encrypted remote that is added again gets another key file. A relative path counts from `base`.
    pub fn add_remote(
        &self,
        name: &str,
        (url, base): (&str, &Path),
        key_file: Option<PathBuf>,
    ) -> Result<Added> {
        let (branch, url) = (self.git_branch()?, resolved(url, base)?);
        if name.starts_with('-') || name.contains('/') || !git2::Remote::is_valid_name(name) {
            refuse!("`{}` cannot be the name of a remote", quote::one_line(name); "choose a short name such as `origin`");
        } else if url.is_empty() || url.starts_with('-') {
            refuse!("`{}` is no URL", quote::one_line(&url); "give a path, or anything that git can fetch from");
        } else if named_stores(&branch)?.iter().any(|store| store.name == name) {
            refuse!("{name} is the name of a store"; "choose another name");
        }
        let new =
            key_file.map(|file| branch.encrypted_remote(name, url.clone(), file)).transpose()?;
        if let Some(old) = find(&branch, name)?
            && (old.key_file.is_none() || new.as_ref().is_none_or(|new| new.url != old.url))
        {
            refuse!("there is a remote named {name} already"; "choose another name, or run `annexlog remote remove {name}` first");
        }
        let is_twin = |old: &Remote| match &new {
            Some(new) => old.key_file.is_none() && new.contains(&old.url),
            None => old.key_file.is_some() && old.contains(url.as_bytes()),
        };
        if let Some(Remote { name: twin, .. }) = branch.remotes()?.into_iter().find(is_twin) {
            refuse!("that is the remote {twin}, and no repository can be both encrypted and plain";
                "use another repository, or run `annexlog remote remove {twin}` first");
        }
        let (mut wrote_key, mut failures) = (false, Vec::new());
        if let Some((remote, key_file)) =
            new.as_ref().and_then(|it| Some((it, it.key_file.as_ref()?)))
        {
            wrote_key = (self.claim(&branch, remote, key_file))
                .with_context(|| format!("cannot use {}", without_password(&url)))
                .hint("check the URL with `git ls-remote URL`; `git init --bare PATH` makes a repository")?;
            branch
                .guard_against_plain_push()?
                .iter()
                .for_each(|it| self.host().progress.notice(it));
            branch.set_setting(&format!("{ENCRYPTED_SECTION}.{name}.url"), &url)?;
            set_key(&branch, name, key_file)?;
            // It labels the hub's store, which keeps plain large files out.
            failures.extend(
                self.reach(|other| other == name)?.unreachable.into_iter().map(|it| it.failure),
            );
        } else {
            branch.git().run(["remote", "add", "--", name, &url])?;
            branch.aim_plain_push()?;
        }
        let remote = find(&branch, name)?.map_or_else(|| no_such_remote(name), Ok)?;
        Ok(Added { remote: RemoteInfo::of(&remote), wrote_key, failures })
    }

    /// Returns whether it has written the key file.
    fn claim(&self, branch: &Branch, remote: &Remote, key_file: &Path) -> Result<bool> {
        let (link, is_missing) = (self.access(branch).link, !key_file.exists());
        if is_missing {
            if branch.ask_for_tip(remote.url_for_git(), &link)?.is_some() {
                refuse!("it holds a log already, and there is no key file {}", os::shown(key_file);
                    "copy the key file here from a replica that has it; a new key needs an empty repository");
            }
            Secret::random()?.save(key_file)?;
        }
        let claim =
            || SealedRemote::open(branch, remote, &link)?.map_or(Ok(()), |mut it| it.claim());
        // Another replica may have come first.
        claim().or_else(|_| claim()).map(|()| is_missing)
    }

    /// Nothing changes in the remote itself.
    pub fn remove_remote(&self, name: &str) -> Result<RemoteInfo> {
        let branch = self.git_branch()?;
        let remote = find(&branch, name)?.map_or_else(|| no_such_remote(name), Ok)?;
        if remote.key_file.is_some() {
            SealedRemote::forget(&branch, &remote)?;
            let section = format!("{ENCRYPTED_SECTION}.{name}");
            branch.git().run(["config", "--local", "--remove-section", &section])?;
        } else {
            branch.git().run(["remote", "remove", "--", name])?;
        }
        Ok(RemoteInfo::of(&remote))
    }

    /// Writes an encrypted remote or store again under another key. After a stop, the same call finishes.
    pub fn rekey(&self, name: &str, key_file: &Path) -> Result<Rekeyed> {
        let (branch, _transfer) = (self.git_branch()?, self.site().begin_transfer()?);
        let remote = find(&branch, name)?;
        match &remote {
            Some(Remote { key_file: None, .. }) => {
                refuse!("{name} is not encrypted"; "add an empty repository with `annexlog remote add NAME URL --key FILE`, and sync with that")
            }
            None if named_stores(&branch)?.iter().all(|store| store.name != name) => {
                return no_such_remote(name);
            }
            _ => {}
        }
        let mut report = Rekeyed { wrote_key: !key_file.exists(), ..Rekeyed::default() };
        if report.wrote_key {
            Secret::random()?.save(key_file)?;
        }
        let secret = Secret::load(key_file)?;
        report.had_key = self.is_wholly_under(name, &secret)?;
        if let Some(old) = remote {
            let (link, new) = (
                self.access(&branch).link,
                Remote { key_file: Some(key_file.into()), ..old.clone() },
            );
            let open =
                |remote| SealedRemote::open(&branch, remote, &link)?.context("it has no key");
            if open(&new)?.ask_tip().map_or(true, |tip| tip.is_none()) {
                self.fetch(&old)?;
                if self.take_in_fetched(&mut report.merge)?.contains(&old.name) {
                    refuse!("the log of {name} cannot be merged, and would be lost"; "`annexlog sync {name}` says why");
                }
                report.large_files = self.copy_store_to_key(name, key_file)?;
                self.spare_converted(&old, &mut report.merge)?;
                let offer = self.write(|txn| offer_to(txn, &old))?;
                (self.at_pace(name, |pace| open(&old)?.rekey(&secret, &offer, pace)))
                    .hint("run the same command again")?;
            }
            set_key(&branch, name, key_file)?;
            if let Some(refs) = crate::branch::Repo::shed_in_hubs(&branch, &new)? {
                let kept = refs.in_remote(&new.name);
                self.host().progress.notice(&format!("{}; {}", kept.error, kept.hint));
            }
        } else {
            report.large_files = self.copy_store_to_key(name, key_file)?;
        }
        self.finish_store_rekey(name, key_file).map(|()| report)
    }
}
