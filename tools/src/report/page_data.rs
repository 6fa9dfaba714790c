//! What the page's scripts read.

use dagrt::trace::Cause;
use serde::Serialize;

use super::data::{
    Begin, ChannelRecord, Data, End, IncidentRecord, JobRecord, Mark, NodeRecord, Setting, Span,
    TaskRecord,
};

/// Spans and dag-jobs are many, so they are rows. `page/common.js` names the columns.
type SpanRow = (u64, u64, usize, usize, usize, u64, Begin, End, Option<u64>);
type JobRow = (u64, Option<u64>, usize, u64, u64, Option<Cause>);

#[derive(Serialize)]
pub struct PageData<'a> {
    setting: &'a Setting,
    tasks: &'a [TaskRecord],
    /// For each task and subtask, whether it [`is_over_wcet`].
    over: Vec<Vec<bool>>,
    incidents: &'a [IncidentRecord],
    windows: &'a [(u64, u64)],
    spans: Vec<SpanRow>,
    jobs: Vec<JobRow>,
    marks: &'a [Mark],
    channels: &'a [ChannelRecord],
}

impl<'a> PageData<'a> {
    pub fn new(data: &'a Data) -> Self {
        let span = |s: &Span| {
            (s.start_ns, s.end_ns, s.core, s.task, s.node, s.job, s.begin, s.end, s.execution_ns)
        };
        let job = |j: &JobRecord| (j.release_ns, j.end_ns, j.task, j.job, j.waited_ns, j.cause);
        let over = |task: &TaskRecord| task.nodes.iter().map(is_over_wcet).collect();
        Self {
            setting: &data.setting,
            tasks: &data.tasks,
            over: data.tasks.iter().map(over).collect(),
            incidents: &data.incidents,
            windows: &data.windows,
            spans: data.spans.iter().map(span).collect(),
            jobs: data.jobs.iter().map(job).collect(),
            marks: &data.marks,
            channels: &data.channels,
        }
    }
}

/// By as much as the executor counts as an overrun.
pub fn is_over_wcet(node: &NodeRecord) -> bool {
    node.execution_ns.is_some_and(|times| times.max.saturating_sub(node.wcet_ns) > 100_000)
}
