//! Real replicas whose disks, git repositories and stores are all in memory.
//!
//! Run them in a rayon pool of one thread. Then a seed always takes the same steps, and no time
//! goes on waking other threads.

mod cache;
mod database;
mod history;
mod place;
mod repo;
mod site;
mod store;
mod tests;

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
pub use place::Place;
pub use site::MemorySite;

use crate::folder::memory_disk::Quirks;

/// All the places of one run, and its source of ids.
pub struct Network {
    places: Mutex<Vec<Arc<Place>>>,
    rng: Mutex<fastrand::Rng>,
}

impl Network {
    pub fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self { places: Mutex::default(), rng: Mutex::new(fastrand::Rng::with_seed(seed)) })
    }

    /// A replica as `init` leaves it, with an empty folder and no remote.
    pub fn add_replica(self: &Arc<Self>, name: &str, quirks: Quirks) -> Result<Arc<MemorySite>> {
        MemorySite::init(self, name, quirks)
    }

    /// An empty place. As a remote it is a bare repository that keeps large files too, and
    /// `add_store` makes a store of its [`Place::location`].
    pub fn add_place(&self) -> Arc<Place> {
        self.add("/memory/place-")
    }

    /// A remote that keeps no large files.
    pub fn add_plain_git_host(&self) -> Arc<Place> {
        self.add("memory://host-")
    }

    fn add(&self, prefix: &str) -> Arc<Place> {
        let mut places = self.places.lock().unwrap();
        let place = Arc::new(Place::new(format!("{prefix}{}", places.len())));
        places.push(place.clone());
        place
    }

    fn reach(&self, url: &[u8]) -> Result<Arc<Place>> {
        let places = self.places.lock().unwrap();
        let found = places.iter().find(|place| place.url.as_bytes() == url && place.is_in_reach());
        found.cloned().with_context(|| format!("{} is not there", String::from_utf8_lossy(url)))
    }

    fn random(&self) -> [u8; 16] {
        self.rng.lock().unwrap().u128(..).to_le_bytes()
    }
}
