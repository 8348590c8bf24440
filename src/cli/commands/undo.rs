use anyhow::Result;

use crate::cli::help::example;
use crate::cli::{Context, Ending};

/// Revert this replica's last commit, by appending its opposite
///
/// Files that have changed again since are named and left alone. An undo is a commit too, so a
/// second one reverts the first.
#[derive(clap::Args)]
#[command(after_help = example("annexlog undo"))]
pub struct Args {
    /// Go ahead even if that deletes most files
    #[arg(long)]
    allow_mass_delete: bool,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let report = context.replica()?.undo(args.allow_mass_delete)?;
    context.ui.json(&report)?;
    if report.entry.is_none() && report.merge.is_complete() {
        context.ui.say("nothing to undo");
    }
    Ok(Ending::done_if(context.ui.amended(&report)))
}
