//! The operations on one replica: commit, merge, sync, history, large files, watch.

mod append;
mod arrivals;
mod commit;
pub mod conflicts;
mod contents;
mod create;
pub mod diff;
mod drop;
mod exchange;
mod fsck;
mod fsck_large;
mod held_back;
pub mod history;
mod host;
mod intake;
mod journal;
mod kinship;
mod large;
mod local_site;
pub mod log;
mod recover;
pub mod report;
pub mod resolve;
mod restore;
mod restored;
mod session;
pub mod settings;
pub mod site;
pub mod state;
mod status;
mod stores;
mod sync;
mod undo;
mod update;
mod vault_push;
mod vault_restore;
mod vaults;
pub mod watch;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Result;
pub use commit::CommitOptions;
pub use create::InitReport;
pub use drop::OldOptions;
pub use exchange::TransferReport;
pub use host::Host;
use local_site::LocalSite;
use session::Session;
use site::{Site, SiteLock};
pub use stores::{StoreInfo, StoreKind};
pub use sync::SyncReport;
pub use vaults::RepairReport;

use crate::branch::{Branch, Repo};
use crate::error::{is_caused_by, problem, refuse};
use crate::model::IdSource;
use crate::os;

/// Keys in `.git/config`.
pub const ID_KEY: &str = "annexlog.replica";
pub const NAME_KEY: &str = "annexlog.name";

pub struct Replica {
    root: PathBuf,
    site: Arc<dyn Site>,
    host: Host,
    /// The state as the last session left it, which saves the next one from reading it again.
    remembered: Mutex<Option<state::Remembered>>,
    arrivals: arrivals::Arrivals,
}

fn is_replica(dir: &Path) -> bool {
    let config = git2::Config::open(&dir.join(".git/config"));
    config.is_ok_and(|config| config.get_entry(ID_KEY).is_ok())
}

impl Replica {
    fn at(root: PathBuf, host: Host) -> Self {
        Self::on(Arc::new(LocalSite::new(&root)), root, host)
    }

    /// The site must hold a replica. Relative locations count from `root`.
    pub fn on(site: Arc<dyn Site>, root: PathBuf, host: Host) -> Self {
        Self { root, site, host, remembered: Mutex::default(), arrivals: Default::default() }
    }

    /// Opens the replica that holds `dir`.
    pub fn open(dir: &Path, host: Host) -> Result<Self> {
        let dir = dir.canonicalize().map_err(
            |error| problem!("cannot open {}: {error}", os::shown(dir); "check the path"),
        )?;
        match dir.ancestors().find(|dir| is_replica(dir)) {
            Some(root) => Ok(Self::at(root.into(), host)),
            None => refuse!("{} is not in an annexlog folder", os::shown(&dir);
                "run `annexlog init` to start one here, or `annexlog clone URL DIR` to join one"),
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn remote_names(&self) -> Result<Vec<String>> {
        Ok(self.branch()?.remotes()?.into_iter().map(|remote| remote.name).collect())
    }

    fn branch(&self) -> Result<Box<dyn Repo>> {
        self.site.repo()
    }

    /// For what only real git can do, which goes past the site.
    fn git_branch(&self) -> Result<Branch> {
        Branch::open(&self.root)
    }

    fn lock(&self) -> Result<Box<dyn SiteLock>> {
        self.site.lock(&*self.host.progress)
    }

    fn fresh_ids(&self) -> Result<IdSource> {
        let random = self.site.random()?;
        Ok(IdSource::new(std::array::from_fn(|i| random[i])))
    }

    /// Runs `work` under the replica's lock, with the log up to date with the branch.
    fn session<T>(&self, mut work: impl FnMut(&mut Session<'_>) -> Result<T>) -> Result<T> {
        let mut attempt = |rebuild| -> Result<T> {
            let mut session = Session::open(self, rebuild)?;
            let result = work(&mut session)?;
            session.close()?;
            Ok(result)
        };
        match attempt(false) {
            Err(error) if is_caused_by::<journal::Damaged>(&error) => attempt(true),
            other => other,
        }
    }
}
