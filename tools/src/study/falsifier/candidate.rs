//! Small task sets of hostile shapes, and the search for their edge of admission.

use std::sync::Arc;

use dagrt::model::{Dag, Task};
use dagrt::units::us;
use fastrand::Rng;

use crate::study::generator::uniform;
use crate::study::shapes::UnbuiltDag;

/// Periods are stretched by a factor within this range, either way.
const WIDEST_STRETCH: f64 = 256.0;
/// Halvings of that range's logarithm: the edge is found to within 0.02%.
const BISECTIONS: usize = 16;

/// A set whose periods and deadlines are known only up to a common factor.
#[derive(Clone, Debug)]
pub struct CandidateSet {
    pub cores: usize,
    tasks: Vec<CandidateTask>,
}

#[derive(Clone, Debug)]
struct CandidateTask {
    unbuilt: UnbuiltDag,
    dag: Arc<Dag>,
    /// In microseconds.
    deadline: f64,
    period_over_deadline: f64,
}

impl CandidateSet {
    pub fn random(rng: &mut Rng) -> Self {
        let cores = [1, 2, 2, 2, 3, 4, 4, 4, 6, 8, 8, 16][rng.usize(..12)];
        let count = [1, 2, 2, 2, 2, 3, 3, 3, 4, 5, 6, 9][rng.usize(..12)];
        let constrained = rng.bool();
        Self {
            cores,
            tasks: (0..count).map(|_| CandidateTask::random(rng, cores, constrained)).collect(),
        }
    }

    /// The same set with one task's timing, WCETs or whole DAG changed.
    pub fn changed(&self, rng: &mut Rng) -> Self {
        let mut candidate = self.clone();
        let task = &mut candidate.tasks[rng.usize(..self.tasks.len())];
        let factor = uniform(rng, (-0.8, 0.8)).exp2();
        let scale = |wcet: &mut u64| *wcet = ((*wcet as f64 * factor) as u64).min(1_000_000);
        match rng.u32(..8) {
            0 => {
                let constrained = task.period_over_deadline > 1.0 || rng.u32(..4) == 0;
                *task = CandidateTask::random(rng, self.cores, constrained);
            }
            1 | 2 => task.deadline *= factor,
            3 | 4 => {
                task.deadline *= factor;
                task.unbuilt.wcets.iter_mut().for_each(scale);
            }
            5 => task.unbuilt.wcets.iter_mut().skip(1).for_each(scale),
            _ => {
                let node = rng.usize(..task.unbuilt.wcets.len());
                scale(&mut task.unbuilt.wcets[node]);
            }
        }
        task.dag = build(&task.unbuilt);
        candidate
    }

    /// What `passing` gives for the set with the shortest periods found that it accepts.
    pub fn at_edge(&self, passing: impl Fn(Vec<Task>) -> Option<Vec<Task>>) -> Option<Vec<Task>> {
        least_stretch(|factor| passing(self.stretched(factor)?))
    }

    fn stretched(&self, factor: f64) -> Option<Vec<Task>> {
        self.tasks.iter().enumerate().map(|(index, task)| task.stretched(index, factor)).collect()
    }
}

/// What `attempt` gives for the least factor found that it accepts.
pub fn least_stretch<T>(attempt: impl Fn(f64) -> Option<T>) -> Option<T> {
    let (mut rejected, mut admitted) = (WIDEST_STRETCH.recip(), WIDEST_STRETCH);
    let mut edge = None;
    for _ in 0..BISECTIONS {
        let middle = (rejected * admitted).sqrt();
        match attempt(middle) {
            Some(found) => (admitted, edge) = (middle, Some(found)),
            None => rejected = middle,
        }
    }
    edge
}

pub fn random_task(rng: &mut Rng, cores: usize) -> Option<Task> {
    let constrained = rng.bool();
    CandidateTask::random(rng, cores, constrained).stretched(0, 1.0)
}

impl CandidateTask {
    fn stretched(&self, index: usize, factor: f64) -> Option<Task> {
        let time = |micros: f64| us((micros * factor).ceil() as u64);
        let period = time(self.deadline * self.period_over_deadline);
        let task = Task::new(format!("t{index}"), self.dag.clone(), period).ok()?;
        task.with_deadline(time(self.deadline)).ok()
    }

    fn random(rng: &mut Rng, cores: usize, constrained: bool) -> Self {
        let volume = (10_000.0 * uniform(rng, (-2.0, 2.0)).exp2()) as u64;
        let (count, chance) = (rng.usize(2..=12), rng.f64() / 2.0);
        let mut unbuilt = match rng.u32(..9) {
            0 | 1 => UnbuiltDag { wcets: vec![volume], edges: Vec::new() },
            2..=4 => burst(rng, volume, cores),
            5 => {
                let path = rng.u64(volume / 5..=volume);
                UnbuiltDag::with_path(rng, volume, path)
            }
            6 => UnbuiltDag::layered(rng, volume, count, chance),
            7 => UnbuiltDag::fork_join(rng, volume, count),
            _ => UnbuiltDag::erdos_renyi(rng, volume, count, chance),
        };
        if unbuilt.wcets.len() > 1 && rng.u32(..10) == 0 {
            let node = rng.usize(..unbuilt.wcets.len());
            unbuilt.wcets[node] = 0;
        }
        let dag = build(&unbuilt);
        let deadline =
            dag.critical_path_length().as_micros() as f64 * uniform(rng, (0.5, 2.0)).exp2();
        let period_over_deadline = match rng.u32(..8) {
            0..=5 if constrained => uniform(rng, (0.0, 1.5)).exp2(),
            7 => 0.8,
            _ => 1.0,
        };
        Self { unbuilt, dag, deadline, period_over_deadline }
    }
}

/// A sequential head, then more parallel work than there are cores, and perhaps a sequential tail.
/// Work that cannot start early and then takes every core is what hurts other tasks most.
fn burst(rng: &mut Rng, head: u64, cores: usize) -> UnbuiltDag {
    let mut unbuilt = UnbuiltDag::default();
    let fork = (rng.u32(..5) > 0).then(|| unbuilt.add(head, None));
    let wcet = rng.u64(head / 10..=head);
    let wide: Vec<usize> =
        (0..rng.usize(cores..=3 * cores)).map(|_| unbuilt.add(wcet, fork)).collect();
    if rng.u32(..4) == 0 {
        unbuilt.add(rng.u64(1..=head), wide);
    }
    unbuilt
}

fn build(unbuilt: &UnbuiltDag) -> Arc<Dag> {
    unbuilt.build().expect("a few subtasks of at most a second are within the limits").into()
}
