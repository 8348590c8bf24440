use std::path::{Component, Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::backup::{RepairReport, VaultPruned, open_place};
use crate::cli::help::example;
use crate::cli::ui::{Ui, safe};
use crate::cli::words::{count, size, time};
use crate::cli::{Context, Ending, WrongUsage};
use crate::error::{Failure, Hint, problem};
use crate::model::RepoPath;
use crate::os;
use crate::replica::OpenReplica;
use crate::store::{Location, Opening};
use crate::vault::{ChallengeReport, DEFAULT_BLOCKS, Vault, VaultStatus, VersionName, audit};

/// Keep an encrypted backup on N stores, of which any K restore it
#[derive(clap::Args)]
#[command(after_help = example("annexlog vault push backup"))]
pub struct Args {
    #[command(subcommand)]
    action: VaultAction,
}

#[derive(clap::Subcommand)]
enum VaultAction {
    /// Make a vault, or join one with the same key and locations
    #[command(after_help = example("annexlog vault create backup --need 2 --key ~/vault.key /media/a/v ssh://nas/v s3://b/v"))]
    Create {
        /// What to call it on this replica
        name: String,
        /// How many of the stores a restore needs
        #[arg(long, value_name = "K")]
        need: usize,
        /// The key file, which is written if it is missing
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// A directory, ssh:// or sftp://[user@]host[:port]/path, or s3://bucket/prefix for each store
        #[arg(value_name = "LOCATION", required = true)]
        locations: Vec<String>,
    },
    /// Add all that is committed and that the vault lacks, as one new version
    #[command(after_help = example("annexlog vault push backup"))]
    Push {
        /// The vault
        name: String,
    },
    /// Free what the log has forgotten, by writing all else again as one version
    #[command(after_help = example("annexlog vault prune backup --yes"))]
    Prune {
        /// The vault
        name: String,
        /// Do it. Without this, only say what would go
        #[arg(long)]
        yes: bool,
    },
    /// Show each store's versions, and how many more stores can be lost
    #[command(after_help = example("annexlog vault status backup"))]
    Status {
        /// The vault
        name: String,
    },
    /// Take back the last push
    #[command(after_help = example("annexlog vault rollback backup"))]
    Rollback {
        /// The vault
        name: String,
    },
    /// Read every shard, mend damage, and complete or roll back a push that died
    #[command(after_help = example("annexlog vault repair backup\nannexlog vault repair backup --replace /media/a/v /media/new/v"))]
    Repair {
        /// The vault
        name: String,
        /// Rebuild a lost store's share at NEW. OLD is its location or its number
        #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], action = clap::ArgAction::Set)]
        replace: Vec<String>,
        /// Roll back a version that too many stores have lost, and all after it. The next push writes what this replica has of them
        #[arg(long)]
        discard_lost: bool,
    },
    /// Check a random sample of each store's blocks against its signed markers
    ///
    /// With --key it needs no replica, and checks the stores that are given, however few.
    #[command(after_help = example("annexlog vault challenge backup\nannexlog vault challenge --key audit.key /media/a/v ssh://nas/v"))]
    Challenge {
        /// The vault, or with --key the locations of its stores
        #[arg(value_name = "NAME|LOCATION", required = true)]
        targets: Vec<String>,
        /// A file with what `vault audit-key` has printed, or the vault's key file
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
        /// Only the version whose root starts so, which may be a rolled-back one
        #[arg(long, value_name = "ROOT")]
        root: Option<String>,
        /// How many blocks of 16 KiB to read from each store
        #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_BLOCKS as u32, value_parser = clap::value_parser!(u32).range(1..))]
        blocks: u32,
    },
    /// Print a key that can challenge the vault, and can neither read nor change it
    #[command(after_help = example("annexlog vault audit-key backup > audit.key"))]
    AuditKey {
        /// The vault
        name: String,
    },
    /// Rebuild a working replica from any K stores
    ///
    /// After --only, run it again with the same folder to bring more paths, or all.
    #[command(after_help = example("annexlog vault restore notes --key vault.key /media/a/v ssh://nas/v\nannexlog vault restore photos --only 2019/wedding --key vault.key /media/a/v ssh://nas/v"))]
    Restore {
        /// A new or empty folder
        dir: PathBuf,
        /// The vault's key file
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// What to call the new replica [default: the host name]
        #[arg(long)]
        name: Option<String>,
        /// Download only the large files at or under this path, counted from the top of the folder, and leave stubs for the others. May be repeated
        #[arg(long, value_name = "PATH")]
        only: Vec<PathBuf>,
        /// K or more of the vault's stores, in any order
        #[arg(value_name = "LOCATION", required = true)]
        locations: Vec<String>,
    },
}

fn version(version: &VersionName) -> String {
    format!("{:.12} ({})", version.root, time(version.timestamp))
}

/// There is no folder yet, from inside which it could count.
fn from_the_top(typed: &Path) -> Result<RepoPath> {
    let plain: PathBuf = typed.components().filter(|part| *part != Component::CurDir).collect();
    RepoPath::new(os::bytes_of(&plain))
        .with_context(|| format!("{} is no path in a folder", os::shown(typed)))
        .hint("write it from the top of the folder, such as `photos/2019`")
}

fn store_name(number: usize, location: Option<&str>) -> String {
    location.map_or(format!("store {number}"), safe)
}

pub fn run(args: Args, context: &Context<'_>) -> Result<Ending> {
    let ui = context.ui;
    let parse = |typed: &[String]| {
        let locations = typed.iter().map(|it| context.location(it)).collect::<Result<Vec<_>>>()?;
        locations.iter().try_for_each(Location::check_fit_for_vault).context(WrongUsage)?;
        anyhow::Ok(locations)
    };
    match args.action {
        VaultAction::Create { name, need, key, locations } => {
            Vault::check_numbers(need, locations.len()).context(WrongUsage)?;
            let key = std::path::absolute(key)?;
            let vault = context.replica()?.create_vault(&name, need, &key, &parse(&locations)?)?;
            ui.json(&vault)?;
            let verb = if vault.created { "created" } else { "joined" };
            ui.say(format_args!(
                "{verb} the vault {name}: any {need} of its {} restore it",
                count(vault.stores, "store")
            ));
            ui.say(format_args!("next: `annexlog vault push {name}`"));
            if vault.created {
                let key = os::shown(&key);
                ui.warn(format_args!("keep a copy of the key file {key} elsewhere, away from this machine: without it nobody can restore the vault"));
            }
            Ok(Ending::Done)
        }
        VaultAction::Push { name } => {
            let report = context.replica()?.push_vault(&name)?;
            ui.json(&report)?;
            let outcome = tell_repairs(ui, &report.repair, || match &report.version {
                Some(new) => format!(
                    "pushed version {} to {}: {}",
                    version(new),
                    count(report.stores, "store"),
                    size(report.bytes)
                ),
                None => "nothing new to push".into(),
            });
            if report.uncommitted {
                ui.warn("the folder has uncommitted changes, which the vault does not have");
                ui.hint("run `annexlog commit` or `annexlog sync`, then push again");
            }
            Ok(outcome)
        }
        VaultAction::Prune { name, yes } => {
            let replica = context.replica()?;
            let report =
                if yes { replica.prune_vault(&name)? } else { replica.plan_vault_prune(&name)? };
            ui.json(&report)?;
            Ok(tell_repairs(ui, &report.repair, || describe_prune(&report, yes)))
        }
        VaultAction::Status { name } => {
            print_status(ui, &name, &context.replica()?.vault_status(&name)?).map(|()| Ending::Done)
        }
        VaultAction::Rollback { name } => {
            let report = context.replica()?.roll_back_vault(&name)?;
            ui.json(&report)?;
            Ok(tell_repairs(ui, &report, || {
                "a restore now gives the version before; the folder is unchanged".into()
            }))
        }
        VaultAction::Repair { name, replace, discard_lost } => {
            let places = parse(&replace)?;
            let old: Vec<String> = replace
                .iter()
                .take(1)
                .cloned()
                .chain(places.first().map(Location::to_string))
                .collect();
            let report = context.replica()?.repair_vault(
                &name,
                places.get(1).map(|new| (&old[..], new)),
                discard_lost,
            )?;
            ui.json(&report)?;
            let verdict = if report.failures.is_empty() {
                "every store is whole"
            } else {
                "some stores still need repair"
            };
            Ok(tell_repairs(ui, &report, || verdict.into()))
        }
        VaultAction::Challenge { targets, key: None, root, blocks } => {
            let [name] = &targets[..] else {
                let error = problem!("a challenge takes one vault's name"; "with locations, give `--key FILE`");
                return Err(error).context(WrongUsage);
            };
            let root = root.map(|root| root.to_lowercase());
            let report =
                context.replica()?.challenge_vault(name, root.as_deref(), blocks as usize)?;
            ui.json(&report)?;
            Ok(tell_challenge(ui, &report, &format!("run `annexlog vault repair {name}`")))
        }
        VaultAction::Challenge { targets, key: Some(key), root, blocks } => {
            let open = |at: &Location| open_place(at, Opening::Existing, &context.host.access);
            let places = parse(&targets)?.iter().map(open).collect();
            let (root, progress) =
                (root.map(|it| it.to_lowercase()), context.host.progress.clone());
            let audit = audit(&key, places, (root.as_deref(), blocks as usize), progress)?;
            ui.json(&audit)?;
            for number in &audit.unchecked {
                ui.say(format_args!("store {number} is not among these, and was not checked"));
            }
            Ok(tell_challenge(
                ui,
                &audit.report,
                "the vault's owner should run `annexlog vault repair`",
            ))
        }
        VaultAction::AuditKey { name } => {
            let text = context.replica()?.audit_key(&name)?.text();
            if !ui.json(&serde_json::json!({ "audit_key": text }))? {
                text.lines().try_for_each(|line| ui.line(line))?;
            }
            Ok(Ending::Done)
        }
        VaultAction::Restore { dir, key, name, only, locations } => {
            let only = only.iter().map(|typed| from_the_top(typed)).collect::<Result<Vec<_>>>();
            let only = only.context(WrongUsage)?;
            let (key, host) = (std::path::absolute(key)?, context.host.clone());
            let (replica, report) = OpenReplica::restore_vault(
                &context.cwd.join(dir),
                &key,
                &parse(&locations)?,
                name.as_deref(),
                &only,
                host,
            )?;
            ui.json(&report)?;
            ui.say(format_args!(
                "restored version {} of the vault {} to {}",
                version(&report.version),
                safe(&report.vault),
                os::shown(replica.root())
            ));
            ui.merged(&report.merge);
            if !only.is_empty() {
                ui.say("other large files are still in the vault; the same command with another --only, or none, brings them");
            }
            ui.say(
                "it is a new replica; to go on syncing, run `annexlog remote add origin URL` there",
            );
            ui.say("if the old machine is lost, `annexlog store dead NAME` stops its large files from counting");
            Ok(Ending::done_if(report.merge.is_complete()))
        }
    }
}

fn tell_repairs(ui: &Ui, report: &RepairReport, closing: impl FnOnce() -> String) -> Ending {
    report
        .done
        .rolled_back
        .iter()
        .for_each(|name| ui.say(format_args!("rolled back version {}", version(name))));
    ui.say_all(report.done.mended.iter().map(|line| safe(line)));
    ui.say(closing());
    ui.failures(&report.failures);
    Ending::done_if(report.failures.is_empty())
}

fn describe_prune(report: &VaultPruned, is_done: bool) -> String {
    let (replace, remove) =
        if is_done { ("replaced", "removed") } else { ("would replace", "would remove") };
    let mut lines = Vec::new();
    if report.versions > 0 {
        let saving = match report.bytes {
            0 => ", and is no smaller".into(),
            bytes => format!(": about {} less in all stores", size(bytes)),
        };
        let versions = count(report.versions, "version");
        lines.push(format!("{replace} {versions} with one that lacks what is forgotten{saving}"));
    }
    if report.leftovers > 0 {
        lines.push(format!(
            "{remove} the data of {} that no restore reads",
            count(report.leftovers, "version")
        ));
    }
    if lines.is_empty() {
        lines.push(
            "nothing to free; `annexlog prune` or `annexlog purge` forgets content first".into(),
        );
    } else if !is_done {
        lines.push("nothing has changed; add --yes to do it, which cannot be rolled back".into());
    }
    lines.join("\n")
}

fn open_questions(undecided: &[VersionName], lost: &[VersionName]) -> Vec<String> {
    let undecided = undecided.iter().map(|name| {
        format!("version {} is undecided while stores are out of reach", version(name))
    });
    undecided
        .chain(lost.iter().map(|name| {
            format!("the log records version {}, which too many stores have lost", version(name))
        }))
        .collect()
}

fn print_status(ui: &Ui, name: &str, status: &VaultStatus) -> Result<()> {
    if ui.json(status)? {
        return Ok(());
    }
    let mut lines = vec![format!(
        "vault {name}: any {} of {} restore it",
        status.need,
        count(status.stores.len(), "store")
    )];
    for store in &status.stores {
        lines.push(format!(
            "  {}  {}",
            store.number,
            store.location.as_deref().map_or("?".into(), safe)
        ));
        if let Some(name) = &store.committed {
            lines.push(format!("     holds {}, committed", version(name)));
        }
        if let Some(name) = &store.pre_committed {
            let state = "pre-committed: a rollback can still take it back";
            lines.push(format!("     holds {}, {state}", version(name)));
        }
        if store.reachable && store.committed.is_none() && store.pre_committed.is_none() {
            lines.push("     holds no version".into());
        }
        lines.extend(store.problems.iter().map(|problem| format!("     {}", safe(problem))));
    }
    lines.push(match (&status.version, status.can_lose) {
        (Some(name), Some(spare)) => {
            format!("version {} counts; {} can be lost", version(name), count(spare, "more store"))
        }
        (Some(name), None) => {
            format!(
                "version {} counts, but too few stores in reach have all that it needs",
                version(name)
            )
        }
        (None, _) => "no version counts".into(),
    });
    lines.extend(open_questions(&status.undecided, &status.lost));
    if !status.lost.is_empty() || status.stores.iter().any(|store| !store.problems.is_empty()) {
        lines.push(format!("run `annexlog vault repair {name}`; for a store that is lost or has moved, add `--replace NUMBER NEW`"));
    }
    lines.iter().try_for_each(|line| ui.line(line))
}

fn tell_challenge(ui: &Ui, report: &ChallengeReport, hint: &str) -> Ending {
    let mut errors = open_questions(&report.undecided, &report.lost);
    for store in &report.stores {
        let place = store_name(store.number, store.location.as_deref());
        errors.extend(store.problems.iter().map(|problem| format!("{place} fails: {problem}")));
        if store.problems.is_empty() {
            let sure = match store.blocks_read == store.blocks_held {
                true => "so the pass is 100% sure".into(),
                false => format!(
                    "which is {:.1}% sure to catch damage to 1% of them",
                    (store.confidence * 1000.0).floor() / 10.0
                ),
            };
            ui.say(format_args!(
                "{place} passes: read {} of {}, {sure}",
                store.blocks_read,
                count(store.blocks_held, "block")
            ));
            store.rolled_back.iter().for_each(|name| {
                ui.say(format_args!(
                    "  the rolled-back version {} passes by the marker tree",
                    version(name)
                ))
            });
        }
    }
    let failures: Vec<Failure> =
        errors.into_iter().map(|error| Failure { error, hint: hint.into() }).collect();
    ui.failures(&failures);
    Ending::done_if(failures.is_empty())
}
