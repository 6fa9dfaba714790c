//! An HDR histogram in atomic counters.
//!
//! It has the buckets of `hdrhistogram` at two significant digits. That crate's own type needs
//! exclusive access, so a reader would hold the scheduler's lock while it copied kilobytes. Here
//! writers take turns, and readers take no lock at all.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Distribution;
use crate::model::Nanos;

/// Each doubling of the value is split into `1 << PRECISION` buckets, under 0.8% wide.
const PRECISION: u32 = 7;

/// The exact least and greatest of some times.
#[derive(Debug)]
pub(super) struct Extremes {
    min: AtomicU64,
    max: AtomicU64,
}

impl Extremes {
    pub(super) fn new() -> Self {
        Self { min: AtomicU64::new(u64::MAX), max: AtomicU64::new(0) }
    }

    /// Call it before the time is counted.
    #[inline]
    pub(super) fn include(&self, time: u64) {
        if time < self.min.load(Relaxed) {
            self.min.store(time, Relaxed);
        }
        if time > self.max.load(Relaxed) {
            self.max.store(time, Relaxed);
        }
    }

    /// `buckets` has the counts by their highest times. They have been read already, so the
    /// extremes cover every time in them.
    pub(super) fn with(&self, buckets: BTreeMap<u64, u64>) -> Distribution {
        Distribution::new(self.min.load(Relaxed), self.max.load(Relaxed), buckets.into_iter())
    }
}

#[derive(Debug)]
pub(crate) struct Histogram {
    extremes: Extremes,
    counts: Box<[AtomicU64]>,
}

impl Histogram {
    /// Times beyond `span` share the last bucket, which reads as the exact maximum.
    pub(super) fn new(Nanos(span): Nanos) -> Self {
        let counts = (0..bucket_of(span) + 2).map(|_| AtomicU64::new(0)).collect();
        Self { extremes: Extremes::new(), counts }
    }

    /// Callers take turns; two at once would lose a count.
    #[inline]
    pub(crate) fn record(&self, Nanos(time): Nanos) {
        self.extremes.include(time);
        let count = &self.counts[bucket_of(time).min(self.counts.len() - 1)];
        count.store(count.load(Relaxed) + 1, Release);
    }

    pub(crate) fn snapshot(&self) -> Distribution {
        let top =
            |bucket| if bucket + 1 == self.counts.len() { u64::MAX } else { highest_in(bucket) };
        let counts = self.counts.iter().map(|count| count.load(Acquire)).enumerate();
        let filled = counts.filter(|&(_, count)| count > 0);
        self.extremes.with(filled.map(|(bucket, count)| (top(bucket), count)).collect())
    }
}

#[inline]
pub(super) fn bucket_of(value: u64) -> usize {
    let doublings = (value | 1 << PRECISION).ilog2() - PRECISION;
    ((u64::from(doublings) << PRECISION) + (value >> doublings)) as usize
}

pub(super) fn highest_in(bucket: usize) -> u64 {
    let doublings = (bucket >> PRECISION).saturating_sub(1);
    let lowest = ((bucket - (doublings << PRECISION)) as u64) << doublings;
    lowest | ((1 << doublings) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_equal_those_of_the_hdrhistogram_crate() {
        let ours = Histogram::new(Nanos(1 << 40));
        let mut theirs = hdrhistogram::Histogram::<u64>::new_with_bounds(1, 1 << 40, 2).unwrap();
        for value in (1..=9973u64).map(|i| i * i * i) {
            ours.record(Nanos(value));
            theirs.record(value).unwrap();
        }
        let snapshot = ours.snapshot();
        for percent in [0.03, 1.0, 10.0, 50.0, 90.0, 99.0] {
            let expected = theirs.value_at_percentile(percent);
            assert_eq!(Nanos::from(snapshot.percentile(percent)).0, expected, "p{percent}");
        }
        assert_eq!((snapshot.count(), snapshot.min().as_nanos()), (9973, 1));
        assert_eq!(snapshot.max().as_nanos(), 9973u128.pow(3));
    }

    #[test]
    fn a_time_beyond_the_range_is_counted_and_reads_as_the_maximum() {
        let histogram = Histogram::new(Nanos(1000));
        histogram.record(Nanos(5_000_000));
        assert_eq!(histogram.snapshot().percentile(50.0).as_nanos(), 5_000_000);
    }
}
