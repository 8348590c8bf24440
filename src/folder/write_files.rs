//! Puts files in place: all are written under temporary names, made durable together, and only
//! then renamed. So a real name never holds a part of a file, whenever the power fails.

use std::collections::HashMap;
use std::io;

use anyhow::Result;
use rayon::prelude::*;

use super::disk::At;
use super::expendable::{Expendable, Irreplaceable};
use super::letting_go;
use super::plan::Put;
use super::stub;
use super::tracked::Tracked;
use super::updater::{Attempt, Obstacle, Order, Stop, Updater};
use super::writing::remove_temporary;
use crate::model::{Mode, Name, RepoPath, Version, total_size};
use crate::os::{self, Stamp, Stat};
use crate::progress::{Task, Unit};

/// What a put comes to, once the disk has been looked at.
enum Need<W> {
    /// The name holds the wanted file already.
    InPlace(Stamp),
    /// The user has ignored it and removed it, or it is a database's side file.
    Unwanted,
    Write(W),
}

/// A name that may be filled.
struct Vacancy {
    replaces: Option<Expendable>,
    /// Those of the file that it takes over from, or of a private one.
    permissions: Option<u32>,
}

/// The file that has a put's name in the end.
struct Placed {
    stamp: Stamp,
    is_private: bool,
}

