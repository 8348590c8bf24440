//! What a conflict copy is called. It follows from the log alone, so all replicas agree.

use crate::model::notes::Notes;
use crate::model::{Name, ReplicaId};

/// Comes between a file's name and a replica's in the name of a conflict copy.
pub const CONFLICT_INFIX: &str = ".conflict.";

fn suffix_for(replica: &str) -> String {
    format!("{CONFLICT_INFIX}{replica}")
}

/// A copy that was edited into an ordinary file can collide in turn. Suffixes never pile up.
fn without_suffix(name: &Name, notes: &Notes) -> Option<Name> {
    let bare = name.without_tildes();
    notes.names().find_map(|(_, replica)| bare.strip_suffix(suffix_for(replica).as_bytes()))
}

fn without_numbered_suffix(name: &Name, notes: &Notes) -> Option<Name> {
    let digits = name.as_bytes().iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let number = &name.as_bytes()[name.as_bytes().len() - digits..];
    let unnumbered = || name.strip_suffix(number).filter(|_| digits > 0)?.strip_suffix(b"-");
    without_suffix(name, notes).or_else(|| without_suffix(&unnumbered()?, notes))
}

/// The names of which this may be a conflict copy, in either style.
pub fn possible_originals(copy: &Name) -> impl Iterator<Item = Name> {
    let infix = CONFLICT_INFIX.as_bytes();
    let starts =
        copy.as_bytes().windows(infix.len()).enumerate().filter(move |(_, it)| *it == infix);
    let stems = starts.filter_map(|(start, _)| Name::new(&copy.as_bytes()[..start]).ok());
    stems.flat_map(|stem| {
        let whole = copy.extension().map(|extension| stem.with_tail(&format!(".{extension}")));
        whole.into_iter().chain([stem])
    })
}

pub(super) fn copy_name(
    name: &Name,
    author: ReplicaId,
    notes: &Notes,
    is_taken: impl Fn(&Name) -> bool,
) -> Name {
    let suffix = suffix_for(&notes.name_of(author));
    if !notes.keeps_extensions() {
        return without_suffix(name, notes).as_ref().unwrap_or(name).first_free(&suffix, is_taken);
    }
    let name = without_numbered_suffix(name, notes).unwrap_or_else(|| name.clone());
    let extension = name.extension().map(|text| format!(".{text}")).unwrap_or_default();
    let stem = name.strip_suffix(extension.as_bytes()).unwrap_or_else(|| name.clone());
    let stem = without_numbered_suffix(&stem, notes).unwrap_or(stem);
    let mut candidate = stem.with_tail(&format!("{suffix}{extension}"));
    for number in 2u64.. {
        if !is_taken(&candidate) {
            break;
        }
        candidate = stem.with_tail(&format!("{suffix}-{number}{extension}"));
    }
    candidate
}
