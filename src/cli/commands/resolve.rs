use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::{Context, Ending};
use crate::history::Resolution;

/// Settle a conflict, on every replica
///
/// The result is committed at once. The versions that go stay in the history.
#[derive(clap::Args)]
#[command(
    after_help = example("annexlog resolve todo.txt --merge\nannexlog resolve todo.txt --keep laptop"),
    group = clap::ArgGroup::new("how").required(true).args(["keep", "merge"])
)]
pub struct Args {
    /// The file, or one of its conflict copies
    path: PathBuf,
    /// Keep this replica's version, or its deletion
    #[arg(long, value_name = "REPLICA")]
    keep: Option<String>,
    /// Merge the text from the common version. Overlapping edits change nothing
    #[arg(long)]
    merge: bool,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let replica = context.replica()?;
    let resolution = args.keep.map_or(Resolution::Merge, Resolution::Keep);
    let report = replica.resolve(&context.path(replica, &args.path)?, &resolution)?;
    context.ui.json(&report)?;
    Ok(Ending::done_if(context.ui.amended(&report)))
}
