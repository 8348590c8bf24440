//! Appends the source's commits to the log, a batch at a time. The log itself says where to go on.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};

use super::contents::{Outcome, Resolver, Sink, Wanted};
use super::earlier::{EarlierRuns, Standing, is_awaited};
use super::history::{Change, Commit, Reader, commits_of};
use super::records::{Edits, Put, Recorder, shown_at};
use super::report::{Gap, Imported, Reason};
use super::source::{Item, Source};
use crate::content::{Ingest, OwnHolder};
use crate::error::Hint;
use crate::model::notes::{NewNotes, key};
use crate::model::{IdSource, Mtime, Record, RepoPath, Timestamp, limits};
use crate::progress::Unit;
use crate::state::Transaction;

/// A stop loses no more work than this, and memory holds no more records.
const BATCH_BYTES: u64 = 256 << 20;
const BATCH_CHANGES: usize = 20_000;
/// A commit from further ahead would drag the log's clock along, for good.
const MOST_MILLIS_AHEAD: Timestamp = 24 * 3600 * 1000;

struct Importer<'a> {
    txn: &'a mut Transaction,
    source: &'a Source,
    tip: &'a str,
    store: &'a OwnHolder,
    resolver: Resolver<'a>,
    ids: IdSource,
    earlier: EarlierRuns,
    report: Imported,
}

pub fn import_commits(txn: &mut Transaction, source: &Source, tip: &str) -> Result<Imported> {
    let steps = source.steps(tip, txn.notes().get(key::IMPORTED))?;
    let (store, ids) = (&txn.own_store()?.clone(), txn.home().fresh_ids()?);
    let (resolver, earlier) = (Resolver::new(source, tip), EarlierRuns::read(txn)?);
    let report = Imported { left_out_before: earlier.left_out, ..Imported::default() };
    let mut importer = Importer { txn, source, tip, store, resolver, ids, earlier, report };
    if !steps.is_empty() {
        importer.learn_what_is_taken_back()?;
    }
    importer.report.commits = steps.len();
    importer.append(steps.len(), commits_of(source, steps)?, Wanted::Everything)?;
    importer.recover()?;
    Ok(Imported { unchecked: importer.resolver.unchecked, ..importer.report })
}

