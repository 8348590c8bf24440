//! Completes each version that counts, rolls back each that cannot, and mends damaged shards.

use std::collections::HashSet;
use std::fmt;

use anyhow::{Context, Result};
use serde::Serialize;

use super::marker::Chain;
use super::segment::{SEGMENTS_DIR, shard_key};
use super::stripe::Stripe;
use super::survey::Survey;
use super::version::index_key;
use super::{FORMAT, Marker, Vault, Version, VersionName};
use crate::error::{refuse, with_hint};
use crate::model::{Hash, ReplicaId, Timestamp};
use crate::progress::Unit;

/// Rolled-back data answers challenges for this long. The newest is kept whatever its age.
const KEEP_ROLLED_BACK_MS: u64 = 7 * 24 * 60 * 60 * 1000;

/// A compare-and-swap was lost, so the survey is out of date.
#[derive(Debug)]
pub struct Raced;

impl fmt::Display for Raced {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("another replica is writing to the vault")
    }
}

impl std::error::Error for Raced {}

impl Raced {
    pub fn is_cause_of(error: &anyhow::Error) -> bool {
        crate::error::is_caused_by::<Self>(error)
    }
}

pub(super) fn raced() -> anyhow::Error {
    with_hint(Raced.into(), "nothing is damaged; run the command again when it has finished")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Reads shards only of versions whose marker a store lacks.
    Markers,
    /// Reads every shard.
    Shards,
}

#[derive(Debug, Default, Serialize)]
pub struct Repaired {
    pub rolled_back: Vec<VersionName>,
    /// Each thing that was mended, in words.
    pub mended: Vec<String>,
    /// Each thing that is still wrong.
    #[serde(skip)]
    pub problems: Vec<String>,
    /// For the ledger.
    #[serde(skip)]
    pub markers: Vec<Marker>,
}

impl Vault {
    pub(super) fn require_quorum(&self, survey: &Survey) -> Result<()> {
        let (reachable, quorum) = (survey.reachable().count(), self.quorum());
        if reachable < quorum {
            refuse!("{reachable} of {} stores can be reached, and a change needs {quorum}, so all is undecided and nothing was changed ({})", self.shares.len(), self.unreachable(survey).join("; ");
                "plug the others in, or rebuild a lost one with `annexlog vault repair NAME --replace OLD NEW`");
        }
        Ok(())
    }

    fn unreachable(&self, survey: &Survey) -> Vec<String> {
        let failed = self
            .shares
            .iter()
            .zip(&survey.chains)
            .filter_map(|(share, chain)| Some((share, chain.as_ref().err()?)));
        failed.map(|(share, cause)| format!("cannot reach {}: {cause}", share.name())).collect()
    }

    fn land_on(
        &self,
        survey: &mut Survey,
        is_target: impl Fn(&Chain) -> bool,
        marker: Marker,
    ) -> Result<()> {
        for (share, chain) in self.shares.iter().zip(&mut survey.chains) {
            if let Some(chain) = chain.as_mut().ok().filter(|chain| is_target(chain))
                && !self
                    .land(share.number, chain, marker)
                    .with_context(|| format!("cannot write to {}", share.name()))?
            {
                return Err(raced());
            }
        }
        Ok(())
    }

    /// The race: the version's writer may still be at work. So the empty marker goes first to the
    /// stores that lack the version, where it takes the place that the writer's marker needs. Only
    /// then, when the version can no longer come to count, is it taken back from its holders.
    fn revert(
        &self,
        survey: &mut Survey,
        version: Marker,
        writer: ReplicaId,
        done: &mut Repaired,
    ) -> Result<()> {
        let (root, empty) = (version.root, version.reverting(writer));
        self.land_on(survey, |chain| !chain.holds(root) && !chain.refuses(root), empty)?;
        self.land_on(survey, |chain| chain.holds(root), empty)?;
        done.rolled_back.push(version.into());
        done.markers.push(empty);
        Ok(())
    }

