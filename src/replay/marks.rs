//! Notes about one file or directory, by its id. There may be one for every file, so unlike other
//! notes they are read a few at a time. They have no part in what replay makes of the records.

use std::collections::BTreeMap;

use super::table::Table;
use crate::model::notes::Mark;
use crate::model::{ItemId, Timestamp};

/// Ids that one commit has minted differ in their last bytes, and so share a group.
pub type MarkGroup = (Mark, [u8; 11]);

#[derive(Default)]
pub struct Marks(pub Table<MarkGroup, BTreeMap<u8, (Timestamp, bool)>>);

impl Marks {
    /// As with any note, the latest wins, and at equal times `true`.
    pub(super) fn record(&mut self, time: Timestamp, (mark, id): (Mark, ItemId), is_set: bool) {
        let [group @ .., last] = id.0;
        let known = self.0.get_mut((mark, group)).entry(last).or_insert((time, is_set));
        *known = (time, is_set).max(*known);
    }

    pub fn has(&self, mark: Mark, id: impl Into<ItemId>) -> bool {
        let [group @ .., last] = id.into().0;
        self.0.get((mark, group)).get(&last).is_some_and(|(_, is_set)| *is_set)
    }
}
