//! Response-time analysis, after Melani et al. 2015, with each task held to its width.
//!
//! A task's bound assumes the bounds of the others. By induction over the rank of dag-jobs, bounds
//! that all follow from one another hold.

use super::charged::{Charged, Set};
use super::steps::Steps;
use crate::model::TaskId;

/// Rounds after which an iteration that still creeps upward moves in strides. That is safe, since
/// only a value that the formula confirms is used.
const ROUNDS_BEFORE_STRIDES: usize = 12;
/// The most passes that tighten bounds already proven.
const TIGHTENING_PASSES: usize = 8;
/// The most passes in search of tasks too narrow to take their share of the cores.
const NARROWING_PASSES: usize = 3;

/// A bound for each task. All hold if those that are not `proven` can be shown in another way.
#[derive(Debug)]
pub(super) struct Bounds {
    pub response: Vec<u64>,
    pub proven: Vec<bool>,
    /// The budget ran out, so more may be provable.
    pub cut_short: bool,
}

/// Finds bounds no higher than `ceilings`. The set is not overloaded.
pub(super) fn bounds(set: &Set, ceilings: Vec<u64>, steps: &mut Steps) -> Bounds {
    let count = set.tasks.len();
    let mut bounds = Bounds { response: ceilings, proven: vec![false; count], cut_short: true };
    let pass = 3 * (count as u64).pow(2);
    if !steps.covers(pass) {
        return bounds;
    }
    let mut search = Search { set, lineages: &[], steps, interferers: Vec::with_capacity(count) };
    if search.steps.covers(8 * pass)
        && let Some(least) = search.raise_bounds(&bounds.response)
    {
        bounds = least;
    }
    bounds.cut_short = search.tighten(&mut bounds).is_none();
    bounds
}

/// A bound for `task` that asks no more of the others than that they meet their deadlines. Tasks of
/// one lineage are next to each other, and never have dag-jobs at once.
pub(super) fn bound_alone(
    set: &Set,
    lineages: &[TaskId],
    task: usize,
    steps: &mut Steps,
) -> Option<u64> {
    let deadlines: Vec<u64> = set.tasks.iter().map(|task| task.deadline).collect();
    let mut search = Search { set, lineages, steps, interferers: Vec::new() };
    let least = search.least(&set.tasks[task]);
    let bound = search.solve(task, least, deadlines[task], &deadlines)?.max(least);
    (bound <= deadlines[task]).then_some(bound)
}

/// The right side of the recurrence for `task` at its deadline, and each task's work in it.
pub(super) fn explain(set: &Set, task: usize, response: &[u64]) -> (u64, Vec<u64>) {
    let window = set.tasks[task].deadline;
    let mut search =
        Search { set, lineages: &[], steps: &mut Steps::new(0), interferers: Vec::new() };
    let work = |index| {
        let (work, preemptions) = interference(set, task, index, window, response[index]);
        work + preemptions
    };
    (search.recurrence(task, window, response), (0..set.tasks.len()).map(work).collect())
}

struct Search<'a> {
    set: &'a Set<'a>,
    /// Empty if each task is its own.
    lineages: &'a [TaskId],
    steps: &'a mut Steps,
    /// Each task's interfering work and the cores that it can hold. Kept to save allocations.
    interferers: Vec<(u64, u64)>,
}

