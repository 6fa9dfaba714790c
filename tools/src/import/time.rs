//! Times as other tools write them: exact decimals, often without a unit.

use std::time::Duration;

use super::syntax::{Fault, Position, Value, quoted};
use dagrt::model::limits;
use dagrt::units;

/// More digits than a double prints, and few enough to multiply by a day in 128 bits.
const DIGITS: usize = 24;
const LONGEST_TEXT: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    Down,
    Up,
}

/// A decimal that is not negative: `digits` times ten to the `power`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number {
    digits: u128,
    power: i32,
    /// Whether further digits were cut off.
    cut: bool,
}

impl Number {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.strip_prefix('+').unwrap_or(text);
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = [whole, fraction].concat();
        if !(1..=LONGEST_TEXT).contains(&all.len()) || !all.bytes().all(|b| b.is_ascii_digit()) {
            return None;
        }
        let exponent = i32::from(exponent.parse::<i16>().ok()?);
        let all = all.trim_start_matches('0');
        let significant = all.trim_end_matches('0');
        let kept = &significant[..significant.len().min(DIGITS)];
        let Ok(digits) = kept.parse() else {
            return Some(Self { digits: 0, power: 0, cut: false });
        };
        let power = exponent + (all.len() - kept.len()) as i32 - fraction.len() as i32;
        Some(Self { digits, power, cut: kept.len() < significant.len() })
    }

    /// This number times `factor`, if that fits.
    pub fn times(self, factor: u128, round: Round) -> Option<u128> {
        let digits = self.digits + u128::from(self.cut && round == Round::Up);
        let product = digits.checked_mul(factor)?;
        let scale = 10u128.checked_pow(self.power.unsigned_abs());
        match round {
            _ if self.power >= 0 => product.checked_mul(scale?),
            Round::Down => Some(product / scale.unwrap_or(u128::MAX)),
            Round::Up => Some(product.div_ceil(scale.unwrap_or(u128::MAX))),
        }
    }
}

/// A time in a file.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    number: Number,
    unit: Option<Duration>,
    pub at: Position,
}

impl Time {
    /// Reads a number, with or without a unit, that messages call `what`.
    pub fn parse(text: &str, what: &str, at: Position) -> Result<Self, Fault> {
        let text = text.trim();
        let bare = text.trim_end_matches(char::is_alphabetic);
        let fault = |why| at.fault(format!("{what} is {}, which {why}", quoted(text)));
        let number = Number::parse(bare.trim_end()).ok_or_else(|| match text {
            _ if text.starts_with('-') => fault("is negative"),
            _ if text.contains(',') => fault("is ambiguous; write a decimal point and no commas"),
            _ => fault("is not a number"),
        })?;
        let unit = match &text[bare.len()..] {
            "" => None,
            unit => Some(
                units::parse(&format!("1{unit}"))
                    .map_err(|_| fault("has an unknown unit; use ns, us, ms or s"))?,
            ),
        };
        Ok(Self { number, unit, at })
    }

    pub fn read(value: &Value, what: &str) -> Result<Self, Fault> {
        let text = value.as_text().ok_or_else(|| value.mismatch(what, "a number"))?;
        Self::parse(text, what, value.at())
    }

    /// Reads a time that may be absent.
    pub fn optional(value: Option<&Value>, what: &str) -> Result<Option<Self>, Fault> {
        value.map(|value| Self::read(value, what)).transpose()
    }

    pub fn nanoseconds(count: u64, at: Position) -> Self {
        let number = Number { digits: count.into(), power: 0, cut: false };
        Self { number, unit: Some(Duration::from_nanos(1)), at }
    }

    pub fn needs_unit(self) -> bool {
        self.unit.is_none() && self.number.digits > 0
    }

    /// The time in whole nanoseconds. `unit` counts if the time has none of its own.
    pub fn resolve(self, unit: Duration, round: Round) -> Result<Duration, Fault> {
        let ns = self.number.times(self.unit.unwrap_or(unit).as_nanos(), round);
        let time = ns.and_then(|ns| u64::try_from(ns).ok()).map(Duration::from_nanos);
        time.filter(|&time| time <= limits::DURATION).ok_or_else(|| {
            let limit = units::exact(limits::DURATION);
            self.at.fault(format!("this time is above the limit of {limit}; is the unit right?"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(text: &str) -> Option<[u128; 2]> {
        let time = Time::parse(text, "it", Position::new(1, 1)).ok()?;
        let ns = |round| time.resolve(units::us(1), round).ok().map(|time| time.as_nanos());
        Some([ns(Round::Down)?, ns(Round::Up)?])
    }

    #[test]
    fn a_decimal_that_no_double_holds_is_exact() {
        for text in ["4.1", "4.100", "41e-1", "0.041E+2", "+04.1", "4100 ns", ".0041ms"] {
            assert_eq!(bounds(text), Some([4100, 4100]), "{text}");
        }
    }

    #[test]
    fn a_fraction_of_a_nanosecond_rounds_either_way_however_small() {
        assert_eq!(bounds("1.0004"), Some([1000, 1001]));
        assert_eq!(bounds(&format!("1.{}1", "0".repeat(60))), Some([1000, 1001]));
        assert_eq!(bounds(&format!("0.{}", "9".repeat(60))), Some([999, 1000]));
        assert_eq!(bounds("1e-9999"), Some([0, 1]));
        assert_eq!(bounds("0e9999"), Some([0, 0]));
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in ["", ".", "-1", "1,5", "1e", ".inf", "NaN", "0x10", "1 2", "1e99", "3min"] {
            assert_eq!(bounds(text), None, "{text}");
        }
    }
}
