use anyhow::Result;
use std::path::PathBuf;

use crate::cli::editor::Editor;
use crate::cli::help::example;
use crate::cli::{Context, Ending};
use crate::history::Resolution;

/// Settle conflicts, on every replica
///
/// The result is committed at once, as one entry. The versions that go stay in the history. A conflict
/// that cannot be settled in the way asked is named and left as it is.
#[derive(clap::Args)]
#[command(
    after_help = example("annexlog resolve todo.txt --merge\nannexlog resolve todo.txt --edit\nannexlog resolve --all --keep laptop"),
    group = clap::ArgGroup::new("how").required(true).args(["keep", "merge", "edit"])
)]
pub struct Args {
    /// A file, one of its conflict copies, or a directory for all conflicts under it
    #[arg(value_name = "PATH", required_unless_present = "all")]
    paths: Vec<PathBuf>,
    /// Every conflict in the folder, unless paths are given
    #[arg(long)]
    all: bool,
    /// Keep this replica's version, or its deletion. It takes a name, or the start of an id
    #[arg(long, value_name = "REPLICA")]
    keep: Option<String>,
    /// Merge the text from the common version. Overlapping edits change nothing
    #[arg(long)]
    merge: bool,
    /// Open the merged text in git's editor, with markers where edits overlap
    #[arg(long)]
    edit: bool,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let paths = context.paths(replica, &args.paths)?;
    let report = if args.edit {
        let mut editor = Editor::of(replica.root(), ui.json)?;
        let outcome = replica.resolve_by_editing(&paths, |file, draft| editor.edit(file, draft));
        editor.end(outcome)?
    } else {
        replica.resolve(&paths, &args.keep.map_or(Resolution::Merge, Resolution::Keep))?
    };
    ui.json(&report)?;
    if report.entry.is_none() && report.merge.is_complete() {
        ui.say("no conflicts");
    }
    Ok(Ending::done_if(ui.amended(&report)))
}
