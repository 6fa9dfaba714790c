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

/// To four significant digits, and never less: a bound must stay a bound.
pub fn round_up(bound: Duration) -> Duration {
    let step = 10u64.pow(ns(bound).max(1).ilog10().saturating_sub(3));
    Duration::from_nanos(ns(bound).div_ceil(step).saturating_mul(step))
}

/// `1 core`, `2 cores`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
