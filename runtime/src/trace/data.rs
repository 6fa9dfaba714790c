//! The contents of a recording. With serde these are the saved format, which `docs/formats.md`
//! describes field by field: a name here cannot change without a new version.
//!
//! Times are nanoseconds, and instants count from the start of the runtime or the simulation. A
//! `task` is a position in [`Data::tasks`], and a `node` one in [`TaskRecord::nodes`].

#![allow(missing_docs)]

use super::Cause;

macro_rules! saved {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq)]
        #[cfg_attr(feature = "recording", derive(serde::Serialize, serde::Deserialize))]
        #[cfg_attr(feature = "recording", serde(rename_all = "snake_case"))]
        $item
    )*};
}

saved! {
    pub struct Data {
        pub setting: Setting,
        pub tasks: Vec<TaskRecord>,
        /// The first ones, and each task's worst for each cause, in order of release.
        pub incidents: Vec<IncidentRecord>,
        pub losses: Losses,
        /// The stretches of time in which `spans`, `jobs` and `marks` are complete, ascending.
        pub windows: Vec<(u64, u64)>,
        pub spans: Vec<Span>,
        pub jobs: Vec<JobRecord>,
        pub marks: Vec<Mark>,
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Vec::is_empty"))]
        pub chains: Vec<ChainRecord>,
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Vec::is_empty"))]
        pub channels: Vec<ChannelRecord>,
    }

    /// A chain, or a pipeline from the release of a frame to its end.
    pub struct ChainRecord {
        pub name: String,
        pub pipeline: bool,
        /// Names: of a pipeline's stages, or of whole tasks.
        pub tasks: Vec<String>,
        pub deadline_ns: Option<u64>,
        pub reaction_bound_ns: Option<u64>,
        pub age_bound_ns: Option<u64>,
        pub unbounded_because: Option<String>,
        /// How many ages were measured, and how many of those were above the deadline.
        pub samples: u64,
        pub misses: u64,
        pub age_ns: Option<Percentiles>,
    }

    pub struct ChannelRecord {
        pub name: String,
        pub bytes: usize,
        pub queue: Option<usize>,
        /// Only a run has these.
        pub written: Option<u64>,
        pub dropped: Option<u64>,
    }

    #[derive(Copy)]
    pub enum Origin {
        Run,
        Simulation,
        /// The set was rejected, and nothing ran.
        Rejection,
    }

    pub struct Setting {
        pub origin: Origin,
        pub mode: Option<String>,
        pub admitted: bool,
        pub guaranteed: bool,
        /// Under lanes, which have one test of their own, `lanes`.
        pub test: String,
        #[cfg_attr(feature = "recording", serde(default = "global"))]
        pub policy: String,
        /// Only a run has it.
        pub idle: Option<String>,
        pub rejection: Option<String>,
        pub cores: usize,
        pub cpus: Vec<usize>,
        pub order: String,
        pub dispatch_ns: u64,
        /// `None` from a release that charged every subtask a dispatch.
        pub continuation_ns: Option<u64>,
        pub preemption_ns: u64,
        pub migration_ns: u64,
        pub release_jitter_ns: u64,
        /// Only if the command has run an isolated task.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub hand_off_ns: Option<u64>,
        /// The time of the last event.
        pub end_ns: u64,
        /// How far the simulation beside a run got, if it was cut short.
        pub simulated_until_ns: Option<u64>,
        /// A simulation gave each subtask its work, drawn with this seed.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub work_seed: Option<u64>,
        pub warnings: Vec<String>,
        pub host: Option<HostRecord>,
    }

    pub struct HostRecord {
        pub kernel: Option<String>,
        pub processor: Option<String>,
        pub findings: Vec<FindingRecord>,
    }

    pub struct FindingRecord {
        pub topic: String,
        pub status: String,
        pub detail: String,
        pub fix: Option<String>,
    }

    pub struct TaskRecord {
        pub name: String,
        pub period_ns: u64,
        pub deadline_ns: u64,
        pub response_bound_ns: Option<u64>,
        pub simulated_max_ns: Option<u64>,
        pub jobs: u64,
        pub misses: u64,
        pub overruns: u64,
        pub skipped: u64,
        pub failures: u64,
        pub preemptions: u64,
        pub migrations: u64,
        /// Only if the command has run it.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub restarts: Option<u64>,
        pub response_ns: Option<Percentiles>,
        pub release_latency_ns: Option<Percentiles>,
        /// Only a triggered task has these. The times are zero until a dag-job has ended.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub since_firing_ns: Option<Percentiles>,
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub firing_bound_ns: Option<u64>,
        /// The highest response and the count of each bucket that is not empty, ascending.
        pub response_buckets: Vec<(u64, u64)>,
        /// The nominal release and the end of the dag-job with the longest response.
        pub worst_job_ns: Option<(u64, u64)>,
        pub causes: Vec<CauseCount>,
        pub critical_path: Vec<usize>,
        pub nodes: Vec<NodeRecord>,
        /// Only under lanes.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub placement: Option<PlacementRecord>,
        /// The whole task's name, if this is a stage.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub stage_of: Option<String>,
        /// The channel that releases it.
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Option::is_none"))]
        pub released_by: Option<String>,
    }

    pub struct PlacementRecord {
        /// The core that notices its releases.
        pub home: usize,
        pub steps: Vec<StepRecord>,
    }

    pub struct StepRecord {
        pub core: usize,
        pub nodes: Vec<usize>,
        pub open_ns: u64,
        pub close_ns: u64,
    }

    pub struct NodeRecord {
        pub name: String,
        pub wcet_ns: u64,
        pub after: Vec<usize>,
        pub jobs: u64,
        pub execution_ns: Option<Percentiles>,
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Vec::is_empty"))]
        pub reads: Vec<String>,
        #[cfg_attr(feature = "recording", serde(default, skip_serializing_if = "Vec::is_empty"))]
        pub writes: Vec<String>,
    }

    #[derive(Copy, Default)]
    pub struct Percentiles {
        pub min: u64,
        pub p50: u64,
        pub p99: u64,
        pub p999: u64,
        pub max: u64,
    }

    #[derive(Copy)]
    pub struct CauseCount {
        pub cause: Cause,
        pub misses: u64,
        /// Dag-jobs that met their deadline, but not their bound.
        pub broken_bounds: u64,
    }

    /// A dag-job that missed its deadline or broke its bound.
    pub struct IncidentRecord {
        pub task: usize,
        pub job: u64,
        pub release_ns: u64,
        /// `None` if it had not ended.
        pub response_ns: Option<u64>,
        pub missed: bool,
        pub cause: Cause,
        /// By how much the subtask overran, or how long the stall, the sleep or the wait was.
        pub amount_ns: u64,
        pub culprit_task: Option<String>,
        pub culprit_node: Option<String>,
        pub explanation: String,
    }

    /// What a recording could not keep.
    #[derive(Copy, Default)]
    pub struct Losses {
        /// Events that found a ring full.
        pub events: u64,
        /// Spans, dag-jobs and marks that made room for others.
        pub records: u64,
        /// Late dag-jobs that are counted with their cause, but not listed.
        pub incidents: u64,
        /// Late dag-jobs that do not lie wholly in a window.
        pub incident_windows: u64,
        /// Tasks whose worst dag-job does not lie wholly in a window.
        pub worst_windows: u64,
        /// Removed tasks that are no longer described.
        pub tasks: u64,
    }

    /// A subtask's unbroken time on one core.
    #[derive(Copy)]
    pub struct Span {
        pub task: usize,
        pub job: u64,
        pub node: usize,
        pub core: usize,
        pub start_ns: u64,
        pub end_ns: u64,
        pub begin: Begin,
        pub end: End,
        /// The subtask's whole CPU time, on the span that ends it.
        pub execution_ns: Option<u64>,
    }

    #[derive(Copy)]
    pub enum Begin {
        Start,
        Resume,
        Migration,
        /// It was running when the window began.
        Cut,
    }

    #[derive(Copy)]
    pub enum End {
        Finish,
        Failure,
        Preemption,
        /// It was running when the window ended.
        Cut,
    }

    #[derive(Copy)]
    pub struct JobRecord {
        pub task: usize,
        pub job: u64,
        pub release_ns: u64,
        pub start_ns: Option<u64>,
        pub end_ns: Option<u64>,
        /// The CPU time of its finished subtasks.
        pub execution_ns: u64,
        /// For how long one of its subtasks was ready and had no core.
        pub waited_ns: u64,
        pub preemptions: u32,
        pub migrations: u32,
        pub missed: bool,
        pub overran: bool,
        pub failed: bool,
        /// Some of its events may be lost, so that the sums and counts above fall short.
        pub partial: bool,
        pub cause: Option<Cause>,
    }

    #[derive(Copy)]
    pub struct Mark {
        pub time_ns: u64,
        pub kind: MarkKind,
        pub task: Option<usize>,
        pub job: Option<u64>,
        pub node: Option<usize>,
        pub core: Option<usize>,
        /// The length of a stall that ends here, the CPU time at an overrun, or a count.
        pub amount: u64,
    }

    #[derive(Copy)]
    pub enum MarkKind {
        Overrun,
        Blocked,
        Demotion,
        Skip,
        Stall,
        Lost,
    }
}

#[cfg(feature = "recording")]
fn global() -> String {
    crate::model::Policy::Global.name().into()
}

impl JobRecord {
    pub fn response_ns(&self) -> Option<u64> {
        self.end_ns.map(|end| end.saturating_sub(self.release_ns))
    }
}

impl Data {
    /// Whether all of the time from `from` to `to` is in one window.
    pub fn covers(&self, from: u64, to: u64) -> bool {
        let next = self.windows.partition_point(|&(start, _)| start <= from);
        next > 0 && self.windows[next - 1].1 >= to
    }
}
