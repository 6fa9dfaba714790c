//! The window argument with each DAG's real shape, after Bonifaci et al. 2013 and Baruah 2014.
//!
//! Task k meets its deadline if for some sigma in (0, 1] and every t >= D_k
//!
//! ```text
//! sum over i of work_i(t, sigma) <= M * t - (M - 1) * (L_k + sigma * (t - D_k))
//! ```
//!
//! With sigma >= L_k / D_k the right side is at least the published (M - (M - 1) * sigma) * t.
//! Work is held in units of 1 / (sigma's denominator) ns, so that every comparison is exact.

use std::ops::RangeInclusive;

use super::charged::{Charged, Set};
use super::exact::{ROUNDING, Ratio};
use super::failed_condition::FailedCondition;
use super::steps::Steps;

/// Sigma is tried at this many equal steps below the highest that the utilisation allows,
const COMMON_GRID: u64 = 48;
/// and at this many from L_k / D_k to 1.
const OWN_GRID: u64 = 24;
/// The longest window examined, about two years. It keeps all products within 127 bits.
const LONGEST_WINDOW: u64 = 1 << 56;

/// Shows that each task in `open` meets its deadline, and returns the longest horizon that this took.
/// The set is not overloaded.
pub(super) fn prove_deadlines(
    set: &Set,
    mut open: Vec<usize>,
    steps: &mut Steps,
) -> Result<u64, FailedCondition> {
    if open.is_empty() {
        return Ok(0);
    }
    let demand = Demand::new(set);
    open.sort_by_key(|&task| set.tasks[task].deadline);
    let (mut last, mut longest): (Option<Supply>, _) = (None, 0);
    for task in open {
        if !last.is_some_and(|supply| supply.serves(&set.tasks[task])) {
            let (supply, horizon) = demand.find_supply(task, steps)?;
            (last, longest) = (Some(supply), longest.max(horizon));
        }
    }
    Ok(longest)
}

/// The right side for one task and one sigma: `slope * t - offset`, for t from `shortest`.
#[derive(Clone, Copy)]
struct Supply {
    sigma: Ratio,
    shortest: u64,
    slope: i128,
    offset: i128,
    /// L_k - sigma * D_k.
    lag: i128,
}

impl Supply {
    fn new(set: &Set, task: &Charged, sigma: Ratio) -> Self {
        let (num, den) = sigma.wide();
        let (others, lag) = (i128::from(set.cores - 1), Self::lag(task, sigma));
        let slope = den + others * (den - num);
        Self { sigma, shortest: task.deadline, slope, offset: others * lag, lag }
    }

    fn lag(task: &Charged, sigma: Ratio) -> i128 {
        let (num, den) = sigma.wide();
        i128::from(task.path) * den - num * i128::from(task.deadline)
    }

    fn at(self, window: u64) -> i128 {
        self.slope * i128::from(window) - self.offset
    }

    /// The supply in a window, in cores, rounded.
    fn cores(self, window: u64) -> f64 {
        self.at(window) as f64 / (self.sigma.den as f64 * window as f64)
    }

    /// Whether a demand within this supply is also within that of `task`.
    fn serves(self, task: &Charged) -> bool {
        task.deadline >= self.shortest && Self::lag(task, self.sigma) <= self.lag
    }
}

struct Demand<'a> {
    set: &'a Set<'a>,
    shapes: Vec<Vec<Stage>>,
    /// The demand in a window of length t is at most `rate * t + burst`.
    rate: f64,
    burst: f64,
}

/// A stretch of a dag-job's run on unlimited cores in which the same number of subtasks run.
struct Stage {
    end: u64,
    running: u64,
    rest_at_end: u64,
}

/// The work in a window, and a line that bounds it for windows up to `reach` shorter.
struct Line {
    work: i128,
    slope: i128,
    reach: i128,
}

/// Why a scan did not reach its end.
enum Stop {
    Fails { window: u64, work: i128 },
    OutOfSteps,
}

impl<'a> Demand<'a> {
    fn new(set: &'a Set<'a>) -> Self {
        let burst = |task: &Charged| (task.demand() + 3 * set.cores * set.interruption) as f64;
        Self {
            set,
            shapes: set.tasks.iter().map(|task| shape(set, task)).collect(),
            rate: set.tasks.iter().map(|task| set.utilization(task)).sum(),
            burst: set.tasks.iter().map(burst).sum(),
        }
    }

