//! What a sporadic task set is free to do: offsets, gaps, early completions and the order.
//! A script can also have subtasks exceed their WCETs.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::{Dag, NodeId, Order, Placement, Task, TaskId};
use dagrt::simulator::{Scenario, Simulator};
use dagrt::trace::TraceEvent;
use fastrand::Rng;

use super::machine::Machine;
use crate::output::ns;
use crate::study::generator::uniform;
use crate::study::parallel;

/// Releases reach back this many of the longest period from the anchor,
const PERIODS: u64 = 3;
/// but are no more than this many for one task.
const MOST_JOBS: usize = 24;

/// A behaviour in terms that survive a change of the set. Releases are laid out backward from an
/// anchor, because a dag-job suffers most from those whose deadlines fall just before its own.
#[derive(Clone, Debug)]
pub struct Behaviour {
    order: Order,
    tasks: Vec<TaskBehaviour>,
}

#[derive(Clone, Debug)]
struct TaskBehaviour {
    /// Its last deadline is this many periods before the anchor,
    lead: f64,
    /// and a nanosecond earlier still if it is to win a tie.
    wins_ties: bool,
    /// The pause beyond the period before each dag-job, last first, in periods.
    gaps: [f64; 4],
    /// The share of its subtask jobs that finish early, and the seed that picks them.
    early: (f64, u64),
}

/// A behaviour in nanoseconds, for one set.
#[derive(Debug)]
pub struct Script {
    pub order: Order,
    /// Each task's release times.
    pub releases: Vec<Vec<Duration>>,
    pub(super) early: Vec<(f64, u64)>,
    pub(super) excesses: Vec<Option<Excess>>,
}

/// How a task's subtasks exceed their WCETs, with the seed that picks them.
#[derive(Clone, Copy, Debug)]
pub enum Excess {
    /// Within what their predecessors left, by the rule of `docs/containment.md`.
    Passed(u64),
    /// By anything, from less than a check notices to many periods.
    Faulty(u64),
}

impl Behaviour {
    /// Periodic releases and full WCETs, with every last deadline just before the victim's.
    pub fn aimed_at(victim: usize, tasks: usize, rng: &mut Rng) -> Self {
        let own = |task| TaskBehaviour {
            lead: 0.0,
            wins_ties: task != victim,
            gaps: [0.0; 4],
            early: (0.0, 0),
        };
        Self {
            order: Order::ALL[rng.usize(..Order::ALL.len())],
            tasks: (0..tasks).map(own).collect(),
        }
    }

    pub fn change(&mut self, rng: &mut Rng) {
        let task = rng.usize(..self.tasks.len());
        let own = &mut self.tasks[task];
        match rng.u32(..16) {
            0 => self.order = Order::ALL[rng.usize(..Order::ALL.len())],
            1 => (own.lead, own.wins_ties) = (0.0, rng.bool()),
            2..=4 => own.lead = rng.f64(),
            5..=7 => own.lead = (own.lead + uniform(rng, (-0.05, 0.05))).clamp(0.0, 1.0),
            8..=10 => own.gaps[rng.usize(..4)] = rng.f64().powi(2),
            11 => own.gaps = [0.0; 4],
            12..=14 => own.early = (rng.f64().powi(2), rng.u64(..)),
            _ => own.early.0 = 0.0,
        }
    }

    /// This behaviour without gaps and early completions, without the latter, and as it is.
    pub fn simplest_first(&self) -> [Self; 3] {
        let mut full_wcets = self.clone();
        full_wcets.tasks.iter_mut().for_each(|own| own.early.0 = 0.0);
        let mut periodic = full_wcets.clone();
        periodic.tasks.iter_mut().for_each(|own| own.gaps = [0.0; 4]);
        [periodic, full_wcets, self.clone()]
    }

    /// With a `grid`, leads and gaps are multiples of that.
    pub fn script(&self, tasks: &[Task], grid: Option<Duration>) -> Script {
        let grid = grid.map_or(1, ns);
        let anchor = PERIODS * tasks.iter().map(|task| ns(task.period())).max().unwrap_or(0);
        let releases = |(task, own): (&Task, &TaskBehaviour)| {
            let period = ns(task.period());
            let part = |share: f64| (share * period as f64) as u64 / grid * grid;
            let before = ns(task.scheduling_deadline()) + part(own.lead) + u64::from(own.wins_ties);
            let mut gaps = own.gaps.iter();
            let earlier =
                |at: &u64| at.checked_sub(period + gaps.next().map_or(0, |&gap| part(gap)));
            let backward = std::iter::successors(anchor.checked_sub(before), earlier);
            let mut times: Vec<_> = backward.take(MOST_JOBS).map(Duration::from_nanos).collect();
            times.reverse();
            times
        };
        Script {
            order: self.order,
            releases: tasks.iter().zip(&self.tasks).map(releases).collect(),
            early: self.tasks.iter().map(|own| own.early).collect(),
            excesses: vec![None; tasks.len()],
        }
    }
}

