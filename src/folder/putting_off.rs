//! Keeps long reads out of an update that must not hold the lock for long.

use std::collections::HashSet;

use super::plan::{Plan, Put};
use super::tracked::Tracked;
use super::updater::{Forerunner, Updater};
use crate::model::{Mtime, Name, RepoPath};
use crate::os::{Opened, Stat};

fn is_large(file: &Tracked) -> bool {
    !file.is_stub() && file.version.content.manifest().is_some()
}

/// Whether only a reading can tell that the file on disk is this one. A commit will do that,
/// unless the stamp is from the future and can never settle.
fn is_unread(file: &Tracked, stat: &Stat, now: Mtime) -> bool {
    is_large(file)
        && stat.stamp.size == file.version.content.size
        && !file.is_unchanged(&stat.stamp)
        && stat.stamp.is_settled(Mtime(now.0.saturating_add(4), now.1))
}

struct Gate<'a> {
    updater: &'a Updater<'a>,
    forerunner: &'a dyn Forerunner,
    now: Mtime,
}

/// What is under a name, as far as the cost of a step goes.
#[derive(PartialEq, Eq)]
enum Occupant {
    /// It is missing, or can go at once.
    Quick,
    Slow,
    /// The step will fail at once, and say why.
    InTheWay,
}

impl Gate<'_> {
    fn look(&self, (dir, name): (&RepoPath, &Name), coming: Option<&Tracked>) -> Occupant {
        let (disk, old) = (self.updater.disk, self.updater.index.get(dir, name));
        if !old.into_iter().chain(coming).any(is_large) {
            return Occupant::Quick;
        }
        let at = (dir, name.as_bytes());
        let Ok(Some(stat)) = disk.stat(at) else { return Occupant::Quick };
        match old {
            _ if disk.is_open(at, Opened::ForWriting) => Occupant::InTheWay,
            Some(old) if old.is_unchanged(&stat.stamp) => {
                let is_ready = !is_large(old) || self.forerunner.has_examined(&old.version.content);
                if is_ready { Occupant::Quick } else { Occupant::Slow }
            }
            _ if old.into_iter().chain(coming).any(|file| is_unread(file, &stat, self.now)) => {
                Occupant::Slow
            }
            _ => Occupant::Quick,
        }
    }

    fn can_rename(&self, (dir, name): &(RepoPath, Name)) -> bool {
        let old = self.updater.index.get(dir, name).filter(|old| is_large(old));
        let stat = old.and_then(|_| self.updater.disk.stat((dir, name.as_bytes())).ok()?);
        old.zip(stat).is_none_or(|(old, stat)| !is_unread(old, &stat, self.now))
    }

    fn can_write(&self, Put { dir, name, file, supersedes, .. }: &Put) -> bool {
        let other = supersedes.as_ref().map_or(Occupant::Quick, |it| self.look((dir, it), None));
        let occupants = [self.look((dir, name), Some(file)), other];
        if occupants.contains(&Occupant::InTheWay) {
            return true;
        }
        let is_staged = !is_large(file) || self.forerunner.has_staged(&file.version.content);
        is_staged && !occupants.contains(&Occupant::Slow)
    }
}

impl Updater<'_> {
    /// Takes out of the plan each step that would have to read a large file.
    pub(super) fn put_off_slow_steps(&mut self, plan: &mut Plan) -> std::io::Result<()> {
        let steps = plan.file_count();
        // A resumed update must find out at once what the crash has left.
        let forerunner = self.source.forerunner().filter(|_| steps > 0 && !self.is_resuming());
        let Some(forerunner) = forerunner else { return Ok(()) };
        let gate = Gate { updater: self, forerunner, now: self.source.file_system_time()? };
        let reused: HashSet<_> = plan.put.iter().filter_map(|put| put.reusing.clone()).collect();
        plan.remove.retain(|place| match reused.contains(place) {
            true => gate.can_rename(place),
            false => gate.look((&place.0, &place.1), None) != Occupant::Slow,
        });
        // One staged file serves one step.
        let mut written = HashSet::new();
        plan.put.retain(|put| match &put.reusing {
            Some(place) => gate.can_rename(place),
            None => {
                gate.can_write(put)
                    && (!is_large(&put.file) || written.insert(put.file.version.content.blake3))
            }
        });
        self.result.is_put_off |= plan.file_count() < steps;
        Ok(())
    }
}
