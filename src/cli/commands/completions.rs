use anyhow::Result;

use crate::cli::help::example;
use crate::cli::{Context, Ending};

/// Print a completion script for your shell
#[derive(clap::Args)]
#[command(after_help = example("annexlog completions bash > ~/.local/share/bash-completion/completions/annexlog"))]
pub struct Args {
    /// The shell
    shell: clap_complete::Shell,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    // Through a buffer, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut (context.definition)(), "annexlog", &mut script);
    context.ui.write(|out| out.write_all(&script)).map(|()| Ending::Done)
}
