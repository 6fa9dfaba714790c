//! What a sporadic task set is free to do: offsets, gaps, early completions and the order.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::{NodeId, Order, Task, TaskId};
use dagrt::simulator::{Scenario, Simulator};
use dagrt::trace::{TraceEvent, TraceKind};
use fastrand::Rng;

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
    early: Vec<(f64, u64)>,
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

    pub fn script(&self, tasks: &[Task]) -> Script {
        let anchor = PERIODS * tasks.iter().map(|task| ns(task.period())).max().unwrap_or(0);
        let releases = |(task, own): (&Task, &TaskBehaviour)| {
            let period = ns(task.period());
            let part = |share: f64| (share * period as f64) as u64;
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
        }
    }
}

impl Script {
    /// Simulates the script and returns each task's worst response.
    pub fn play(&self, tasks: &[Task], cores: usize) -> Vec<Duration> {
        let mut scenario =
            ScriptScenario { script: self, worst: vec![Duration::ZERO; tasks.len()] };
        Simulator::new(cores).order(self.order).play(tasks, &mut scenario);
        scenario.worst
    }

    /// How long a subtask runs in one dag-job: from nothing up to its WCET.
    pub fn execution_time(&self, task: usize, job: u64, node: NodeId, wcet: Duration) -> Duration {
        let (share, seed) = self.early[task];
        let mut rng = parallel::rng(seed, job << 32 | node.index() as u64);
        if rng.f64() >= share {
            return wcet;
        }
        wcet.mul_f64(uniform(&mut rng, (-0.2, 1.0)).max(0.0)).min(wcet)
    }
}

struct ScriptScenario<'a> {
    script: &'a Script,
    worst: Vec<Duration>,
}

impl Scenario for ScriptScenario<'_> {
    fn release(&mut self, task: TaskId, job: u64, _: Duration) -> Option<Duration> {
        self.script.releases[task.index()].get(job as usize).copied()
    }

    fn execution_time(&mut self, task: TaskId, job: u64, node: NodeId, wcet: Duration) -> Duration {
        self.script.execution_time(task.index(), job, node, wcet)
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        if let (Some((task, _)), TraceKind::Complete { response, .. }) =
            (event.dag_job(), event.kind())
        {
            self.worst[task.index()] = self.worst[task.index()].max(response);
        }
        ControlFlow::Continue(())
    }
}
