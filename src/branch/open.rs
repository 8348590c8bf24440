//! Opens a repository, and refuses one that cannot hold the whole log.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use anyhow::{Context, Result};
use git2::Repository;

use super::blobs::Blobs;
use super::git::Git;
use super::pack::PackWriter;
use crate::error::{Hint, problem, refuse};
use crate::os;

pub struct Branch {
    pub(super) repo: Repository,
    pub(super) root: PathBuf,
    git_dir: PathBuf,
    pub(super) blobs: Arc<Blobs>,
}

pub(super) fn tune_libgit2() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        os::durable::make_libgit2_sync();
        // Content is checked against BLAKE3 instead, which is far quicker than libgit2's SHA-1.
        git2::opts::strict_hash_verification(false);
        git2::opts::enable_caching(false);
        let most_open_packs = (os::open_file_limit() / 4).clamp(4, 256) as usize;
        // SAFETY: these are set once, before any repository is opened.
        unsafe {
            // Git is asked instead, since it knows more ways to trust a directory.
            let _ = git2::opts::set_verify_owner_validation(false);
            let _ = git2::opts::set_mwindow_file_limit(most_open_packs);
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
        let branch = Self::at(root, git_dir)?;
        branch.check_complete()?;
        Ok(branch)
    }

    /// Opens another repository on this machine, bare or not.
    pub fn open_hub(git_dir: &Path) -> Result<Self> {
        tune_libgit2();
        Self::at(git_dir, git_dir.into())
    }

    fn at(root: &Path, git_dir: PathBuf) -> Result<Self> {
        let flags = git2::RepositoryOpenFlags::NO_SEARCH;
        let repo = Repository::open_ext(&git_dir, flags, None::<&Path>)
            .map_err(|error| explain_open_failure(&git_dir, &error))?;
        let blobs = Arc::new(Blobs::new(git_dir.clone()));
        let branch = Self { repo, root: root.into(), git_dir, blobs };
        // Git refuses another user's repository unless `safe.directory` names it.
        if !os::is_ours(root) || !os::is_ours(&branch.git_dir) {
            (branch.git().run(["rev-parse", "--git-dir"]))
                .with_context(|| format!("{} belongs to another user", os::shown(&branch.git_dir)))
                .hint("if you trust it, add its folder to git's `safe.directory` setting")?;
        }
        Ok(branch)
    }

    pub fn git_dir(&self) -> PathBuf {
        self.git_dir.clone()
    }

    pub fn git(&self) -> Git {
        Git::new(&self.root)
    }

    pub(super) fn pack_writer(&self) -> PackWriter {
        PackWriter::new(
            self.git_dir().join("objects/pack"),
            os::Sharing::of_repository(&self.git_dir),
        )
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
    } else {
        problem!("cannot open the repository {at}: {}", error.message(); "see what `git status` says there")
    }
}