/// A file that is written beside its name.
struct WrittenBeside {
    temporary: String,
    written: Stamp,
    replaces: Option<Expendable>,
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
        let task = self.source.progress().start("writing", total_size(sizes), Unit::Bytes);
        let mut dirs: HashMap<&RepoPath, Attempt> = HashMap::new();
        for put in &puts {
            dirs.entry(&put.dir).or_insert_with(|| self.check_dir(&put.dir));
        }
        let first_serial = u64::from_le_bytes(os::random()?);
        // Every proof comes before any write, since it may mend the content that another put needs.
        let needs: Vec<Attempt<Need<Vacancy>>> = (puts.par_iter())
            .map(|put| match &dirs[&put.dir] {
                Err(_) if self.is_ignored_and_gone(&put.dir) => Ok(Need::Unwanted),
                Err(stop) => Err(stop.clone()),
                Ok(()) => self.inspect(put),
            })
            .collect();
        let staged: Vec<Attempt<Need<WrittenBeside>>> = (puts.par_iter().zip(needs).enumerate())
            .map(|(i, (put, need))| match need? {
                Need::InPlace(stamp) => Ok(Need::InPlace(stamp)),
                Need::Unwanted => Ok(Need::Unwanted),
                Need::Write(vacancy) => {
                    let temporary = Name::temporary(first_serial.wrapping_add(i as u64));
                    self.stage(put, vacancy, temporary, &*task).map(Need::Write)
                }
            })
            .collect();
        let ready = puts.iter().zip(&staged).filter_map(|(put, staged)| match staged {
            Ok(Need::Write(staged)) => Some((&put.dir, staged.temporary.as_bytes())),
            _ => None,
        });
        let flushed = self.disk.flush(&ready.collect::<Vec<_>>()).map_err(Stop::from);
        let outcomes: Vec<Attempt<Option<Placed>>> = puts
            .par_iter()
            .zip(staged)
            .map(|(put, staged)| match staged? {
                // If it is private, it has yet to be noted so.
                Need::InPlace(stamp) => Ok(Some(Placed { stamp, is_private: false })),
                Need::Unwanted => Ok(None),
                Need::Write(staged) => self.publish(put, staged, &flushed).map(Some),
            })
            .collect();
        let now = self.source.file_system_time()?;
        let mut superseded = Vec::new();
        for (Put { dir, name, file, supersedes, .. }, outcome) in puts.into_iter().zip(outcomes) {
            match outcome {
                Ok(None) => {}
                Ok(Some(Placed { stamp, is_private })) => {
                    let is_ignored = self.index.get(&dir, &name).is_some_and(|old| old.is_ignored);
                    self.index.set(
                        &dir,
                        &name,
                        Some(Tracked {
                            stamp,
                            is_settled: stamp.is_settled(now),
                            is_ignored,
                            is_private,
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

    fn inspect(&self, put: &Put) -> Attempt<Need<Vacancy>> {
        let Put { dir, name, file, supersedes, .. } = put;
        if self.is_side_file(put) {
            return Ok(Need::Unwanted);
        }
        if file.version.mode == Mode::Symlink && !self.disk.abilities_in(dir)?.has_symlinks {
            return Err(Obstacle::Unsupported.into());
        }
        self.check_name_is_kept(dir, name)?;
        // If the user has edited, moved or deleted the other form, that is for a commit to record.
        if let Some(other) = supersedes.as_ref().filter(|it| self.index.get(dir, it).is_some())
            && self.prove_leaving(dir, other)?.is_none()
            && self.disk.stat((dir, name.as_bytes()))?.is_none()
        {
            return Err(Obstacle::Uncommitted.into());
        }
        self.check_stub_stands_alone(dir, file)?;
        let (at, old) = ((dir, name.as_bytes()), self.index.get(dir, name));
        // If something has come meanwhile, the rename refuses.
        let present = if self.made.contains(dir) { None } else { self.disk.stat(at)? };
        let Some(stat) = present else {
            return match old {
                Some(old) if old.is_ignored => Ok(Need::Unwanted),
                Some(_) => Err(Obstacle::Uncommitted.into()),
                None => {
                    self.check_not_gits(dir, name)?;
                    self.check_no_data_beside(at, file)?;
                    let other = supersedes.as_ref().map(|other| (dir, other.as_bytes()));
                    let other = other.and_then(|other| self.disk.stat(other).ok()?);
                    let is_private = other.is_some_and(|other| other.is_private() == Some(true));
                    Ok(Need::Write(Vacancy {
                        replaces: None,
                        permissions: is_private.then_some(0o600),
                    }))
                }
            };
        };
        match old.map(|old| Expendable::prove(self.disk, self.source.keeper(), at, (old, &stat))) {
            Some(Ok(expendable)) => {
                self.check_not_gits(dir, name)?;
                let permissions = stat.permissions;
                return Ok(Need::Write(Vacancy { replaces: Some(expendable), permissions }));
            }
            None | Some(Err(Irreplaceable::Changed)) => {}
            // It need not go if it is the wanted file already.
            Some(Err(cause)) if !file.is_on_disk(self.disk, at, &stat)? => {
                return Err(cause.into());
            }
            Some(Err(_)) => {}
        }
        self.check_spelling(dir, name)?;
        if file.is_on_disk(self.disk, at, &stat)? {
            return Ok(Need::InPlace(stat.stamp));
        }
        self.check_not_gits(dir, name)?;
        let is_gone_stub = |other: &Name| {
            self.index.get(dir, other).is_some_and(Tracked::is_stub)
                && matches!(self.disk.stat((dir, other.as_bytes())), Ok(None))
        };
        let is_edit = old
            .map_or_else(|| supersedes.as_ref().is_some_and(is_gone_stub), |old| !old.is_ignored);
        Err(if is_edit { Obstacle::Uncommitted } else { Obstacle::Untracked }.into())
    }

    fn stage(
        &self,
        put: &Put,
        vacancy: Vacancy,
        temporary: String,
        task: &dyn Task,
    ) -> Attempt<WrittenBeside> {
        let at = (&put.dir, temporary.as_bytes());
        let permissions = match vacancy.permissions {
            usual if put.file.is_private => Some(usual.unwrap_or(0o600) & 0o700),
            usual => usual,
        };
        let order =
            Order { at: (&put.dir, put.name.as_bytes()), version: put.file.version, permissions };
        if put.file.large_in_full().is_some()
            && let Some((temporary, written)) = self.source.written_ahead(&order)?
        {
            return Ok(WrittenBeside { temporary, written, replaces: vacancy.replaces });
        }
        let written = (self.create(at, &put.file, permissions, task))
            .inspect_err(|_| remove_temporary(self.disk, at))?;
        Ok(WrittenBeside { temporary, written, replaces: vacancy.replaces })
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
        self.disk.create(at, (mode, mtime), permissions, &mut |out| {
            self.source.write_content(&content, &mut Counted(out, task))
        })
    }

    fn publish(
        &self,
        Put { dir, name, file, .. }: &Put,
        staged: WrittenBeside,
        flushed: &Attempt,
    ) -> Attempt<Placed> {
        let WrittenBeside { temporary, written, replaces } = staged;
        let (from, to) = ((dir, temporary.as_bytes()), (dir, name.as_bytes()));
        let rename = || -> Attempt<Placed> {
            flushed.clone()?;
            let renamed = match replaces {
                Some(old) => Ok(letting_go::replace(self.disk, (from, written), old)?),
                None => self.disk.rename(from, to),
            };
            match renamed {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    self.check_spelling(dir, name)?;
                    return Err(Obstacle::Untracked.into());
                }
                other => other?,
            }
            // The rename changes the ctime. Any other change is the user's, and must show.
            let is_ours = |now: &Stat| now.stamp == Stamp { ctime: now.stamp.ctime, ..written };
            let now = self.disk.stat(to).ok().flatten();
            let is_private = now.and_then(|now| now.is_private()).unwrap_or(file.is_private);
            Ok(Placed { stamp: now.filter(is_ours).map_or(written, |now| now.stamp), is_private })
        };
        rename().inspect_err(|_| remove_temporary(self.disk, from))
    }
}
