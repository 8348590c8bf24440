//! Puts conflicts into words, with the hints that lead to fewer of them.

use std::collections::{BTreeMap, BTreeSet};

use super::ui::{LIST_LENGTH, safe};
use super::words::{count, for_shell};
use crate::history::{Advice, ConflictCopy, LostTo};
use crate::model::RepoPath;
use crate::replica::OpenReplica;

pub fn conflict_line(conflict: &ConflictCopy) -> String {
    let ConflictCopy { path, copy, lost_to, labels: (loser, winner), .. } = conflict;
    let whose = winner.as_ref().map_or("a".into(), |winner| format!("{winner}'s"));
    let rival = match lost_to {
        LostTo::Version => format!("{whose} version"),
        LostTo::Deletion => format!("{whose} deletion"),
        LostTo::Directory => "a directory of that name".into(),
    };
    format!("{path}: {loser}'s version lost to {rival}, and is kept as {copy}")
}

const SETTLE: &str = "to settle a conflict, run `annexlog resolve PATH --merge`, `--edit` or `--keep REPLICA`, or delete the copy and commit";

/// The three that come most often, each with how often.
fn most_frequent(items: impl Iterator<Item = String>) -> String {
    let mut counts: BTreeMap<String, usize> = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let mut parts: Vec<_> =
        counts.iter().take(3).map(|(it, count)| format!("{count} {it}")).collect();
    if counts.len() > 3 {
        parts.push(format!("{} others", counts[3..].iter().map(|it| it.1).sum::<usize>()));
    }
    parts.join(", ")
}

/// What follows a list of conflicts, of which there is at least one.
pub fn how_to_settle(conflicts: &[ConflictCopy]) -> Vec<String> {
    if conflicts.len() <= LIST_LENGTH {
        return vec![SETTLE.into()];
    }
    let place =
        |conflict: &ConflictCopy| match conflict.path.parent().and_then(|it| it.names().next()) {
            Some(top) => format!("in {top}/"),
            None => "at the top".into(),
        };
    let losers = most_frequent(conflicts.iter().map(|it| format!("from {}", it.labels.0)));
    vec![
        format!("{} in all: {}; {losers}", count(conflicts.len(), "conflict"), most_frequent(conflicts.iter().map(place))),
        "to settle many, run `annexlog resolve --all --merge` or `--keep REPLICA`, or name a directory in place of `--all`".into(),
    ]
}

/// One that covers the files of this kind. A `?` stands for each byte that has another meaning there.
fn glob_for(path: &RepoPath) -> Option<String> {
    let (_, name) = path.split()?;
    let (start, rest) = name.extension().map_or(("", name.as_bytes()), |it| ("*.", it.as_bytes()));
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
    Some(
        start
            .chars()
            .chain(rest.iter().map(|it| if plain(it) { *it as char } else { '?' }))
            .collect(),
    )
}

fn some_of(paths: &[RepoPath]) -> Option<String> {
    let first = paths.first()?;
    Some(if paths.len() == 1 { first.to_string() } else { format!("{first} and others") })
}

/// It does not wait for another command, and says nothing if the log cannot be read.
pub fn advice_lines(replica: &OpenReplica, conflicts: &[ConflictCopy]) -> Vec<String> {
    let Advice { merge_text, would_merge, will_merge, recurring } = replica.advise(conflicts);
    let globs = BTreeSet::from_iter(would_merge.iter().filter_map(glob_for));
    let globs = Vec::from_iter([safe(&merge_text)].into_iter().chain(globs)).join(" ");
    let mut lines = Vec::new();
    if let Some(files) = some_of(&would_merge) {
        let command = format!("annexlog config merge-text {}", for_shell(globs.trim()));
        lines.push(format!(
            "{files} would have merged: after `{command}`, sync does that by itself"
        ));
    }
    if let Some(files) = some_of(&will_merge) {
        lines.push(format!("`annexlog sync` will merge {files}"));
    }
    for path in recurring.iter().take(3) {
        lines.push(format!("{path} conflicts again and again; if each machine should keep its own, settle it and run `annexlog untrack PATH`"));
    }
    lines
}
