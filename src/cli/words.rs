//! Numbers and times for people.

use chrono::{Local, TimeZone};

use crate::model::Timestamp;

/// `1 file`, `2 files`, `3 entries`.
pub fn count(number: usize, noun: &str) -> String {
    match noun.strip_suffix('y') {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{number} {stem}ies"),
        None => format!("{number} {noun}s"),
    }
}

/// As one word of a command that the user may paste.
pub fn for_shell(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// Local time, in a form that `--at` reads.
pub fn time(millis: impl TryInto<i64>) -> String {
    let local =
        millis.try_into().ok().and_then(|millis| Local.timestamp_millis_opt(millis).single());
    local.map_or_else(|| "the far future".into(), |local| local.format("%F %T").to_string())
}

pub fn ago(then: Timestamp, now: Timestamp) -> String {
    match now.saturating_sub(then) / 1000 {
        0..5 => "just now".into(),
        seconds => format!("{} ago", span(seconds * 1000)),
    }
}

pub fn span(millis: u64) -> String {
    indicatif::HumanDuration(std::time::Duration::from_secs(millis / 1000)).to_string()
}
