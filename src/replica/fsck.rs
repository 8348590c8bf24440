//! Checks git objects, entries and caches, and repairs what it can.

use std::collections::HashSet;
use std::io::Read;

use anyhow::Result;
use serde::Serialize;

use super::journal::read_known;
use super::report::Failure;
use super::session::Session;
use super::{CommitOptions, Replica, state};
use crate::content::Departure;
use crate::model::{Content, Hash, Stored};
use crate::progress::Unit;

#[derive(Debug, Default, Serialize)]
pub struct FsckReport {
    pub entries: usize,
    pub blobs: usize,
    pub large_files: usize,
    pub repaired: Vec<String>,
    /// What is still wrong.
    pub failures: Vec<Failure>,
}

impl Session<'_> {
    /// A file in the folder that should hold this content.
    pub fn open_in_folder(
        &self,
        is_it: impl Fn(&Content) -> bool,
    ) -> impl Iterator<Item = Box<dyn Read + Send>> {
        let files = self
            .local
            .index
            .files()
            .filter(move |(_, _, file)| !file.is_stub() && is_it(&file.version.content));
        files.filter_map(|(dir, name, file)| {
            self.disk.read((dir, name.as_bytes()), file.version.mode).ok()
        })
    }

    /// Returns whether every entry can be read.
    fn check_entries_and_blobs(&self, report: &mut FsckReport) -> Result<bool> {
        let (blobs, pack) = (self.branch.blobs(), self.branch.new_pack());
        let task = self.replica.host.progress.start("checking entries", 0, Unit::Items);
        let (mut checked, mut are_readable) = (HashSet::new(), true);
        for timed in self.journal.entries() {
            let id = timed?.id;
            report.entries += 1;
            task.advance(1);
            let entry = read_known(&*self.branch, id).inspect_err(|error| {
                let hint = "add a remote that has it, such as another replica, and run `annexlog fsck` again".into();
                report.failures.push(Failure { error: format!("{error:#}"), hint });
                are_readable = false;
            });
            for record in entry.iter().flat_map(|entry| &entry.records) {
                let Some(content @ Content { stored: Stored::Blob(blob), .. }) =
                    record.version().map(|v| v.content)
                else {
                    continue;
                };
                let Some(Err(error)) = checked.insert(blob).then(|| blobs.verify(blob, &content))
                else {
                    continue;
                };
                let in_folder = self
                    .open_in_folder(|other| other.blake3 == content.blake3)
                    .find_map(|reader| {
                        let mut bytes = Vec::new();
                        (reader.take(content.size).read_to_end(&mut bytes).is_ok()
                            && Hash::of(&bytes) == content.blake3)
                            .then_some(bytes)
                    });
                match in_folder {
                    Some(bytes) if pack.add_blob(&bytes)? == blob => report.repaired.push(format!("stored {} again from the folder", record.path())),
                    _ => report.failures.push(Failure::new(
                        format_args!("the version of {} in entry {id:.12} is lost", record.path()),
                        &error,
                        "add a remote that has it, such as another replica, and run `annexlog fsck` again",
                    )),
                }
            }
        }
        report.blobs = checked.len();
        pack.finish().map(|()| are_readable)
    }

    /// Finds files whose bytes have changed though nothing wrote to them.
    fn check_folder(&self, report: &mut FsckReport) -> Result<()> {
        let found =
            self.survey(&CommitOptions { rehash: true, ..CommitOptions::default() }, None)?;
        for (path, dir) in &found.dirs {
            for file in dir.contents.iter().flat_map(|contents| &contents.files) {
                let tracked = self
                    .local
                    .index
                    .get(path, &file.name)
                    .filter(|tracked| tracked.is_unchanged(&file.stamp));
                if tracked.zip(file.seen).is_some_and(|(tracked, seen)| {
                    tracked.version.content.blake3 != seen.content.blake3
                }) {
                    report.failures.push(Failure {
                        error: format!("{} differs from its committed version, though its stamp is unchanged", path.join(&file.name)),
                        hint: "if the disk is at fault, delete it and run `annexlog restore PATH --at now`; \
                               to keep it, run `annexlog commit --rehash`".into(),
                    });
                }
            }
        }
        Ok(())
    }
}

impl Replica {
    /// With a `store`, checks the large files there and nothing else.
    pub fn fsck(&self, store: Option<&str>) -> Result<FsckReport> {
        let mut report = FsckReport::default();
        if let Some(name) = store {
            self.check_large(&self.reach_named(name)?, &mut report)?;
            return Ok(report);
        }
        self.repair_objects(&mut report)?;
        self.fsck_above_git(report)
    }

    /// Checks the folder, the entries, the caches and our own large files, and adds to `report`.
    pub fn fsck_above_git(&self, mut report: FsckReport) -> Result<FsckReport> {
        let before = self.session(|session| {
            session.check_folder(&mut report)?;
            Ok(session
                .check_entries_and_blobs(&mut report)?
                .then(|| (session.replayed.tip, session.log().clone())))
        })?;
        if let Some((tip, log)) = before {
            let session = Session::open(self, true)?;
            report.repaired.extend(
                (session.replayed.tip == tip && *session.log() != log)
                    .then(|| "rebuilt the replay cache".into()),
            );
            session.close()?;
        }
        let here = self.own_store()?;
        self.check_large(&here, &mut report)?;
        // Finishes a drop that was interrupted.
        drop(Departure::begin(&here, &[])?);
        Ok(report)
    }

    /// Comes before any session, since replay may not survive the damage.
    fn repair_objects(&self, report: &mut FsckReport) -> Result<()> {
        let _lock = self.lock()?;
        let damaged = self.git_branch()?.set_damage_aside()?;
        report
            .repaired
            .extend(damaged.iter().map(|file| format!("set the damaged git file {file} aside")));
        let branch = self.git_branch()?;
        let remotes = branch.remotes()?;
        let cached = state::load(self.site.cache(), None)
            .replayed
            .map(|replayed| replayed.tip)
            .filter(|tip| branch.has_commit(*tip));
        let tips: Vec<_> = remotes
            .iter()
            .filter_map(|remote| branch.remote_tip(&remote.name))
            .chain(branch.tip())
            .chain(cached)
            .collect();
        let mut missing = branch.count_missing(&tips)?;
        for remote in &remotes {
            if missing == 0 {
                break;
            }
            match branch.refetch(&tips, remote) {
                Ok(still_missing) if still_missing == missing => {}
                Ok(still_missing) => {
                    report
                        .repaired
                        .push(format!("fetched missing git objects from {}", remote.name));
                    missing = still_missing;
                }
                Err(error) => self
                    .host
                    .progress
                    .notice(&format!("cannot fetch from {}: {error:#}", remote.name)),
            }
        }
        branch.mend_folder_branch()
    }
}
