//! The log in git: read, append, union, fetch and push. `docs/format.md` gives the layout.

mod blobs;
mod commits;
pub mod git;
mod pack;
mod refs;
pub mod remote;
mod repair;
mod repo;
pub mod setup;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use anyhow::Result;
use blobs::Blobs;
pub use commits::{NewCommits, NewerFormat};
use git2::Repository;
use pack::PackWriter;
pub use pack::{ObjectId, ObjectKind};
pub use refs::Candidate;
pub use repo::{BlobReader, Pack, Repo};

use crate::error::{problem, refuse};
use crate::model::EntryId;
use crate::os;

pub const NAME: &str = "annexlog";
const REF: &str = "refs/heads/annexlog";

/// Any commit of the branch. The id of one that holds an entry is that entry's id.
pub type CommitId = EntryId;

pub struct Branch {
    repo: Repository,
    root: PathBuf,
    blobs: Arc<Blobs>,
}

fn oid(bytes: [u8; 20]) -> git2::Oid {
    git2::Oid::from_bytes(&bytes).expect("20 bytes make an object id")
}

fn commit_id(oid: git2::Oid) -> CommitId {
    EntryId(std::array::from_fn(|i| oid.as_bytes()[i]))
}

fn tune_libgit2() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        os::durable::make_libgit2_sync();
        // Content is checked against BLAKE3 instead, which is far quicker than libgit2's SHA-1.
        git2::opts::strict_hash_verification(false);
        git2::opts::enable_caching(false);
        // SAFETY: these set two limits, once, before any pack is opened. They bound our memory.
        unsafe {
            let _ = git2::opts::set_mwindow_size(16 << 20);
            let _ = git2::opts::set_mwindow_mapped_limit(64 << 20);
        }
    });
}

impl Branch {
    /// Opens the repository at `<root>/.git`.
    pub fn open(root: &Path) -> Result<Self> {
        tune_libgit2();
        let git_dir = root.join(".git");
        if git_dir.is_file() {
            refuse!("{} is a linked worktree or a submodule", os::shown(root);
                "use annexlog in the main working tree, or in a folder of its own");
        }
        let flags = git2::RepositoryOpenFlags::NO_SEARCH;
        let repo = Repository::open_ext(&git_dir, flags, None::<&Path>)
            .map_err(|error| explain_open_failure(&git_dir, &error))?;
        let branch = Self { repo, root: root.into(), blobs: Arc::new(Blobs::new(git_dir)) };
        branch.check_complete()?;
        Ok(branch)
    }

    pub fn git_dir(&self) -> PathBuf {
        self.root.join(".git")
    }

    pub fn git(&self) -> git::Git {
        git::Git::new(&self.root)
    }

    fn pack_writer(&self) -> PackWriter {
        PackWriter::new(self.git_dir().join("objects/pack"))
    }

    pub fn setting(&self, key: &str) -> Option<String> {
        self.repo.config().ok()?.get_string(key).ok()
    }

    /// The middle parts of the settings `<section>.<name>.<key>`, in order.
    pub fn subsections(&self, section: &str) -> Result<Vec<String>> {
        let mut names = std::collections::BTreeSet::new();
        self.repo.config()?.entries(None)?.for_each(|entry| {
            let key = String::from_utf8_lossy(entry.name_bytes());
            let name =
                key.strip_prefix(section).and_then(|rest| rest.strip_prefix('.')?.rsplit_once('.'));
            names.extend(name.map(|(name, _)| name.to_owned()));
        })?;
        Ok(names.into_iter().collect())
    }

    pub fn set_setting(&self, key: &str, value: &str) -> Result<()> {
        if self.setting(key).as_deref() != Some(value) {
            setup::write_setting(&self.git_dir(), key, value)?;
        }
        Ok(())
    }

    /// Replay needs every entry and the content behind it.
    fn check_complete(&self) -> Result<()> {
        let config = self.repo.config()?;
        let mut filters = config.entries(Some(r"^remote\..*\.partialclonefilter$"))?;
        if let Some(Ok(filter)) = filters.next() {
            let key = String::from_utf8_lossy(filter.name_bytes());
            refuse!("this is a partial clone, and annexlog needs every object";
                "run `git config --unset {key}`, then `git fetch --refetch`");
        }
        let cut_at = std::fs::read_to_string(self.git_dir().join("shallow")).unwrap_or_default();
        if cut_at.lines().filter_map(|line| line.parse().ok()).any(|id| self.is_cut_short(id)) {
            refuse!("this is a shallow clone, and annexlog needs the whole log";
                "run `git fetch --unshallow`");
        }
        Ok(())
    }
}

fn explain_open_failure(git_dir: &Path, error: &git2::Error) -> anyhow::Error {
    let config = std::fs::read_to_string(git_dir.join("config")).unwrap_or_default().to_lowercase();
    let sets = |key: &str, value: &str| {
        config.lines().any(|line| line.contains(key) && line.contains(value))
    };
    let at = os::shown(git_dir);
    if sets("objectformat", "sha256") {
        problem!("{at} is a SHA-256 repository, which annexlog cannot use";
            "run `annexlog init` in a folder of its own, which makes a SHA-1 repository")
    } else if sets("refstorage", "reftable") {
        problem!("{at} keeps its refs in a reftable, which annexlog cannot read";
            "run `git refs migrate --ref-format=files`")
    } else if error.code() == git2::ErrorCode::Owner {
        problem!("{at} belongs to another user";
            "if you trust it, add its folder to git's `safe.directory` setting")
    } else {
        problem!("cannot open the repository {at}: {}", error.message(); "see what `git status` says there")
    }
}
