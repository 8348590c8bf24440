//! The one race in which a version that nobody removed stays only in the log.
//!
//! An edit follows a peer's rename, and replay counts equal versions under one name as one. So if
//! one commit gives a name other content, and has its old or its new content under a second name
//! too, a peer's rename can bring the two together, and one closes the other.

use std::collections::{BTreeMap, BTreeSet};

use super::folder::{Folder, Text, is_within, stem};

/// A replica's change to a file, with the name and the content that the file had there.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Touch {
    replica: usize,
    name: String,
    content: Text,
}

impl Touch {
    /// One of the two may have missed an edit of the file, or a rename.
    fn may_cross(&self, other: &Self) -> bool {
        self.replica != other.replica && (self.name == other.name || self.content == other.content)
    }
}

#[derive(Default)]
pub struct Crossings {
    /// The files that were given other content, each with the old or new content if that changed
    /// its name then.
    refills: BTreeSet<(Touch, Text)>,
    /// The files that were taken away from their names, perhaps by a rename.
    sources: BTreeSet<Touch>,
    /// Each replica's moves since its last commit, in order.
    moves: BTreeMap<usize, Vec<(String, String)>>,
}

/// Where the name at `path` is once these moves have taken its directories along.
fn carried(path: &str, moves: &[(String, String)]) -> String {
    let mut path = path.to_owned();
    let mut moves = moves.iter().peekable();
    while let Some((from, to)) = moves.next() {
        if is_within(&path, from) && path != *from {
            path = format!("{to}{}", &path[from.len()..]);
            // The other half of a swap.
            moves.next_if(|(start, end)| (start, end) == (to, from));
        }
    }
    path
}

impl Crossings {
    pub fn note_moves(&mut self, replica: usize, moves: &[(String, String)]) {
        self.moves.entry(replica).or_default().extend_from_slice(moves);
    }

    /// A commit on `replica` has found `now`, where the one before it had left `agreed`.
    pub fn note_commit(&mut self, replica: usize, agreed: &Folder, now: &Folder) {
        let (agreed, now) = (agreed.filled(), now.filled());
        let moves = self.moves.remove(&replica).unwrap_or_default();
        let in_place = agreed.files().map(|(path, old)| (path, old, now.file(path)));
        let moved = agreed.files().filter(|_| !moves.is_empty());
        let moved = moved.map(|(path, old)| (path, old, now.file(&carried(path, &moves))));
        for (path, old, new) in in_place.chain(moved) {
            if new.is_some_and(|new| new.content == old.content) {
                continue;
            }
            let touch = Touch { replica, name: stem(path).into(), content: old.content.clone() };
            if new.is_none() || now.count(&old.content) > 0 {
                self.sources.insert(touch.clone());
            }
            let Some(new) = new else { continue };
            for (content, folder) in [(&old.content, &now), (&new.content, &agreed)] {
                if folder.count(content) > 0 {
                    self.refills.insert((touch.clone(), content.clone()));
                }
            }
        }
    }

    pub fn may_have_hidden(&self, content: &str) -> bool {
        let mut refills = self.refills.iter().filter(|(_, moved)| **moved == *content);
        refills.any(|(refill, _)| self.sources.iter().any(|source| source.may_cross(refill)))
    }
}
