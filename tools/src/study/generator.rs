//! Random task sets by the method of Dong and Liu's experiments.

use std::time::Duration;

use dagrt::model::{Dag, ModelError, Task, limits};
use dagrt::units::us;
use fastrand::Rng;

use super::shapes::{Shape, UnbuiltDag};

/// Draws of a shape with a free critical path, in search of one that fits the deadline.
const ATTEMPTS: usize = 20;

/// The ends of a uniform distribution.
pub type Span<T> = (T, T);

/// The paper's ranges of a task's utilisation.
pub const LOADS: [(&str, Span<f64>); 3] =
    [("light", (0.005, 0.5)), ("medium", (0.5, 1.0)), ("heavy", (1.0, 1.5))];
/// The paper's ranges of critical path over volume.
pub const PATHS: [(&str, Span<f64>); 2] = [("short", (0.1, 0.3)), ("long", (0.3, 0.5))];

/// How each task is drawn.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub load: Span<f64>,
    /// In microseconds.
    pub period: Span<u64>,
    /// Deadline over period.
    pub deadline: Span<f64>,
    pub shape: Shape,
    /// Critical path over volume, for [`Shape::Paper`].
    pub path: Span<f64>,
    /// For the other shapes.
    pub subtasks: Span<usize>,
    pub edge_probability: f64,
}

impl Recipe {
    pub fn paper(load: Span<f64>, path: Span<f64>) -> Self {
        Self {
            load,
            period: (50_000, 200_000),
            deadline: (1.0, 1.0),
            shape: Shape::Paper,
            path,
            subtasks: (10, 30),
            edge_probability: 0.2,
        }
    }

    /// Draws tasks until their utilisation reaches `total`. [`cut`] makes sets of them.
    pub fn draw(&self, rng: &mut Rng, total: f64) -> Result<Vec<Task>, ModelError> {
        let (mut tasks, mut drawn) = (Vec::new(), 0.0);
        while drawn < total {
            let task = self.task(rng, tasks.len())?;
            drawn += task.utilization();
            tasks.push(task);
        }
        Ok(tasks)
    }

    fn task(&self, rng: &mut Rng, index: usize) -> Result<Task, ModelError> {
        let period = rng.u64(self.period.0..=self.period.1);
        let volume = fraction_of(period, uniform(rng, self.load));
        let deadline = fraction_of(period, uniform(rng, self.deadline));
        let mut dag = self.dag(rng, volume)?;
        for _ in 1..ATTEMPTS {
            if self.shape == Shape::Paper || dag.critical_path_length() <= us(deadline) {
                break;
            }
            dag = self.dag(rng, volume)?;
        }
        let task = Task::new(format!("t{index}"), dag, us(period))?;
        if deadline == period { Ok(task) } else { task.with_deadline(us(deadline)) }
    }

    fn dag(&self, rng: &mut Rng, volume: u64) -> Result<Dag, ModelError> {
        let (count, chance) = (rng.usize(self.subtasks.0..=self.subtasks.1), self.edge_probability);
        let unbuilt = match self.shape {
            Shape::Paper => {
                let path = fraction_of(volume, uniform(rng, self.path));
                UnbuiltDag::with_path(rng, volume, path)
            }
            Shape::Layered => UnbuiltDag::layered(rng, volume, count, chance),
            Shape::ForkJoin => UnbuiltDag::fork_join(rng, volume, count),
            Shape::ErdosRenyi => UnbuiltDag::erdos_renyi(rng, volume, count, chance),
        };
        unbuilt.build()
    }
}

/// The first of `tasks` up to a utilisation of `total`. The one that crosses it gets a longer
/// period, rounded up to a microsecond, so that the set has that utilisation.
pub fn cut(tasks: &[Task], total: f64) -> Vec<Task> {
    let mut set = Vec::with_capacity(tasks.len());
    let mut left = total;
    for task in tasks {
        if task.utilization() > left {
            set.extend(stretch(task, task.utilization() / left));
            break;
        }
        left -= task.utilization();
        set.push(task.clone());
    }
    set
}

/// `None` if the period would pass the limit: the task then has next to no utilisation.
fn stretch(task: &Task, factor: f64) -> Option<Task> {
    let longer = |time: Duration| {
        let micros = (time.as_micros() as f64 * factor).ceil();
        (micros <= limits::DURATION.as_micros() as f64).then(|| us(micros as u64))
    };
    let stretched = task.clone().with_period(longer(task.period())?).ok()?;
    match task.explicit_deadline() {
        Some(deadline) => stretched.with_deadline(longer(deadline)?).ok(),
        None => Some(stretched),
    }
}

pub fn uniform(rng: &mut Rng, (low, high): Span<f64>) -> f64 {
    low + (high - low) * rng.f64()
}

fn fraction_of(whole: u64, fraction: f64) -> u64 {
    ((whole as f64 * fraction).round() as u64).max(1)
}
