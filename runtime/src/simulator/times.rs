//! A growing HDR histogram with exact extremes.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::metrics::Distribution;
use crate::model::Nanos;

#[derive(Clone, Debug)]
pub(super) struct Times {
    histogram: Histogram<u64>,
    min: u64,
    max: u64,
}

impl Times {
    pub(super) fn new(resolution: u64, digits: u8) -> Self {
        let resolution = resolution.max(1);
        let mut histogram = Histogram::new_with_bounds(resolution, 2 * resolution, digits)
            .expect("the model's limits keep the bounds valid");
        histogram.auto(true);
        Self { histogram, min: u64::MAX, max: 0 }
    }

    pub(super) fn record(&mut self, time: Duration) {
        let Nanos(time) = time.into();
        if self.histogram.record(time).is_err() {
            self.histogram.saturating_record(time);
        }
        (self.min, self.max) = (self.min.min(time), self.max.max(time));
    }

    pub(super) fn distribution(&self) -> Distribution {
        let buckets =
            self.histogram.iter_recorded().map(|b| (b.value_iterated_to(), b.count_at_value()));
        Distribution::new(self.min, self.max, buckets)
    }
}
