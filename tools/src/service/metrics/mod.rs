//! Prometheus metrics, read from the runtime's own counts at each scrape.

mod families;
mod flows;

use std::time::{Duration, UNIX_EPOCH};

use dagrt::TaskHandle;
use dagrt::metrics::TaskStats;
use prometheus::proto::{Bucket, Histogram, LabelPair, Metric, MetricType};

use super::lineage::{Reading, Totals, bucket_limits};
use super::log;
use super::shared::Service;
use crate::plugin::isolated::{ProcessState, standing_of};
use crate::process::plugin_thread;
use crate::report::live::{Causes, cause_names};
use families::{Families, label};

type Count = fn(&Totals) -> u64;
type Time = fn(&TaskHandle, &TaskStats) -> Option<Duration>;

#[rustfmt::skip]
const TASK_COUNTS: [(&str, &str, Count); 8] = [
    ("jobs", "Dag-jobs that have ended, failed ones included.", |all| all.counts.jobs),
    ("misses", "Dag-jobs that passed their deadline.", |all| all.counts.misses),
    ("overruns", "Dag-jobs in which a subtask exceeded its WCET.", |all| all.counts.overruns),
    ("skips", "Releases dropped because the last dag-job had not ended.", |all| all.counts.skipped),
    ("failures", "Dag-jobs in which a step failed.", |all| all.counts.failures),
    ("preemptions", "Times that a subtask was displaced.", |all| all.preemptions),
    ("migrations", "Times that a subtask resumed on another core.", |all| all.migrations),
    ("dropped_lines", "Lines that its subtasks logged and that found no room.", |all| all.dropped_lines),
];

#[rustfmt::skip]
const TASK_TIMES: [(&str, &str, Time); 7] = [
    ("period", "The time between releases.", |handle, _| Some(handle.task().period())),
    ("deadline", "The relative deadline.", |handle, _| Some(handle.task().deadline())),
    ("response_bound", "The proven bound on the response time.", |handle, _| handle.response_bound()),
    ("response_max", "The longest response time so far.", |_, stats| Some(stats.response().max())),
    ("release_latency_max", "The longest release latency so far.", |_, stats| Some(stats.release_latency().max())),
    ("firing_bound", "The proven bound on a fired task's time from its firing to its end.", |handle, stats| stats.firing_bound(handle.response_bound()?)),
    ("since_firing_max", "A fired task's longest time from its firing to its end so far.", |_, stats| stats.is_triggered().then(|| stats.since_firing().max())),
];

pub fn text(service: &Service) -> prometheus::Result<String> {
    // Causes first, so that they never add up to more than the misses.
    let (snapshot, causes) = (service.snapshot(), service.live.causes());
    let mut families = Families::default();
    let unlabelled = |value: f64| [(Vec::new(), value)];

    let version = label("version", env!("CARGO_PKG_VERSION"));
    families.gauge("build_info", "Always 1. Its label has dagrt's version.", [(version, 1.0)]);
    let (policy, idle) = (service.runtime.policy(), service.runtime.idle());
    let settings = [label("policy", policy.name()), label("idle", idle.name())].concat();
    let help = "Always 1. Its labels have the policy and the way to idle.";
    families.gauge("settings_info", help, [(settings, 1.0)]);
    let started = service.start_time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    families.gauge(
        "start_time_seconds",
        "When the service started, in Unix time.",
        unlabelled(started),
    );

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
    families.counter("refusals_total", "Files that were refused.", refusals);
    families.counter(
        "removals_total",
        "Tasks that were removed.",
        unlabelled(counts.removals as f64),
    );
    families.counter(
        "replacements_total",
        "Files that replaced running tasks.",
        unlabelled(counts.replacements as f64),
    );

    let cores = service.runtime.cpus().len() as f64;
    families.gauge("cores", "The cores that the service runs on.", unlabelled(cores));
    let help = "The running tasks' utilisation by their WCETs, for each core.";
    families.gauge("utilization_ratio", help, unlabelled(snapshot.utilization() / cores));
    let shares = snapshot.utilizations(&service.runtime).into_iter();
    let shares = shares.map(|(cpu, share)| (label("cpu", &cpu.to_string()), share));
    let help = "Under lanes, the utilisation of the subtasks that are placed on the CPU.";
    families.gauge("core_utilization_ratio", help, shares);
    let busy = service.core_load.busy().into_iter();
    let busy = busy.map(|(cpu, time)| (label("cpu", &cpu.to_string()), time.as_secs_f64()));
    families.counter("core_busy_seconds_total", "Time that the CPU was not idle.", busy);

    let tasks = snapshot.read(&causes);
    for (name, help, count) in TASK_COUNTS {
        let samples = tasks.iter().map(|task| (named(task), count(&task.totals) as f64));
        families.counter(&format!("task_{name}_total"), help, samples);
    }
    let restarts = tasks.iter().map(|task| (named(task), task.restarts as f64));
    let help = "Times that an isolated task's process was started again.";
    families.counter("task_restarts_total", help, restarts);
    let are_up = tasks.iter().map(|task| {
        let is_up = standing_of(task.current.task()).is_none_or(|it| it.state == ProcessState::Up);
        (named(task), f64::from(u8::from(is_up)))
    });
    families.gauge("task_up", "0 while an isolated task has no process, otherwise 1.", are_up);
    for (name, help, time) in TASK_TIMES {
        let samples = tasks.iter().filter_map(|task| {
            Some((named(task), time(&task.current, &task.stats)?.as_secs_f64()))
        });
        families.gauge(&format!("task_{name}_seconds"), help, samples);
    }
    let responses = tasks.iter().map(|task| (named(task), histogram(&task.totals)));
    let help = "From each nominal release to the end of the dag-job.";
    families.add(
        "task_response_seconds",
        help,
        MetricType::HISTOGRAM,
        responses,
        Metric::set_histogram,
    );

    add_causes(&mut families, &tasks, &causes);
    flows::add(&mut families, &service.runtime);
    families.encode()
}

fn named(task: &Reading) -> Vec<LabelPair> {
    label("task", task.current.task().name())
}

/// Every cause has a series from the start, so that `increase` sees the first miss.
fn add_causes(families: &mut Families, tasks: &[Reading], causes: &Causes) {
    let misses = tasks.iter().flat_map(|task| {
        cause_names().map(move |cause| {
            let count = task.causes.iter().find(|count| count.cause == cause);
            let labels = [named(task), label("cause", cause)].concat();
            (labels, count.map_or(0, |count| count.misses) as f64)
        })
    });
    let help = "Dag-jobs that passed their deadline, by cause.";
    families.counter("task_misses_by_cause_total", help, misses);
    let broken = tasks.iter().map(|task| {
        let counts = task.causes.iter().map(|count| count.broken_bounds);
        (named(task), counts.sum::<u64>() as f64)
    });
    let help = "Dag-jobs that met their deadline, but not their bound.";
    families.counter("task_broken_bounds_total", help, broken);
    let lost = [(Vec::new(), causes.trace.lost_events.unwrap_or(0) as f64)];
    families.counter("trace_events_lost_total", "Trace events that found their ring full.", lost);
}

fn histogram(totals: &Totals) -> Histogram {
    let bucket = |(limit, within): (u64, u64)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(limit as f64 / 1e9);
        bucket.set_cumulative_count(within);
        bucket
    };
    let mut histogram = Histogram::default();
    histogram
        .set_bucket(bucket_limits().into_iter().zip(totals.responses_within).map(bucket).collect());
    histogram.set_sample_count(totals.responses);
    histogram.set_sample_sum(totals.total_response.as_secs_f64());
    histogram
}
