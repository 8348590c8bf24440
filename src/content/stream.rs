//! Sends ordinary files to stores, with no copy in between.
//!
//! Each group of files is cut and then sent while it is still in the system's cache. Every chunk is
//! checked against the cutting as it goes, so a file that changes meanwhile reaches no store.

use std::sync::{Arc, mpsc};

use anyhow::{Result, anyhow};
use rayon::prelude::*;

use super::Holder;
use super::loose::{LooseFiles, Opener};
use super::transfer::{Transferred, groups, transfer_counted};
use crate::model::{Content, Hash, RepoPath, total_size};
use crate::progress::{Progress, Silent, Task, Unit};

/// A store is not tried again after so many groups in a row of which it took nothing.
const MOST_FRUITLESS_GROUPS: usize = 2;

pub struct Stream<'a> {
    pub open: Opener,
    /// With their sizes.
    pub files: &'a [(RepoPath, u64)],
    /// Asked after the file with this number has been cut.
    pub is_sound: &'a (dyn Fn(usize, &Content) -> bool + Sync),
    pub is_due: &'a (dyn Fn(Hash, &Holder) -> bool + Sync),
}

pub struct Streamed {
    /// For each file. `None` if it could not be read, or was not sound.
    pub contents: Vec<Option<Content>>,
    /// For each store.
    pub sent: Vec<Transferred>,
}

type CutGroup = (Arc<LooseFiles>, Vec<Option<Content>>);

impl Stream<'_> {
    fn cut(&self, numbers: &[usize]) -> CutGroup {
        let loose = LooseFiles::new(self.open.clone(), Default::default());
        let cut = |&number: &usize| {
            let (path, size) = &self.files[number];
            let is_sound = |it: &Content| it.size == *size && (self.is_sound)(number, it);
            loose.add(path, *size, is_sound).ok().flatten()
        };
        let contents = numbers.par_iter().map(cut).collect();
        (loose, contents)
    }

    fn send(
        &self,
        (loose, contents): &CutGroup,
        to: &Holder,
        task: &dyn Task,
    ) -> Result<Transferred> {
        let mut due: Vec<Hash> = contents.iter().flatten().filter_map(Content::manifest).collect();
        due.sort_unstable();
        due.dedup();
        due.retain(|manifest| (self.is_due)(*manifest, to));
        transfer_counted(&due, &[loose.as_holder()], to, |_| task)
    }

    pub fn run(&self, stores: &[Holder], progress: &dyn Progress) -> Result<Streamed> {
        let total = total_size(self.files.iter().map(|(_, size)| *size));
        let names: Vec<&str> = stores.iter().map(|store| &*store.name).collect();
        let task = progress.start(&format!("copying to {}", names.join(", ")), total, Unit::Bytes);
        let sent = stores.iter().map(|_| Transferred::default()).collect();
        let (mut all, mut fruitless) =
            (Streamed { contents: Vec::new(), sent }, vec![0; stores.len()]);
        let mut take = |group: CutGroup| -> Result<()> {
            for (i, store) in stores.iter().enumerate() {
                if fruitless[i] == MOST_FRUITLESS_GROUPS {
                    let untried = group.1.iter().flatten().filter_map(Content::manifest);
                    let cause = || anyhow!("{} has failed too often", store.name);
                    all.sent[i].failed.extend(untried.map(|manifest| (manifest, cause())));
                    continue;
                }
                let sent = self.send(&group, store, if i == 0 { &*task } else { &Silent })?;
                let is_fruitless = sent.done.is_empty() && sent.failed.len() > 1;
                fruitless[i] = if is_fruitless { fruitless[i] + 1 } else { 0 };
                all.sent[i].then(sent);
            }
            all.contents.extend(group.1);
            Ok(())
        };
        let numbers: Vec<usize> = (0..self.files.len()).collect();
        match &groups(&numbers, |number| self.files[*number].1)[..] {
            [only] => take(self.cut(only))?,
            several => std::thread::scope(|threads| {
                let (sender, cut) = mpsc::sync_channel(0);
                threads.spawn(move || several.iter().all(|it| sender.send(self.cut(it)).is_ok()));
                cut.into_iter().try_for_each(take)
            })?,
        }
        Ok(all)
    }
}
