//! What a recording adds to the JSON results, and the results of a saved recording.

use dagrt::trace::Recording;
use serde::Serialize;

use super::data::{
    CauseCount, IncidentRecord, NodeRecord, TaskRecord, broken_bounds, contents, counts, flows,
    incident,
};
use crate::results::{FlowResults, NodeResults, RunConditions, TaskResults, TaskRow, TraceResults};

/// `tasks` and the keys after it.
#[derive(Serialize)]
pub struct Explained<'a> {
    tasks: Vec<ExplainedTask<'a>>,
    #[serde(flatten)]
    flows: FlowResults,
    #[serde(flatten)]
    trace: TraceResults,
}

#[derive(Serialize)]
struct ExplainedTask<'a> {
    #[serde(flatten)]
    results: TaskResults,
    simulated_max_ns: Option<u64>,
    margin_ns: Option<i64>,
    broken_bounds: u64,
    causes: &'a [CauseCount],
}

impl<'a> Explained<'a> {
    /// `tasks` are those of the recording, in its order.
    pub fn new(tasks: impl Iterator<Item = TaskResults>, recording: &'a Recording) -> Self {
        let data = contents(recording);
        let task = |(results, task): (_, &'a TaskRecord)| ExplainedTask {
            results,
            simulated_max_ns: task.simulated_max_ns,
            margin_ns: TaskRow::from(task).margin_ns(),
            broken_bounds: broken_bounds(task),
            causes: &task.causes,
        };
        let incident = |record: &IncidentRecord| incident(&data.tasks[record.task].name, record);
        let trace = TraceResults {
            simulated_until_ns: data.setting.simulated_until_ns,
            incidents: Some(data.incidents.iter().map(incident).collect()),
            lost_events: Some(data.losses.events),
            unlisted_incidents: Some(data.losses.incidents),
        };
        Self { tasks: tasks.zip(&data.tasks).map(task).collect(), flows: flows(data), trace }
    }
}

/// The keys of `run --json` that a recording holds.
#[derive(Serialize)]
pub struct SavedResults<'a> {
    #[serde(flatten)]
    conditions: RunConditions,
    cpus: &'a [usize],
    order: &'a str,
    #[serde(flatten)]
    explained: Explained<'a>,
}

impl<'a> SavedResults<'a> {
    pub fn new(recording: &'a Recording) -> Self {
        let data = contents(recording);
        let setting = &data.setting;
        Self {
            conditions: RunConditions {
                mode: setting.mode.clone(),
                admitted: setting.admitted,
                forced: setting.mode.is_some() && !setting.admitted,
                guaranteed: setting.guaranteed,
                test: setting.test.clone(),
                policy: setting.policy.clone(),
                idle: setting.idle.clone(),
                cores: setting.cores,
            },
            cpus: &setting.cpus,
            order: &setting.order,
            explained: Explained::new(data.tasks.iter().map(task_results), recording),
        }
    }
}

fn task_results(task: &TaskRecord) -> TaskResults {
    let node = |node: &NodeRecord| NodeResults {
        name: node.name.clone(),
        wcet_ns: node.wcet_ns,
        jobs: node.jobs,
        execution_ns: node.execution_ns.map(Into::into).unwrap_or_default(),
    };
    TaskResults {
        name: task.name.clone(),
        stage_of: task.stage_of.clone(),
        dropped_lines: None,
        period_ns: task.period_ns,
        deadline_ns: task.deadline_ns,
        response_bound_ns: task.response_bound_ns,
        placement: task.into(),
        counts: counts(task),
        preemptions: task.preemptions,
        migrations: task.migrations,
        restarts: task.restarts,
        response_ns: task.response_ns.map(Into::into).unwrap_or_default(),
        release_latency_ns: task.release_latency_ns.map(Into::into).unwrap_or_default(),
        since_firing_ns: task.since_firing_ns.map(Into::into),
        firing_bound_ns: task.firing_bound_ns,
        nodes: Some(task.nodes.iter().map(node).collect()),
    }
}
