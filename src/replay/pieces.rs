//! Cuts a big commit into entries that any host takes. Together they replay as the whole would, and
//! each start of them is a state that a user could have made: no half of a rename, and deletions last.

use std::collections::{HashMap, HashSet};

use super::tree::Tree;
use crate::model::notes::key;
use crate::model::{DirId, Entry, Name, Place, Record, Removal, Stored};

/// Of content in git, in one entry.
const MOST_BYTES: u64 = 64 << 20;

/// The order in which groups of records may take effect.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    /// It needs only directories that are there, or that come earlier in this turn.
    Early,
    /// Moves of directories, and names that pass between a directory and anything else. These rely
    /// on each other in too many ways, so they are one group.
    Together,
    /// It fills a directory that those have made.
    Late,
    FileDeletion,
    DirDeletion,
}

/// Records that touch one name take effect at once, as in a swap. Returns each record's group, by
/// the first record in it.
fn group_by_name(records: &[Record], tree: &Tree) -> Vec<usize> {
    fn leader(groups: &mut [usize], mut i: usize) -> usize {
        while groups[i] != i {
            groups[i] = groups[groups[i]];
            i = groups[i];
        }
        i
    }
    let key = |at: &Place| (at.dir.map(|dir| tree.resolve(dir).unwrap_or(dir)), at.name.clone());
    let mut changers: HashMap<(Option<DirId>, Name), usize> = HashMap::new();
    let mut pairs = Vec::new();
    for (i, record) in records.iter().enumerate() {
        let left = match record {
            Record::Copied(copy) if copy.rename => Some(key(&copy.from)),
            Record::Moved { id, .. } | Record::DeletedDir { id, .. } => id
                .and_then(|id| tree.key_of(tree.resolve(id)?))
                .map(|(dir, name)| (Some(dir), name)),
            _ => None,
        };
        let renamed = record.renamed().or(record.was()).and_then(|it| tree.renamed_to(it.file));
        let renamed = renamed.map(|(dir, name)| (Some(*dir), name.clone()));
        for name in [key(record.place())].into_iter().chain(left).chain(renamed) {
            pairs.push((i, *changers.entry(name).or_insert(i)));
        }
    }
    for (i, record) in records.iter().enumerate() {
        if let Record::Copied(copy) = record {
            pairs.extend(changers.get(&key(&copy.from)).map(|changer| (i, *changer)));
        }
    }
    let mut groups: Vec<usize> = (0..records.len()).collect();
    for (a, b) in pairs {
        let (a, b) = (leader(&mut groups, a), leader(&mut groups, b));
        groups[a.max(b)] = a.min(b);
    }
    (0..records.len()).map(|i| leader(&mut groups, i)).collect()
}

fn is_about_dir(record: &Record) -> bool {
    matches!(record, Record::NewDir { .. } | Record::Moved { .. } | Record::DeletedDir { .. })
}

