//! The skew-safe clock.

/// Unix milliseconds.
pub type Timestamp = u64;

/// The end of the year 9999. A later stated time counts as this one, which leaves room to step
/// past any entry.
pub const CEILING: Timestamp = 253_402_300_799_999;

/// The time at which an entry counts: its stated time, but after every entry that it names.
/// A new entry is stamped by the same rule, from the wall clock and the newest entry.
pub fn after(stated: Timestamp, earlier: impl IntoIterator<Item = Timestamp>) -> Timestamp {
    let floor = earlier.into_iter().map(|time| time.saturating_add(1)).max();
    stated.min(CEILING).max(floor.unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_good_clock_is_kept_and_a_stale_one_steps_past() {
        assert_eq!(after(500, [100]), 500);
        assert_eq!(after(100, [500, 300]), 501);
        assert_eq!(after(0, []), 0);
    }

    #[test]
    fn the_largest_timestamp_leaves_room() {
        let hostile = after(u64::MAX, [7]);
        assert_eq!(after(7, [hostile]), CEILING + 1);
    }
}