    fn find_supply(
        &self,
        task: usize,
        steps: &mut Steps,
    ) -> Result<(Supply, u64), FailedCondition> {
        let mut nearest: Option<(f64, Supply, u64)> = None;
        let mut suspect = self.set.tasks[task].deadline;
        for sigma in self.sigmas(&self.set.tasks[task]) {
            let supply = Supply::new(self.set, &self.set.tasks[task], sigma);
            let Some(horizon) = self.horizon(supply) else { break };
            match self.scan(supply, horizon, suspect, steps) {
                Ok(()) => return Ok((supply, horizon)),
                Err(Stop::OutOfSteps) => return Err(FailedCondition::OutOfSteps { task }),
                Err(Stop::Fails { window, work }) => {
                    suspect = window;
                    let ratio = work as f64 / supply.at(window) as f64;
                    if nearest.is_none_or(|(least, ..)| ratio < least) {
                        nearest = Some((ratio, supply, window));
                    }
                }
            }
        }
        let (_, supply, window) = nearest.ok_or(FailedCondition::Overload)?;
        let shares = self.shares(supply.sigma, window).collect();
        Err(FailedCondition::Window { task, window, shares, supply: supply.cores(window) })
    }

    /// The sigmas to try, lowest first, since those have the shortest horizons.
    fn sigmas(&self, task: &Charged) -> Vec<Ratio> {
        let top = self.set.highest_sigma(self.rate);
        let common = (1..COMMON_GRID).map(|at| Ratio::new(top.num * at, top.den * COMMON_GRID));
        let (path, deadline) = (task.path, task.deadline);
        let own = |at| Ratio::new(path * OWN_GRID + (deadline - path) * at, deadline * OWN_GRID);
        let mut sigmas: Vec<Ratio> = common.chain((0..=OWN_GRID).map(own)).collect();
        sigmas.retain(|sigma| sigma.num > 0);
        sigmas.sort_unstable();
        sigmas
    }

    /// A window length beyond which supply exceeds demand, rounded up generously.
    fn horizon(&self, supply: Supply) -> Option<u64> {
        let spare = self.set.supply(supply.sigma) - self.rate - ROUNDING * self.set.cores as f64;
        let behind = self.burst + supply.offset.max(0) as f64 / supply.sigma.den as f64;
        let horizon = behind / spare * (1.0 + ROUNDING) + 1.0;
        (spare > 0.0 && horizon < LONGEST_WINDOW as f64).then_some(horizon as u64)
    }

    /// Checks every whole window length up to `horizon`. Failures tend to be at `suspect`, where the
    /// last sigma failed, or in short windows, so those come first.
    fn scan(
        &self,
        supply: Supply,
        horizon: u64,
        suspect: u64,
        steps: &mut Steps,
    ) -> Result<(), Stop> {
        self.descend(supply, suspect..=suspect, steps)?;
        let mut shortest = supply.shortest;
        while shortest <= horizon {
            let longest = horizon.min(4 * shortest);
            self.descend(supply, shortest..=longest, steps)?;
            shortest = longest + 1;
        }
        Ok(())
    }

    /// Checks `windows` from the longest down, skipping those that a longer one's slack covers.
    fn descend(
        &self,
        supply: Supply,
        windows: RangeInclusive<u64>,
        steps: &mut Steps,
    ) -> Result<(), Stop> {
        let mut window = *windows.end();
        while windows.contains(&window) {
            if !steps.take(self.shapes.len() as u64) {
                return Err(Stop::OutOfSteps);
            }
            let line = self.total(supply.sigma, window);
            let slack = supply.at(window) - line.work;
            if slack < 0 {
                return Err(Stop::Fails { window, work: line.work });
            }
            let along_line = match supply.slope - line.slope {
                closing if closing > 0 => line.reach.min(slack / closing),
                _ => line.reach,
            };
            let covered = along_line.max(slack / supply.slope).min(window.into());
            window = (window - covered as u64).saturating_sub(1);
        }
        Ok(())
    }

    fn total(&self, sigma: Ratio, window: u64) -> Line {
        let mut total = Line::flat(0);
        for task in 0..self.shapes.len() {
            let line = self.work(task, sigma, window);
            total.work += line.work;
            total.slope += line.slope;
            total.reach = total.reach.min(line.reach);
        }
        total
    }

    /// Each task's work in a window, in cores, rounded.
    fn shares(&self, sigma: Ratio, window: u64) -> impl Iterator<Item = f64> {
        let unit = sigma.den as f64 * window as f64;
        (0..self.shapes.len()).map(move |task| self.work(task, sigma, window).work as f64 / unit)
    }

