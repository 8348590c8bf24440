use anyhow::Result;

use crate::cli::conflict_words::{conflict_line, how_to_settle};
use crate::cli::help::example;
use crate::cli::ui::Colour;
use crate::cli::{Context, Ending};

/// List the conflict copies, and who lost to whom
#[derive(clap::Args)]
#[command(after_help = example("annexlog conflicts\nannexlog conflicts --diff"))]
pub struct Args {
    /// Show how each copy differs from the file
    #[arg(long)]
    diff: bool,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let conflicts = if args.diff {
        let diffs = replica.conflict_diffs()?;
        if ui.json(&serde_json::json!({ "conflicts": diffs }))? {
            return Ok(Ending::Done);
        }
        for diff in &diffs {
            ui.line(ui.paint(Colour::Bold, conflict_line(&diff.conflict)))?;
            match &diff.difference.patch {
                Some(patch) => super::diff::print_patch(ui, patch)?,
                None if diff.difference.binary => ui.line("  it is binary or large")?,
                None => ui.line("  the content is the same, and the mode is not")?,
            }
        }
        diffs.into_iter().map(|diff| diff.conflict).collect()
    } else {
        let conflicts = replica.conflicts()?;
        if ui.json(&serde_json::json!({ "conflicts": conflicts }))? {
            return Ok(Ending::Done);
        }
        conflicts.iter().try_for_each(|conflict| ui.line(conflict_line(conflict)))?;
        conflicts
    };
    match conflicts.is_empty() {
        true => ui.say("no conflicts"),
        false => how_to_settle(&conflicts).iter().for_each(|line| ui.say(line)),
    }
    ui.advise(replica, &conflicts);
    Ok(Ending::Done)
}
