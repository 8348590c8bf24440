//! The steps of an update that take a file or a directory out of the folder.

use std::io;

use super::ignore_rules::is_ignore_file;
use super::updater::{Attempt, Obstacle, Updater};
use super::{databases, letting_go};
use crate::model::{Name, RepoPath};

impl Updater<'_> {
    pub fn remove_files(&mut self, files: &[(RepoPath, Name)]) {
        for (dir, name) in files {
            if let Err(stop) = self.remove_file(dir, name) {
                self.block(dir.join(name), stop);
            }
        }
    }

    fn remove_file(&mut self, dir: &RepoPath, name: &Name) -> Attempt {
        let Some(file) = self.index.get(dir, name) else { return Ok(()) };
        if databases::is_side_file(self.disk, dir, name) {
            // An earlier release has committed it, and it is this machine's own.
        } else if let Some(expendable) = self.prove_leaving(dir, name)? {
            letting_go::remove(self.disk, expendable)?;
            self.result.removed += 1;
        } else if !file.is_ignored
            && !self.is_resuming()
            && self.disk.stat((dir, name.as_bytes()))?.is_none()
        {
            // The user may have moved it, and the next commit must still know it under its new name.
            return Ok(());
        } else {
            // On a disk that is not mounted, it only looks gone.
            let is_mount =
                |above: &RepoPath| self.index.dirs.get(above).is_some_and(|dir| dir.is_mount_point);
            dir.ancestors().filter(is_mount).try_for_each(|mount| self.check_dir(&mount))?;
        }
        self.index.set(dir, name, None);
        self.touch(dir, name);
        Ok(())
    }

    /// A directory that still holds something stays, and stays tracked, so that no commit takes it for new.
    pub fn remove_dir(&mut self, path: &RepoPath) -> Attempt {
        // Its ignore files go last, and only with it, or the next commit would publish what they hide.
        let tracked = self.index.dirs.get(path).into_iter().flat_map(|dir| dir.files.keys());
        let rules: Vec<_> = tracked
            .filter(|name| is_ignore_file(name.as_bytes()))
            .map(|name| (path.clone(), name.clone()))
            .collect();
        if !rules.is_empty()
            && self.disk.list(path).unwrap_or_default().iter().all(|(name, _)| is_ignore_file(name))
        {
            self.remove_files(&rules);
        }
        let is_bare = self.index.is_bare(path);
        let Some((parent, name)) = path.split().filter(|_| is_bare) else { return Ok(()) };
        if self.disk.stat_dir(path)?.is_some() {
            let is_respelt = !self.disk.list(path)?.is_empty()
                && self
                    .check_spelling(&parent, &name)
                    .is_err_and(|stop| stop.is(Obstacle::SameName));
            match self.disk.remove_dir((&parent, name.as_bytes())) {
                Err(_) if is_respelt => {}
                Err(e)
                    if matches!(
                        e.kind(),
                        io::ErrorKind::DirectoryNotEmpty | io::ErrorKind::ResourceBusy
                    ) =>
                {
                    return Ok(());
                }
                other => other?,
            }
        }
        self.index.dirs.remove(path);
        self.touch(&parent, &name);
        Ok(())
    }
}
