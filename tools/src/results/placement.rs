//! Where tasks run under lanes, as JSON and as a table.

use dagrt::analysis::Verdict;
use dagrt::model::{Placement, Step, Task};
use serde::{Deserialize, Serialize};

use crate::output::{Table, count, ns, time};

const STEPS_SHOWN: usize = 40;
const NAMES_SHOWN: usize = 5;

pub const COLUMNS: [&str; 5] = ["core", "task", "opens", "closes", "subtasks"];

/// The keys that a task has under lanes, and only there.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct PlacementJson {
    /// The core that notices its releases.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub home_core: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<StepJson>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct StepJson {
    pub core: usize,
    pub nodes: Vec<String>,
    pub open_ns: u64,
    pub close_ns: u64,
}

impl PlacementJson {
    pub fn new(task: &Task, placement: Option<&Placement>) -> Self {
        let step = |step: &Step| StepJson {
            core: step.core().index(),
            nodes: step.nodes().iter().map(|&id| task.dag().node(id).name().into()).collect(),
            open_ns: ns(step.open()),
            close_ns: ns(step.close()),
        };
        placement.map_or_else(Self::default, |placement| Self {
            home_core: Some(placement.home().index()),
            steps: placement.steps().iter().map(step).collect(),
        })
    }
}

/// The cells of the first `most` steps of these named tasks, core by core, and how many are left.
pub fn rows<'a>(
    tasks: impl IntoIterator<Item = (&'a str, &'a PlacementJson)>,
    most: usize,
) -> (Vec<Vec<String>>, usize) {
    let steps = tasks.into_iter().flat_map(|(name, it)| it.steps.iter().map(move |it| (name, it)));
    let mut steps: Vec<_> = steps.collect();
    steps.sort_by_key(|(_, step)| step.core);
    let row = |&(name, step): &(&str, &StepJson)| {
        let (open, close) = (time(step.open_ns), time(step.close_ns));
        vec![step.core.to_string(), name.into(), open, close, names(&step.nodes)]
    };
    (steps.iter().take(most).map(row).collect(), steps.len().saturating_sub(most))
}

/// A table of the steps under a `title`. `None` if there are none, as under global EDF.
pub fn text<'a>(
    title: &str,
    tasks: impl IntoIterator<Item = (&'a str, &'a PlacementJson)>,
) -> Option<String> {
    let (rows, more) = rows(tasks, STEPS_SHOWN);
    rows.first()?;
    let mut table = Table::new(&COLUMNS).with_words_in(&[1, 4]);
    rows.into_iter().for_each(|row| table.row(row));
    let mut text = format!("{title}, with times from each release:\n{table}");
    if more > 0 {
        text += &format!("and {}, which --json lists", count(more, "more step"));
    }
    Some(text.trim_end().into())
}

fn names(nodes: &[String]) -> String {
    match nodes {
        [first @ .., last] if nodes.len() > NAMES_SHOWN => {
            format!("{}, ... {last} ({} in all)", first[..NAMES_SHOWN - 2].join(", "), nodes.len())
        }
        _ => nodes.join(", "),
    }
}

/// One entry of a verdict's `core_loads`.
#[derive(Serialize)]
pub struct CoreLoad {
    pub core: usize,
    pub utilization: f64,
    /// With the overheads that admission charges.
    pub charged: f64,
}

/// Empty unless `verdict`, which is that on `tasks`, places them.
pub fn core_loads(tasks: &[Task], verdict: &Verdict) -> Vec<CoreLoad> {
    let placed = tasks.iter().zip((0..).map_while(|index| verdict.placement(index)));
    let shares = utilizations(verdict.cores(), placed).into_iter().enumerate();
    let load = |(core, utilization)| {
        verdict.core_load(core).map(|charged| CoreLoad { core, utilization, charged })
    };
    shares.map_while(load).collect()
}

/// The share of each core that these tasks' WCETs take.
pub fn utilizations<'a>(
    cores: usize,
    tasks: impl IntoIterator<Item = (&'a Task, &'a Placement)>,
) -> Vec<f64> {
    let mut shares = vec![0.0; cores];
    for (task, placement) in tasks {
        for step in placement.steps() {
            let wcets = step.nodes().iter().map(|&id| task.dag().node(id).wcet());
            let volume: std::time::Duration = wcets.sum();
            shares[step.core().index()] += volume.div_duration_f64(task.period());
        }
    }
    shares
}
