//! One figure from each repeat of a measurement, and what the hypervisor took meanwhile.

use std::time::{Duration, Instant};

use dagrt::BoxError;

use crate::os;

/// The value that `percent` of `values` do not exceed.
pub fn percentile(values: &[f64], percent: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (percent / 100.0 * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// The time that the hypervisor took from the two CPUs, and the time that they should have had.
#[derive(Clone, Copy, Default)]
pub struct Steal {
    taken: Duration,
    whole: Duration,
}

impl Steal {
    /// Runs `measure`, and adds its time.
    pub fn during<T>(&mut self, measure: impl FnOnce() -> T) -> T {
        let (before, start) = (os::stolen_time(), Instant::now());
        let result = measure();
        self.whole += 2 * start.elapsed();
        self.taken += os::stolen_time().saturating_sub(before);
        result
    }

    pub fn and(self, other: Self) -> Self {
        Self { taken: self.taken + other.taken, whole: self.whole + other.whole }
    }

    /// Empty for a time that is too short to tell, since the kernel counts in steps of 10 ms.
    pub fn text(self) -> String {
        if self.whole < Duration::from_millis(20) {
            return String::new();
        }
        format!("{:.2}%", 100.0 * self.taken.div_duration_f64(self.whole))
    }
}

/// No repeat is left out. One that found no figure has infinity.
#[derive(Clone, Default)]
pub struct Repeats {
    pub figures: Vec<f64>,
    pub steal: Steal,
}

impl Repeats {
    pub fn of(count: usize, mut figure: impl FnMut() -> f64) -> Self {
        let mut steal = Steal::default();
        Self { figures: steal.during(|| (0..count).map(|_| figure()).collect()), steal }
    }

    /// Adds a repeat.
    pub fn add(&mut self, figure: impl FnOnce() -> Result<f64, BoxError>) -> Result<(), BoxError> {
        self.figures.push(self.steal.during(figure)?);
        Ok(())
    }

    pub fn median(&self) -> f64 {
        percentile(&self.figures, 50.0)
    }

    /// The median, with the least and the greatest in brackets.
    pub fn text(&self, unit: &str) -> String {
        let [median, min, max] =
            [50.0, 0.0, 100.0].map(|percent| number(percentile(&self.figures, percent)));
        let unit = if self.median().is_finite() { unit } else { "" };
        format!("{median}{unit} ({min} to {max})")
    }

    pub fn map(&self, convert: impl Fn(f64) -> f64) -> Self {
        Self { figures: self.figures.iter().copied().map(convert).collect(), steal: self.steal }
    }

    /// Combines each repeat's figure with the other's of the same repeat.
    pub fn with(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        let pairs = self.figures.iter().zip(&other.figures);
        let figures = pairs.map(|(&ours, &theirs)| combine(ours, theirs)).collect();
        Self { figures, steal: self.steal.and(other.steal) }
    }

    pub fn over(&self, peer: &Self) -> Self {
        self.with(peer, |ours, theirs| if ours.is_finite() { ours / theirs } else { ours })
    }
}

/// Three significant digits, but no more than three decimals.
fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().take_while(|&&bound| value.abs() < bound).count();
    if value.is_finite() { format!("{value:.decimals$}") } else { "none".into() }
}
