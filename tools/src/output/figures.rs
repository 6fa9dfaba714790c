//! Times and counts as they are shown.

use std::time::Duration;

use dagrt::units::rounded;

/// A time as JSON holds it.
pub fn ns(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// Nanoseconds as people read them.
pub fn time(ns: u64) -> String {
    rounded(Duration::from_nanos(ns))
}

pub fn time_or_dash(ns: Option<u64>) -> String {
    ns.map_or_else(|| "-".into(), time)
}

/// `1 core`, `2 cores`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
