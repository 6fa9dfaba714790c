//! The contents of a recording, and the figures that several views take from them.
//!
//! The contents are not public in the library. This folder takes their types from here.

use dagrt::trace::Recording;
use dagrt::trace::internal::Percentiles as SavedPercentiles;
pub use dagrt::trace::internal::{
    Begin, CAUSES, CauseCount, ChannelRecord, Data, End, IncidentRecord, JobRecord, LiveRecorder,
    Mark, MarkKind, NodeRecord, Origin, Setting, Span, StepRecord, TaskRecord, data as contents,
    on_job,
};

use crate::results::placement::StepJson;
use crate::results::{
    CauseResults, Counts, FlowResults, Incident, Percentiles, PlacementJson, TaskRow,
};

/// Whether every release ran to its end in time.
pub fn is_clean(recording: &Recording) -> bool {
    totals(contents(recording)).is_clean() && flows(contents(recording)).misses() == 0
}

pub fn flows(data: &Data) -> FlowResults {
    FlowResults::new(&data.chains, &data.channels)
}

/// Whether the guarantee held from the start to the end.
pub fn is_guaranteed(recording: &Recording) -> bool {
    contents(recording).setting.guaranteed
}

pub fn counts(task: &TaskRecord) -> Counts {
    let &TaskRecord { jobs, misses, overruns, skipped, failures, .. } = task;
    Counts { jobs, misses, overruns, skipped, failures }
}

pub fn totals(data: &Data) -> Counts {
    data.tasks.iter().map(counts).sum()
}

pub fn broken_bounds(task: &TaskRecord) -> u64 {
    task.causes.iter().map(|count| count.broken_bounds).sum()
}

pub fn all_broken_bounds(data: &Data) -> u64 {
    data.tasks.iter().map(broken_bounds).sum()
}

pub fn incident(task: &str, record: &IncidentRecord) -> Incident {
    Incident {
        task: task.into(),
        job: record.job,
        release_ns: record.release_ns,
        response_ns: record.response_ns,
        missed: record.missed,
        cause: record.cause.name().into(),
        amount_ns: record.amount_ns,
        culprit_task: record.culprit_task.clone(),
        culprit_node: record.culprit_node.clone(),
        explanation: record.explanation.clone(),
    }
}

/// Each subtask's core, under lanes.
pub fn cores_of_subtasks(task: &TaskRecord) -> Vec<Option<usize>> {
    let mut cores = vec![None; task.nodes.len()];
    for step in task.placement.iter().flat_map(|placement| &placement.steps) {
        step.nodes.iter().for_each(|&node| cores[node] = Some(step.core));
    }
    cores
}

impl From<&TaskRecord> for PlacementJson {
    fn from(task: &TaskRecord) -> Self {
        let step = |&StepRecord { core, ref nodes, open_ns, close_ns }: &StepRecord| {
            let nodes = nodes.iter().map(|&node| task.nodes[node].name.clone()).collect();
            StepJson { core, nodes, open_ns, close_ns }
        };
        task.placement.as_ref().map_or_else(Self::default, |placement| Self {
            home_core: Some(placement.home),
            steps: placement.steps.iter().map(step).collect(),
        })
    }
}

impl From<CauseCount> for CauseResults {
    fn from(CauseCount { cause, misses, broken_bounds }: CauseCount) -> Self {
        Self { cause: cause.name().into(), misses, broken_bounds }
    }
}

impl From<SavedPercentiles> for Percentiles {
    fn from(SavedPercentiles { min, p50, p99, p999, max }: SavedPercentiles) -> Self {
        Self { min, p50, p99, p999, max }
    }
}

impl<'a> From<&'a TaskRecord> for TaskRow<'a> {
    fn from(task: &'a TaskRecord) -> Self {
        Self {
            name: &task.name,
            counts: counts(task),
            deadline_ns: task.deadline_ns,
            response_bound_ns: task.response_bound_ns,
            simulated_max_ns: task.simulated_max_ns,
            response_ns: task.response_ns.map(Into::into),
            since_firing_ns: task.since_firing_ns.map(Into::into),
            firing_bound_ns: task.firing_bound_ns,
        }
    }
}
