use anyhow::Result;

use crate::cli::help::example;
use crate::cli::reports::{SETTLE, conflict_line};
use crate::cli::{Context, Ending};

/// List the conflict copies, and who lost to whom
#[derive(clap::Args)]
#[command(after_help = example("annexlog conflicts"))]
pub struct Args {}

pub fn run(_: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, conflicts) = (context.ui, context.replica()?.conflicts()?);
    if !ui.json(&serde_json::json!({ "conflicts": conflicts }))? {
        conflicts.iter().try_for_each(|conflict| ui.line(conflict_line(conflict)))?;
        ui.say(if conflicts.is_empty() { "no conflicts" } else { SETTLE });
    }
    Ok(Ending::Done)
}
