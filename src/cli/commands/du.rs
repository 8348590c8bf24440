use std::path::PathBuf;

use anyhow::Result;

use crate::cli::help::example;
use crate::cli::words::size;
use crate::cli::{Context, Ending};
use crate::space::Split;

/// Show where the space goes: the folder, git, chunks, stores and the heaviest paths
///
/// Equal content counts once, before compression and before chunks are shared. Old content is that of replaced and
/// deleted versions. For other stores, this is what the log believes.
#[derive(clap::Args)]
#[command(after_help = example("annexlog du\nannexlog du photos/2019"))]
pub struct Args {
    /// A file or directory, even a deleted one [default: the whole folder]
    path: Option<PathBuf>,
}

fn row(current: &str, old: &str, what: impl std::fmt::Display) -> String {
    format!("{current:>11} {old:>11}  {what}")
}

fn row_of(content: Split, what: impl std::fmt::Display) -> String {
    row(&size(content.current), &size(content.old), what)
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let usage = replica.usage(&context.path_or_root(replica, args.path.as_deref())?)?;
    if ui.json(&usage)? {
        return Ok(Ending::Done);
    }
    ui.line(row("current", "old", "place"))?;
    ui.line(row(&size(usage.folder), "", "the folder"))?;
    for (kept, name) in [(usage.git, "git"), (usage.chunks, "chunks")] {
        let on_disk = size(kept.on_disk);
        ui.line(row_of(kept.content, format_args!("{name} ({on_disk} on disk, for all paths)")))?;
    }
    for store in usage.stores {
        ui.line(row_of(store.content, format_args!("on {}", store.name)))?;
    }
    if !usage.paths.is_empty() {
        ui.line(format_args!("\n{}", row("current", "old", "path")))?;
    }
    let paths = usage.paths.iter().map(|path| row_of(path.content, &path.path));
    ui.summarise(paths).iter().try_for_each(|line| ui.line(line))?;
    Ok(Ending::Done)
}