impl Script {
    pub fn observe(
        &self,
        tasks: &[Task],
        machine: &Machine,
        simulator: Simulator,
        observer: impl FnMut(&TraceEvent) -> ControlFlow<()>,
    ) {
        let times = vec![None; tasks.len()];
        let mut scenario = ScriptScenario { script: self, tasks, machine, times, observer };
        simulator.order(self.order).play(tasks, &mut scenario);
    }

    /// How long each subtask runs in one dag-job.
    pub fn execution_times(
        &self,
        task: usize,
        job: u64,
        dag: &Dag,
        placement: Option<&Placement>,
    ) -> Vec<Duration> {
        let wcets = dag.nodes().iter().map(|node| node.wcet());
        match self.excesses[task] {
            None => dag
                .ids()
                .zip(wcets)
                .map(|(id, wcet)| self.within_wcet(task, job, id, wcet))
                .collect(),
            Some(Excess::Passed(seed)) => match placement {
                Some(placement) => within_steps(dag, placement, &mut parallel::rng(seed, job)),
                None => within_budgets(dag, &mut parallel::rng(seed, job)),
            },
            Some(Excess::Faulty(seed)) => {
                // The seed also decides how often it errs, and by how much at most.
                let (mut habit, mut rng) = (Rng::with_seed(seed), parallel::rng(seed, job));
                let (share, most) =
                    (uniform(&mut habit, (0.0, 1.5)), uniform(&mut habit, (-13.0, -1.0)).exp2());
                let time = |wcet: Duration| match rng.f64() < share {
                    true => wcet + Duration::from_secs_f64(most * uniform(&mut rng, (0.5, 1.0))),
                    false => wcet * rng.u32(..4).min(1),
                };
                wcets.map(time).collect()
            }
        }
    }

    fn within_wcet(&self, task: usize, job: u64, node: NodeId, wcet: Duration) -> Duration {
        let (share, seed) = self.early[task];
        let mut rng = parallel::rng(seed, job << 32 | node.index() as u64);
        if rng.f64() >= share {
            return wcet;
        }
        wcet.mul_f64(uniform(&mut rng, (-0.2, 1.0)).max(0.0)).min(wcet)
    }
}

/// Some subtasks leave their budgets to their successors, and the others use all that they get.
fn within_budgets(dag: &Dag, rng: &mut Rng) -> Vec<Duration> {
    let mut times = vec![Duration::ZERO; dag.nodes().len()];
    let mut shares = times.clone();
    for &id in dag.topological_order() {
        let passed = dag.predecessors(id).iter().map(|before| shares[before.index()]).min();
        let budget = dag.node(id).wcet() + passed.unwrap_or_default();
        let successors = dag.successors(id).len() as u32;
        let used = if successors == 0 { budget } else { budget / 2 * rng.u32(..=2) };
        (times[id.index()], shares[id.index()]) = (used, (budget - used) / successors.max(1));
    }
    times
}

/// The same under lanes, where a budget passes only to the next subtask of a step.
fn within_steps(dag: &Dag, placement: &Placement, rng: &mut Rng) -> Vec<Duration> {
    let mut times = vec![Duration::ZERO; dag.nodes().len()];
    for step in placement.steps() {
        let mut budget = Duration::ZERO;
        for id in step.nodes() {
            budget += dag.node(*id).wcet();
            let is_last = step.nodes().last() == Some(id);
            times[id.index()] = if is_last { budget } else { budget / 2 * rng.u32(..=2) };
            budget -= times[id.index()];
        }
    }
    times
}

struct ScriptScenario<'a, F> {
    script: &'a Script,
    tasks: &'a [Task],
    machine: &'a Machine,
    /// Of each task's latest dag-job, with its number.
    times: Vec<Option<(u64, Vec<Duration>)>>,
    observer: F,
}

impl<F: FnMut(&TraceEvent) -> ControlFlow<()>> Scenario for ScriptScenario<'_, F> {
    fn release(&mut self, task: TaskId, job: u64, _: Duration) -> Option<Duration> {
        self.script.releases[task.index()].get(job as usize).copied()
    }

    fn execution_time(&mut self, task: TaskId, job: u64, node: NodeId, _: Duration) -> Duration {
        let (task, known) = (task.index(), &mut self.times[task.index()]);
        known.take_if(|(of, _)| *of != job);
        let (dag, placement) = (self.tasks[task].dag(), self.machine.placement(task));
        let draw = || (job, self.script.execution_times(task, job, dag, placement));
        known.get_or_insert_with(draw).1[node.index()]
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        (self.observer)(event)
    }
}
