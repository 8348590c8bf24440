use anyhow::Result;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::reports::change_lines;
use crate::cli::ui::{Colour, Ui, safe};
use crate::cli::words::time;
use crate::cli::{Context, Ending};
use crate::history::{LogEntry, LogQuery};
use crate::model::ReplicaId;
use crate::sections;

/// Show the logical log, or one replica's chain
#[derive(clap::Args)]
#[command(after_help = example("annexlog log recipes/bread.md\nannexlog log --graph -n 10"))]
pub struct Args {
    /// Only what touched this file or directory, through renames and moves
    path: Option<PathBuf>,
    /// Only this replica's entries
    #[arg(long, value_name = "NAME")]
    replica: Option<String>,
    /// Draw a lane for each replica
    #[arg(long)]
    graph: bool,
    /// Also show entries that change no file: settings, locations and vault markers
    #[arg(long)]
    all: bool,
    /// Only the newest COUNT entries
    #[arg(short = 'n', long, value_name = "COUNT")]
    limit: Option<usize>,
    /// `short` has the newest first. `sections` has the oldest first, and `replay` reads it
    #[arg(long, value_enum, default_value = "short")]
    format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum LogFormat {
    Short,
    Sections,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, replica) = (context.ui, context.replica()?);
    let query = LogQuery {
        path: context.path_or_root(replica, args.path.as_deref())?,
        replica: args.replica,
        limit: args.limit,
        with_notes: args.all,
    };
    if args.format == LogFormat::Sections && !ui.json {
        let blocks = replica.log_sections(&query)?;
        return ui.write(|out| sections::print_log(out, &blocks)).map(|()| Ending::Done);
    }
    let entries = replica.log(&query)?;
    if ui.json {
        return ui.json(&serde_json::json!({ "entries": entries })).map(|_| Ending::Done);
    }
    if entries.is_empty() {
        context.host.progress.notice("no entry matches");
    }
    let lanes = if args.graph { lanes_of(&entries) } else { Vec::new() };
    for (i, lane) in lanes.iter().enumerate() {
        ui.line(format_args!(
            "{}{}",
            "| ".repeat(i),
            ui.paint(Colour::Bold, &entries[lane.newest].label)
        ))?;
    }
    entries
        .iter()
        .enumerate()
        .try_for_each(|(row, entry)| print_entry(ui, &lanes, row, entry))
        .map(|()| Ending::Done)
}

struct Lane {
    replica: ReplicaId,
    /// The rows of its newest and its oldest entry.
    newest: usize,
    oldest: usize,
}

fn lanes_of(entries: &[LogEntry]) -> Vec<Lane> {
    let mut lanes: Vec<Lane> = Vec::new();
    for (row, entry) in entries.iter().enumerate() {
        match lanes.iter_mut().find(|lane| lane.replica == entry.replica_id) {
            Some(lane) => lane.oldest = row,
            None => lanes.push(Lane { replica: entry.replica_id, newest: row, oldest: row }),
        }
    }
    lanes
}

fn print_entry(ui: &Ui, lanes: &[Lane], row: usize, entry: &LogEntry) -> Result<()> {
    let going_on = |lane: &Lane| if row < lane.oldest { "| " } else { "  " };
    let marks: String = lanes
        .iter()
        .map(|lane| if lane.replica == entry.replica_id { "* " } else { going_on(lane) })
        .collect();
    let id = ui.paint(Colour::Yellow, format_args!("{:.12}", entry.id));
    let head = format!(
        "{marks}{id}  {}  {}  {}",
        time(entry.timestamp),
        ui.paint(Colour::Bold, &entry.label),
        safe(&entry.message)
    );
    ui.line(head.trim_end())?;
    let margin: String = lanes.iter().map(going_on).collect();
    change_lines(ui, &entry.records)
        .iter()
        .try_for_each(|line| ui.line(format_args!("{margin}{line}")))
}