    fn remove_forgeries(&self, survey: &mut Survey, done: &mut Repaired) -> Result<()> {
        for (share, chain) in self.shares.iter().zip(&mut survey.chains) {
            if let Some(chain) = chain.as_mut().ok().filter(|chain| !chain.forged.is_empty()) {
                share
                    .store()?
                    .delete(&chain.forged)
                    .with_context(|| format!("cannot write to {}", share.name()))?;
                done.mended.extend(chain.forged.drain(..).map(|key| {
                    format!("removed the forged or damaged {key} from {}", share.name())
                }));
            }
        }
        Ok(())
    }

    /// Gives one store all of a version's data. Returns how many objects it wrote.
    pub(super) fn mend_data(&self, version: &Version, position: usize) -> Result<usize> {
        let store = self.shares[position].store()?;
        let task = self.progress.start(
            &format!("checking {}", self.shares[position].name()),
            version.index.stripes.len() as u64,
            Unit::Items,
        );
        let listing = format!("{SEGMENTS_DIR}/{}", version.index.segment);
        if !store.has(&listing)? {
            store.put(&listing, b"\n")?;
        }
        let mut written = 0;
        for stripe in 0..version.index.stripes.len() {
            if self.intact_shard(version, stripe, position).ok().flatten().is_none() {
                let (_, shards) = Stripe::encode(
                    self.read_stripe(version, stripe)?,
                    self.need,
                    self.shares.len(),
                )?;
                store.put(&shard_key(&version.index.segment, stripe), &shards[position])?;
                written += 1;
            }
            task.advance(1);
        }
        if store.get(&index_key(version.root))?.as_ref() != Some(&version.encoded) {
            store.put(&index_key(version.root), &version.encoded)?;
            written += 1;
        }
        Ok(written)
    }

    /// Data first and then the marker, as in a push.
    fn complete(
        &self,
        live: &[Version],
        position: usize,
        chain: &mut Chain,
        depth: Depth,
        done: &mut Repaired,
    ) -> Result<()> {
        let name = self.shares[position].name();
        let held: HashSet<Hash> = chain.held().iter().map(|marker| marker.root).collect();
        for version in live {
            let is_held = held.contains(&version.root);
            if is_held && depth == Depth::Markers {
                continue;
            }
            match (self.mend_data(version, position), is_held) {
                (Ok(0), true) => {}
                (Ok(count), true) => done.mended.push(format!(
                    "rewrote {count} damaged parts of version {:.12} on {name}",
                    version.root
                )),
                (Err(error), true) => {
                    done.problems.push(format!("cannot repair {name}: {error:#}"))
                }
                (Err(error), false) => return Err(error),
                (Ok(_), false) if !self.land(position + 1, chain, version.marker(self.id))? => {
                    return Err(raced());
                }
                (Ok(_), false) => {
                    done.mended.push(format!("completed version {:.12} on {name}", version.root))
                }
            }
        }
        Ok(())
    }

    /// Leaves `survey` as the stores then are. A store that could not be brought up to date counts
    /// as unreachable in it.
    pub fn repair(
        &self,
        survey: &mut Survey,
        writer: ReplicaId,
        depth: Depth,
        done: &mut Repaired,
    ) -> Result<()> {
        self.require_quorum(survey)?;
        if let Some(version) = survey.undecided.first() {
            refuse!("version {:.12} is undecided, and nothing was changed: whether it counts depends on stores out of reach ({})", version.root, self.unreachable(survey).join("; ");
                "plug them in, rebuild a lost one with `annexlog vault repair NAME --replace OLD NEW`, or give the version up with `annexlog vault rollback NAME`");
        }
        self.remove_forgeries(survey, done)?;
        let lost = self.lost(survey);
        for version in std::mem::take(&mut survey.doomed) {
            self.revert(survey, version, writer, done)?;
        }
        done.mended.extend(lost.iter().map(|lost| {
            format!(
                "too many stores have lost version {:.12}; a push writes its content again",
                lost.root
            )
        }));
        done.problems.extend(self.unreachable(survey));
        for (position, state) in survey.chains.iter_mut().enumerate() {
            match state
                .as_mut()
                .map(|chain| self.complete(&survey.live, position, chain, depth, done))
            {
                Ok(Err(error)) if Raced::is_cause_of(&error) => return Err(error),
                Ok(Err(error)) => {
                    done.problems
                        .push(format!("cannot repair {}: {error:#}", self.shares[position].name()));
                    *state = Err(format!("{error:#}"));
                }
                _ => {}
            }
        }
        done.markers.extend(survey.live.iter().map(|version| version.marker(self.id)));
        Ok(())
    }