    /// work_i(t, sigma).
    fn work(&self, index: usize, sigma: Ratio, window: u64) -> Line {
        let (set, task) = (self.set, &self.set.tasks[index]);
        let (num, den) = sigma.wide();
        let whole = i128::from(window / task.period) * i128::from(task.demand())
            + i128::from(set.cores) * i128::from(set.interruptions(task, window));
        // How long before the window the earliest dag-job in it was released.
        let age = task.deadline.saturating_sub(window % task.period);
        if age == 0 {
            return Line::flat((whole + i128::from(task.demand())) * den);
        }
        let progress = num * i128::from(age);
        if age >= task.deadline || progress >= i128::from(task.path) * den {
            return Line::flat(whole * den);
        }

        let base = (whole + i128::from(task.preemptions)) * den;
        let shape = &self.shapes[index];
        let stage = &shape[shape.partition_point(|stage| i128::from(stage.end) * den <= progress)];
        let (running, ahead) = (i128::from(stage.running), i128::from(stage.end) * den - progress);
        let rest = i128::from(stage.rest_at_end) * den + running * ahead;
        let (rate, time_left) = (i128::from(set.reach(task)), (task.deadline - age).into());
        if rest <= rate * time_left * den {
            Line { work: base + rest, slope: running * num, reach: ahead / num }
        } else {
            Line { work: base + rate * time_left * den, slope: rate * den, reach: time_left }
        }
    }
}

impl Line {
    /// Work never grows as the window shrinks, so a level line bounds it all the way.
    fn flat(work: i128) -> Self {
        Self { work, slope: 0, reach: i128::MAX }
    }
}

fn shape(set: &Set, task: &Charged) -> Vec<Stage> {
    let spans = set.price.for_task(task.task).spans(task.task.dag());
    let mut changes: Vec<(u64, i64)> =
        spans.into_iter().flat_map(|(start, finish)| [(start, 1), (finish, -1)]).collect();
    changes.sort_unstable();
    let (mut now, mut running, mut rest) = (0, 0u64, task.volume);
    let mut stages: Vec<Stage> = Vec::new();
    for (time, change) in changes {
        if time > now {
            rest -= running * (time - now);
            now = time;
            stages.pop_if(|last| last.running == running);
            stages.push(Stage { end: time, running, rest_at_end: rest });
        }
        running = running.saturating_add_signed(change);
    }
    stages
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use fastrand::Rng;

    use super::*;
    use crate::analysis::Overheads;
    use crate::model::{Dag, Node, NodeId, Task};

    fn random_task(rng: &mut Rng) -> Task {
        let mut dag = Dag::builder();
        for index in 0..rng.usize(1..=6) {
            let id = dag.node(Node::new(format!("n{index}"), Duration::from_nanos(rng.u64(1..12))));
            for from in (0..index).filter(|_| rng.u32(..3) == 0) {
                dag.edge(NodeId::new(from), id);
            }
        }
        let dag = dag.build().unwrap();
        let deadline = dag.volume() + Duration::from_nanos(rng.u64(..20));
        let period = deadline + Duration::from_nanos(rng.u64(..20));
        Task::new("task", dag, period).unwrap().with_deadline(deadline).unwrap()
    }

    /// work_i(t, sigma) as the docs define it, one dag-job and one subtask at a time.
    fn by_definition(set: &Set, task: &Charged, sigma: Ratio, window: u64) -> i128 {
        let (num, den) = sigma.wide();
        let dag_job = |until_deadline: u64| {
            let age = i128::from(task.deadline) - i128::from(until_deadline);
            let rest = |(start, finish): (u64, u64)| {
                (i128::from(finish) * den - num * age).clamp(0, i128::from(finish - start) * den)
            };
            let rest: i128 =
                set.price.for_task(task.task).spans(task.task.dag()).into_iter().map(rest).sum();
            rest.min(i128::from(set.reach(task) * until_deadline) * den)
        };
        (1..=window).rev().step_by(task.period as usize).map(dag_job).sum()
    }

    #[test]
    fn the_scan_agrees_with_the_definition_at_every_window_length() {
        let mut rng = Rng::with_seed(5);
        let mut outcomes = [0, 0];
        for _ in 0..1500 {
            let tasks: Vec<Task> = (0..rng.usize(2..=4)).map(|_| random_task(&mut rng)).collect();
            let set = Set::new(&tasks, rng.usize(1..=4), Overheads::ZERO, Ratio::ONE);
            let demand = Demand::new(&set);
            let supply = Supply::new(&set, &set.tasks[0], Ratio::new(rng.u64(1..=17), 17));
            let Some(horizon) = demand.horizon(supply).filter(|&t| t < 400) else { continue };

            let holds = (supply.shortest..horizon + 50).all(|window| {
                let work = |task| by_definition(&set, task, supply.sigma, window);
                set.tasks.iter().map(work).sum::<i128>() <= supply.at(window)
            });
            // A first look at the horizon leaves every failure to the skipping descent.
            let first = horizon.max(supply.shortest);
            let scan = demand.scan(supply, horizon, first, &mut Steps::new(u64::MAX));
            assert_eq!(scan.is_ok(), holds, "{set:?}, {:?}", supply.sigma);
            outcomes[usize::from(holds)] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 30), "{outcomes:?}");
    }
}
