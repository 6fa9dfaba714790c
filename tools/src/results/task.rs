//! A task's statistics, as `run`, `simulate`, `report` and the service's status give them in JSON.

use std::time::Duration;

use dagrt::TaskHandle;
use dagrt::metrics::{Distribution, TaskStats};
use dagrt::model::{Placement, Task};
use serde::{Deserialize, Serialize};

use super::counts::Counts;
use super::placement::PlacementJson;
use crate::output::ns;
use crate::plugin::isolated;

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TaskResults {
    pub name: String,
    /// Only a stage has this key: its pipeline's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage_of: Option<String>,
    pub period_ns: u64,
    pub deadline_ns: u64,
    pub response_bound_ns: Option<u64>,
    #[serde(flatten)]
    pub placement: PlacementJson,
    #[serde(flatten)]
    pub counts: Counts,
    pub preemptions: u64,
    pub migrations: u64,
    /// Only a run and the status have this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restarts: Option<u64>,
    /// Only once its subtasks have logged more than there was room for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dropped_lines: Option<u64>,
    pub response_ns: Percentiles,
    pub release_latency_ns: Percentiles,
    /// Only a triggered task has these keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since_firing_ns: Option<Percentiles>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firing_bound_ns: Option<u64>,
    /// A simulation measures no execution times, and has no such key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<Vec<NodeResults>>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct NodeResults {
    pub name: String,
    pub wcet_ns: u64,
    pub jobs: u64,
    pub execution_ns: Percentiles,
}

/// In nanoseconds. All are zero if nothing was observed.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Percentiles {
    pub min: u64,
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl TaskResults {
    pub fn new(
        task: &Task,
        stats: &TaskStats,
        bound: Option<Duration>,
        placement: Option<&Placement>,
    ) -> Self {
        Self {
            name: task.name().into(),
            stage_of: task.stage().map(|stage| stage.pipeline().name().into()),
            period_ns: ns(task.period()),
            deadline_ns: ns(task.deadline()),
            response_bound_ns: bound.map(ns),
            placement: PlacementJson::new(task, placement),
            counts: stats.into(),
            preemptions: stats.preemptions(),
            migrations: stats.migrations(),
            restarts: None,
            dropped_lines: Some(stats.dropped_lines()).filter(|&count| count > 0),
            response_ns: stats.response().into(),
            release_latency_ns: stats.release_latency().into(),
            since_firing_ns: stats.is_triggered().then(|| stats.since_firing().into()),
            firing_bound_ns: bound.and_then(|bound| stats.firing_bound(bound)).map(ns),
            nodes: None,
        }
    }
}

impl From<&TaskHandle> for TaskResults {
    fn from(handle: &TaskHandle) -> Self {
        let task =
            Self::new(handle.task(), &handle.stats(), handle.response_bound(), handle.placement());
        let nodes = handle.execution_times().map(|(id, times)| {
            let node = handle.task().dag().node(id);
            NodeResults {
                name: node.name().into(),
                wcet_ns: ns(node.wcet()),
                jobs: times.count(),
                execution_ns: (&times).into(),
            }
        });
        let restarts = Some(isolated::restarts_of(handle.task()));
        Self { nodes: Some(nodes.collect()), restarts, ..task }
    }
}

impl From<&Distribution> for Percentiles {
    fn from(times: &Distribution) -> Self {
        let [p50, p99, p999] = [50.0, 99.0, 99.9].map(|percent| ns(times.percentile(percent)));
        Self { min: ns(times.min()), p50, p99, p999, max: ns(times.max()) }
    }
}