    /// Takes back the pre-committed version: one that has not come to count, or else the newest.
    pub fn roll_back(
        &self,
        survey: &mut Survey,
        writer: ReplicaId,
        done: &mut Repaired,
    ) -> Result<()> {
        self.require_quorum(survey)?;
        let mut versions =
            [std::mem::take(&mut survey.undecided), std::mem::take(&mut survey.doomed)].concat();
        if versions.is_empty() {
            let head = survey.head();
            let is_committed = |chain: &Chain| chain.holds(head) && chain.states().1.is_none();
            let Some(newest) = survey.live.last().filter(|_| !survey.reachable().any(is_committed))
            else {
                refuse!("the vault has no pre-committed version to roll back"; "only the last push can be rolled back, and only once");
            };
            versions.push(newest.marker(self.id));
        }
        self.remove_forgeries(survey, done)?;
        done.problems.extend(self.unreachable(survey));
        versions.into_iter().try_for_each(|version| self.revert(survey, version, writer, done))
    }

    /// Segments that have data on a store and that no version needs. One may still be a push under
    /// way, so they may go only after another marker has landed on every store in reach.
    pub(super) fn spare_segments(&self, survey: &Survey, now: Timestamp) -> HashSet<String> {
        let stores = self.shares.iter().filter_map(|share| share.store().ok());
        let mut spare: HashSet<String> =
            stores.flat_map(|store| store.list(SEGMENTS_DIR).unwrap_or_default()).collect();
        for version in &survey.live {
            spare.remove(&version.index.segment);
        }
        let written = survey.reachable().flat_map(|chain| {
            chain.markers.iter().filter(|marker| chain.rolled_back(marker.root).is_some())
        });
        let rolled_back: Vec<Timestamp> = written.map(|marker| marker.timestamp).collect();
        let newest = rolled_back.iter().max();
        let kept = rolled_back
            .iter()
            .filter(|time| Some(*time) == newest || now < time.saturating_add(KEEP_ROLLED_BACK_MS));
        kept.for_each(|time| spare.retain(|segment| !segment.starts_with(&format!("{time}-"))));
        spare
    }

    /// Housekeeping: what it fails to remove is found again next time.
    pub(super) fn remove_segments(&self, segments: &HashSet<String>) {
        for store in self.shares.iter().filter_map(|share| share.store().ok()) {
            for segment in segments {
                let remove = || {
                    let shards = store.list(&format!("data/{segment}"))?;
                    store.delete(
                        &shards
                            .iter()
                            .map(|shard| format!("data/{segment}/{shard}"))
                            .collect::<Vec<_>>(),
                    )?;
                    store.delete(&[format!("{SEGMENTS_DIR}/{segment}")])
                };
                if let Err(error) = remove() {
                    self.progress.detail(&format!("cannot remove segment {segment}: {error:#}"));
                }
            }
        }
    }

    /// Frees what pushes left that died before their markers, after shutting them out.
    pub fn clear_temporary(
        &self,
        survey: &mut Survey,
        writer: ReplicaId,
        now: Timestamp,
        done: &mut Repaired,
    ) -> Result<()> {
        let spare = self.spare_segments(survey, now);
        let Some(timestamp) =
            spare.iter().filter_map(|segment| segment.split('-').next()?.parse().ok()).max()
        else {
            return Ok(());
        };
        self.require_quorum(survey)?;
        let (root, none) = (survey.head(), Hash::default());
        let empty = Marker {
            format: FORMAT,
            vault: self.id,
            store: 0,
            sequence: 0,
            writer,
            root,
            previous_root: root,
            metadata_root: none,
            size: 0,
            timestamp,
            reverts: Some(none),
        };
        self.land_on(survey, |_| true, empty)?;
        self.remove_segments(&spare);
        done.mended.push("removed the data of pushes that died or were rolled back".into());
        Ok(())
    }
}
