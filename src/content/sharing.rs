//! Which folders use a store. Equal content is stored once, so what one folder has forgotten may be
//! another's only copy, and no log tells of that.

use std::collections::HashSet;

use anyhow::Result;

use super::Holder;
use crate::model::{Hash, ReplicaId};

const DIR: &str = "folders";
const MARK: &[u8] = b"annexlog folder 1\n";

impl Holder {
    fn folders(&self) -> Result<Vec<Hash>> {
        Ok(self.store.list(DIR)?.iter().filter_map(|name| name.parse().ok()).collect())
    }

    fn put_mark(&self, folder: Hash) -> Result<()> {
        self.store.put(&format!("{DIR}/{folder}"), MARK)
    }

    /// A folder has no id of its own, and goes by that of one of its replicas.
    pub fn mark_as_used_by(&self, replica: ReplicaId) -> Result<()> {
        self.put_mark(Hash::of(&replica.0))
    }

    /// Whether a folder uses it that has none of `replicas`.
    pub fn is_used_beyond(&self, replicas: &[ReplicaId]) -> Result<bool> {
        let ours: HashSet<Hash> = replicas.iter().map(|id| Hash::of(&id.0)).collect();
        Ok(self.folders()?.iter().any(|folder| !ours.contains(folder)))
    }

    pub(super) fn copy_marks_to(&self, other: &Self) -> Result<()> {
        self.folders()?.into_iter().try_for_each(|folder| other.put_mark(folder))
    }
}
