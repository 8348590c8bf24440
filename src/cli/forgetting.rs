//! What purge, prune and convert say.

use anyhow::Result;

use super::outcome::Ending;
use super::ui::{Ui, safe};
use super::words::{count, size, time};
use crate::forget::{Forgetting, Run, Waiting};

#[derive(clap::Args)]
pub struct Consent {
    /// Do it. Without this, it only shows what it would do
    #[arg(long)]
    yes: bool,
}

impl Consent {
    pub fn run(&self) -> Run {
        if self.yes { Run::Real } else { Run::Dry }
    }
}

pub fn waiting_lines(Waiting { versions, bytes, until }: &Waiting) -> [String; 2] {
    let (versions, bytes, until) = (count(*versions, "version"), size(*bytes), time(*until));
    [
        format!("another replica has forgotten {versions} ({bytes}), kept here for 14 days, until {until}"),
        "`annexlog prune --accept` ends the wait, and `annexlog prune --revoke` brings them back for everyone".into(),
    ]
}

/// `verbs` are the plain one and the past tense. `next` is said once something has been done.
pub fn tell(ui: &Ui, report: &Forgetting, verbs: [&str; 2], next: &str) -> Result<Ending> {
    ui.json(report)?;
    let all = format!("{} ({})", count(report.versions, "version"), size(report.bytes));
    match (report.versions, report.done) {
        (0, _) => ui.say(format_args!("nothing to {}", verbs[0])),
        (_, false) => ui.say(format_args!("would {} {all}", verbs[0])),
        (_, true) => ui.say(format_args!("{} {all}", verbs[1])),
    }
    let paths = report.paths.iter();
    let paths = paths
        .map(|it| format!("  {}: {} ({})", it.path, count(it.versions, "version"), size(it.bytes)));
    ui.say_all(paths);
    if report.freed_bytes > 0 {
        ui.say(format_args!("freed {} here", size(report.freed_bytes)));
    }
    match (report.versions, report.done) {
        (0, _) => {}
        (_, false) => ui.say("nothing has changed; add --yes to do it"),
        (_, true) => ui.say(next),
    }
    ui.warn_all(report.same_content.iter().map(|path| {
        format!("the log keeps the same content as a version of {path}, unless that is purged too")
    }));
    let verb = if report.done { "is" } else { "would be" };
    ui.warn_all(report.held_back.iter().map(|path| {
        format!(
            "{path} {verb} held back, since it has a purged name or content; ignore or delete it. If it has replaced a file, move it away instead, and run `annexlog restore PATH --at now` before you sync"
        )
    }));
    ui.warn_all(report.only_stubs.iter().map(|path| match report.done {
        true => format!("{path} was only a stub here, which has gone too"),
        false => format!("{path} is only a stub here, which would go too; to keep the file, `annexlog get` it first"),
    }));
    ui.warn_all(report.still_in_git.iter().map(|path| {
        format!("git still has the content of {path}, for its index, a stash, a ref or a reflog")
    }));
    ui.warn_all(report.still_in_lfs.iter().map(|store| {
        format!("{} keeps the large versions that it has, since Git LFS cannot delete", safe(store))
    }));
    ui.failures(&report.failures);
    if !report.merge.is_complete() {
        ui.merged(&report.merge);
    }
    Ok(Ending::done_if(report.failures.is_empty() && report.merge.failures.is_empty()))
}