fn cut_to(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// Those under which git writes other bytes than it stores.
fn converting_attributes(text: &str) -> impl Iterator<Item = String> {
    let rules = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let converts = |word: &&str| match word.split_once('=') {
        Some(("filter", name)) => !matches!(name, "lfs" | "annex" | ""),
        Some((name, value)) => name == "working-tree-encoding" || (name, value) == ("eol", "crlf"),
        None => *word == "ident",
    };
    rules.flat_map(|line| line.split_whitespace().skip(1)).filter(converts).map(String::from)
}

impl Importer<'_> {
    /// The last imported commit's items whose paths stand so, and that `pick` picks.
    fn last_items(
        &mut self,
        standing: Standing,
        pick: impl Fn(&Item) -> bool,
    ) -> Result<Vec<Change>> {
        let mut items = Vec::new();
        if let Some(id) = self.earlier.last_commit.clone() {
            self.source.for_each_item(&id, |path, item| {
                if let Some(known) = RepoPath::new(path).ok().filter(|_| pick(&item))
                    && self.earlier.standing_of(self.txn, &known)? == standing
                {
                    items.push(Change::to(path, item));
                }
                Ok(())
            })?;
        }
        self.txn.forget_loaded();
        Ok(items)
    }

    /// So that its content is known under any other name.
    fn learn_what_is_taken_back(&mut self) -> Result<()> {
        let taken_back = self.last_items(Standing::TakenBack, |_| true)?;
        if taken_back.is_empty() {
            return Ok(());
        }
        let objects: HashSet<_> =
            taken_back.iter().filter_map(Change::blob).map(|it| &it.object).collect();
        let kept = self
            .last_items(Standing::InView, |it| it.is_symlink() || objects.contains(&it.object))?;
        let both = [kept, taken_back].map(|items| Ok(Commit::of(String::new(), items)));
        let mut reader = Reader::new(self.source, both.into_iter())?;
        for standing in [Standing::InView, Standing::TakenBack] {
            let commit = reader.next_commit()?.context("a worker thread failed")?;
            for item in commit.changes.iter().filter_map(Change::blob) {
                reader.blob(item, |blob, size| {
                    self.resolver.note_wish(item, (blob, size), standing)
                })?;
            }
        }
        Ok(())
    }

    fn append(
        &mut self,
        count: usize,
        commits: impl Iterator<Item = Result<Commit>> + Send + 'static,
        wanted: Wanted,
    ) -> Result<()> {
        let mut reader = Reader::new(self.source, commits)?;
        let task = self.txn.host().progress.start("importing", count as u64, Unit::Items);
        let mut left = count;
        while left > 0 {
            let (series, ingest) = (self.txn.start_series()?, Ingest::begin(self.store));
            let large_files = self.txn.notes().large_files();
            let (mut sink, mut changes) = (Sink { series, ingest, large_files, bytes: 0 }, 0);
            while left > 0 && sink.bytes < BATCH_BYTES && changes < BATCH_CHANGES {
                let commit = reader.next_commit()?.context("a worker thread failed")?;
                self.add_commit(&commit, wanted, &mut reader, &mut sink)
                    .with_context(|| format!("cannot import commit {:.12}", commit.id))
                    .hint(
                        "if the disk is full, free some space; the same command goes on from there",
                    )?;
                (left, changes) = (left - 1, changes + 1 + commit.changes.len());
                task.advance(1);
            }
            sink.ingest.finish()?;
            self.txn.finish_series(sink.series)?;
            self.txn.forget_loaded();
        }
        Ok(())
    }

    /// A version that is left out deletes the one before it, which would otherwise pass for it.
    fn read_edits(
        &mut self,
        commit: &Commit,
        wanted: Wanted,
        reader: &mut Reader,
        sink: &mut Sink<'_>,
    ) -> Result<Edits> {
        let mut edits = Edits::default();
        for change in &commit.changes {
            let path = RepoPath::new(&change.path).ok();
            let renamed_from = change.renamed_from.as_ref().and_then(|it| RepoPath::new(it).ok());
            edits.removed.extend(renamed_from.clone());
            let Some(item) = &change.item else {
                edits.removed.extend(path);
                continue;
            };
            let mut standing_of = |path: &Option<RepoPath>| match path {
                Some(path) => self.earlier.standing_of(self.txn, path),
                None => Ok(Standing::Absent),
            };
            let (standing, of_origin) = (standing_of(&path)?, standing_of(&renamed_from)?);
            let outcome = match item.is_submodule() {
                true => Outcome::LeftOut(Reason::Submodule),
                false => reader.blob(item, |blob, size| {
                    let Some(path) = &path else {
                        return Ok(Outcome::LeftOut(Reason::ForbiddenName));
                    };
                    // Git takes any two empty files for one that was renamed.
                    if standing == Standing::TakenBack
                        || (of_origin == Standing::TakenBack && size > 0)
                    {
                        self.resolver.note_wish(item, (blob, size), Standing::TakenBack)?;
                        return Ok(Outcome::LeftOut(Reason::TakenBack));
                    }
                    let standing = if of_origin == Standing::InView { of_origin } else { standing };
                    self.resolver.resolve((path, standing, item), wanted, (blob, size), sink)
                })?,
            };
            match (outcome, path) {
                (Outcome::Taken(content, mode), Some(path)) => {
                    edits.puts.push(Put { path, content, mode, renamed_from });
                }
                (Outcome::LeftOut(reason), path) => {
                    edits.removed.extend(path);
                    self.report.left_out.push(Gap {
                        path: change.path.clone(),
                        commit: commit.id.clone(),
                        reason,
                        current: wanted == Wanted::Pointers,
                        object: item.object.clone(),
                    });
                }
                _ => {}
            }
        }
        Ok(edits)
    }

    fn add_commit(
        &mut self,
        commit: &Commit,
        wanted: Wanted,
        reader: &mut Reader,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let known_gaps = self.report.left_out.len();
        let edits = self.read_edits(commit, wanted, reader, sink)?;
        let gaps = self.report.left_out.len() - known_gaps;
        if wanted == Wanted::Pointers {
            self.report.recovered = edits.puts.len();
            if edits.puts.is_empty() {
                return Ok(());
            }
        }
        let (stated, now) = (commit.date.saturating_mul(1000), self.txn.host().now());
        let newest = self.txn.log().newest().map(|it| it.time);
        let date = match wanted {
            Wanted::Everything if stated <= now.saturating_add(MOST_MILLIS_AHEAD) => stated.max(1),
            _ => newest.unwrap_or(1),
        };
        let counts_at = date.max(newest.unwrap_or(0));
        if wanted == Wanted::Everything && counts_at.abs_diff(stated) >= 1000 {
            self.report.redated += 1;
        }
        let (tree, mtime) = (self.txn.tree(), Mtime((date / 1000) as i64, 0));
        let recorder =
            Recorder { tree, users_times: &self.earlier.users_times, ids: &mut self.ids, mtime };
        let records = recorder.record(&edits);
        let mut notes = self.claims_for(&records);
        notes.extend(self.notes_for_later_runs(&edits, &self.report.left_out[known_gaps..])?);
        notes.insert(key::IMPORTED.into(), commit.id.clone());
        if wanted == Wanted::Everything {
            notes.insert(key::AUTHOR.into(), cut_to(&commit.author, limits::NOTE_BYTES).into());
            notes.extend((gaps > 0).then(|| (key::LEFT_OUT.into(), gaps.to_string())));
        }
        let message = cut_to(commit.message.trim_end(), limits::MESSAGE_BYTES);
        self.txn.add_to_series(&mut sink.series, date, (records, notes), message)
    }

    fn notes_for_later_runs(&self, edits: &Edits, gaps: &[Gap]) -> Result<NewNotes> {
        let mut notes = NewNotes::new();
        if self.earlier.last_commit.is_none() {
            return Ok(notes);
        }
        for Gap { path, reason, .. } in gaps {
            if *reason == Reason::TakenBack {
                // It may have another name by now.
                notes.insert(key::not_imported(path), true.to_string());
            } else if let Ok(known) = RepoPath::new(path)
                && shown_at(self.txn.tree(), &known).is_none()
                && !self.earlier.is_unexplained(self.txn, &known)?
            {
                notes.insert(key::awaited(path), true.to_string());
            }
        }
        let arrived = edits.puts.iter().filter(|put| is_awaited(self.txn, &put.path));
        notes.extend(arrived.map(|put| (key::awaited(put.path.as_bytes()), false.to_string())));
        Ok(notes)
    }

    /// With each entry, since one of their own would be dated today, and hold later commits back.
    fn claims_for(&mut self, records: &[Record]) -> NewNotes {
        let (known, mut notes) = (self.txn.notes(), NewNotes::new());
        let new = records.iter().filter(|it| it.renamed().is_none()).filter_map(Record::version);
        for content in new.map(|version| version.content) {
            let Some(manifest) = content.manifest() else {
                self.report.bytes_in_git += content.size;
                continue;
            };
            self.report.large_bytes += content.size;
            if known.is_gone(manifest) {
                notes.insert(key::gone(manifest), false.to_string());
            }
            known.correct_claim(&mut notes, manifest, self.txn.id(), true);
        }
        notes
    }

    /// Finds which gaps are current, and tries again those that earlier runs have left.
    fn recover(&mut self) -> Result<()> {
        let gaps = self.report.left_out.iter().enumerate();
        let gaps: HashMap<_, _> = gaps.map(|(i, it)| ((&*it.path, &*it.object), i)).collect();
        let (mut current, mut changes, mut attributes) = (Vec::new(), Vec::new(), Vec::new());
        self.source.for_each_item(self.tip, |path, item: Item| {
            if path.rsplit(|byte| *byte == b'/').next() == Some(b".gitattributes")
                && !item.is_submodule()
            {
                attributes.push(item.object.clone());
            }
            if let Some(gap) = gaps.get(&(path, &*item.object)) {
                current.push(*gap);
            } else if self.report.left_out_before > 0
                && RepoPath::new(path)
                    .map_or(Ok(true), |path| self.earlier.is_unexplained(self.txn, &path))?
            {
                changes.push(Change::to(path, item));
            }
            Ok(())
        })?;
        current.into_iter().for_each(|gap| self.report.left_out[gap].current = true);
        for object in HashSet::<String>::from_iter(attributes) {
            let text = self.source.run(&["cat-file", "blob", &object])?;
            let found = &mut self.report.unapplied_attributes;
            found.extend(converting_attributes(&String::from_utf8_lossy(&text)));
        }
        if changes.is_empty() {
            return Ok(());
        }
        let message = "import content that was missing".into();
        let commit = Commit { message, ..Commit::of(self.tip.into(), changes) };
        self.append(1, std::iter::once(Ok(commit)), Wanted::Pointers)
    }
}
