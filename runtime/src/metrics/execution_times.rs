//! A histogram of CPU times for each subtask of a DAG, in 1.8 kB each.
//!
//! Buckets under 0.8% wide over a subtask's whole range would take 11 kB, and it uses few of them.
//! So it has [`SLOTS`] slots, and a slot becomes the first such *fine* bucket that needs it, for
//! good. Neighbouring buckets have different slots, so those around its usual time all get one. Any
//! other time is counted in a *coarse* bucket, and those are narrowest around the WCET.
//!
//! Nothing is ever moved, so a record takes constant time and readers take no lock. Each slot or
//! bucket is a row with a column for each subtask: subtasks that are declared together tend to run
//! together and take alike, and then share cache lines and pages.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Distribution;
use super::histogram::{Extremes, bucket_of, highest_in};
use crate::linux::cache::prefetch;
use crate::model::Nanos;

/// No fine bucket is narrower than `1 << UNIT` nanoseconds, about one reading of the clock.
const UNIT: u32 = 5;
const SLOTS: usize = 64;
/// A slot holds its bucket's number plus one, below a count in steps of this. It is full after 89
/// years at 100 kHz, and then the coarse bucket takes over.
const ONE: u64 = 1 << 16;

/// Coarse buckets divide a time in these parts of the WCET.
const PARTS: u128 = 256;
/// From so many parts on, each doubling has so many buckets. Below, each part has one.
const ZONES: [(u64, u64); 5] = [(16, 8), (64, 32), (512, 8), (2048, 2), (1 << 19, 0)];
/// The lowest number of parts in each coarse bucket. The last has no upper end.
const COARSE: [u32; 161] = {
    let (mut lowest, mut bucket, mut parts, mut zone) = ([0; 161], 0, 0_u64, 0);
    while bucket + 1 < lowest.len() {
        zone += (parts == ZONES[zone].0) as usize;
        parts += if zone == 0 { 1 } else { (1 << parts.ilog2()) / ZONES[zone - 1].1 };
        bucket += 1;
        lowest[bucket] = parts as u32;
    }
    assert!(parts == ZONES[4].0);
    lowest
};

#[derive(Debug)]
pub(crate) struct ExecutionTimes {
    extremes: Box<[Extremes]>,
    wcets: Box<[Nanos]>,
    fine: Box<[AtomicU64]>,
    coarse: Box<[AtomicU64]>,
}

impl ExecutionTimes {
    pub(crate) const BYTES_PER_SUBTASK: usize =
        size_of::<(Extremes, Nanos)>() + (SLOTS + COARSE.len()) * size_of::<u64>();

    pub(super) fn new(wcets: impl Iterator<Item = Nanos>) -> Self {
        let wcets: Box<[Nanos]> = wcets.map(|wcet| wcet.max(Nanos(1))).collect();
        let rows = |count: usize| (0..count * wcets.len()).map(|_| AtomicU64::new(0)).collect();
        let extremes = wcets.iter().map(|_| Extremes::new()).collect();
        Self { extremes, fine: rows(SLOTS), coarse: rows(COARSE.len()), wcets }
    }

    /// Different subtasks can be recorded at once, but each by one thread at a time.
    #[inline]
    pub(crate) fn record(&self, index: usize, Nanos(time): Nanos) {
        self.extremes[index].include(time);
        let key = bucket_of(time >> UNIT) + 1;
        let at = key % SLOTS * self.extremes.len() + index;
        let held = self.fine[at].load(Relaxed);
        match held.checked_add(ONE) {
            Some(counted) if held % ONE == key as u64 => self.fine[at].store(counted, Release),
            _ if held == 0 => self.fine[at].store(ONE + key as u64, Release),
            _ => self.record_coarsely(index, time),
        }
        self.fine.get(at + 8).inspect(|&next_line| prefetch(next_line));
    }

    #[inline(never)]
    fn record_coarsely(&self, index: usize, time: u64) {
        let parts = u128::from(time) * PARTS / u128::from(self.wcets[index].0);
        let bucket = COARSE.partition_point(|&lowest| u128::from(lowest) <= parts) - 1;
        let count = &self.coarse[bucket * self.wcets.len() + index];
        count.store(count.load(Relaxed) + 1, Release);
    }

