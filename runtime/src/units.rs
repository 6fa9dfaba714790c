//! Durations as people write them: `500us`, `1.5 ms`, `0.01s`.
//!
//! ```
//! use dagrt::units::{self, us};
//!
//! assert_eq!(units::parse("1.5 ms"), Ok(us(1500)));
//! assert_eq!(units::exact(us(1500)), "1.5ms");
//! ```

#![forbid(unsafe_code)]

use crate::text::escaped;
use std::time::Duration;

/// Each unit's spelling and its power of ten in nanoseconds, largest first.
const UNITS: [(&str, u32); 4] = [("s", 9), ("ms", 6), ("us", 3), ("ns", 0)];

/// Ten years. Sums of a few such times still fit in 63 bits of nanoseconds.
const LONGEST_NS: u128 = 3650 * 86_400 * 1_000_000_000;

/// A number of milliseconds.
pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A number of microseconds.
pub const fn us(microseconds: u64) -> Duration {
    Duration::from_micros(microseconds)
}

/// Why a text is not a duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// A bare number.
    #[error("`{text}` has no unit; write it like `{text}ms` (units: ns, us, ms, s)", text = escaped(.0))]
    MissingUnit(String),
    /// A number followed by something that is no unit.
    #[error("`{}` has an unknown unit; use ns, us, ms or s", escaped(.0))]
    UnknownUnit(String),
    /// A comma, which may mark decimals or thousands.
    #[error("`{}` has a comma, which is ambiguous; write decimals with a point, like `1.5ms`", escaped(.0))]
    Comma(String),
    /// A minus sign.
    #[error("`{}` is negative; a duration is zero or more", escaped(.0))]
    Negative(String),
    /// No number at the start.
    #[error("`{}` is not a duration; write a number and a unit, like `10ms`", escaped(.0))]
    Malformed(String),
    /// A fraction of a nanosecond.
    #[error("`{}` is not a whole number of nanoseconds; round it", escaped(.0))]
    TooFine(String),
    /// More than ten years.
    #[error("`{}` is longer than the limit of ten years", escaped(.0))]
    TooLong(String),
}

/// Reads a decimal number and a unit (`ns`, `us`, `µs`, `ms` or `s`, in any case), exactly. Only `0` needs
/// no unit.
///
/// # Errors
///
/// If the text is not a number with one of these units, or the time is negative, has a fraction of
/// a nanosecond or is above ten years. [`ParseError`] has a variant for each.
pub fn parse(text: &str) -> Result<Duration, ParseError> {
    let text = text.trim();
    // Zero is the same in every unit.
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let fail = |kind: fn(String) -> ParseError| Err(kind(text.chars().take(60).collect()));
    if text.starts_with(['-', '\u{2212}']) {
        return fail(ParseError::Negative);
    }
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    let unit = unsigned.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &unsigned[..unsigned.len() - unit.len()];
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return fail(ParseError::Malformed);
    }
    let (exponent, unit) = split_exponent(unit);
    if unit.starts_with(',') {
        return fail(ParseError::Comma);
    }
    let unit = unit.trim_start().to_lowercase().replace(['\u{b5}', '\u{3bc}'], "u");
    if unit.is_empty() {
        return fail(ParseError::MissingUnit);
    }
    let Some(&(_, power)) = UNITS.iter().find(|(name, _)| *name == unit) else {
        return fail(ParseError::UnknownUnit);
    };
    let all = [whole, fraction].concat();
    let digits = all.trim_end_matches('0');
    if digits.is_empty() {
        return Ok(Duration::ZERO);
    }
    let zeros = i64::from(power) + i64::from(exponent) + whole.len() as i64 - digits.len() as i64;
    let Ok(zeros) = u32::try_from(zeros) else { return fail(ParseError::TooFine) };
    let scaled = |digits: u128| digits.checked_mul(10u128.checked_pow(zeros)?);
    match digits.parse().ok().and_then(scaled) {
        Some(ns) if ns <= LONGEST_NS => Ok(Duration::from_nanos(ns as u64)),
        _ => fail(ParseError::TooLong),
    }
}

