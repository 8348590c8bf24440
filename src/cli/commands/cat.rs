use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::{Context, Ending, when};

/// Print a committed version of a file
#[derive(clap::Args)]
#[command(after_help = example("annexlog cat todo.txt --at '2 hours ago'"))]
pub struct Args {
    /// The path that the file had then
    path: PathBuf,
    #[arg(long, value_name = "WHEN", help = format!("The version then: {}", when::HELP))]
    at: Option<String>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (when, replica) = (context.when(args.at.as_deref())?, context.replica()?);
    let path = context.path(replica, &args.path)?;
    let write = replica.open_version(&path, &when)?;
    context.ui.write(write).map(|()| Ending::Done)
}
