//! Answers to "what now?": what would get a set admitted, and how much room an admitted one has.

use std::time::Duration;

use super::Admission;
use super::exact::Ratio;
use super::steps::{QUICK_SEARCH, Steps};
use crate::model::{Nanos, Policy, Task, limits};

/// The steps of one [`Admission::advise`].
const BUDGET: u64 = 24_000_000;
/// WCET factors are searched in millionths, up to a million.
const MILLION: u64 = 1_000_000;
/// Core counts tried one by one, upward from the utilisation, before the search bisects.
const CORES_IN_TURN: usize = 64;
/// The same under lanes, where a rejection takes longer and a core more seldom does harm.
const CORES_IN_TURN_FOR_LANES: usize = 4;

/// Changes with which a set is admitted, each made alone, under the same test and overheads.
///
/// The test has admitted every answer. The tests are not all monotonic, so a value between the
/// answer and the present one needs a check of its own, and a better one may exist further out.
#[derive(Clone, Debug)]
pub struct Advice {
    fewest_cores: Option<usize>,
    wcet_millionths: Option<u64>,
    shortest_periods: Vec<Option<Duration>>,
    complete: bool,
}

impl Advice {
    /// The fewest cores that admit the set.
    pub fn fewest_cores(&self) -> Option<usize> {
        self.fewest_cores
    }

    /// The largest factor on all WCETs that is admitted, to four digits and at most a million:
    /// they may grow by it, or below 1 must shrink by it. Products are rounded up to nanoseconds.
    pub fn wcet_factor(&self) -> Option<f64> {
        self.wcet_millionths.map(|millionths| millionths as f64 / MILLION as f64)
    }

    /// The shortest admissible period of the task at `index`, to four digits. A deadline that was
    /// never set follows the period.
    pub fn shortest_period(&self, index: usize) -> Option<Duration> {
        self.shortest_periods.get(index).copied().flatten()
    }

    /// Whether every search ended within its budget. If not, `None` can mean "not searched".
    pub fn is_complete(&self) -> bool {
        self.complete
    }
}

impl Admission {
    /// Searches for the [`Advice`] on `tasks`, within a step budget that large sets exhaust.
    /// Under lanes it tries fewer placements for each value than [`check`](Self::check) does.
    pub fn advise(&self, tasks: &[Task]) -> Advice {
        Adviser::new(self, tasks, QUICK_SEARCH).advise(BUDGET)
    }

    /// [`advise`](Self::advise) without a budget. It checks the set some 20 times for each task.
    pub fn advise_fully(&self, tasks: &[Task]) -> Advice {
        Adviser::new(self, tasks, u64::MAX).advise(u64::MAX)
    }
}

pub(super) struct OutOfSteps;

type Found<T> = Result<Option<T>, OutOfSteps>;

struct Adviser<'a> {
    admission: &'a Admission,
    tasks: Vec<Task>,
    steps_per_probe: u64,
    /// The steps after which one search for lanes gives up.
    patience: u64,
    steps: Steps,
}

impl<'a> Adviser<'a> {
    fn new(admission: &'a Admission, tasks: &[Task], patience: u64) -> Self {
        let (steps_per_probe, steps) = (steps_per_probe(tasks), Steps::new(0));
        Self { admission, tasks: tasks.to_vec(), steps_per_probe, patience, steps }
    }

    fn advise(mut self, budget: u64) -> Advice {
        let admitted = self.admission.admits(&self.tasks);
        self.steps = Steps::new(budget / 4);
        let cores = self.fewest_cores(admitted);
        self.steps = Steps::new(budget / 4);
        let factor = self.wcet_millionths(admitted);
        self.steps = Steps::new(budget / 2);
        // The periods of the first few of very many tasks are not worth the wait.
        let count = self.tasks.len();
        let searched =
            if self.steps.covers(count as u64 * self.steps_per_probe) { count } else { 0 };
        let shortest_periods: Vec<_> =
            (0..searched).map_while(|k| self.shortest_period(k, admitted).ok()).collect();
        Advice {
            complete: cores.is_ok() && factor.is_ok() && shortest_periods.len() == count,
            fewest_cores: cores.ok().flatten(),
            wcet_millionths: factor.ok().flatten(),
            shortest_periods,
        }
    }

    fn probe(&mut self, cores: usize, scale: Ratio) -> Result<bool, OutOfSteps> {
        if !self.steps.take(self.steps_per_probe) {
            return Err(OutOfSteps);
        }
        let admission = Admission { cores, ..self.admission.clone() };
        let (admitted, used) = admission.probe(&self.tasks, scale, self.patience);
        // An overdraft stops the next probe; this one's answer stands.
        let _ = self.steps.take(used);
        Ok(admitted)
    }