/// Splits off a leading `e-3`, as programs write small numbers.
fn split_exponent(text: &str) -> (i16, &str) {
    let Some(signed) = text.strip_prefix(['e', 'E']) else { return (0, text) };
    let rest = signed.trim_start_matches(|c: char| c.is_ascii_digit() || c == '+' || c == '-');
    signed[..signed.len() - rest.len()].parse().map_or((0, text), |exponent| (exponent, rest))
}

/// Writes a duration so that [`parse`] reads the same one back: `1.234567ms`.
pub fn exact(duration: Duration) -> String {
    let (number, unit) = decimal(duration.as_nanos());
    format!("{number}{unit}")
}

/// Writes a duration for a table, to four significant digits: `1.235 ms`.
pub fn rounded(duration: Duration) -> String {
    let ns = duration.as_nanos();
    let step = 10u128.pow(ns.max(1).ilog10().saturating_sub(3));
    let (number, unit) = decimal((ns + step / 2) / step * step);
    format!("{number} {unit}")
}

fn decimal(ns: u128) -> (String, &'static str) {
    let fits = |&(_, power): &(&str, u32)| ns >= 10u128.pow(power);
    let (unit, power) = UNITS.into_iter().find(fits).unwrap_or(UNITS[3]);
    let scale = 10u128.pow(power);
    let number = format!("{}.{:0width$}", ns / scale, ns % scale, width = power as usize);
    (number.trim_end_matches('0').trim_end_matches('.').to_owned(), unit)
}

/// To four significant digits, and never less: a bound must stay a bound. It is for the `dagrt` command
/// too, and may change in any release.
#[doc(hidden)]
pub fn round_up(bound: Duration) -> Duration {
    let ns = u64::try_from(bound.as_nanos()).unwrap_or(u64::MAX);
    let step = 10u64.pow(ns.max(1).ilog10().saturating_sub(3));
    Duration::from_nanos(ns.div_ceil(step).saturating_mul(step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_ten_milliseconds_is_read_exactly() {
        for text in ["10ms", "10 ms", "0.01s", ".010 S", "10MS", "10000µs", "10000μs", " +10.ms "]
        {
            assert_eq!(parse(text), Ok(ms(10)), "{text}");
        }
        for text in ["1e-2s", "1.0E+1 ms", "100000000e-1ns", "0.001e7us"] {
            assert_eq!(parse(text), Ok(ms(10)), "{text}");
        }
    }

    #[test]
    fn each_fault_has_its_own_error() {
        assert!(matches!(parse("10"), Err(ParseError::MissingUnit(_))));
        assert!(matches!(parse("10 min"), Err(ParseError::UnknownUnit(_))));
        assert!(matches!(parse("1,5ms"), Err(ParseError::Comma(_))));
        assert!(matches!(parse("-1ms"), Err(ParseError::Negative(_))));
        assert!(matches!(parse("1.2.3ms"), Err(ParseError::Malformed(_))));
        assert!(matches!(parse("1e-10s"), Err(ParseError::TooFine(_))));
        assert!(matches!(parse("1e9999s"), Err(ParseError::TooLong(_))));
        assert!(matches!(parse("0.5ns"), Err(ParseError::TooFine(_))));
        assert!(matches!(parse(&format!("{}s", "9".repeat(50))), Err(ParseError::TooLong(_))));
    }

    #[test]
    fn exact_text_reads_back_and_rounded_text_has_four_digits() {
        for ns in [0, 1, 10, 999, 1000, 1_234_567, 100_000_000, 3_600_000_000_001] {
            let duration = Duration::from_nanos(ns);
            assert_eq!(parse(&exact(duration)), Ok(duration));
        }
        assert_eq!(rounded(Duration::from_nanos(1_234_567)), "1.235 ms");
        assert_eq!(rounded(Duration::from_nanos(999_990)), "1 ms");
        assert_eq!(rounded(Duration::ZERO), "0 ns");
    }
}
