//! A verdict as JSON, for `check` and for the service's answer to `add`.

use dagrt::analysis::{Overheads, Verdict};
use dagrt::model::Task;
use serde::{Deserialize, Serialize};

use super::chain::ChainResults;
use super::placement::PlacementJson;
use super::verdict::{admitted_by, any_isolated, long_deadline_note, test_name, utilization};
use crate::output::ns;

/// The keys that come before `tasks`.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct VerdictJson {
    pub admitted: bool,
    pub policy: String,
    pub test: String,
    pub admitted_by: Option<String>,
    pub cores: usize,
    pub utilization: f64,
    pub overheads: OverheadsJson,
    pub notes: Vec<String>,
    pub rejection: Option<RejectionJson>,
    pub chains: Vec<ChainResults>,
}

impl VerdictJson {
    pub fn new(tasks: &[Task], verdict: &Verdict) -> Self {
        Self {
            admitted: verdict.admitted(),
            policy: verdict.policy().name().into(),
            test: test_name(verdict.policy(), verdict.test()).into(),
            admitted_by: admitted_by(verdict).map(Into::into),
            cores: verdict.cores(),
            utilization: utilization(tasks),
            overheads: OverheadsJson::new(verdict.overheads(), any_isolated(tasks)),
            notes: Vec::from_iter(long_deadline_note(tasks)),
            rejection: RejectionJson::of(tasks, verdict),
            chains: ChainResults::proven(tasks.iter().zip((0..).map(Some)), verdict),
        }
    }
}

/// One entry of a verdict's `tasks`.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TaskTiming {
    pub name: String,
    /// Only a stage has this key: its pipeline's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage_of: Option<String>,
    pub period_ns: u64,
    pub deadline_ns: u64,
    pub scheduling_deadline_ns: u64,
    pub volume_ns: u64,
    /// The volume with the overheads that admission charges to it.
    pub charged_volume_ns: Option<u64>,
    pub critical_path_ns: u64,
    pub critical_path: Vec<String>,
    pub utilization: f64,
    pub response_bound_ns: Option<u64>,
    #[serde(flatten)]
    pub placement: PlacementJson,
}

impl TaskTiming {
    /// One for each stage of each of `tasks`, which comes with its index in `verdict` if that is known.
    pub fn all<'a>(
        tasks: impl Iterator<Item = (&'a Task, Option<usize>)>,
        verdict: &Verdict,
    ) -> Vec<Self> {
        let of_stages = &verdict.of_stages();
        let each = tasks.flat_map(|(task, index)| {
            let mut indices = index.and_then(|index| verdict.stages(index)).unwrap_or_default();
            task.stages().into_iter().map(move |stage| Self::new(&stage, of_stages, indices.next()))
        });
        each.collect()
    }

    /// The name that it has in its file.
    pub fn whole_name(&self) -> &str {
        self.stage_of.as_ref().unwrap_or(&self.name)
    }

    fn new(task: &Task, verdict: &Verdict, index: Option<usize>) -> Self {
        let dag = task.dag();
        Self {
            name: task.name().into(),
            stage_of: task.stage().map(|stage| stage.pipeline().name().into()),
            period_ns: ns(task.period()),
            deadline_ns: ns(task.deadline()),
            scheduling_deadline_ns: ns(task.scheduling_deadline()),
            volume_ns: ns(dag.volume()),
            charged_volume_ns: index.and_then(|index| verdict.charged_volume(index)).map(ns),
            critical_path_ns: ns(dag.critical_path_length()),
            critical_path: dag
                .critical_path()
                .iter()
                .map(|&id| dag.node(id).name().into())
                .collect(),
            utilization: task.utilization(),
            response_bound_ns: index.and_then(|index| verdict.response_bound(index)).map(ns),
            placement: PlacementJson::new(task, index.and_then(|index| verdict.placement(index))),
        }
    }
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct OverheadsJson {
    dispatch_ns: u64,
    continuation_ns: u64,
    preemption_ns: u64,
    migration_ns: u64,
    release_jitter_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    hand_off_ns: Option<u64>,
}

impl OverheadsJson {
    /// The hand-off is left out where no task pays it.
    pub fn new(overheads: Overheads, has_hand_off: bool) -> Self {
        Self {
            dispatch_ns: ns(overheads.dispatch()),
            continuation_ns: ns(overheads.continuation()),
            preemption_ns: ns(overheads.preemption()),
            migration_ns: ns(overheads.migration()),
            release_jitter_ns: ns(overheads.release_jitter()),
            hand_off_ns: has_hand_off.then(|| ns(overheads.hand_off())),
        }
    }
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RejectionJson {
    pub message: String,
    task: Option<String>,
    demand: Option<f64>,
    supply: Option<f64>,
    contributors: Vec<Contributor>,
    alternative: Option<String>,
    alternative_policy: Option<String>,
    deciding_overheads: Vec<DecidingOverhead>,
    needs_all_overheads: bool,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
struct DecidingOverhead {
    /// Its key in a task-set file.
    name: String,
    admitted_at_ns: u64,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
struct Contributor {
    task: Option<String>,
    demand: f64,
}

impl RejectionJson {
    /// `None` if the verdict admits. A task that it counts beyond `tasks` has no name.
    pub fn of(tasks: &[Task], verdict: &Verdict) -> Option<Self> {
        let rejection = verdict.rejection()?;
        let name = |index: usize| tasks.get(index).map(|task| task.name().to_owned());
        let contributor = |(index, demand)| Contributor { task: name(index), demand };
        let overhead = |&(name, time): &(&str, _)| DecidingOverhead {
            name: name.into(),
            admitted_at_ns: ns(time),
        };
        Some(Self {
            message: format!("{rejection:#}"),
            task: rejection.task().and_then(name),
            demand: rejection.demand(),
            supply: rejection.supply(),
            contributors: rejection.contributors().map(contributor).collect(),
            alternative: rejection.alternative().map(|test| test.name().into()),
            alternative_policy: rejection.alternative_policy().map(|policy| policy.name().into()),
            deciding_overheads: rejection.deciding_overheads().iter().map(overhead).collect(),
            needs_all_overheads: rejection.needs_all_overheads(),
        })
    }
}
