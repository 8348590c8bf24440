//! Reads a moment as people type it.

use anyhow::Result;
use chrono::{DateTime, Months, NaiveDate, NaiveDateTime, TimeDelta, TimeZone};

use crate::error::problem;
use crate::history::When;
use crate::model::{Timestamp, quote};

pub const HELP: &str = "an entry id, ID~ for just before it, Unix milliseconds, 2026-03-04, '2026-03-04 15:30', '2 hours ago', yesterday or now";

fn ago<Z: TimeZone>(words: &[&str], now: DateTime<Z>) -> Option<DateTime<Z>> {
    let (count, unit): (u32, _) = match *words {
        ["yesterday"] => (1, "day"),
        ["last", unit] | ["a" | "an", unit, "ago"] => (1, unit),
        [count, unit, "ago"] => (count.parse().ok()?, unit),
        _ => return None,
    };
    let seconds = match unit.strip_suffix('s').unwrap_or(unit) {
        "second" | "sec" => 1,
        "minute" | "min" => 60,
        "hour" => 3600,
        "day" => 86_400,
        "week" => 7 * 86_400,
        "month" => return now.checked_sub_months(Months::new(count)),
        "year" => return now.checked_sub_months(Months::new(count.checked_mul(12)?)),
        _ => return None,
    };
    now.checked_sub_signed(TimeDelta::try_seconds(i64::from(count) * seconds)?)
}

/// Unix milliseconds. Only the year may come first, so that no day is ever taken for a month.
fn date_and_time(text: &str, zone: &impl TimeZone) -> Option<i64> {
    let text = text.to_uppercase().replacen('T', " ", 1).replace('/', "-");
    text.split('-').next().filter(|year| year.len() == 4)?;
    // The log shows whole seconds, and the time shown for an entry must include that entry.
    let rest_of_second = if text.contains('.') { 0 } else { 999 };
    let zoned = ["%F %T%.f%#z", "%F %T%.f %#z", "%F %R%#z", "%F %R %#z"]
        .iter()
        .find_map(|form| DateTime::parse_from_str(&text, form).ok());
    if let Some(zoned) = zoned {
        return Some(zoned.timestamp_millis() + rest_of_second);
    }
    let (local, extra) = (NaiveDateTime::parse_from_str(&text, "%F %T%.f")
        .map(|at| (at, rest_of_second)))
    .or_else(|_| NaiveDateTime::parse_from_str(&text, "%F %R").map(|at| (at, 0)))
    .or_else(|_| NaiveDate::parse_from_str(&text, "%F").map(|day| (day.into(), 0)))
    .ok()?;
    // Where the clocks skipped that time, it means the hour after.
    let instant = zone
        .from_local_datetime(&local)
        .earliest()
        .or_else(|| zone.from_local_datetime(&(local + TimeDelta::hours(1))).earliest());
    Some(instant?.timestamp_millis() + extra)
}

pub fn parse(text: &str, now: Timestamp, zone: &impl TimeZone) -> Result<When> {
    let lower = text.trim().to_lowercase();
    let words: Vec<&str> = lower.split([' ', '.']).filter(|word| !word.is_empty()).collect();
    if lower == "now" {
        return Ok(When::Latest);
    }
    let id = lower.strip_suffix(['~', '^']).unwrap_or(&lower);
    if (7..=40).contains(&id.len()) && id.chars().all(|c| c.is_ascii_hexdigit()) {
        return Ok(if id == lower { When::Entry(lower) } else { When::Before(id.into()) });
    }
    let now = i64::try_from(now).ok().and_then(|now| zone.timestamp_millis_opt(now).single());
    let millis = (lower.parse().ok().filter(|millis| *millis >= 0))
        .or_else(|| ago(&words, now?).map(|then| then.timestamp_millis()))
        .or_else(|| date_and_time(&lower, zone));
    let cause = if text.contains(['/', '.']) {
        "is ambiguous or no time"
    } else {
        "is no time that annexlog reads"
    };
    millis.map(|millis| When::Time(millis.max(0) as Timestamp)).ok_or_else(|| {
        problem!("`{}` {cause}", quote::one_line(text); "write {HELP}; dates are YYYY-MM-DD, in local time")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-03-04 00:00 UTC.
    const MIDNIGHT: Timestamp = 1_772_582_400_000;
    const HOUR: Timestamp = 3_600_000;

    fn read(text: &str) -> Result<When> {
        parse(text, MIDNIGHT, &chrono::FixedOffset::east_opt(2 * 3600).unwrap())
    }

    #[test]
    fn accepted_forms_give_the_right_moment() {
        let cases = [
            ("2026-03-04", MIDNIGHT - 2 * HOUR),
            ("2026/3/4", MIDNIGHT - 2 * HOUR),
            ("2026-03-04 03:00", MIDNIGHT + HOUR),
            ("2026-03-04T03:00:01", MIDNIGHT + HOUR + 1999),
            ("2026-03-04T03:00:00.250Z", MIDNIGHT + 3 * HOUR + 250),
            ("2026-03-04 03:00:00 +0100", MIDNIGHT + 2 * HOUR + 999),
            ("2 hours ago", MIDNIGHT - 2 * HOUR),
            ("2.days.ago", MIDNIGHT - 48 * HOUR),
            ("Yesterday", MIDNIGHT - 24 * HOUR),
            ("last week", MIDNIGHT - 7 * 24 * HOUR),
            ("1 month ago", MIDNIGHT - 28 * 24 * HOUR),
            ("1000", 1000),
        ];
        for (text, time) in cases {
            assert_eq!(read(text).unwrap(), When::Time(time), "{text}");
        }
        assert_eq!(read("ABCDEF12").unwrap(), When::Entry("abcdef12".into()));
    }

    #[test]
    fn ambiguous_and_impossible_forms_are_refused() {
        for text in [
            "03/04/2026",
            "03-04-26",
            "4.3.2026",
            "2026-02-30",
            "soon",
            "",
            "-5",
            "4000000000 years ago",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
