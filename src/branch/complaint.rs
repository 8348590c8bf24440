//! What git, ssh and a host have said about a failure, and what it comes to.

use std::fmt;

use crate::model::quote;

/// Lines that follow every failure, and say nothing of its cause.
const FILLER: [&str; 7] = [
    "hint:",
    "To ",
    "Please make sure you have the correct access rights",
    "and the repository exists",
    "fatal: Could not read from remote repository",
    "error: failed to push some refs",
    "Everything up-to-date",
];
/// No smaller push helps then.
const REPOSITORY_IS_FULL: [&str; 3] =
    ["quota", "repository has exceeded", "size of this repository"];
const MOST_LINES: usize = 5;

#[derive(Debug)]
pub struct Complaint(Vec<String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PushFailure {
    TooLarge,
    /// The host has looked at the push, and said no.
    Refused,
    /// It broke off half-way, which is all that some hosts say of a size.
    CutOff,
    /// A lost race, or a host that cannot be reached.
    Other,
}

impl Complaint {
    pub fn of(stderr: &[u8]) -> Self {
        let text = String::from_utf8_lossy(stderr);
        let lines = text.split(['\n', '\r']).map(str::trim);
        let has_words =
            |line: &&str| line.trim_start_matches("remote:").contains(char::is_alphanumeric);
        Self(lines.filter(has_words).map(String::from).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn mentions(&self, words: &[&str]) -> bool {
        self.0.iter().any(|line| words.iter().any(|word| line.to_lowercase().contains(word)))
    }

    pub(super) fn of_push(&self) -> PushFailure {
        let is_race = self.mentions(&[
            "[rejected]",
            "cannot lock ref",
            "failed to update ref",
            "incorrect old value",
            "failed to lock",
        ]);
        let is_refused = self.mentions(&["[remote rejected]"]);
        let is_size = self.mentions(&["too large", "too big", "larger than", "size limit"])
            || self.mentions(&["exceed"])
                && self.mentions(&["size", "bytes", "kb", "kib", "mb ", "mib", "gb", "gib"]);
        match () {
            () if is_race => PushFailure::Other,
            () if self.mentions(&["maximum allowed size", "http 413", "error: 413"]) => {
                PushFailure::TooLarge
            }
            () if is_refused && is_size && !self.mentions(&REPOSITORY_IS_FULL) => {
                PushFailure::TooLarge
            }
            () if is_refused || self.mentions(&REPOSITORY_IS_FULL) => PushFailure::Refused,
            () if self.mentions(&[
                "rpc failed",
                "broken pipe",
                "unexpected disconnect",
                "hung up",
            ]) =>
            {
                PushFailure::CutOff
            }
            () => PushFailure::Other,
        }
    }

    /// Git marks its own lines and the host's. Of the others, which are ssh's, a banner comes first
    /// and the cause last.
    fn reasons(&self) -> Vec<&str> {
        let lines = self.0.iter().map(String::as_str);
        let lines: Vec<&str> =
            lines.filter(|it| !FILLER.iter().any(|start| it.starts_with(start))).collect();
        let is_marked = |it: &str| {
            ["remote:", "fatal:", "error:", "! ["].iter().any(|start| it.starts_with(start))
        };
        let is_from_host =
            lines.iter().any(|line| line.starts_with("remote:") || line.starts_with("! ["));
        let last_of_ssh = lines.iter().rposition(|line| !is_marked(line)).filter(|_| !is_from_host);
        let kept = (0..).zip(&lines).filter(|(i, line)| is_marked(line) || Some(*i) == last_of_ssh);
        let mut kept: Vec<&str> = kept.map(|(_, line)| *line).collect();
        // A hook may greet at length, too.
        let is_telling = |it: &&str| {
            ["error", "fatal", "denied", "reject", "exceed"]
                .iter()
                .any(|word| it.to_lowercase().contains(word))
        };
        while kept.len() > MOST_LINES {
            kept.remove(kept.iter().position(|line| !is_telling(line)).unwrap_or(MOST_LINES - 1));
        }
        if kept.is_empty() { self.0.iter().take(1).map(String::as_str).collect() } else { kept }
    }
}

impl fmt::Display for Complaint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("git says:")?;
        self.reasons().into_iter().try_for_each(|line| write!(f, " {:.300}", quote::one_line(line)))
    }
}

impl std::error::Error for Complaint {}
