use std::path::PathBuf;

use anyhow::Result;

use crate::cli::help::example;
use crate::cli::{Context, Ending};
use crate::replica::{CommitOptions, OpenReplica};

/// Record the folder's changes as one entry
#[derive(clap::Args)]
#[command(after_help = example("annexlog commit -m 'tidy the recipes'"))]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Args)]
pub(super) struct Flags {
    /// A note to keep with the entry
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    message: Option<String>,
    /// Go ahead even if most files, or all of a mounted disk, are gone
    #[arg(long)]
    allow_mass_delete: bool,
    /// Read every file, even those whose size and times are unchanged
    #[arg(long)]
    rehash: bool,
    /// Take files that are held back because an incoming change stopped ignoring them
    #[arg(long, value_name = "PATH", num_args = 1..)]
    include: Vec<PathBuf>,
}

impl Flags {
    pub(super) fn options(
        self,
        context: &Context<'_>,
        replica: &OpenReplica,
    ) -> Result<CommitOptions> {
        let Self { message, allow_mass_delete, rehash, include } = self;
        Ok(CommitOptions {
            message: message.unwrap_or_default(),
            allow_mass_delete,
            rehash,
            include: context.paths(replica, &include)?,
            ..CommitOptions::default()
        })
    }
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let replica = context.replica()?;
    let report = replica.commit(&args.flags.options(context, replica)?)?;
    context.ui.json(&report)?;
    if report.entry.is_none() && report.privacy.is_empty() {
        context.ui.say("nothing to commit");
    }
    let is_done = context.ui.committed(&report);
    context.ui.advise(replica, &report.merge.conflicts);
    Ok(Ending::done_if(is_done))
}
