//! What slow work on another thread has found, by the question that it was started for.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::folder::PutOff;

/// After that, work that has failed is tried again.
const FAILURE_STANDS_FOR: Duration = Duration::from_secs(60);

pub type Errand = Box<dyn FnOnce() + Send>;

enum Answer<V> {
    Awaited,
    Given(V, Instant),
    Failed(String, Instant),
}

type Table<K, V> = Mutex<HashMap<K, Answer<V>>>;

pub(super) struct Answers<K, V> {
    table: Arc<Table<K, V>>,
    good_for: Duration,
}

fn lock<K, V>(table: &Table<K, V>) -> MutexGuard<'_, HashMap<K, Answer<V>>> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<K: Clone + Eq + Hash + Send + 'static, V: Clone + Send + 'static> Answers<K, V> {
    pub fn good_for(good_for: Duration) -> Self {
        Self { table: Arc::default(), good_for }
    }

    /// Fails with [`PutOff`] until `runner` has done `work`, which only the first call sends there.
    pub fn ask(
        &self,
        runner: &Sender<Errand>,
        question: K,
        work: impl FnOnce() -> Result<V> + Send + 'static,
    ) -> Result<V> {
        let mut table = lock(&self.table);
        match table.get(&question) {
            Some(Answer::Given(answer, _)) => return Ok(answer.clone()),
            Some(Answer::Failed(cause, _)) => return Err(anyhow!("{cause}")),
            Some(Answer::Awaited) => return Err(PutOff.into()),
            None => {}
        }
        let (shared, key) = (self.table.clone(), question.clone());
        let errand = move || {
            let answer = match work() {
                Ok(answer) => Answer::Given(answer, Instant::now()),
                Err(error) => Answer::Failed(format!("{error:#}"), Instant::now()),
            };
            lock(&shared).insert(key, answer);
        };
        runner.send(Box::new(errand)).map_err(|_| anyhow!("a worker thread failed"))?;
        table.insert(question, Answer::Awaited);
        Err(PutOff.into())
    }

    pub fn has(&self, question: &K) -> bool {
        lock(&self.table).contains_key(question)
    }

    pub fn forget(&self, question: &K) {
        lock(&self.table).remove(question);
    }

    /// Has all answers count as given just now.
    pub fn renew(&self) {
        for answer in lock(&self.table).values_mut() {
            if let Answer::Given(_, at) | Answer::Failed(_, at) = answer {
                *at = Instant::now();
            }
        }
    }

    pub fn forget_stale(&self) {
        lock(&self.table).retain(|_, answer| match answer {
            Answer::Awaited => true,
            Answer::Given(_, at) => at.elapsed() < self.good_for,
            Answer::Failed(_, at) => at.elapsed() < FAILURE_STANDS_FOR,
        });
    }

    /// Returns their questions, and those that are still open. These stay, so that no question is
    /// ever worked on twice at a time.
    pub fn forget_given(&self) -> Vec<K> {
        let mut table = lock(&self.table);
        let questions = table.keys().cloned().collect();
        table.retain(|_, answer| !matches!(answer, Answer::Given(..)));
        questions
    }
}
