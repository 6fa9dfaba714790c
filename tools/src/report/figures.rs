//! The figures that several views take from a recording.

use std::time::Duration;

use dagrt::trace::internal::{Data, IncidentRecord, TaskRecord};
use dagrt::units::rounded;

pub fn time(ns: u64) -> String {
    rounded(Duration::from_nanos(ns))
}

pub fn time_or_dash(ns: Option<u64>) -> String {
    ns.map_or_else(|| "-".into(), time)
}

/// The deadline less the longest response.
pub fn margin_ns(task: &TaskRecord) -> Option<i64> {
    let margin = i128::from(task.deadline_ns) - i128::from(task.response_ns?.max);
    Some(margin.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
}

pub fn total(data: &Data, count: impl Fn(&TaskRecord) -> u64) -> u64 {
    data.tasks.iter().map(count).sum()
}

pub fn broken_bounds(task: &TaskRecord) -> u64 {
    task.causes.iter().map(|count| count.broken_bounds).sum()
}

/// Whether every release ran to its end in time.
pub fn is_clean(data: &Data) -> bool {
    total(data, |task| task.misses + task.skipped + task.failures) == 0
}

/// One that never ended is the worst.
pub fn severity(incident: &IncidentRecord) -> u64 {
    incident.response_ns.unwrap_or(u64::MAX)
}
