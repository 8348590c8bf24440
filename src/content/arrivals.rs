//! The large files that are on their way into the folder.
//!
//! A watch writes each one out beside the repository first, without the lock. The update that
//! follows only has to rename it, so no small change waits for a large one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::Result;
use tempfile::TempPath;

use super::errands::Errands;
use super::holder::Holder;
use crate::model::{Content, Hash};
use crate::os;

#[derive(Default)]
pub struct Arrivals {
    staging: OnceLock<PathBuf>,
    state: Mutex<ArrivalState>,
    pub errands: Errands,
}

#[derive(Default)]
struct ArrivalState {
    /// By manifest. Each is one thread's to fetch.
    claimed: BTreeSet<Hash>,
    /// Whole, checked and durable.
    staged: HashMap<Hash, (Content, TempPath)>,
}

impl Arrivals {
    fn state(&self) -> MutexGuard<'_, ArrivalState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `dir` must be the caller's alone. What an earlier run has left there goes.
    pub fn start_staging(&self, dir: PathBuf) -> Result<()> {
        os::if_found(fs::remove_dir_all(self.staging.get_or_init(|| dir)))?;
        Ok(())
    }

    /// Takes out of `files` what another thread is fetching, and says whether there was any.
    pub fn claim<T>(&self, files: &mut BTreeMap<Hash, T>) -> bool {
        let mut state = self.state();
        files.extract_if(.., |manifest, _| !state.claimed.insert(*manifest)).count() > 0
    }

    pub fn release<T>(&self, files: &BTreeMap<Hash, T>) {
        self.state().claimed.retain(|manifest| !files.contains_key(manifest));
    }

    pub fn claimed(&self) -> BTreeSet<Hash> {
        self.state().claimed.clone()
    }

    /// Whatever fails here, the update writes itself, or reports.
    pub fn stage(&self, contents: impl Iterator<Item = Content>, from: &Holder) {
        let Some(dir) = self.staging.get() else { return };
        let write = |content: Content| {
            let manifest = content.manifest()?;
            let file =
                fs::create_dir_all(dir).and_then(|()| os::ordinary_temporary_in(dir)).ok()?;
            let mut writer = os::SparseWriter::new(file.as_file());
            from.write_file(manifest, &content, &mut writer).ok()?;
            writer.finish().ok()?;
            Some((manifest, (content, file.into_temp_path())))
        };
        let written: Vec<_> = contents.filter_map(write).collect();
        let files = written.iter().map(|(_, (_, file))| &**file);
        if os::Root::open(dir).and_then(|dir| dir.for_bulk_writes().flush_files(files)).is_ok() {
            self.state().staged.extend(written);
        }
    }

    pub fn is_staged(&self, content: &Content) -> bool {
        content.manifest().is_some_and(|id| self.state().staged.contains_key(&id))
    }

    pub fn take_staged(&self, content: &Content) -> Option<TempPath> {
        let (staged, file) = self.state().staged.remove(&content.manifest()?)?;
        (staged == *content).then_some(file)
    }

    /// Frees what an update has had no use for. `claimed` is from before it began.
    pub fn discard_unused(&self, claimed: &BTreeSet<Hash>) {
        let ArrivalState { claimed: now, staged } = &mut *self.state();
        staged.retain(|manifest, _| claimed.contains(manifest) || now.contains(manifest));
    }
}