    fn has_lanes(&self) -> bool {
        self.admission.policy == Policy::Lanes
    }

    fn fewest_cores(&mut self, admitted: bool) -> Found<usize> {
        let load: f64 = self.tasks.iter().map(Task::utilization).sum();
        let first = (load as usize).clamp(1, limits::CORES);
        let in_turn = if self.has_lanes() { CORES_IN_TURN_FOR_LANES } else { CORES_IN_TURN };
        let last = (first + in_turn).min(limits::CORES);
        for cores in first..=last {
            if (admitted && cores == self.admission.cores) || self.probe(cores, Ratio::ONE)? {
                return Ok(Some(cores));
            }
        }
        let known = admitted.then_some(self.admission.cores as u64);
        let mut probe = |cores| self.probe(cores as usize, Ratio::ONE);
        let good = match known {
            Some(cores) => Some(cores),
            None => first_admitted(doublings(last as u64, limits::CORES as u64), &mut probe)?,
        };
        let Some(good) = good else { return Ok(None) };
        Ok(Some(bisect(good, last as u64, probe)? as usize))
    }

    fn wcet_millionths(&mut self, admitted: bool) -> Found<u64> {
        let cores = self.admission.cores;
        let mut probe = |millionths| self.probe(cores, Ratio::new(millionths, MILLION));
        let (good, bad) = match admitted {
            true if probe(MILLION * MILLION)? => return Ok(Some(MILLION * MILLION)),
            true => (MILLION, MILLION * MILLION),
            false if probe(1)? => (1, MILLION),
            false => return Ok(None),
        };
        bisect(good, bad, probe).map(Some)
    }

    fn shortest_period(&mut self, index: usize, admitted: bool) -> Found<Duration> {
        let (task, has_lanes) = (self.tasks[index].clone(), self.has_lanes());
        let period = Nanos::from(task.period()).0;
        let path = task.pipeline().map_or(task.dag().critical_path_length(), |_| Duration::ZERO);
        let too_short = Nanos::from(path).0.saturating_sub(1);
        let mut probe = |period| {
            let Ok(changed) = task.clone().with_period(Duration::from_nanos(period)) else {
                return Ok(false);
            };
            self.tasks[index] = changed;
            let admitted = self.probe(self.admission.cores, Ratio::ONE);
            self.tasks[index] = task.clone();
            admitted
        };
        let (good, bad) = if admitted {
            (Some(period), too_short)
        } else {
            let longest = Nanos::from(limits::DURATION).0;
            if has_lanes && !probe(longest)? {
                return Ok(None);
            }
            (first_admitted(doublings(period, longest), &mut probe)?, period)
        };
        let Some(good) = good else { return Ok(None) };
        Ok(Some(Duration::from_nanos(bisect(good, bad, probe)?)))
    }
}

/// Round values above `from`, each about twice the last, ending with `limit`.
fn doublings(from: u64, limit: u64) -> impl Iterator<Item = u64> {
    let next = move |&last: &u64| (last < limit).then(|| four_digits(2 * last).min(limit));
    std::iter::successors(Some(from), next).skip(1)
}

fn first_admitted(
    values: impl Iterator<Item = u64>,
    mut probe: impl FnMut(u64) -> Result<bool, OutOfSteps>,
) -> Found<u64> {
    for value in values {
        if probe(value)? {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// Moves an admitted value toward a rejected one until no four-digit value lies between them.
pub(super) fn bisect(
    mut good: u64,
    mut bad: u64,
    mut probe: impl FnMut(u64) -> Result<bool, OutOfSteps>,
) -> Result<u64, OutOfSteps> {
    loop {
        let (low, high) = (good.min(bad), good.max(bad));
        let geometric = (u128::from(low) * u128::from(high)).isqrt() as u64;
        let candidates = [geometric, low.midpoint(high), high.saturating_sub(1)].map(four_digits);
        let Some(middle) = candidates.into_iter().find(|&value| low < value && value < high) else {
            return Ok(good);
        };
        *(if probe(middle)? { &mut good } else { &mut bad }) = middle;
    }
}

fn four_digits(value: u64) -> u64 {
    digits(value, 4)
}

/// Rounds down to `count` significant digits.
pub(super) fn digits(value: u64, count: u32) -> u64 {
    let unit = 10u64.pow((value.max(1).ilog10() + 1).saturating_sub(count));
    value / unit * unit
}

/// The steps that charging a set and the closed forms are worth.
pub(super) fn steps_per_probe(tasks: &[Task]) -> u64 {
    let size = |task: &Task| {
        let dag = task.dag();
        dag.ids().map(|id| 2 + dag.predecessors(id).len() as u64).sum::<u64>() / 2 + 16
    };
    tasks.iter().map(size).sum()
}
