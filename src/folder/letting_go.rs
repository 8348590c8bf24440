//! Replaces or removes a file with no gap after the last check: it is first taken from its name,
//! then looked at once more, and put back if a program has touched it meanwhile.

use std::io::{self, ErrorKind};

use super::disk::At;
use super::expendable::{Expendable, Irreplaceable};
use super::writing::Disk;
use crate::model::{Hash, Name, RepoPath};
use crate::os::Stamp;
use crate::replay::CONFLICT_INFIX;

/// Gives the file at `aside` its name back, or one beside it if that is taken. Under a temporary
/// name it would pass for litter.
fn put_back(disk: &dyn Disk, aside: At<'_>, name: &[u8]) -> io::Result<()> {
    let (dir, name) = (aside.0, Name::new(name).map_err(io::Error::other)?);
    match disk.rename(aside, (dir, name.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        other => return other,
    }
    let is_taken = |name: &Name| matches!(disk.stat((dir, name.as_bytes())), Ok(Some(_)));
    let beside = name.first_free(&format!("{CONFLICT_INFIX}local"), is_taken);
    disk.rename(aside, (dir, beside.as_bytes()))
}

fn place_of(file: &Expendable) -> (RepoPath, Vec<u8>) {
    (file.at().0.clone(), file.at().1.into())
}

pub fn remove(disk: &dyn Disk, old: Expendable) -> Result<(), Irreplaceable> {
    let old = old.if_unchanged(disk)?;
    let (dir, name) = place_of(&old);
    let temporary = Name::temporary(u64::from_le_bytes(Hash::of(&name).prefix()));
    let aside = (&dir, temporary.as_bytes());
    // On a full disk even a rename may fail, and a removal is what frees it.
    if disk.rename((&dir, &name), aside).is_err() {
        return Ok(disk.remove_file(old.if_unchanged(disk)?)?);
    }
    match old.if_unchanged_at(disk, aside) {
        Ok(old) => Ok(disk.remove_file(old)?),
        Err(cause) => put_back(disk, aside, &name).map_err(Into::into).and(Err(cause)),
    }
}

/// Puts the file at the temporary name `new`, which was `written`, in the place of `old`. At every
/// instant the name holds one of the two. If it fails, `new` holds nothing of the user's.
pub fn replace(
    disk: &dyn Disk,
    (new, written): (At<'_>, Stamp),
    old: Expendable,
) -> Result<(), Irreplaceable> {
    let old = old.if_unchanged(disk)?;
    let (dir, name) = place_of(&old);
    let (at, ours) = ((&dir, &*name), old.successor(written));
    match disk.swap(new, at) {
        Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(disk.replace(new, old)?),
        other => other?,
    }
    let cause = match old.if_unchanged_at(disk, new) {
        Ok(old) => {
            // If this fails, it is litter for a later commit.
            let _ = disk.remove_file(old);
            return Ok(());
        }
        Err(cause) => cause,
    };
    // A program may have taken up our file by now, and then both stay.
    let is_swapped_back = ours.is_untouched_at(disk, at) && disk.swap(new, at).is_ok();
    if !is_swapped_back || !ours.is_untouched_at(disk, new) {
        put_back(disk, new, &name)?;
    }
    Err(cause)
}
