use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::{Context, Ending};

/// Fetch large files, in place of their stubs
#[derive(clap::Args)]
#[command(after_help = example("annexlog get videos/wedding.mp4"))]
pub struct Args {
    /// Files, their stubs, or directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let (large, merge) = replica.get(&context.paths(replica, &args.paths)?)?;
    ui.json(&serde_json::json!({ "large": large, "merge": merge }))?;
    let is_complete = large.failures.is_empty() && merge.is_complete();
    if is_complete && large.fetched == 0 && !merge.has_news() {
        ui.say("nothing to fetch");
    }
    ui.transferred(&large);
    ui.merged(&merge);
    Ok(Ending::done_if(is_complete))
}
