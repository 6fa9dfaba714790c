//! The sets that a changing system goes through, each at the edge of admission.

use dagrt::analysis::{Admission, Overheads};
use dagrt::model::{Dag, Task};
use fastrand::Rng;

use crate::study::criterion::Criterion;
use crate::study::falsifier::candidate::{self, CandidateSet};
use crate::study::falsifier::lanes::drawing::{Drawing, random_overheads};
use crate::study::generator::uniform;

/// Many drawn tasks find no room on a machine with overheads.
const TRIES: usize = 4;
/// Under lanes each schedule has its own searches for placements and bounds, so they are short.
const SEARCH_STEPS: u64 = 1000;

/// A task for each place, or none. A task keeps its place through its replacements.
pub type Mode = Vec<Option<Task>>;

#[derive(Clone, Debug)]
pub struct Modes {
    pub cores: usize,
    pub overheads: Overheads,
    pub admission: Admission,
    pub all: Vec<Mode>,
    /// Under lanes, what each is made from.
    drawings: Vec<Drawing>,
}

impl Modes {
    pub fn random(rng: &mut Rng, criterion: Criterion) -> Option<Self> {
        let (cores, overheads, first, drawings) = if let Criterion::Lanes(_) = criterion {
            let overheads = random_overheads(rng);
            let mut drawing = Drawing::random(rng, overheads).at_edge(criterion, None)?;
            drawing.places.push(None);
            (drawing.cores, overheads, drawing.mode(criterion)?, vec![drawing])
        } else {
            let set = CandidateSet::random(rng);
            let tasks =
                set.at_edge(|tasks| criterion.passes(&tasks, set.cores).then_some(tasks))?;
            let first = tasks.into_iter().map(Some).chain([None]).collect();
            (set.cores, Overheads::ZERO, first, Vec::new())
        };
        let admission = criterion.admission(cores, overheads)?.searching_at_most(SEARCH_STEPS);
        let mut modes = Self { cores, overheads, admission, all: vec![first], drawings };
        (0..rng.usize(1..=3)).try_for_each(|_| modes.extend(rng, criterion))?;
        Some(modes)
    }

    pub fn is_ideal(&self) -> bool {
        self.overheads == Overheads::ZERO
    }

    /// The same with another last mode.
    pub fn changed(&self, rng: &mut Rng, criterion: Criterion) -> Option<Self> {
        let mut modes = self.clone();
        modes.all.pop();
        modes.drawings.pop();
        modes.extend(rng, criterion).map(|()| modes)
    }

    fn extend(&mut self, rng: &mut Rng, criterion: Criterion) -> Option<()> {
        let Some(last) = self.drawings.last() else {
            self.all.push(self.after(self.all.last()?, rng, criterion)?);
            return Some(());
        };
        let next = (0..TRIES).find_map(|_| last.after(rng, criterion))?;
        self.all.push(next.mode(criterion)?);
        self.drawings.push(next);
        Some(())
    }

    /// One task may leave or shrink, and one then takes all the room that there is.
    fn after(&self, mode: &Mode, rng: &mut Rng, criterion: Criterion) -> Option<Mode> {
        let mut next = mode.clone();
        let (gives, takes) = (rng.usize(..mode.len()), rng.usize(..mode.len()));
        let only = [Stretch::Period, Stretch::Deadline][rng.usize(..2)];
        match rng.u32(..6) {
            0 | 1 => next[gives] = None,
            2 => next[gives] = mode[gives].as_ref().and_then(|task| scaled(task, rng.f64())),
            kind @ (3 | 4) => {
                let factor = uniform(rng, (0.0, 2.0)).exp2();
                let how = if kind == 3 { Stretch::Both } else { only };
                next[gives] = mode[gives].as_ref().and_then(|task| how.apply(task, factor));
            }
            _ => {}
        }
        if rng.u32(..4) == 0
            && let Some(own) = &mode[takes]
        {
            // The same DAG with only its period or only its deadline as short as passes.
            let with = |step| {
                let mut mode = next.clone();
                mode[takes] = Some(only.apply(own, f64::from(step) / 16.0)?);
                let tasks: Vec<Task> = mode.iter().flatten().cloned().collect();
                criterion.passes(&tasks, self.cores).then_some(mode)
            };
            return [1, 2, 4, 6, 8, 11, 14, 16].into_iter().find_map(with);
        }
        let shape = match (rng.u32(..6), &mode[takes], &mode[gives]) {
            (0, _, Some(same)) if next[gives].is_none() => {
                next[takes] = Some(same.clone());
                return Some(next);
            }
            (1, Some(own), _) => own.clone(),
            (2, Some(own), _) => scaled(own, uniform(rng, (-3.0, 2.0)).exp2())?,
            _ => {
                scaled(&candidate::random_task(rng, self.cores)?, uniform(rng, (-3.0, 0.0)).exp2())?
            }
        };
        let with = |factor| {
            let mut mode = next.clone();
            mode[takes] = Some(Stretch::Both.apply(&shape, factor)?);
            let tasks: Vec<Task> = mode.iter().flatten().cloned().collect();
            criterion.passes(&tasks, self.cores).then_some((mode, factor))
        };
        let (edge, factor) = candidate::least_stretch(with)?;
        // With some slack, the arguments that let the past fade need waits that can be simulated.
        let slack = [1.0, 1.0, 1.03, 1.2][rng.usize(..4)];
        Some(with(factor * slack).map_or(edge, |(mode, _)| mode))
    }
}

/// Which of a task's times are multiplied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stretch {
    Both,
    Period,
    Deadline,
}

impl Stretch {
    fn apply(self, task: &Task, factor: f64) -> Option<Task> {
        let period = task.period().mul_f64(if self == Self::Deadline { 1.0 } else { factor });
        let deadline = task.deadline().mul_f64(if self == Self::Period { 1.0 } else { factor });
        task.clone().with_period(period).ok()?.with_deadline(deadline).ok()
    }
}

/// With all WCETs multiplied.
fn scaled(task: &Task, factor: f64) -> Option<Task> {
    let (old, mut dag) = (task.dag(), Dag::builder());
    for node in old.nodes() {
        dag.node(node.clone().with_wcet(node.wcet().mul_f64(factor)));
    }
    for id in old.ids() {
        old.predecessors(id).iter().for_each(|&predecessor| _ = dag.edge(predecessor, id));
    }
    Some(task.clone().with_dag(dag.build().ok()?))
}
