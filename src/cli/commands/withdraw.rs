use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::Result;

use crate::cli::help::example;
use crate::cli::ui::Ui;
use crate::cli::words::{count, size};
use crate::cli::{Context, Ending};
use crate::withdraw::WithdrawReport;

/// Take paths out of the commits that have not left this replica yet
///
/// Their files stay as they are, and become uncommitted changes. A version that is no longer in the
/// folder is kept in .git/annexlog-withdrawn. Later changes that rely on a withdrawn one go along.
#[derive(clap::Args)]
#[command(after_help = example("annexlog withdraw passwords.txt"))]
pub struct Args {
    /// Files or directories, under any name that they have had [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

fn tell(ui: &Ui, report: &WithdrawReport) {
    let paths: BTreeSet<_> = report.changes.iter().map(|change| &change.path).collect();
    let (changes, freed) = (count(report.changes.len(), "change"), size(report.freed_bytes));
    ui.say(format_args!("withdrew {changes}, and freed {freed}"));
    ui.say_all(paths.iter().map(|path| format!("  {path}")));
    ui.say_all(report.kept_aside.iter().map(|kept| format!("kept aside: {}", kept.file)));
    ui.say("the next commit takes what the folder has, so ignore or move what must stay out");
    ui.warn_all(report.partly_shared.iter().map(|path| {
        format!("earlier changes to {path} have left this replica, and stay in the log")
    }));
    ui.warn_all(
        report
            .same_content
            .iter()
            .map(|path| format!("the log still has withdrawn content, as a version of {path}")),
    );
    ui.warn_all(
        report.already_sent.iter().map(|sent| {
            format!("{} has the content of {} already, and keeps it", sent.to, sent.path)
        }),
    );
    if !report.already_sent.is_empty() {
        ui.say("to take that out too, commit each such version again, and `annexlog purge` it before the next sync");
    }
    ui.warn_all(report.still_in_git.iter().map(|path| {
        format!("git still has the content of {path}, for its index, a stash, a ref or a reflog")
    }));
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let report = replica.withdraw(&context.paths(replica, &args.paths)?)?;
    ui.json(&report)?;
    if !report.changes.is_empty() {
        tell(ui, &report);
    } else if report.failures.is_empty() {
        ui.say("nothing to withdraw: no such change is in a commit that only this replica has");
    }
    ui.failures(&report.failures);
    Ok(Ending::done_if(report.failures.is_empty()))
}
