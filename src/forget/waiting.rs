//! The days in which a peer's prune or purge can be survived: looking at them, and ending them.

use anyhow::Result;
use serde::Serialize;

use super::naming::{Logged, LoggedVersions};
use super::plan::{Forgetting, Run};
use crate::model::{Timestamp, total_size};
use crate::replica::{Absent, OpenReplica, needs_review, review};
use crate::state::{Kept, Snapshot, Transaction, Waits};

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Waiting {
    pub versions: usize,
    pub bytes: u64,
    /// When the first of them goes.
    pub until: Timestamp,
}

impl Waiting {
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>> {
        let kept = snapshot.kept()?;
        let all = || kept.waiting(snapshot.host().now()).map(|(_, it)| it);
        let bytes = total_size(all().map(|it| it.content.size));
        Ok(all().map(|it| it.until).min().map(|until| Self {
            versions: all().count(),
            bytes,
            until,
        }))
    }
}

/// What waits, and the report on it.
fn find_waiting(txn: &mut Transaction) -> Result<(Kept, Forgetting)> {
    if needs_review(txn)? {
        review(txn)?;
    }
    let (mut kept, now) = (txn.kept()?, txn.host().now());
    kept.0.retain(|_, it| it.until > now);
    let as_kept = |it: Logged| Some(Logged { content: kept.0.get(&it.id)?.content, ..it });
    let versions =
        Vec::from_iter(LoggedVersions::read(txn, &[])?.all.into_iter().filter_map(as_kept));
    Ok((kept, Forgetting::of(versions.iter())))
}

impl OpenReplica {
    /// Lets go of what peers have forgotten.
    pub fn accept_forgetting(&self) -> Result<Forgetting> {
        let report = self.write(|txn| {
            let (_, mut report) = find_waiting(txn)?;
            report.merge = self.update_folder(txn, Absent::Stub)?;
            let (mut kept, mut waits) = (txn.kept()?, Waits::load(self.site())?);
            waits.0.values_mut().for_each(|until| *until = 0);
            waits.save(self.site())?;
            kept.0.values_mut().for_each(|it| it.until = 0);
            kept.save(txn.branch()).map(|()| report)
        })?;
        Ok(self.finish_forgetting(report, Run::Real))
    }

    /// Brings it back, for every replica.
    pub fn revoke_forgetting(&self, run: Run) -> Result<Forgetting> {
        let report = self.write(|txn| {
            let (kept, mut report) = find_waiting(txn)?;
            if run == Run::Real && !kept.0.is_empty() {
                let notes = kept.0.iter().flat_map(|(id, it)| it.restoring(*id)).collect();
                txn.forget(&[], notes, "bring back what was forgotten")?;
                report.merge = self.update_folder(txn, Absent::Stub)?;
            }
            Ok(report)
        })?;
        Ok(self.finish_forgetting(report, run))
    }
}
