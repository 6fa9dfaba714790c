//! A set at the edge of admission, with what it is promised and the machine that it runs on.

use std::time::Duration;

use dagrt::analysis::Overheads;
use dagrt::model::{Placement, Task};
use fastrand::Rng;

use super::candidate::CandidateSet;
use super::lanes::drawing::{Drawing, random_overheads};
use super::lanes::sketch::GRID;
use super::machine::Machine;
use crate::study::criterion::{Criterion, Omission};

/// Under lanes, admission's own search places the sets of one climb in this many.
const SEARCH_EVERY: u32 = 4;
/// Near the edge most searches fail, and a full one would take as long as a whole climb.
const SEARCH_STEPS: u64 = 15_000;

/// What a set is made from.
#[derive(Clone, Debug)]
pub enum Source {
    Global(CandidateSet),
    /// With the seed of its pins.
    Searched(CandidateSet, Overheads, u64),
    Drawn(Drawing),
}

pub struct BarelyAdmitted {
    pub source: Source,
    pub tasks: Vec<Task>,
    pub promises: Vec<Duration>,
    pub machine: Machine,
}

impl Source {
    pub fn random(rng: &mut Rng, criterion: Criterion) -> Self {
        let Criterion::Lanes(omission) = criterion else {
            return Self::Global(CandidateSet::random(rng));
        };
        let overheads =
            omission.and_then(Omission::shown_by).unwrap_or_else(|| random_overheads(rng));
        if omission.is_none() && rng.u32(..SEARCH_EVERY) == 0 {
            Self::Searched(CandidateSet::random(rng), overheads, rng.u64(..))
        } else {
            Self::Drawn(Drawing::random(rng, overheads))
        }
    }

    /// One change in this many is to the set, which must then be brought back to the edge.
    pub fn reshape_every(&self) -> u32 {
        match self {
            Self::Global(_) | Self::Drawn(_) => 3,
            Self::Searched(..) => 60,
        }
    }

    pub fn changed(&self, rng: &mut Rng) -> Self {
        match self {
            Self::Global(set) => Self::Global(set.changed(rng)),
            Self::Searched(set, overheads, pins) => {
                Self::Searched(set.changed(rng), *overheads, *pins)
            }
            Self::Drawn(drawing) => Self::Drawn(drawing.changed(rng)),
        }
    }

    /// What its times are multiples of, if it has been drawn so.
    pub fn grid(&self) -> Option<Duration> {
        matches!(self, Self::Drawn(_)).then_some(GRID)
    }

    pub fn at_edge(self, criterion: Criterion) -> Option<BarelyAdmitted> {
        let (placed, cores, overheads): (Vec<(Task, Placement)>, _, _) = match &self {
            Self::Global(set) => {
                let tasks =
                    set.at_edge(|tasks| criterion.passes(&tasks, set.cores).then_some(tasks))?;
                let (promises, machine) =
                    (criterion.promises(&tasks, set.cores), Machine::global(set.cores));
                return Some(BarelyAdmitted { source: self, tasks, promises, machine });
            }
            Self::Searched(set, overheads, pins) => {
                let admission =
                    criterion.admission(set.cores, *overheads)?.searching_at_most(SEARCH_STEPS);
                let passing = |tasks| {
                    Some(with_pins(tasks, set.cores, *pins)).filter(|it| admission.admits(it))
                };
                let tasks = set.at_edge(passing)?;
                let verdict = admission.check(&tasks);
                let place = |(index, task)| Some((task, verdict.placement(index)?.clone()));
                (
                    tasks.into_iter().enumerate().map(place).collect::<Option<_>>()?,
                    set.cores,
                    *overheads,
                )
            }
            Self::Drawn(drawing) => {
                let placed = drawing.at_edge(criterion, None)?.placed(criterion)?;
                (placed, drawing.cores, drawing.overheads)
            }
        };
        let promises = criterion.promises_placed(&placed, cores, overheads)?;
        let (tasks, placements) = placed.into_iter().unzip();
        let machine = Machine { placements: Some(placements), overheads, ..Machine::global(cores) };
        Some(BarelyAdmitted { source: self, tasks, promises, machine })
    }
}

/// For every second seed, some tasks are pinned, or some of their subtasks, or share a thread.
fn with_pins(tasks: Vec<Task>, cores: usize, seed: u64) -> Vec<Task> {
    let mut rng = Rng::with_seed(seed);
    let pin = |task: Task| {
        let kind = rng.u32(..6);
        let dag = task.dag().map_nodes(|_, node| match (kind, rng.u32(..3)) {
            (0 | 1, 0) => node.clone().with_core(rng.usize(..cores)),
            (2, 0) => node.clone().with_same_thread(true),
            _ => node.clone(),
        });
        let task = task.with_dag(dag.expect("pins change no limit"));
        if kind == 3 { task.with_core(rng.usize(..cores)) } else { task }
    };
    if seed.is_multiple_of(2) { tasks.into_iter().map(pin).collect() } else { tasks }
}
