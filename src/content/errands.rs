//! Reading that an update needs and that takes long. A watch has it done without the lock, and the
//! step that needs it waits for a later update.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::model::{Content, Hash};

/// A copy that was read through longer ago than this is read again.
const GOOD_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Errand {
    /// Reads the stored copy through, so that the folder's may go.
    Examine,
    /// Writes the file out, so that it only has to be renamed.
    Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrandState {
    Running,
    Succeeded,
    /// The update does it itself, and mends or reports what is wrong.
    Failed,
}

#[derive(Default)]
pub struct Errands {
    runner: OnceLock<Sender<(Errand, Content)>>,
    /// Each with when it came to that state.
    known: Mutex<HashMap<(Errand, Hash), (ErrandState, Instant)>>,
}

impl Errands {
    fn known(&self) -> MutexGuard<'_, HashMap<(Errand, Hash), (ErrandState, Instant)>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The caller must run all that it receives, and [`Self::finish`] each.
    pub fn hire_runner(&self) -> Receiver<(Errand, Content)> {
        let (sender, receiver) = mpsc::channel();
        let _ = self.runner.set(sender);
        receiver
    }

    pub fn has_runner(&self) -> bool {
        self.runner.get().is_some()
    }

    pub fn state_of(&self, errand: Errand, content: &Content) -> Option<ErrandState> {
        self.known().get(&(errand, content.blake3)).map(|(state, _)| *state)
    }

    pub fn start(&self, errand: Errand, content: &Content) {
        self.set(errand, content, ErrandState::Running);
        if self.runner.get().is_none_or(|runner| runner.send((errand, *content)).is_err()) {
            self.finish(errand, content, false);
        }
    }

    pub fn finish(&self, errand: Errand, content: &Content, has_succeeded: bool) {
        let state = if has_succeeded { ErrandState::Succeeded } else { ErrandState::Failed };
        self.set(errand, content, state);
    }

    fn set(&self, errand: Errand, content: &Content, state: ErrandState) {
        self.known().insert((errand, content.blake3), (state, Instant::now()));
    }

    pub fn forget_stale(&self) {
        let is_fresh = |(state, since): &(ErrandState, Instant)| {
            *state == ErrandState::Running || since.elapsed() < GOOD_FOR
        };
        self.known().retain(|_, known| is_fresh(known));
    }

    /// The contents whose stored copies have just been read through.
    pub fn examined(&self) -> Vec<Hash> {
        let known = self.known();
        let whole = known.iter().filter(|((errand, _), (state, _))| {
            (*errand, *state) == (Errand::Examine, ErrandState::Succeeded)
        });
        whole.map(|((_, blake3), _)| *blake3).collect()
    }
}