    pub(crate) fn snapshot(&self, index: usize) -> Distribution {
        let column = |rows: &'_ [AtomicU64]| -> Vec<u64> {
            rows[index..].iter().step_by(self.wcets.len()).map(|it| it.load(Acquire)).collect()
        };
        let mut buckets = BTreeMap::<u64, u64>::new();
        for held in column(&self.fine).into_iter().filter(|&held| held > 0) {
            let top = highest_in((held % ONE) as usize - 1).saturating_add(1);
            *buckets
                .entry(top.checked_mul(1 << UNIT).map_or(u64::MAX, |it| it - 1))
                .or_default() += held / ONE;
        }
        let wcet = u128::from(self.wcets[index].0);
        let top = |next: &u32| u64::try_from((u128::from(*next) * wcet).div_ceil(PARTS) - 1).ok();
        for (bucket, count) in column(&self.coarse).into_iter().enumerate().filter(|it| it.1 > 0) {
            *buckets
                .entry(COARSE.get(bucket + 1).and_then(top).unwrap_or(u64::MAX))
                .or_default() += count;
        }
        self.extremes[index].with(buckets)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each time in ascending order, beside the percentile that stands for it.
    fn found(wcet: u64, mut times: Vec<u64>) -> Vec<(u64, u64)> {
        let histograms = ExecutionTimes::new([Nanos(7), Nanos(wcet), Nanos(9)].into_iter());
        times.iter().for_each(|&time| histograms.record(1, Nanos(time)));
        times.sort_unstable();
        let snapshot = histograms.snapshot(1);
        assert_eq!([0, 2].map(|other| histograms.snapshot(other).count()), [0, 0]);
        assert_eq!(snapshot.count(), times.len() as u64);
        let extremes = [snapshot.min(), snapshot.max()].map(|time| Nanos::from(time).0);
        assert_eq!(extremes, [times[0], times[times.len() - 1]]);
        let each = |(top, count)| std::iter::repeat_n(Nanos::from(top).0, count as usize);
        times.into_iter().zip(snapshot.buckets().flat_map(each)).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_percentile_errs_upwards_and_by_no_more_than_is_documented(
            wcet_log in 0.0..42.0_f64,
            time_logs in prop::collection::vec(-12.0..14.0_f64, 1..1500),
        ) {
            let wcet = wcet_log.exp2() as u64;
            let times = time_logs.iter().map(|log| (wcet as f64 * log.exp2()) as u64).collect();
            for (time, percentile) in found(wcet, times) {
                let most = match time as f64 / wcet as f64 {
                    ..0.0625 => (wcet / 256).max(time / 128),
                    0.25..2.0 => time / 32,
                    ..8.0 => time / 8,
                    ..2048.0 => time / 2,
                    _ => u64::MAX,
                };
                prop_assert!(percentile >= time && percentile - time <= most.max(32), "{time} {percentile}");
            }
        }
    }

    #[test]
    fn times_within_a_quarter_of_each_other_keep_two_digits_whatever_the_wcet_and_the_outliers() {
        for (wcet, least) in [(1000, 40_000), (100_000, 70_000), (1 << 36, 5000), (5, 1 << 30)] {
            let usual = || (0..1000).map(move |step| least + least * step / 4000);
            let outliers = (0..3000).map(|step| 2 * least + step * least / 100);
            let times = usual().chain(outliers).chain(usual()).collect();
            for (time, percentile) in found(wcet, times).into_iter().take(2000) {
                assert!(percentile - time <= time / 128, "{time} {percentile}");
            }
        }
    }

    #[test]
    fn a_full_slot_goes_on_counting_and_the_longest_time_fits() {
        let histograms = ExecutionTimes::new([Nanos(1000)].into_iter());
        histograms.record(0, Nanos(500));
        let slot = histograms.fine.iter().find(|slot| slot.load(Relaxed) > 0).unwrap();
        slot.fetch_or(!(ONE - 1), Relaxed);
        [Nanos(500), Nanos(500), Nanos::NEVER].into_iter().for_each(|it| histograms.record(0, it));
        let snapshot = histograms.snapshot(0);
        assert_eq!(snapshot.count(), (1 << 48) + 2);
        assert_eq!(Nanos::from(snapshot.buckets().last().unwrap().0), Nanos::NEVER);
    }
}
