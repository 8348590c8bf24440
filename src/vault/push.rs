//! Writes one version in two steps: its data to every store, then its markers.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};

use super::race::raced;
use super::recipient::Recipient;
use super::survey::Survey;
use super::version::listing_key;
use super::{Draft, SegmentWriter, Vault, VaultVersion};
use crate::error::{Hint, problem, refuse};
use crate::model::{Hash, Timestamp};

pub struct Pushed {
    pub version: VaultVersion,
    /// Of plain data.
    pub size: u64,
    pub stores: usize,
    /// Why each store that dropped out did so.
    pub problems: Vec<String>,
}

impl Vault {
    fn failures(&self, targets: &[Recipient]) -> Vec<String> {
        let failure = |target: &Recipient| {
            Some(format!(
                "cannot write to {}: {}",
                self.shares[target.number - 1].name(),
                target.failure.get()?
            ))
        };
        targets.iter().filter_map(failure).collect()
    }

    pub(super) fn check_quorum(&self, targets: &[Recipient]) -> Result<()> {
        let failures = self.failures(targets);
        if targets.len() - failures.len() < self.quorum() {
            refuse!("a version needs {} stores, and too few took its data: {}", self.quorum(), failures.join("; ");
                "the vault is as it was; mend the stores and push again");
        }
        Ok(())
    }

    /// `survey` must come from a repair. `fill` appends the data and returns the metadata, or
    /// `None`, with nothing appended, if there is nothing new. A resumed draft whose data comes
    /// out otherwise fails like a lost race. `before_landing` runs once a restore may come to see it.
    pub fn push(
        &self,
        survey: &mut Survey,
        draft: &Draft,
        (now, before_landing): (Timestamp, impl FnOnce()),
        fill: impl FnOnce(&mut SegmentWriter<'_>) -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Pushed>> {
        self.require_quorum(survey)?;
        let ready = self.shares.iter().zip(&survey.chains).filter(|(_, chain)| chain.is_ok());
        let target = |(share, _): (&super::Share, _)| {
            Ok(Recipient {
                number: share.number,
                store: share.store()?.clone(),
                failure: OnceLock::new(),
            })
        };
        let targets = Arc::new(ready.map(target).collect::<Result<Vec<_>>>()?);
        let previous = if draft.outline.is_base { Hash::default() } else { survey.head() };
        let mut segment = SegmentWriter::new(self, targets.clone(), draft, previous);
        let Some(metadata) = fill(&mut segment)? else { return Ok(None) };
        let version = segment.finish(&metadata)?;
        if version.is_base() {
            // It is about to be the only copy, so every shard is read back.
            for (position, share) in self.shares.iter().enumerate() {
                self.mend_data(&version, position)
                    .with_context(|| format!("cannot write to {}", share.name()))
                    .hint("the vault is as it was; mend the store and run this again")?;
            }
        }
        let mut spare = self.spare_segments(survey, now);
        spare.remove(&version.index.segment);

        before_landing();
        // In order of number, so that of two racing pushes one loses at the first store.
        let (mut stores, mut has_lost_race) = (0, false);
        for target in targets.iter().filter(|target| target.failure.get().is_none()) {
            let Ok(chain) = &mut survey.chains[target.number - 1] else { continue };
            let failure = match self.land(target.number, chain, version.marker(self.id)) {
                Ok(true) => None,
                Ok(false) if stores == 0 => {
                    // The winner may have freed the segment, and shards written since would lie unlisted.
                    targets.iter().for_each(|it| it.put(&listing_key(&draft.segment), b"\n"));
                    return Err(raced());
                }
                Ok(false) => {
                    has_lost_race = true;
                    Some(raced())
                }
                Err(error) => Some(error),
            };
            match failure {
                None => stores += 1,
                Some(error) => drop(target.failure.set(format!("{error:#}"))),
            }
        }
        let problems = self.failures(&targets);
        if stores < self.quorum() {
            let too_few = problem!("the new version reached {stores} stores and needs {}: {}", self.quorum(), problems.join("; ");
                "the version before it is whole; `annexlog vault repair NAME` or the next push settles this one");
            return Err(if has_lost_race { raced() } else { too_few });
        }
        self.remove_segments(&spare);
        Ok(Some(Pushed { size: version.index.size, version, stores, problems }))
    }
}
