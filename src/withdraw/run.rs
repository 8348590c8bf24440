//! The steps of a withdrawal, in their order.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::aside::{KeptAside, keep_aside};
use super::plan::{Gone, Plan};
use super::reindex::{View, reindex};
use super::shedding::Candidates;
use crate::branch::CommitId;
use crate::error::{Failure, refuse};
use crate::history::Change;
use crate::model::{RepoPath, Version};
use crate::replica::{Absent, OpenReplica, presence, private_entries, rewrite};
use crate::state::Transaction;

/// Withdrawn content that has left this replica ahead of its entry.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct AlreadySent {
    pub path: RepoPath,
    /// The name of a remote or store.
    pub to: String,
}

#[derive(Debug, Default, Serialize)]
pub struct WithdrawReport {
    /// The records that have left the log.
    pub changes: Vec<Change>,
    pub kept_aside: Vec<KeptAside>,
    /// Those asked for whose earlier records others have.
    pub partly_shared: Vec<RepoPath>,
    /// These stay in the log, with content that a withdrawn version had.
    pub same_content: Vec<RepoPath>,
    pub already_sent: BTreeSet<AlreadySent>,
    /// Something else in the repository holds their content, such as git's index, a stash or a tag.
    pub still_in_git: BTreeSet<RepoPath>,
    pub freed_bytes: u64,
    pub failures: Vec<Failure>,
}

fn already_sent(txn: &Transaction, plan: &Plan) -> Result<BTreeSet<AlreadySent>> {
    let (mut carried, mut sent) = (Vec::new(), BTreeSet::new());
    for remote in txn.branch().remotes()? {
        for tip in txn.branch().pushed_tips(&remote).into_iter().flatten() {
            carried.push((remote.name.clone(), txn.branch().carried_blobs(tip)?));
        }
    }
    for gone in plan.leaving() {
        let content = gone.version.content;
        let hosts = carried
            .iter()
            .filter(|(_, blobs)| content.blob().is_some_and(|it| blobs.contains(&it)));
        let stores = content.manifest().into_iter().flat_map(|id| txn.notes().holders(id));
        let stores = stores.filter(|id| *id != txn.id()).map(|id| txn.notes().label_of(id));
        let places = hosts.map(|(name, _)| name.clone()).chain(stores);
        sent.extend(places.map(|to| AlreadySent { path: gone.path.clone(), to }));
    }
    Ok(sent)
}

/// Why nothing goes of a path that was asked for, unless it has never been committed.
fn left_out(txn: &Transaction, plan: &Plan, path: &RepoPath) -> Option<Failure> {
    let is_on_disk = path.split().is_none_or(|(dir, name)| {
        txn.disk().stat((&dir, name.as_bytes())).is_ok_and(|stat| stat.is_some())
    });
    let (error, hint) = match plan.shared.contains(path) {
        _ if plan.met.contains(path) || path.is_root() => return None,
        true => (
            format!(
                "cannot withdraw {path}: a remote, a peer or a vault has all its entries, or a prune, purge or convert has come since"
            ),
            "`annexlog purge PATH` forgets it everywhere, `annexlog convert PATH` takes it out of git, and `annexlog untrack PATH` only stops syncing it. If it holds a password, change that",
        ),
        false if is_on_disk => return None,
        false => (
            format!("neither the log nor the folder has {path}"),
            "check the path with `annexlog log`",
        ),
    };
    Some(Failure { error, hint: hint.into() })
}

/// The path that records have for it, if it is a stub or a conflict copy.
pub fn recorded_path(txn: &Transaction, path: &RepoPath) -> Result<RepoPath> {
    let Some((dir, name)) = path.split() else { return Ok(path.clone()) };
    let index = txn.index_of([dir.clone()])?;
    let file = index.get(&dir, &name);
    Ok(dir.join(file.and_then(|it| it.copy_of.as_ref().or(it.stub_of.as_ref())).unwrap_or(&name)))
}

