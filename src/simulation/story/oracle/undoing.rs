//! What an undo must give back, after a commit or a resolve.

use super::super::folder::{File, Folder, Text, is_conflict_copy, parent, stem};
use super::super::world::{Outcome, Verdict};
use super::Oracle;

/// What an undo must bring back. A conflict copy may come back in another replica's name.
fn outline(folder: &Folder) -> Vec<(String, Option<File>)> {
    let describe = |(path, item): (&Text, &Option<File>)| match item {
        Some(_) if is_conflict_copy(path) => {
            (format!("{}/{}.conflict", parent(path), stem(path)), item.clone())
        }
        _ => (path.to_string(), item.clone()),
    };
    let mut outline: Vec<_> = folder.filled().items.iter().map(describe).collect();
    outline.sort();
    outline.dedup();
    outline
}

impl Oracle {
    pub(super) fn judge_undo(
        &mut self,
        replica: usize,
        outcome: &Outcome,
        before: &Folder,
        after: &Folder,
    ) -> Verdict {
        let memory = self.memory(replica);
        let expected = memory.undo_gives.take();
        if let Some(earlier) = &expected
            && outcome.is_complete
        {
            // A rebuilt index takes a new directory for a deleted one of its name, with no record.
            let [mut wanted, mut given] = [earlier, after].map(outline);
            if memory.has_ever_lost_cache {
                wanted.retain(|(_, file)| file.is_some());
                given.retain(|(_, file)| file.is_some());
            }
            if wanted != given {
                return Err(format!("bad undo: it gave {after:?}, not {earlier:?}"));
            }
            memory.undo_gives = Some(before.clone());
        }
        let undone = memory.last_commits.clone();
        if outcome.is_complete && outcome.entry.is_some() {
            memory.last_commits.clear();
        }
        for (earlier, later) in undone {
            self.note_intent(&later, &earlier, &[]);
            self.crossings.note_commit(usize::MAX, &later, &earlier);
            let last_commits = &mut self.memory(replica).last_commits;
            let opposite = (later, earlier);
            if !last_commits.contains(&opposite) {
                last_commits.push(opposite);
            }
        }
        self.note_disclosures(replica, before, after);
        Ok(())
    }

    pub(super) fn note_resolve(
        &mut self,
        replica: usize,
        copy: &str,
        outcome: &Outcome,
        before: &Folder,
        after: &Folder,
    ) {
        if outcome.entry.is_none() {
            return;
        }
        let is_rival = |path: &str| (parent(path), stem(path)) == (parent(copy), stem(copy));
        if !outcome.is_complete {
            // The folder does not show yet what the user has chosen.
            let rivals = before.files().filter(|(path, _)| is_rival(path));
            self.given_up.extend(rivals.map(|(_, file)| file.content.clone()));
        }
        let mut meant = before.clone();
        meant.items.retain(|path, _| !is_rival(path));
        for (path, item) in after.items.iter().filter(|(path, _)| is_rival(path)) {
            meant.items.insert(path.clone(), item.clone());
            self.published.extend(item.iter().map(|file| file.content.clone()));
        }
        self.note_edit(replica, (before, &meant), &[]);
        let can_check_undo = outcome.is_complete && !self.has_ignore_rules;
        let memory = self.memory(replica);
        memory.last_commits = vec![(before.clone(), meant)];
        if can_check_undo && memory.is_current && memory.agreed == *before {
            memory.undo_gives = Some(before.clone());
        }
    }
}
