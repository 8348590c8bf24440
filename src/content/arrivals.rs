//! The large files that are being fetched. Each is one thread's to fetch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::model::Hash;

/// By manifest.
#[derive(Default)]
pub struct Arrivals(Mutex<BTreeSet<Hash>>);

impl Arrivals {
    fn all(&self) -> MutexGuard<'_, BTreeSet<Hash>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes out of `files` what another thread is fetching, and says whether there was any.
    pub fn claim<T>(&self, files: &mut BTreeMap<Hash, T>) -> bool {
        let mut claimed = self.all();
        files.extract_if(.., |manifest, _| !claimed.insert(*manifest)).count() > 0
    }

    pub fn release<T>(&self, files: &BTreeMap<Hash, T>) {
        self.all().retain(|manifest| !files.contains_key(manifest));
    }

    pub fn claimed(&self) -> BTreeSet<Hash> {
        self.all().clone()
    }
}
