//! Puts files in place: all are written under temporary names, made durable together, and only
//! then renamed. So a real name never holds a part of a file, whenever the power fails.

use std::collections::HashMap;
use std::io;

use anyhow::Result;
use rayon::prelude::*;

use super::apply::{Obstacle, Step, Stop, Updater};
use super::disk::At;
use super::index::Tracked;
use super::plan::Put;
use super::stub;
use crate::model::{Mode, Name, RepoPath, Version};
use crate::os::{self, Kind, Stamp};
use crate::progress::{Task, Unit};

enum Staged {
    /// The name holds the wanted file already.
    InPlace(Stamp),
    /// Written beside its name, which held a file with this stamp, or none.
    Ready { temporary: String, written: Stamp, replaces: Option<Stamp> },
    /// The user has ignored it and removed it.
    Unwanted,
}

/// Reports the bytes that pass through.
struct Counted<'a>(&'a mut dyn io::Write, &'a dyn Task);

impl io::Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&length| self.1.advance(length as u64))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Updater<'_> {
    pub(super) fn write_files(&mut self, puts: Vec<Put>) -> Result<()> {
        if puts.is_empty() {
            return Ok(());
        }
        let sizes =
            puts.iter().filter(|put| !put.file.is_stub()).map(|put| put.file.version.content.size);
        let task = self.source.progress().start(
            "writing",
            sizes.fold(0, u64::saturating_add),
            Unit::Bytes,
        );
        let mut dirs: HashMap<&RepoPath, Step> = HashMap::new();
        for put in &puts {
            dirs.entry(&put.dir).or_insert_with(|| self.check_dir(&put.dir));
        }
        let first_serial = u64::from_le_bytes(os::random()?);
        let staged: Vec<Step<Staged>> = (puts.par_iter().enumerate())
            .map(|(i, put)| match &dirs[&put.dir] {
                Err(_) if self.is_ignored_and_gone(&put.dir) => Ok(Staged::Unwanted),
                Err(stop) => Err(stop.clone()),
                Ok(()) => {
                    self.stage(put, Name::temporary(first_serial.wrapping_add(i as u64)), &*task)
                }
            })
            .collect();
        let ready = puts.iter().zip(&staged).filter_map(|(put, staged)| match staged {
            Ok(Staged::Ready { temporary, .. }) => Some((&put.dir, temporary.as_bytes())),
            _ => None,
        });
        let flushed = self.disk.flush(&ready.collect::<Vec<_>>()).map_err(Stop::from);
        let outcomes: Vec<Step<Option<Stamp>>> = puts
            .par_iter()
            .zip(staged)
            .map(|(put, staged)| self.publish(put, staged?, &flushed))
            .collect();
        let now = self.source.file_system_time()?;
        let mut superseded = Vec::new();
        for (Put { dir, name, file, supersedes, .. }, outcome) in puts.into_iter().zip(outcomes) {
            match outcome {
                Ok(None) => {}
                Ok(Some(stamp)) => {
                    let is_ignored = self.index.get(&dir, &name).is_some_and(|old| old.is_ignored);
                    self.index.set(
                        &dir,
                        &name,
                        Some(Tracked {
                            stamp,
                            is_settled: stamp.is_settled(now),
                            is_ignored,
                            ..file
                        }),
                    );
                    self.touch(&dir, &name);
                    self.result.written += 1;
                    superseded.extend(supersedes.map(|old| (dir, old)));
                }
                Err(stop) => self.block(dir.join(&name), stop),
            }
        }
        // The user sees one file, not a write and a removal.
        let removed = self.result.removed;
        self.remove_files(&superseded);
        self.result.removed = removed;
        Ok(())
    }

    fn stage(&self, put: &Put, temporary: String, task: &dyn Task) -> Step<Staged> {
        let Put { dir, name, file, supersedes, .. } = put;
        // If the user has edited, moved or deleted the other form, that is for a commit to record.
        if let Some(other) = supersedes
            && self.check_leaving(dir, other)?.is_none()
            && self.disk.stat((dir, name.as_bytes()))?.is_none()
        {
            return Err(Obstacle::Uncommitted.into());
        }
        // A stub beside the user's own file would make that file pass for an edit of this one.
        if let Some(real) = file.stub_of.as_ref().filter(|real| self.index.get(dir, real).is_none())
            && let Some(stat) = self.disk.stat((dir, real.as_bytes()))?
            && !(Tracked { stub_of: None, ..file.clone() }).is_on_disk(
                self.disk,
                (dir, real.as_bytes()),
                &stat,
            )?
        {
            return Err(Obstacle::Untracked.into());
        }
        let old = self.index.get(dir, name);
        // If something has come meanwhile, the rename refuses.
        let present =
            if self.made.contains(dir) { None } else { self.disk.stat((dir, name.as_bytes()))? };
        match (&present, old) {
            (None, None) => {}
            (None, Some(old)) if old.is_ignored => return Ok(Staged::Unwanted),
            (None, Some(_)) => return Err(Obstacle::Uncommitted.into()),
            (Some(stat), Some(old))
                if old.is_on_disk(self.disk, (dir, name.as_bytes()), stat)? => {}
            (Some(stat), _) => {
                self.check_spelling(dir, name)?;
                if file.is_on_disk(self.disk, (dir, name.as_bytes()), stat)? {
                    return Ok(Staged::InPlace(stat.stamp));
                }
                self.check_not_gits(dir, name)?;
                let is_edit = old.is_some_and(|old| !old.is_ignored);
                return Err(
                    if is_edit { Obstacle::Uncommitted } else { Obstacle::Untracked }.into()
                );
            }
        }
        self.check_not_gits(dir, name)?;
        // A private file stays private when a new version replaces it.
        let permissions =
            present.filter(|stat| stat.stamp.mode != Mode::Symlink).map(|stat| stat.permissions);
        let at = (dir, temporary.as_bytes());
        let written = self.create(at, file, permissions, task).map_err(|error| {
            let _ = self.disk.remove(at, Kind::File);
            Stop(Obstacle::Failed, format!("{error:#}"))
        })?;
        Ok(Staged::Ready { temporary, written, replaces: present.map(|stat| stat.stamp) })
    }

    fn create(
        &self,
        at: At<'_>,
        file: &Tracked,
        permissions: Option<u32>,
        task: &dyn Task,
    ) -> Result<Stamp> {
        let Version { content, mode, mtime, .. } = file.version;
        if file.is_stub() {
            let text = stub::text(&file.version);
            return self.disk.create(at, (Mode::File, mtime), permissions, &mut |out| {
                Ok(out.write_all(text.as_bytes())?)
            });
        }
        if let Some(staged) = self.source.take_staged(&content)
            && let Ok(stamp) = self.disk.move_in(&staged, at, (mode, mtime), permissions)
        {
            return Ok(stamp);
        }
        self.disk.create(at, (mode, mtime), permissions, &mut |out| {
            self.source.write_content(&content, &mut Counted(out, task))
        })
    }

    /// Returns the stamp of the file that now has the name.
    fn publish(
        &self,
        Put { dir, name, .. }: &Put,
        staged: Staged,
        flushed: &Step,
    ) -> Step<Option<Stamp>> {
        let (temporary, written, replaces) = match staged {
            Staged::Ready { temporary, written, replaces } => (temporary, written, replaces),
            Staged::InPlace(stamp) => return Ok(Some(stamp)),
            Staged::Unwanted => return Ok(None),
        };
        let (from, to) = ((dir, temporary.as_bytes()), (dir, name.as_bytes()));
        let rename = || -> Step<Option<Stamp>> {
            flushed.clone()?;

            // Writing may have taken long, and the user may have saved meanwhile.
            if replaces.is_some() && self.disk.stat(to)?.map(|stat| stat.stamp) != replaces {
                return Err(Obstacle::Uncommitted.into());
            }
            match self.disk.rename(from, to, replaces.is_some()) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    self.check_spelling(dir, name)?;
                    return Err(Obstacle::Untracked.into());
                }
                other => other?,
            }
            // The rename changes the ctime. Any other change is the user's, and must show.
            let placed = self.disk.stat(to).ok().flatten().map(|stat| stat.stamp);
            Ok(Some(
                placed
                    .filter(|placed| *placed == Stamp { ctime: placed.ctime, ..written })
                    .unwrap_or(written),
            ))
        };
        rename().inspect_err(|_| drop(self.disk.remove(from, Kind::File)))
    }
}
