//! What is ignored stays where it is, and out of the log until its user says otherwise.

use super::super::folder::{File, Folder, Text, behind_stub, is_conflict_copy, is_within, parent};
use super::super::ignoring::{is_ignore_file, is_ignored};
use super::super::world::{Command, Outcome, Verdict};
use super::Oracle;

fn rules(folder: &Folder) -> (Vec<(&Text, &File)>, &Option<String>) {
    (folder.files().filter(|(path, _)| is_ignore_file(path)).collect(), &folder.only)
}

impl Oracle {
    /// Users publish a file by putting it in the open, or by changing the rules around it.
    pub(super) fn note_disclosures(&mut self, replica: usize, before: &Folder, after: &Folder) {
        if !self.has_ignore_rules {
            return;
        }
        let has_new_rules = rules(before) != rules(after);
        if has_new_rules {
            // The new rules are for an unplugged disk, too.
            self.memory(replica).private.retain(|content| after.count(content) > 0);
        }
        self.note_ignored(replica, after);
        for (path, file) in after.files().filter(|(path, _)| !is_ignored(after, path)) {
            if has_new_rules || before.file(path) != Some(file) {
                self.memory(replica).private.remove(&file.content);
            }
        }
    }

    pub(super) fn note_ignored(&mut self, replica: usize, folder: &Folder) {
        for (_, file) in folder.files().filter(|(path, _)| is_ignored(folder, path)) {
            let mut twins = folder.files().filter(|(_, twin)| twin.content == file.content);
            if twins.all(|(path, _)| is_ignored(folder, path)) {
                self.memory(replica).private.insert(file.content.clone());
            }
        }
    }

    /// A file that is ignored before and after may only travel with its directory.
    pub(super) fn check_left_alone(
        &self,
        replica: usize,
        command: &Command,
        before: &Folder,
        after: &Folder,
    ) -> Verdict {
        // One command may update twice, with other rules or directories in between.
        let is_judged = !matches!(command, Command::Restore { .. })
            && !self.memories[&replica].has_crashed
            && rules(before) == rules(after);
        let remaining = after.filled();
        for (path, file) in before.files().filter(|_| is_judged) {
            let is_users_own = !file.is_stub() && !is_conflict_copy(path);
            let is_sheltered = is_users_own && is_ignored(before, path) && is_ignored(after, path);
            if is_sheltered && remaining.count(&file.content) == 0 && before.dirs().eq(after.dirs())
            {
                return Err(format!("not left alone: {path}, {file:?}, was ignored and is gone"));
            }
        }
        Ok(())
    }

    /// The ignore file that it writes counts as the user's own edit, committed.
    pub(super) fn judge_untrack(
        &mut self,
        replica: usize,
        top: &str,
        outcome: &Outcome,
        before: &Folder,
        after: &Folder,
    ) -> Verdict {
        if outcome.entry.is_none() {
            return Ok(());
        }
        (self.has_untracked, self.has_ignore_rules) = (true, true);
        let mut kept =
            before.files().filter(|(path, file)| is_within(path, top) && !file.is_stub());
        if self.memories[&replica].is_current
            && let Some((path, _)) = kept.find(|(path, file)| after.file(path) != Some(file))
        {
            return Err(format!("not left alone: untrack has taken {path}"));
        }
        let mut meant = before.clone();
        meant.items.retain(|path, _| {
            before.file(path).is_none_or(|file| !file.is_stub())
                || !is_within(behind_stub(path), behind_stub(top))
        });
        for (path, file) in after.files().filter(|(path, _)| is_ignore_file(path)) {
            if parent(path) == parent(top) && before.file(path) != Some(file) {
                meant.items.insert(path.clone(), Some(file.clone()));
                self.published.insert(file.content.clone());
            }
        }
        self.note_edit(replica, (before, &meant), &[]);
        self.note_disturbance(replica);
        self.memory(replica).last_commits = vec![(before.clone(), meant)];
        Ok(())
    }
}
