use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::reports::{folder_tally, obstacle_hint};
use crate::cli::{Context, Ending, when};
use crate::folder::Obstacle;
use crate::os;

/// Bring back a file, a directory or everything as it was
///
/// In place, PATH becomes what it was then: files that were committed under it later are removed,
/// and stay in the history. Uncommitted work is never overwritten or removed. The result is an
/// ordinary change, which the next commit records. `--at now` brings back what you have deleted and
/// not yet committed.
#[derive(clap::Args)]
#[command(after_help = example("annexlog restore photos/trip --at '8 days ago'\nannexlog restore --at 2026-03-04 --to ../march"))]
pub struct Args {
    /// The path that it had then [default: the whole folder]
    path: Option<PathBuf>,
    #[arg(long, value_name = "WHEN", help = format!("The moment: {}", when::HELP))]
    at: String,
    /// Write to DIR/PATH, and leave the folder as it is
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, when, replica) = (context.ui, context.when(Some(&args.at))?, context.replica()?);
    let path = context.path_or_root(replica, args.path.as_deref())?;
    let report = replica.restore(&path, &when, args.to.as_deref())?;
    ui.json(&report)?;
    let (what, tally) = (
        if path.is_root() { "the folder".into() } else { path.to_string() },
        folder_tally(&report.folder),
    );
    match &args.to {
        Some(to) => ui.say(format_args!("restored {what} under {}: {tally}", os::shown(to))),
        None if report.folder.index_changed => {
            let but =
                if report.folder.held_back.is_empty() { "" } else { ", but for what is held back" };
            ui.say(format_args!(
                "restored {what}: {tally}; the next commit or sync records it{but}"
            ))
        }
        None => ui.say(format_args!("restored {what}: {tally}")),
    }
    ui.blocked(&report.folder.blocked, |reason| match reason {
        Obstacle::Uncommitted | Obstacle::Untracked => {
            "commit it or move it away first, or restore to a new directory with --to DIR"
        }
        other => obstacle_hint(other),
    });
    ui.held_back(&report.folder.held_back);
    ui.failures(&report.failures);
    Ok(Ending::done_if(report.folder.blocked.is_empty() && report.failures.is_empty()))
}
