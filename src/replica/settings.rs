//! Settings, which travel in the log.

use anyhow::{Context, Result, bail, ensure};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::handle::OpenReplica;
use crate::error::Hint;
use crate::model::notes::{MOST_NUMCOPIES, NewNotes, Notes, key};
use crate::model::{Collisions, Only, ReplicaId, RepoPath, limits, quote};
use crate::os;
use crate::state::Snapshot;

const EVERYTHING: &str = "**";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Collisions,
    LargeFiles,
    Numcopies,
    Wanted,
}

/// Reads `10MB`, `10 MiB`, `1.5g` or `500k`. A lone letter counts in 1024s, as in git.
pub fn parse_size(text: &str) -> Result<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = unit.trim_start();
    let power =
        unit.chars().next().and_then(|letter| "kmgt".find(letter)).map(|index| index as i32 + 1);
    let factor = match (power, unit.get(1..)) {
        (Some(power), Some("" | "i" | "ib")) => 1024f64.powi(power),
        (Some(power), Some("b")) => 1000f64.powi(power),
        _ if matches!(unit, "" | "b" | "byte" | "bytes") => 1.0,
        _ => bail!("it is no size"),
    };
    Ok((number.parse::<f64>().ok().context("it is no size")? * factor).round() as u64)
}

/// Which large files a replica fetches by itself.
pub struct WantedGlobs {
    globs: GlobSet,
    excludes: Vec<bool>,
}

impl WantedGlobs {
    /// Globs as in an ignore file, parted by spaces or commas. The last one that matches decides.
    pub fn parse(text: &str) -> Result<Self> {
        let (mut globs, mut excludes) = (GlobSetBuilder::new(), Vec::new());
        let mut depth = 0;
        let mut is_escaped = false;
        let is_gap = |c: char| {
            let was_escaped = std::mem::replace(&mut is_escaped, c == '\\');
            depth += i32::from(c == '{') - i32::from(c == '}');
            !was_escaped && depth == 0 && (c == ',' || c.is_whitespace())
        };
        for word in text.split(is_gap).filter(|word| !word.is_empty()) {
            let pattern = word.strip_prefix('!').unwrap_or(word).trim_end_matches('/');
            let anchored = if pattern.contains('/') {
                pattern.trim_start_matches("./").trim_start_matches('/').into()
            } else {
                format!("**/{pattern}")
            };
            for glob in [format!("{anchored}/**"), anchored] {
                globs.add(GlobBuilder::new(&glob).literal_separator(true).build()?);
                excludes.push(word.starts_with('!'));
            }
        }
        Ok(Self { globs: globs.build()?, excludes })
    }

    pub fn of(notes: &Notes, replica: ReplicaId) -> Result<Self> {
        let set = notes.get(&key::wanted(replica)).and_then(|text| Self::parse(text).ok());
        set.map_or_else(|| Self::parse(EVERYTHING), Ok)
    }

    /// A list that starts with an exclusion starts from everything.
    pub fn wants(&self, path: &RepoPath) -> bool {
        let last = self.globs.matches(os::path_of(path.as_bytes())).into_iter().max();
        last.map_or(self.excludes.first() == Some(&true), |last| !self.excludes[last])
    }
}

impl Setting {
    pub const ALL: [Self; 4] = [Self::Collisions, Self::LargeFiles, Self::Numcopies, Self::Wanted];

    pub fn name(self) -> &'static str {
        match self {
            Self::Collisions => "collisions",
            Self::LargeFiles => "large-files",
            Self::Numcopies => "numcopies",
            Self::Wanted => "wanted",
        }
    }

    fn key(self, replica: ReplicaId) -> String {
        match self {
            Self::Collisions => key::COLLISIONS.into(),
            Self::LargeFiles => key::LARGE_FILES.into(),
            Self::Numcopies => key::NUMCOPIES.into(),
            Self::Wanted => key::wanted(replica),
        }
    }

    /// The value as the log stores it.
    pub fn normalise(self, value: &str) -> Result<String> {
        let check = || match self {
            Self::Collisions if matches!(value, "first-wins" | "last-wins") => Ok(value.into()),
            Self::Collisions => bail!("it is no rule"),
            Self::LargeFiles => {
                let size = parse_size(value)?;
                ensure!((1..=limits::BLOB_BYTES).contains(&size), "it is out of range");
                Ok(size.to_string())
            }
            Self::Numcopies => {
                let count =
                    value.trim().parse().ok().filter(|count| (1..=MOST_NUMCOPIES).contains(count));
                count.map(|count| count.to_string()).context("it is no number in range")
            }
            Self::Wanted => WantedGlobs::parse(value).map(|_| value.trim().into()),
        };
        check()
            .with_context(|| format!("cannot set {} to `{}`", self.name(), quote::one_line(value)))
            .hint(match self {
                Self::Collisions => "use first-wins or last-wins",
                Self::LargeFiles => {
                    "use a size from 1 byte to 1 GiB, such as 10MB, '10 MiB' or 500k"
                }
                Self::Numcopies => "use a whole number from 1 to 100",
                Self::Wanted => "use globs such as 'photos/2026 *.pdf !*.raw', or '' for none",
            })
    }
}

fn value_of(snapshot: &Snapshot, setting: Setting) -> String {
    let notes = snapshot.notes();
    match setting {
        Setting::Collisions if notes.collisions() == Collisions::LastWins => "last-wins".into(),
        Setting::Collisions => "first-wins".into(),
        Setting::LargeFiles => notes.large_files().to_string(),
        Setting::Numcopies => notes.numcopies().to_string(),
        Setting::Wanted => notes.get(&key::wanted(snapshot.id())).unwrap_or(EVERYTHING).into(),
    }
}

impl OpenReplica {
    pub fn setting(&self, setting: Setting) -> Result<String> {
        self.read(|snapshot| Ok(value_of(snapshot, setting)))
    }

    pub fn set_setting(&self, setting: Setting, value: &str) -> Result<()> {
        let value = setting.normalise(value)?;
        self.write(|txn| {
            let key = setting.key(txn.id());
            let is_new = txn.notes().get(&key) != Some(&value);
            txn.append_notes(
                NewNotes::from_iter(is_new.then(|| (key, value.clone()))),
                &format!("set {} to {value}", setting.name()),
            )
        })
    }

    /// The user's own act, which holds nothing back. The note comes first: after a crash it counts
    /// as a peer's, while a limit with no note would be lifted.
    pub fn limit_to(&self, only: &Only) -> Result<()> {
        self.write(|txn| {
            if txn.notes().only() != *only {
                let notes = NewNotes::from([(key::ONLY.into(), only.encode())]);
                txn.append_notes(notes, "choose the paths to keep")?;
            }
            txn.put_in_force(only)
        })
    }
}
