//! Mends the two files without which git cannot open a repository or list its refs.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::repair::QUARANTINE;
use super::{CommitId, REF};
use crate::os;

pub const PACKED_REFS: &str = "packed-refs";

fn is_id(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| text.parse::<CommitId>().is_ok())
}

fn is_ref_name(text: &[u8]) -> bool {
    text.starts_with(b"refs/") && !text.ends_with(b"/") && text.iter().all(|byte| *byte > b' ')
}

fn mended_head(text: &[u8]) -> Vec<u8> {
    let target = text.strip_prefix(b"ref:").map(<[u8]>::trim_ascii);
    let is_branch = |name: &[u8]| is_ref_name(name) && name.starts_with(b"refs/heads/");
    match target.is_some_and(is_branch) || is_id(text.trim_ascii()) {
        true => text.into(),
        false => format!("ref: {REF}\n").into(),
    }
}

fn mended_packed_refs(text: &[u8]) -> Vec<u8> {
    let lines = || text.split_inclusive(|byte| *byte == b'\n');
    let is_ref = |line: &&[u8]| {
        let parts = line.strip_suffix(b"\n").and_then(|line| line.split_at_checked(40));
        parts
            .is_some_and(|(id, rest)| is_id(id) && rest.strip_prefix(b" ").is_some_and(is_ref_name))
    };
    let is_sound = |(i, line): (usize, &[u8])| match line {
        [b'^', id @ .., b'\n'] => i > 0 && is_id(id),
        [b'#', .., b'\n'] => i == 0 && line.starts_with(b"# pack-refs with:"),
        _ => is_ref(&line),
    };
    match lines().enumerate().all(is_sound) {
        true => text.into(),
        // With no header, git sorts the refs and peels the tags by itself.
        false => lines().filter(is_ref).collect::<Vec<_>>().concat(),
    }
}

/// Returns the names of the damaged files, each of which is kept aside. It touches only a bare
/// repository with no extension: nobody can guess what a work tree had checked out, or what another
/// format keeps in those files.
pub fn mend_ref_files(git_dir: &Path) -> Result<Vec<String>> {
    let config = git2::Config::open(&git_dir.join("config"))?;
    let mut damaged = Vec::new();
    if config.get_bool("core.bare") != Ok(true)
        || config.get_i32("core.repositoryFormatVersion") != Ok(0)
    {
        return Ok(damaged);
    }
    for (name, mend) in
        [("HEAD", mended_head as fn(&[u8]) -> Vec<u8>), (PACKED_REFS, mended_packed_refs)]
    {
        if git_dir.join(name).is_symlink() {
            continue;
        }
        let old = os::if_found(fs::read(git_dir.join(name)))?.unwrap_or_default();
        let new = mend(&old);
        if new != old {
            let aside = git_dir.join(QUARANTINE);
            fs::create_dir_all(&aside)?;
            let kept = format!("{name}-{:.8}", crate::model::Hash::of(&old));
            os::durable::replace(&aside.join(kept), &[&old])?;
            os::durable::replace(&git_dir.join(name), &[&new])?;
            os::Sharing::of_repository(git_dir).apply(|| fs::File::open(git_dir.join(name)));
            damaged.push(name.into());
        }
    }
    Ok(damaged)
}