/// Also returns the versions whose content is to leave `.git`.
fn withdraw(
    txn: &mut Transaction,
    paths: &[RepoPath],
    elsewhere: &[CommitId],
) -> Result<(WithdrawReport, Vec<Gone>)> {
    if txn.home().site.is_watched()? {
        refuse!("nothing was withdrawn: watch is running, and would commit the files again at once";
            "stop it, and start it again once they are ignored or out of the folder");
    }
    let tops = paths.iter().map(|path| recorded_path(txn, path)).collect::<Result<Vec<_>>>()?;
    let mut plan = Plan::new(txn, private_entries(txn, elsewhere)?, &tops)?;
    let failures = tops.iter().filter_map(|path| left_out(txn, &plan, path)).collect();
    txn.check()?;
    if plan.records.is_empty() {
        return Ok((WithdrawReport { failures, ..WithdrawReport::default() }, Vec::new()));
    }
    let mut index = txn.index()?;
    let report = WithdrawReport {
        changes: plan.records.iter().map(|(_, record)| Change::from(record)).collect(),
        already_sent: already_sent(txn, &plan)?,
        kept_aside: keep_aside(txn, &plan, &index)?,
        partly_shared: plan
            .met
            .intersection(&plan.shared)
            .filter(|it| !it.is_root())
            .cloned()
            .collect(),
        same_content: plan.twins.iter().cloned().collect(),
        failures,
        ..WithdrawReport::default()
    };
    let presence = presence(txn, &index, Absent::Stub)?;
    let (old, gone) = (View::of(txn, &presence), plan.gone().map(|it| it.version.id).collect());
    let leaving = plan.leaving().collect();
    let tip = rewrite(txn, std::mem::take(&mut plan.replacements))?;
    let mut objects = txn.branch().objects_beyond(txn.tip(), tip)?;
    objects.extend(txn.branch().stray_objects()?);
    Candidates { objects, manifests: plan.manifests.into_iter().collect() }
        .save(txn.home().site.cache())?;
    txn.replace_history(tip, |txn| {
        reindex(&mut index, (&old, &View::of(txn, &presence)), &gone)?;
        txn.store_index(&mut index)
    })?;
    Ok((report, leaving))
}

impl OpenReplica {
    /// Asks each remote. What it was known to have counts too, since a fetch forgets that.
    fn ask_for_tips(&self) -> Result<Vec<CommitId>> {
        let branch = self.branch()?;
        let mut tips = self.tips_elsewhere(&*branch)?;
        for remote in branch.remotes()? {
            let (name, link) = (&remote.name, self.access(&*branch).link);
            let fetched = self.fetch(&remote);
            let asked = branch.ask_push_urls(&remote, &link).map(|found| tips.extend(found));
            let notice = match (fetched.and(asked), self.unanswered_push(name)) {
                (Ok(()), None) => continue,
                (Ok(()), Some(_)) => {
                    format!(
                        "the last push to {name} got no answer; if the host still takes it, its entries come back"
                    )
                }
                (Err(error), None) => {
                    format!("going by what {name} was last known to have: {error:#}")
                }
                (Err(error), Some(tip)) => {
                    tips.push(tip);
                    format!(
                        "the last push to {name} got no answer, and counts as arrived until {name} can be asked: {error:#}"
                    )
                }
            };
            self.host().progress.notice(&notice);
        }
        for (name, tip) in self.unsettled_vault_pushes()? {
            tips.push(tip);
            self.host().progress.notice(&format!(
                "the last push to the vault {name} was cut off near its end, and counts as arrived until `annexlog vault repair {name}` has settled it"
            ));
        }
        tips.extend(self.tips_elsewhere(&*branch)?);
        Ok(tips)
    }

    /// With no paths, every record that nobody else has. No file of the folder is touched.
    pub fn withdraw(&self, paths: &[RepoPath]) -> Result<WithdrawReport> {
        let Some(_no_sync) = self.site().exclude_transfers()? else {
            refuse!("nothing was withdrawn: a sync, a vault push or watch is running"; "stop it, or wait until it ends");
        };
        let (elsewhere, everything) = (self.ask_for_tips()?, [RepoPath::root()]);
        let tops = if paths.is_empty() { &everything } else { paths };
        let (mut report, leaving) = self.write(|txn| withdraw(txn, tops, &elsewhere))?;
        match self.shed() {
            Ok(freed) => {
                let blobs = self.branch()?.blobs();
                let stays = |Gone { version: Version { content, .. }, .. }: &Gone| {
                    content.size > 0
                        && content.blob().is_some_and(|it| blobs.verify(it, content).is_ok())
                };
                report.still_in_git = leaving.into_iter().filter(stays).map(|it| it.path).collect();
                report.freed_bytes = freed;
            }
            Err(error) => report.failures.push(Failure::new(
                "the withdrawn content is still in .git",
                &error,
                "`annexlog fsck` removes it",
            )),
        }
        Ok(report)
    }
}
