//! What the tasks of a design are free to do, and the schedule that comes of it.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::{NodeId, Task, TaskId};
use dagrt::simulator::{Flow, Scenario};
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::exact;
use fastrand::Rng;

use crate::output::ns;
use crate::study::parallel;

/// Releases go on for this many of the longest period.
const PERIODS: u32 = 8;

/// How a stage picks a time between a least and a most: the chances of either end, and a seed.
#[derive(Clone, Copy, Debug)]
struct Habit(f64, f64, u64);

impl Habit {
    fn random(rng: &mut Rng) -> Self {
        let (least, most) =
            [(0.0, 1.0), (0.0, 1.0), (1.0, 0.0), (0.5, 0.5), (0.1, 0.9), (0.9, 0.1), (0.3, 0.3)]
                [rng.usize(..7)];
        Self(least, most, rng.u64(..))
    }

    fn pick(self, key: u64, least: Duration, most: Duration) -> Duration {
        let mut rng = parallel::rng(self.2, key);
        match rng.f64() {
            draw if draw < self.0 => least,
            draw if draw < self.0 + self.1 => most,
            _ => least + Duration::from_nanos(rng.u64(..=ns(most - least))),
        }
    }
}

/// For each stage, its habits with gaps and with execution times.
#[derive(Clone, Debug)]
pub struct Conduct([[Habit; 2]; 24]);

impl Conduct {
    pub fn random(rng: &mut Rng) -> Self {
        Self(std::array::from_fn(|_| [Habit::random(rng), Habit::random(rng)]))
    }

    pub fn changed(&self, rng: &mut Rng, stages: usize) -> Self {
        let mut conduct = self.clone();
        conduct.0[rng.usize(..stages)][rng.usize(..2)] = Habit::random(rng);
        conduct
    }
}

pub struct Play<'a> {
    stages: &'a [Task],
    conduct: &'a Conduct,
    pub flow: Flow,
    end: Duration,
    /// By stage.
    pub releases: Vec<Vec<Duration>>,
    pub responses: Vec<Duration>,
    /// The stage, the dag-job, the subtask and the time of each that ends early.
    early: Vec<(usize, u64, NodeId, Duration)>,
}

impl<'a> Play<'a> {
    pub fn new(stages: &'a [Task], conduct: &'a Conduct, flow: Flow) -> Self {
        let end =
            stages.iter().map(|it| it.offset() + it.period() * PERIODS).max().unwrap_or_default();
        let (releases, responses) =
            (vec![Vec::new(); stages.len()], vec![Duration::ZERO; stages.len()]);
        Self { stages, conduct, flow, end, releases, responses, early: Vec::new() }
    }

    pub fn early_ends(&self) -> impl Iterator<Item = String> {
        self.early.iter().map(|&(stage, job, node, time)| {
            let (name, node) =
                (self.stages[stage].name(), self.stages[stage].dag().node(node).name());
            format!("In dag-job {job} of `{name}`, `{node}` runs for {}.", exact(time))
        })
    }
}

impl Scenario for Play<'_> {
    fn release(&mut self, id: TaskId, job: u64, earliest: Duration) -> Option<Duration> {
        let task = &self.stages[id.index()];
        let latest =
            task.longest_gap().filter(|_| job > 0).map(|gap| earliest + gap - task.least_gap());
        Some(self.conduct.0[id.index()][0].pick(job, earliest, latest.unwrap_or(earliest)))
    }

    fn execution_time(&mut self, id: TaskId, job: u64, node: NodeId, wcet: Duration) -> Duration {
        let time = self.conduct.0[id.index()][1].pick(
            job << 8 | node.index() as u64,
            Duration::ZERO,
            wcet,
        );
        self.early.extend((time < wcet).then_some((id.index(), job, node, time)));
        time
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        self.flow.observe(event);
        match (event.dag_job().map(|(id, _)| id.index()), event.kind()) {
            (Some(stage), TraceKind::Release { nominal, .. }) => self.releases[stage].push(nominal),
            (Some(stage), TraceKind::Complete { response, .. }) => {
                self.responses[stage] = self.responses[stage].max(response);
            }
            _ => {}
        }
        if event.time() < self.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}
