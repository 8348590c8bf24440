//! What a replica takes from its surroundings. The caller reads the environment; we never do.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::model::Timestamp;
use crate::progress::{Progress, Silent};
use crate::store::Access;

#[derive(Clone)]
pub struct Host {
    /// Stands in for the system's clock.
    pub clock: Option<Timestamp>,
    pub progress: Arc<dyn Progress>,
    pub access: Access,
    /// Entries to pass over, though no note in the log says so yet.
    pub skipping: Vec<String>,
    /// Takes in the logs of unrelated folders too.
    pub join: bool,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            clock: None,
            progress: Arc::new(Silent),
            access: Access::default(),
            skipping: Vec::new(),
            join: false,
        }
    }
}

impl Host {
    pub fn now(&self) -> Timestamp {
        let system = || {
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis()
                as Timestamp
        };
        self.clock.unwrap_or_else(system)
    }
}
