use anyhow::Result;

use crate::cli::help::example;
use crate::cli::{Context, Ending};
use crate::os;
use crate::replica::{InitReport, OpenReplica};

/// Start a replica in this folder, or join the store that git has brought here
///
/// In a repository that holds code, HEAD, the index, other branches, hooks and every path that git
/// tracks are left alone. Running it again is harmless, and with --name renames the replica.
#[derive(clap::Args)]
#[command(after_help = example("annexlog init --name laptop"))]
pub struct Args {
    /// What to call this replica in the log and in conflict copies [default: the host name]
    #[arg(long)]
    name: Option<String>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (replica, report) =
        OpenReplica::init(&context.cwd, args.name.as_deref(), context.host.clone())?;
    let outcome = tell(context, &replica, &report)?;
    if report.created {
        context.ui.say(match replica.remote_names()?.is_empty() {
            true => "next: `git remote add origin URL` with any git remote, then `annexlog sync`",
            false => "next: `annexlog sync`",
        });
    }
    Ok(outcome)
}

pub(super) fn tell(
    context: &Context<'_>,
    replica: &OpenReplica,
    report: &InitReport,
) -> Result<Ending> {
    let ui = context.ui;
    ui.json(report)?;
    let state = if report.created { "now" } else { "already" };
    ui.say(format_args!("{} is {state} the replica {}", os::shown(replica.root()), report.name));
    ui.merged(&report.merge);
    Ok(Ending::done_if(report.merge.is_complete()))
}
