//! Prometheus metrics, read from the runtime's own counts at each scrape.

use std::time::Duration;

use dagrt::TaskHandle;
use dagrt::metrics::TaskStats;
use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use super::log;
use super::shared::Service;
use crate::process::plugin_thread;

type Count = fn(&TaskStats) -> u64;
type Time = fn(&TaskHandle, &TaskStats) -> Option<Duration>;

#[rustfmt::skip]
const TASK_COUNTS: [(&str, &str, Count); 7] = [
    ("jobs", "Dag-jobs that have ended, failed ones included.", TaskStats::jobs),
    ("misses", "Dag-jobs that passed their deadline.", TaskStats::misses),
    ("overruns", "Dag-jobs in which a subtask exceeded its budget.", TaskStats::overruns),
    ("skips", "Releases dropped because the task was still busy.", TaskStats::skipped),
    ("failures", "Dag-jobs in which a step failed.", TaskStats::failures),
    ("preemptions", "Times that a subtask was displaced.", TaskStats::preemptions),
    ("migrations", "Times that a subtask resumed on another core.", TaskStats::migrations),
];

#[rustfmt::skip]
const TASK_TIMES: [(&str, &str, Time); 5] = [
    ("period", "The time between releases.", |handle, _| Some(handle.task().period())),
    ("deadline", "The relative deadline.", |handle, _| Some(handle.task().deadline())),
    ("response_bound", "The proven bound on the response time.", |handle, _| handle.response_bound()),
    ("response_max", "The longest response time so far.", |_, stats| Some(stats.response().max())),
    ("release_latency_max", "The longest release latency so far.", |_, stats| Some(stats.release_latency().max())),
];

pub fn text(service: &Service) -> prometheus::Result<String> {
    let snapshot = service.snapshot();
    let mut families = Families::default();
    let unlabelled = |value: f64| [(Vec::new(), value)];

    let standing = service.runtime.standing();
    let guaranteed = f64::from(u8::from(standing.is_guaranteed()));
    families.gauge(
        "guaranteed",
        "1 while the guarantee applies, otherwise 0.",
        unlabelled(guaranteed),
    );
    let help = "Times that the host has taken the guarantee away.";
    families.counter("host_changes_total", help, unlabelled(standing.host_changes() as f64));
    let states = [
        ("running", snapshot.running.len()),
        ("unrestored", snapshot.unrestored.len()),
        ("stuck", snapshot.stuck.len()),
        ("hung", plugin_thread::slow_calls().iter().filter(|call| call.is_hung).count()),
    ];
    let states = states.map(|(state, count)| (label("state", state), count as f64));
    families.gauge("tasks", "Tasks in each state.", states);

    let help = "Lines of the log that standard error did not take.";
    families.counter("log_lines_dropped_total", help, unlabelled(log::dropped_lines() as f64));

    let counts = snapshot.counts;
    families.counter(
        "admissions_total",
        "Files that were added.",
        unlabelled(counts.admissions as f64),
    );
    let refusals =
        counts.refusals().map(|(why, count)| (label("reason", &why.to_string()), count as f64));
    families.counter("refusals_total", "Files that were not added.", refusals);
    families.counter(
        "removals_total",
        "Tasks that were removed.",
        unlabelled(counts.removals as f64),
    );

    let cores = service.runtime.cpus().len() as f64;
    families.gauge("cores", "The cores that the service runs on.", unlabelled(cores));
    let help = "The running tasks' utilisation by their WCETs, for each core.";
    families.gauge("utilization_ratio", help, unlabelled(snapshot.utilization() / cores));
    let busy = service.core_load.busy().into_iter();
    let busy = busy.map(|(cpu, time)| (label("cpu", &cpu.to_string()), time.as_secs_f64()));
    families.counter("core_busy_seconds_total", "Time that the CPU was not idle.", busy);

    let tasks: Vec<_> = snapshot.running.iter().map(|handle| (handle, handle.stats())).collect();
    let named = |handle: &TaskHandle| label("task", handle.task().name());
    for (name, help, count) in TASK_COUNTS {
        let samples = tasks.iter().map(|(handle, stats)| (named(handle), count(stats) as f64));
        families.counter(&format!("task_{name}_total"), help, samples);
    }
    for (name, help, time) in TASK_TIMES {
        let samples = tasks.iter().filter_map(|(handle, stats)| {
            Some((named(handle), time(handle, stats)?.as_secs_f64()))
        });
        families.gauge(&format!("task_{name}_seconds"), help, samples);
    }
    let responses = tasks.iter().map(|(handle, stats)| (named(handle), histogram(stats)));
    let help = "From each nominal release to the end of the dag-job.";
    families.add(
        "task_response_seconds",
        help,
        MetricType::HISTOGRAM,
        responses,
        Metric::set_histogram,
    );

    TextEncoder::new().encode_to_string(&families.0)
}

/// Buckets at 1, 2 and 5 times each power of ten, from 10 us to 50 s. A time counts as the upper end
/// of its HDR bucket, so it errs only upwards.
fn histogram(stats: &TaskStats) -> Histogram {
    let limits = (4..=10).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    let (mut times, mut within) = (stats.response().buckets().peekable(), 0);
    let bucket = |limit: u64| {
        while let Some((_, count)) = times.next_if(|&(time, _)| time.as_nanos() <= limit.into()) {
            within += count;
        }
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(limit as f64 / 1e9);
        bucket.set_cumulative_count(within);
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(limits.map(bucket).collect());
    histogram.set_sample_count(stats.response().count());
    histogram.set_sample_sum(stats.total_response().as_secs_f64());
    histogram
}

type Labels = Vec<LabelPair>;

/// The encoder escapes the value.
fn label(name: &str, value: &str) -> Labels {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value.into());
    vec![pair]
}

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.add(name, help, MetricType::GAUGE, samples, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    fn counter(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, help, MetricType::COUNTER, samples, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    fn add<T>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        samples: impl IntoIterator<Item = (Labels, T)>,
        set: fn(&mut Metric, T),
    ) {
        let metric = |(labels, value)| {
            let mut metric = Metric::from_label(labels);
            set(&mut metric, value);
            metric
        };
        let mut family = MetricFamily::default();
        family.set_name(format!("dagrt_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(samples.into_iter().map(metric).collect());
        // The encoder refuses a family without samples.
        self.0.extend(Some(family).filter(|family| !family.get_metric().is_empty()));
    }
}
