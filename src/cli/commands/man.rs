use anyhow::Result;
use std::io::Write;

use clap_mangen::Man;

use crate::cli::help::example;
use crate::cli::{Context, Ending};

/// Print the man page
#[derive(clap::Args)]
#[command(after_help = example("annexlog man | man -l -"))]
pub struct Args {}

/// Each command gets a section of the one page, which holds its help.
fn describe(out: &mut dyn Write, command: &mut clap::Command) -> std::io::Result<()> {
    for sub in
        command.get_subcommands_mut().filter(|sub| !sub.is_hide_set() && sub.get_name() != "help")
    {
        writeln!(out, ".SS \"{}\"\n.nf", sub.get_bin_name().unwrap_or_default())?;
        for line in sub.render_long_help().to_string().lines() {
            writeln!(
                out,
                "\\&{}",
                line.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq")
            )?;
        }
        writeln!(out, ".fi")?;
        describe(out, sub)?;
    }
    Ok(())
}

pub fn run(_: Args, context: &Context<'_>) -> Result<Ending> {
    let mut command = (context.definition)().term_width(72);
    command.build();
    let man = Man::new(command.clone());
    context.ui.write(|out| {
        man.render_title(out)?;
        man.render_name_section(out)?;
        man.render_synopsis_section(out)?;
        man.render_options_section(out)?;
        writeln!(out, ".SH COMMANDS")?;
        describe(out, &mut command)?;
        writeln!(
            out,
            ".SH \"EXIT STATUS\"\n0 done; 1 failed, refused or only partly done; 2 wrong usage."
        )
    })?;
    Ok(Ending::Done)
}
