//! Merges the conflicts that `merge-text` covers, in an entry like any other.

use std::collections::BTreeSet;

use anyhow::Result;

use super::amend::amend;
use super::privacy;
use super::report::TextMerge;
use crate::history::{Asker, Contest, Merger, written_version};
use crate::line_merge::Clashes;
use crate::model::notes::key;
use crate::model::{Hash, RepoPath};
use crate::state::Transaction;

/// The contests that have failed to merge, so that no sync tries them again. A release that merges
/// more must change the first line.
const FAILED_FILE: &str = "unmerged";
const FAILED_MAGIC: &[u8] = b"annexlog unmerged 1\n";

fn load_failed(txn: &Transaction) -> BTreeSet<Hash> {
    let bytes = txn.home().site.cache().read(FAILED_FILE).ok().flatten().unwrap_or_default();
    let hashes = bytes.strip_prefix(FAILED_MAGIC).unwrap_or_default().as_chunks().0;
    hashes.iter().copied().map(Hash).collect()
}

fn save_failed(txn: &Transaction, failed: &BTreeSet<Hash>) {
    let bytes = FAILED_MAGIC.iter().copied().chain(failed.iter().flat_map(|hash| hash.0));
    let _ = txn.home().site.cache().overwrite(FAILED_FILE, &bytes.collect::<Vec<u8>>());
}

/// `verb a` or `verb 3 files`.
pub(super) fn message_for(verb: &str, paths: &[RepoPath]) -> String {
    match paths {
        [path] => format!("{verb} {path}"),
        _ => format!("{verb} {} files", paths.len()),
    }
}

/// It looks at the log alone. Call it before the update, and no copy ever shows in the folder. An
/// edit that is not committed yet is safe from that update, and is merged in its turn.
pub(super) fn merge_text(txn: &mut Transaction) -> Result<Option<TextMerge>> {
    let setting = txn.notes().merge_text();
    if setting.is_off() {
        return Ok(None);
    }
    let (failed_before, mut failed) = (load_failed(txn), BTreeSet::new());
    let (pack, mut records, mut paths) = (txn.branch().new_pack(), Vec::new(), Vec::new());
    for contest in Contest::all(txn)?.iter().filter(|contest| setting.covers(&contest.path())) {
        let fingerprint = contest.fingerprint();
        let outcome = match failed_before.contains(&fingerprint) {
            true => Ok(None),
            false => Merger::new(txn, contest, Asker::Sync)?.merge_some(Clashes::KeepInsertions),
        };
        match outcome {
            Ok(Some((merged, copies))) => {
                let version = written_version(txn, (&merged.bytes, merged.mode), &*pack)?;
                records.extend(contest.settle(Some(version), &copies));
                paths.push(contest.path());
            }
            Ok(None) => failed.extend([fingerprint]),
            Err(error) => txn.host().progress.notice(&format!(
                "cannot merge {}: {error:#}; `annexlog fsck` mends damage",
                contest.path()
            )),
        }
    }
    txn.check()?;
    if failed != failed_before {
        save_failed(txn, &failed);
    }
    let mut notes = privacy::inherit(txn, &records, &[]);
    notes.insert(key::AUTOMATIC.into(), "merge-text".into());
    let entry = amend(txn, pack, (records, notes), &message_for("merge", &paths))?.entry;
    Ok(entry.map(|entry| TextMerge { entry, paths }))
}
