use std::path::PathBuf;

use anyhow::Result;

use crate::cli::help::example;
use crate::cli::reports::left_out_lines;
use crate::cli::{Context, Ending};
use crate::model::{Only, RepoPath};
use crate::os;
use crate::replica::{InitOptions, InitReport, OpenReplica};

/// Start a replica in this folder, or join the store that git has brought here
///
/// In a repository that holds code, HEAD, the index, other branches, hooks and every path that git
/// tracks are left alone. Running it again is harmless, and with --name renames the replica.
#[derive(clap::Args)]
#[command(after_help = example("annexlog init --name laptop\nannexlog init --only data results"))]
pub struct Args {
    /// What to call this replica in the log and in conflict copies [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// Keep just these paths, on every replica, whatever .gitignore says. `--only .` lifts the limit
    #[arg(long, value_name = "PATH", num_args = 1..)]
    only: Vec<PathBuf>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let root = context.cwd.canonicalize().unwrap_or(context.cwd.clone());
    let paths: Vec<RepoPath> =
        args.only.iter().map(|typed| context.path_in(&root, typed)).collect::<Result<_>>()?;
    let only = (!paths.is_empty()).then(|| Only::new(&paths));
    let options = InitOptions { name: args.name.as_deref(), only };
    let (replica, report) = OpenReplica::init(&context.cwd, options, context.host.clone())?;
    let outcome = tell(context, &replica, &report)?;
    for path in &paths {
        match root.join(os::path_of(path.as_bytes())).symlink_metadata() {
            Err(_) => context.ui.warn(format_args!("{path} does not exist yet")),
            Ok(found) if found.is_symlink() => {
                context.ui.warn(format_args!("{path} is a symlink, so only the link is kept"));
            }
            Ok(_) => {}
        }
    }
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
    left_out_lines(&report.only, report.left_to_git).iter().for_each(|line| ui.say(line));
    ui.merged(&report.merge);
    Ok(Ending::done_if(report.merge.is_complete()))
}
