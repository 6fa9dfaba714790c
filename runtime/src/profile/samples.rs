//! The CPU times of each subtask, taken from the trace.

use std::collections::HashMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::metrics::Distribution;
use crate::model::{Nanos, NodeId};
use crate::trace::{TraceEvent, TraceKind};

/// What is known of one subtask.
#[derive(Clone, Debug, Default)]
pub(super) struct Measured {
    pub(super) times: Distribution,
    /// In how many runs it slept.
    pub(super) sleeps: u64,
    pub(super) failures: u64,
    pub(super) slowest: Option<Slowest>,
}

/// The longest run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slowest {
    pub(super) dag_job: u64,
    /// How many runs there were before it, those of the warm-up too.
    pub(super) after: u64,
    pub(super) time: Duration,
}

/// One subtask's runs. A WCET has to cover those that fail too. The task's own histograms are too coarse far from a guessed WCET.
struct Samples {
    histogram: Histogram<u64>,
    runs: u64,
    failures: u64,
    min: u64,
    sleeps: u64,
    slowest: Option<Slowest>,
}

#[derive(Default)]
pub(super) struct Collected {
    /// By task and subtask.
    samples: HashMap<(usize, NodeId), Samples>,
    /// How many of each subtask's first runs are left out.
    pub(super) warm_up: u64,
    pub(super) has_gaps: bool,
}

impl Collected {
    pub(super) fn add(&mut self, event: &TraceEvent) {
        match (event.dag_job(), event.kind()) {
            (Some((task, dag_job)), TraceKind::Finish { node, execution, slept, failed, .. }) => {
                let samples = self.samples.entry((task.index(), node)).or_insert_with(|| Samples {
                    histogram: Histogram::new(2).expect("two digits are a valid precision"),
                    runs: 0,
                    failures: 0,
                    min: u64::MAX,
                    sleeps: 0,
                    slowest: None,
                });
                let run = Slowest { dag_job, after: samples.runs, time: execution };
                samples.runs += 1;
                if run.after >= self.warm_up {
                    let Nanos(time) = execution.into();
                    // It grows as needed, so only a time of centuries is refused.
                    let _ = samples.histogram.record(time);
                    samples.min = samples.min.min(time);
                    samples.slowest =
                        samples.slowest.filter(|it| it.time >= execution).or(Some(run));
                    samples.sleeps += u64::from(slept);
                    samples.failures += u64::from(failed);
                }
            }
            (_, TraceKind::Lost { .. }) => self.has_gaps = true,
            _ => {}
        }
    }

    /// `counted` is the task's own histogram of the subtask.
    pub(super) fn of(&self, task: usize, node: NodeId, counted: Distribution) -> Measured {
        let samples = self.samples.get(&(task, node));
        let (sleeps, failures) = samples.map_or((0, 0), |it| (it.sleeps, it.failures));
        match samples {
            // That has missed nothing, and its maximum is exact.
            _ if self.has_gaps => Measured { times: counted, sleeps, failures, slowest: None },
            Some(&Samples { ref histogram, min, slowest: Some(slowest), .. })
                if histogram.len() > failures =>
            {
                let buckets = histogram
                    .iter_recorded()
                    .map(|it| (it.value_iterated_to(), it.count_at_value()));
                let times = Distribution::new(min, Nanos::from(slowest.time).0, buckets);
                Measured { times, sleeps, failures, slowest: Some(slowest) }
            }
            _ => Measured::default(),
        }
    }
}