/// The turn of each group, at the place of its first record.
fn turns(records: &[Record], groups: &[usize], tree: &Tree) -> Vec<Turn> {
    let mut sizes = vec![0; records.len()];
    groups.iter().for_each(|group| sizes[*group] += 1);
    let mut turns = vec![Turn::Early; records.len()];
    let (mut made_late, mut deleted_together) = (HashSet::new(), HashSet::new());
    // Parents come before their children.
    for (record, &group) in records.iter().zip(groups).filter(|(it, _)| is_about_dir(it)) {
        let is_in_late = record.place().dir.is_some_and(|dir| made_late.contains(&dir));
        match record {
            Record::NewDir { id, .. } if sizes[group] > 1 || is_in_late => made_late.extend([*id]),
            Record::DeletedDir { id, .. } if sizes[group] > 1 => {
                deleted_together.extend(id.and_then(|id| tree.resolve(id)))
            }
            Record::Moved { .. } => {}
            _ => continue,
        }
        turns[group] = Turn::Together;
    }
    let is_in_the_way = |at: &Place| {
        let parent = |dir: &DirId| tree.key_of(*dir).map(|(parent, _)| parent);
        let mut above = std::iter::successors(at.dir.and_then(|dir| tree.resolve(dir)), parent);
        !deleted_together.is_empty() && above.any(|dir| deleted_together.contains(&dir))
    };
    for (record, &group) in records.iter().zip(groups) {
        let (at, is_alone) = (record.place(), sizes[group] == 1);
        let is_in_late = at.dir.is_some_and(|dir| made_late.contains(&dir));
        turns[group] = match record {
            _ if turns[group] == Turn::Together => continue,
            _ if is_in_late && is_alone && record.renamed().is_none() => Turn::Late,
            _ if is_in_late => Turn::Together,
            Record::DeletedDir { .. } if is_in_the_way(at) => Turn::Together,
            Record::DeletedDir { .. } => Turn::DirDeletion,
            Record::Deleted { removal: Removal::Plain, .. } if is_alone && !is_in_the_way(at) => {
                Turn::FileDeletion
            }
            _ => continue,
        };
    }
    turns
}

fn bytes_in_git(record: &Record) -> u64 {
    let content = record.version().filter(|_| record.renamed().is_none()).map(|it| it.content);
    content.filter(|it| matches!(it.stored, Stored::Blob(_))).map_or(0, |it| it.size)
}

/// Only one group can make a piece longer than `most_records`.
fn cut_records(records: Vec<Record>, tree: &Tree, most_records: usize) -> Vec<Vec<Record>> {
    if records.len() <= most_records && records.iter().map(bytes_in_git).sum::<u64>() <= MOST_BYTES
    {
        return vec![records];
    }
    let groups = group_by_name(&records, tree);
    let turns = turns(&records, &groups, tree);
    let rank = |i: &usize| match turns[groups[*i]] {
        Turn::Together => (Turn::Together, 0, 0),
        Turn::DirDeletion => {
            (Turn::DirDeletion, usize::MAX - records[*i].path().names().count(), *i)
        }
        turn => (turn, 0, groups[*i]),
    };
    let mut order: Vec<_> = (0..records.len()).map(|i| (rank(&i), i)).collect();
    order.sort_unstable();
    let (mut piece_of, mut last, mut count, mut bytes) = (vec![0; records.len()], 0, 0, 0);
    for group in order.chunk_by(|a, b| a.0 == b.0) {
        let weight: u64 = group.iter().map(|(_, i)| bytes_in_git(&records[*i])).sum();
        if count > 0 && (count + group.len() > most_records || bytes + weight > MOST_BYTES) {
            (last, count, bytes) = (last + 1, 0, 0);
        }
        (count, bytes) = (count + group.len(), bytes + weight);
        group.iter().for_each(|(_, i)| piece_of[*i] = last);
    }
    let mut pieces = vec![Vec::new(); last + 1];
    records.into_iter().zip(piece_of).for_each(|(record, piece)| pieces[piece].push(record));
    pieces
}

/// `tree` is as it is before the entry. The pieces have its header, and have yet to be linked. Its
/// notes come no later than any record, since they may say that a file is private or to be kept.
pub fn cut_entry(entry: Entry, tree: &Tree, most_records: usize) -> Vec<Entry> {
    let Entry { header, message, records, mut notes } = entry;
    let about_entry: Vec<_> =
        notes.extract_if(.., |it, _| it.starts_with(key::ABOUT_ENTRY)).collect();
    let piece = |records| {
        let notes = about_entry.iter().cloned().collect();
        Entry { header, message: message.clone(), records, notes }
    };
    let mut pieces: Vec<Entry> =
        cut_records(records, tree, most_records).into_iter().map(piece).collect();
    while notes.len() > most_records {
        pieces.insert(0, piece(Vec::new()));
        pieces[0].notes.extend(std::iter::from_fn(|| notes.pop_last()).take(most_records));
    }
    pieces[0].notes.extend(notes);
    pieces
}
