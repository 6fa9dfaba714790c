//! A task's statistics as text and as JSON, the same in every command that has them.

use std::time::Duration;

use dagrt::TaskHandle;
use dagrt::metrics::{Distribution, TaskStats};
use dagrt::model::Task;
use dagrt::units::rounded;
use serde_json::{Value, json};

use crate::output::{Table, ns};

pub fn distribution_json(times: &Distribution) -> Value {
    json!({
        "min": ns(times.min()),
        "p50": ns(times.percentile(50.0)),
        "p99": ns(times.percentile(99.0)),
        "p999": ns(times.percentile(99.9)),
        "max": ns(times.max()),
    })
}

/// What a simulation and a run both have.
pub fn task_json(task: &Task, stats: &TaskStats, bound: Option<Duration>) -> Value {
    json!({
        "name": task.name(),
        "period_ns": ns(task.period()),
        "deadline_ns": ns(task.deadline()),
        "response_bound_ns": bound.map(ns),
        "jobs": stats.jobs(),
        "misses": stats.misses(),
        "overruns": stats.overruns(),
        "skipped": stats.skipped(),
        "failures": stats.failures(),
        "preemptions": stats.preemptions(),
        "migrations": stats.migrations(),
        "response_ns": distribution_json(stats.response()),
        "release_latency_ns": distribution_json(stats.release_latency()),
    })
}

/// As [`task_json`], with each subtask's execution times.
pub fn handle_json(handle: &TaskHandle) -> Value {
    let subtask = |(id, times): (_, Distribution)| {
        let node = handle.task().dag().node(id);
        json!({
            "name": node.name(),
            "wcet_ns": ns(node.wcet()),
            "jobs": times.count(),
            "execution_ns": distribution_json(&times),
        })
    };
    let mut task = task_json(handle.task(), &handle.stats(), handle.response_bound());
    task["nodes"] = handle.execution_times().map(subtask).collect();
    task
}

/// Response times beside the deadline and the bound.
pub fn table<'a>(
    rows: impl IntoIterator<Item = (&'a Task, &'a TaskStats, Option<Duration>)>,
) -> Table {
    let mut table =
        Table::new(&["task", "jobs", "misses", "deadline", "bound", "p50", "p99", "p99.9", "max"]);
    for (task, stats, bound) in rows {
        let times = stats.response();
        let observed = [50.0, 99.0, 99.9, 100.0]
            .map(|percent| (stats.jobs() > 0).then(|| times.percentile(percent)));
        let counts = [task.name().to_owned(), stats.jobs().to_string(), stats.misses().to_string()];
        let times =
            [Some(task.deadline()), bound.map(crate::output::round_up)].into_iter().chain(observed);
        table.row(
            counts.into_iter().chain(times.map(|time| time.map_or_else(|| "-".into(), rounded))),
        );
    }
    table
}

/// Whether every release ran to its end in time.
pub fn is_clean(stats: &TaskStats) -> bool {
    stats.misses() + stats.skipped() + stats.failures() == 0
}

/// One line on how it went.
pub fn summary(stats: &[TaskStats]) -> String {
    let total = |count: fn(&TaskStats) -> u64| stats.iter().map(count).sum::<u64>();
    let troubles = [
        (total(TaskStats::misses), "missed"),
        (total(TaskStats::skipped), "skipped"),
        (total(TaskStats::overruns), "overran"),
        (total(TaskStats::failures), "failed"),
    ];
    let troubles = troubles
        .iter()
        .filter(|&&(count, _)| count > 0)
        .map(|(count, what)| format!("{count} {what}"));
    let held = stats.iter().all(is_clean).then(|| "every deadline met".to_owned());
    let outcome: Vec<String> = held.into_iter().chain(troubles).collect();
    format!(
        "{}: {}.",
        crate::output::count(total(TaskStats::jobs) as usize, "dag-job"),
        outcome.join(", ")
    )
}
