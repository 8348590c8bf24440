//! What users have asked to be rid of. No other content may leave the log.

use std::collections::BTreeSet;

use super::super::folder::{File, Folder, Text, behind_stub};
use super::super::ignoring::is_ignore_file;
use super::super::world::{Command, Outcome, Verdict};
use super::Oracle;

#[derive(Default)]
pub struct Named {
    contents: BTreeSet<Text>,
    purged: BTreeSet<String>,
    /// The replicas where a later command may finish a purge.
    purging: BTreeSet<usize>,
    /// Each content with each name that has led to it, in any folder.
    sightings: BTreeSet<(String, Text)>,
}

impl Named {
    pub fn note_seen(&mut self, folder: &Folder) {
        for (path, file) in folder.files() {
            for name in behind_stub(path).split('/') {
                let name = name.split(".conflict").next().unwrap_or(name).trim_end_matches('~');
                self.sightings.insert((name.into(), file.content.clone()));
            }
        }
    }

    /// A directory takes the files that it once had along.
    pub fn note_moves(&mut self, moves: &[(String, String)]) {
        for (from, to) in moves {
            for name in to.split('/').chain(from.rsplit('/').next()) {
                let link = format!("{from} to {to}").into();
                self.sightings.insert((name.trim_end_matches('~').into(), link));
            }
        }
    }

    /// A purge follows files through renames, so this goes from names to contents and back.
    pub fn has(&self, content: &str) -> bool {
        let (mut names, mut contents) = (self.purged.clone(), BTreeSet::new());
        loop {
            let known = names.len() + contents.len();
            for (name, content) in &self.sightings {
                if names.contains(name) || contents.contains(&**content) {
                    names.insert(name.clone());
                    contents.insert(&**content);
                }
            }
            if names.len() + contents.len() == known {
                return self.contents.contains(content) || contents.contains(content);
            }
        }
    }
}

/// But for what any update may finish: it fills a stub whose content a crashed command has fetched,
/// and removes a deleted directory or ignore file that has waited for its ignored files to go.
fn is_unchanged(before: &Folder, after: &Folder, has_ignore_rules: bool) -> bool {
    let has_new_stub =
        after.files().any(|(path, it)| it.is_stub() && before.file(path) != Some(it));
    let (before, after) = (before.filled(), after.filled());
    let stays = |(path, _): &(&Text, &File)| !is_ignore_file(path) || after.file(path).is_some();
    !has_new_stub
        && before.files().filter(stays).eq(after.files())
        && (has_ignore_rules || before == after)
}

impl Oracle {
    pub fn may_be_forgotten(&self, content: &str) -> bool {
        self.named.has(content)
    }

    pub(super) fn judge_forgetting(
        &mut self,
        replica: usize,
        (command, outcome): (&Command, &Outcome),
        (before, after): (&Folder, &Folder),
    ) -> Verdict {
        [before, after].into_iter().for_each(|folder| self.named.note_seen(folder));
        let memory = &self.memories[&replica];
        let shows_all =
            self.shows_all(replica, before) && memory.agreed == *before && !memory.has_lost_cache;
        match command {
            Command::Prune(_) | Command::Withdraw(_) => {
                // A restore may have put an old version in the folder, which is no part of the view.
                let is_spared = |content: &&Text| {
                    shows_all && !self.has_ignore_rules && before.count(content) > 0
                };
                let old = self.published.iter().filter(|content| !is_spared(content));
                self.named.contents.extend(Vec::from_iter(old.cloned()));
            }
            Command::Purge(path) => {
                (self.has_untracked, self.has_ignore_rules) = (true, true);
                let name = path.rsplit('/').next().unwrap_or(path);
                self.named.purged.insert(name.trim_end_matches('~').into());
                self.named.purging.insert(replica);
                self.note_disturbance(replica);
            }
            _ => {}
        }
        if matches!(command, Command::Prune(_) | Command::Convert)
            && shows_all
            && outcome.is_complete
            && !is_unchanged(before, after, self.has_ignore_rules)
        {
            return Err(format!("changed: {command:?} turned {before:?} into {after:?}"));
        }
        if !self.named.purged.is_empty() {
            // A stub goes with its file's versions. And to move a purged file is to add it, which
            // an undo takes back.
            let may_go = |file: &File| file.is_stub() || matches!(command, Command::Undo);
            let mut meant = before.clone();
            meant.items.retain(|path, item| {
                item.as_ref().is_none_or(|file| {
                    !may_go(file)
                        || after.items.contains_key(path)
                        || !self.named.has(&file.content)
                })
            });
            self.note_intent(before, &meant, &[]);
        }
        if !self.named.purging.is_empty() {
            self.note_unseen_rules(after);
        }
        if self.named.purging.contains(&replica) {
            self.note_written_rules(replica, before, after);
            if outcome.is_complete && (command.records() || matches!(command, Command::Purge(_))) {
                self.named.purging.remove(&replica);
            }
        }
        Ok(())
    }

    /// What a crashed purge has added to an ignore file may first show on a peer, or after a rename.
    /// It replaces the text that it has added to.
    fn note_unseen_rules(&mut self, folder: &Folder) {
        for (path, file) in folder.files() {
            let ends_in_path =
                file.content.lines().next_back().is_some_and(|it| it.starts_with('/'));
            if ends_in_path && self.written.insert(file.content.clone()) {
                self.places.note_file(path, file);
                self.published.insert(file.content.clone());
                let extends = |text: &&Text| !text.is_empty() && file.content.starts_with(&***text);
                self.given_up.extend(self.written.iter().filter(extends).cloned());
            }
        }
    }

    /// What a purge writes to ignore files counts as the user's own edit, committed.
    fn note_written_rules(&mut self, replica: usize, before: &Folder, after: &Folder) {
        let mut meant = before.clone();
        let is_rules = |path: &str| is_ignore_file(path.split(".conflict.").next().unwrap_or(path));
        for (path, file) in after.files().filter(|(path, _)| is_rules(path)) {
            if before.file(path) != Some(file) {
                meant.items.insert(path.clone(), Some(file.clone()));
                self.published.insert(file.content.clone());
                // Two purges write the same, so undoing one takes both.
                self.given_up.insert(file.content.clone());
            }
        }
        // The text that it has added to may have gone to a conflict copy's name.
        let replaced =
            before.files().filter(|(path, file)| is_rules(path) && after.count(&file.content) == 0);
        self.given_up.extend(replaced.map(|(_, file)| file.content.clone()));
        self.note_edit(replica, (before, &meant), &[]);
        self.memory(replica).last_commits.push((before.clone(), meant));
    }
}
