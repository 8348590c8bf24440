//! Gives each entry the time at which it counts.

use std::collections::HashMap;

use anyhow::Result;

use crate::model::{EntryId, Header, Timestamp, clock};

/// An entry's place in the log.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Timed {
    pub time: Timestamp,
    pub id: EntryId,
    /// The time of the newest entry that its author had.
    pub seen: Option<Timestamp>,
}

/// An entry names one that is neither known nor among the new ones.
#[derive(Debug)]
pub struct UnknownLink {
    pub entry: EntryId,
    pub link: EntryId,
}

/// Times new entries, given in any order. `known` looks up an entry that the log has already.
pub fn assign_times(
    new: &[(EntryId, Header)],
    mut known: impl FnMut(EntryId) -> Result<Option<Timestamp>>,
) -> Result<(Vec<Timed>, Vec<UnknownLink>)> {
    let mut untimed: HashMap<EntryId, &Header> = new.iter().map(|(id, h)| (*id, h)).collect();
    let mut times: HashMap<EntryId, Option<Timestamp>> = HashMap::new();
    let (mut timed, mut unknown) = (Vec::new(), Vec::new());
    for (first, _) in new {
        // A stack of our own, since a chain can be far deeper than the call stack.
        let mut stack = Vec::from_iter(untimed.remove_entry(first));
        while let Some(&(id, header)) = stack.last() {
            let links = || header.previous.into_iter().chain(header.follows);
            if let Some(earlier) = links().find_map(|link| untimed.remove_entry(&link)) {
                stack.push(earlier);
                continue;
            }
            stack.pop();
            let mut seen = None;
            for link in links() {
                let time = match times.get(&link) {
                    Some(time) => *time,
                    None => known(link)?,
                };
                times.insert(link, time);
                seen = seen.max(time);
                if time.is_none() {
                    unknown.push(UnknownLink { entry: id, link });
                }
            }
            let time = clock::after(header.timestamp, seen);
            times.insert(id, Some(time));
            timed.push(Timed { time, id, seen });
        }
    }
    Ok((timed, unknown))
}