/// Each method returns `None` when the budget runs out.
impl Search<'_> {
    /// Raises every bound from the least conceivable until all follow from one another.
    fn raise_bounds(&mut self, ceilings: &[u64]) -> Option<Bounds> {
        let mut response: Vec<u64> = self.set.tasks.iter().map(|task| self.least(task)).collect();
        let mut proven = vec![true; response.len()];
        for pass in 0.. {
            let mut settled = true;
            for (task, &ceiling) in ceilings.iter().enumerate() {
                if !proven[task] {
                    continue;
                }
                let bound = self.solve(task, response[task], ceiling, &response)?;
                proven[task] = bound <= ceiling;
                if bound > response[task] {
                    response[task] = stride(response[task], bound, pass).min(ceiling);
                    settled = false;
                }
            }
            if settled {
                break;
            }
        }
        Some(Bounds { response, proven, cut_short: false })
    }

    /// Lowers bounds one at a time, so it can stop anywhere.
    fn tighten(&mut self, bounds: &mut Bounds) -> Option<()> {
        for _ in 0..TIGHTENING_PASSES {
            let mut settled = true;
            for (index, task) in self.set.tasks.iter().enumerate() {
                let (least, known) = (self.least(task), bounds.response[index]);
                let bound = self.solve(index, least, known, &bounds.response)?.max(least);
                if bound <= known {
                    settled &= bound == known;
                    (bounds.response[index], bounds.proven[index]) = (bound, true);
                }
            }
            if settled {
                break;
            }
        }
        Some(())
    }

    /// A bound for `task`, from the first window in [`from`, `ceiling`] that the recurrence
    /// confirms. Without one, the result is above `ceiling` and is no bound.
    fn solve(&mut self, task: usize, from: u64, ceiling: u64, response: &[u64]) -> Option<u64> {
        let (mut window, mut round) = (from.min(ceiling), 0);
        loop {
            self.steps.take(response.len() as u64).then_some(())?;
            let next = self.recurrence(task, window, response);
            if next <= window || window == ceiling {
                return Some(next);
            }
            window = stride(window, next, round).min(ceiling);
            round += 1;
        }
    }

    /// L_k + Q(t) + (interfering work) / M, less the narrow tasks and the cores that they hold.
    fn recurrence(&mut self, task: usize, window: u64, response: &[u64]) -> u64 {
        let set = self.set;
        let (mut total, mut stalled) = (0, set.interruption);
        self.interferers.clear();
        let are_kin =
            |a: usize, b: usize| self.lineages.get(a).is_some_and(|&it| it == self.lineages[b]);
        for (index, other) in set.tasks.iter().enumerate() {
            if index != task && are_kin(index, task) {
                continue;
            }
            let (work, preemptions) = interference(set, task, index, window, response[index]);
            total += work + preemptions;
            let width = other.width - u64::from(index == task);
            match self.interferers.last_mut() {
                Some(last) if index != task && are_kin(index - 1, index) => {
                    *last = (last.0 + work, last.1.max(width));
                }
                _ => self.interferers.push((work, width)),
            }
            if index != task {
                stalled += set.interruptions(other, window);
            }
        }
        let mut cores = set.cores;
        for _ in 0..NARROWING_PASSES {
            let before = cores;
            for (work, width) in &mut self.interferers {
                let times = |a: u64, b: u64| u128::from(a) * u128::from(b);
                if *width < cores && times(*work, cores) > times(total, *width) {
                    total -= std::mem::take(work);
                    cores -= *width;
                }
            }
            if cores == before {
                break;
            }
        }
        set.tasks[task].path + stalled + total.div_ceil(cores)
    }

    fn least(&self, task: &Charged) -> u64 {
        task.path.max(task.volume.div_ceil(self.set.reach(task)))
    }
}

fn stride(from: u64, to: u64, round: usize) -> u64 {
    if round < ROUNDS_BEFORE_STRIDES { to } else { to.max(from + from / 128) }
}

/// The work, and the cost of the preemptions, with which task `i` can delay the critical path of
/// task `k` in a window of length `window`.
fn interference(set: &Set, k: usize, i: usize, window: u64, response: u64) -> (u64, u64) {
    let other = &set.tasks[i];
    if i == k {
        return (other.volume - other.path, other.preemptions);
    }
    let (volume, period, rate) = (other.volume, other.period, set.reach(other));
    let response = response + set.jitter;
    let packed = |span: u64| span / (rate * period) * volume + volume.min(span % (rate * period));
    // How far into the window the last dag-job that ranks above k's can end.
    let outranking = (set.tasks[k].deadline + response).saturating_sub(other.deadline);
    let work = packed((rate * (window + response) - volume).min(rate * outranking));
    let preemptions = match other.preemptions {
        0 => 0,
        each => each * outranking.min(window + response).div_ceil(period),
    };
    (work, preemptions)
}
