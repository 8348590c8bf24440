use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::words::{count, size};
use crate::cli::{Context, Ending};

/// Show which replicas and stores have each large file
///
/// This is what the log believes. `annexlog fsck --store NAME` checks it.
#[derive(clap::Args)]
#[command(after_help = example("annexlog whereis videos"))]
pub struct Args {
    /// Files, their stubs, or directories [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let files = replica.whereis(&context.paths(replica, &args.paths)?)?;
    if ui.json(&serde_json::json!({ "files": files }))? {
        return Ok(Ending::Done);
    }
    if files.is_empty() {
        ui.say("no large files");
    }
    for file in files {
        let holders =
            if file.copies.is_empty() { "none is known".into() } else { file.copies.join(", ") };
        let here = if file.here { "here" } else { "not here" };
        ui.line(format_args!(
            "{} ({}, {here}), {}: {holders}",
            file.path,
            size(file.size),
            count(file.copies.len(), "copy")
        ))?;
    }
    Ok(Ending::Done)
}
