use anyhow::Result;
use std::io::Write;
use std::path::PathBuf;

use crate::cli::help::example;
use crate::cli::words::{size, time};
use crate::cli::{Context, Ending, when};
use crate::history::ItemKind;
use crate::history::ViewItem;
use crate::model::{Md5, RepoPath};
use crate::sections;

/// List the committed files, now or in the past
#[derive(clap::Args)]
#[command(after_help = example("annexlog view photos --at '2 days ago'\nannexlog view --format md5sum | md5sum -c"))]
pub struct Args {
    /// Only this file or directory
    path: Option<PathBuf>,
    #[arg(long, value_name = "WHEN", help = format!("The view then: {}", when::HELP))]
    at: Option<String>,
    /// `sections` lists files and symlinks, and `md5sum` files only
    #[arg(long, value_enum, default_value = "table")]
    format: ViewFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ViewFormat {
    Table,
    Sections,
    Md5sum,
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let (ui, when, replica) = (context.ui, context.when(args.at.as_deref())?, context.replica()?);
    let items = replica.view(&context.path_or_root(replica, args.path.as_deref())?, &when)?;
    let sums = |keep: fn(&&ViewItem) -> bool| -> Vec<(RepoPath, Md5)> {
        items
            .iter()
            .filter(keep)
            .filter_map(|item| Some((item.path.clone(), item.file.as_ref()?.md5)))
            .collect()
    };
    match args.format {
        _ if ui.json => ui.json(&serde_json::json!({ "items": items })).map(drop),
        ViewFormat::Table => ui.write(|out| print_table(out, &items)),
        ViewFormat::Sections => ui.write(|out| sections::print_view(out, &sums(|_| true))),
        // md5sum would follow a symlink.
        ViewFormat::Md5sum => ui.write(|out| {
            print_md5sum(out, &sums(|item| item.kind != ItemKind::Symlink), ui.is_terminal)
        }),
    }
    .map(|()| Ending::Done)
}

fn print_table(out: &mut dyn Write, items: &[ViewItem]) -> std::io::Result<()> {
    let width = items
        .iter()
        .filter_map(|item| Some(item.file.as_ref()?.replica.chars().count()))
        .max()
        .unwrap_or(0);
    for ViewItem { path, kind, file } in items {
        let mark = match kind {
            ItemKind::File => "",
            ItemKind::Executable => "*",
            ItemKind::Symlink => "@",
            ItemKind::Directory => "/",
        };
        let [md5, size, mtime, by] = file.as_ref().map_or_else(Default::default, |file| {
            [file.md5.to_string(), size(file.size), time(file.mtime), file.replica.clone()]
        });
        writeln!(out, "{md5:32}  {size:>11}  {mtime:19}  {by:width$}  {path}{mark}")?;
    }
    Ok(())
}

/// GNU md5sum escapes three bytes, and marks such a line with a backslash.
fn print_md5sum(
    out: &mut dyn Write,
    sums: &[(RepoPath, Md5)],
    is_terminal: bool,
) -> std::io::Result<()> {
    for (path, md5) in sums {
        let mut name = Vec::new();
        for byte in path.as_bytes() {
            name.extend_from_slice(match byte {
                b'\\' => br"\\",
                b'\n' => br"\n",
                b'\r' => br"\r",
                _ => std::slice::from_ref(byte),
            });
        }
        let mark = if name.len() > path.as_bytes().len() { "\\" } else { "" };
        // A lone dash would mean standard input.
        write!(out, "{mark}{md5}  {}", if name == b"-" { "./" } else { "" })?;
        if is_terminal { write!(out, "{path}") } else { out.write_all(&name) }?;
        writeln!(out)?;
    }
    Ok(())
}
