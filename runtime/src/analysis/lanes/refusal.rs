//! Why lanes reject a set, in words and figures.

use std::time::Duration;

use super::outline::Obstacle;
use super::test::{Failure, Share, overfull_window, pin};
use super::{Lanes, NoRoom, Placed, Request};
use crate::analysis::inequality::{FailedInequality, path_is_too_long};
use crate::analysis::{Rejection, Verdict};
use crate::model::{CoreId, NodeId, Task};
use crate::text::escaped;
use crate::units;

impl Lanes {
    /// The verdict on `fixed` and then `new`, for which the search has found no room.
    pub(in crate::analysis) fn refusal(
        &self,
        fixed: &[Placed],
        new: &[Request],
        no_room: NoRoom,
    ) -> Verdict {
        let forced = new.iter().map(|request| request.task).zip(&no_room.placements);
        let placed: Vec<Placed> = fixed.iter().copied().chain(forced).collect();
        let task = fixed.len() + no_room.task;
        let rejection = match (no_room.obstacle, self.test(fixed)) {
            (Some(obstacle), _) => self.rejection(&placed, self.blocked(&placed, task, obstacle)),
            (None, Err(failure)) => self.explain(fixed, failure),
            (None, Ok(())) => {
                let counts = |index: usize| {
                    index < fixed.len() || index == task || no_room.was_placed[index - fixed.len()]
                };
                self.rejection(&placed, self.crowded_out(&placed, task, counts))
            }
        };
        let tasks = placed.iter().map(|&(task, _)| task.clone()).collect();
        let is_held = |it: &Request| it.home.is_some() || it.thread_core.is_some();
        let moves_nobody = !fixed.is_empty() || new.iter().any(is_held);
        self.verdict_of(&placed, Err(rejection.about(tasks, moves_nobody)))
    }

    pub(super) fn explain(&self, placed: &[Placed], failure: Failure) -> Rejection {
        let failed = match failure {
            Failure::Placement { task, fault } => {
                FailedInequality::in_words(task, format!("where it has been placed, {fault}"))
            }
            Failure::Core { core, window } => {
                let reason = format!("core {} is overfull {}", core.index(), within(window));
                let parts = parts(&self.on_core(placed, core, |_| true), placed.len(), window);
                FailedInequality { task: None, reason, parts, supply: Some(1.0) }
            }
        };
        self.rejection(placed, failed)
    }

    fn rejection(&self, placed: &[Placed], failed: FailedInequality) -> Rejection {
        Rejection::of(&self.admission, failed, |index| placed[index].0.name())
    }

    fn blocked(&self, placed: &[Placed], index: usize, obstacle: Obstacle) -> FailedInequality {
        let task = placed[index].0;
        let name = |id: NodeId| format!("subtask `{}`", escaped(task.dag().node(id).name()));
        let reason = match obstacle {
            Obstacle::Path(path) => return path_is_too_long(task, index, path),
            Obstacle::NoSuchCore { node, core } => format!(
                "{} is pinned to core {core}, but the last core is {}: `core` is a position in the \
                 list of cores, counted from 0",
                node.map_or("it".into(), name),
                self.cores - 1,
            ),
            Obstacle::TwoCores { node, core, thread_core } => format!(
                "{} is pinned to core {core}, but the thread of the task's `same_thread` subtasks \
                 is on core {thread_core}",
                name(node),
            ),
        };
        FailedInequality::in_words(index, reason)
    }

    /// The figures are those of the core that `task` is forced onto, with the tasks that count.
    fn crowded_out(
        &self,
        placed: &[Placed],
        task: usize,
        counts: impl Fn(usize) -> bool,
    ) -> FailedInequality {
        let load = |&(task, _): &Placed| self.least_load(task);
        let loads: Vec<f64> = placed.iter().map(load).collect();
        if loads.iter().sum::<f64>() > self.cores as f64 {
            let reason = "it finds no room, as the set's utilisation is more than the cores".into();
            let supply = Some(self.cores as f64);
            return FailedInequality { task: Some(task), reason, parts: loads, supply };
        }
        let mut cores = vec![Vec::new(); self.cores];
        for (index, share) in self.all_shares(placed, counts) {
            cores[share.core.index()].push((index, share));
        }
        let own = placed[task].0;
        let reason = match own.dag().ids().any(|id| pin(own, id).is_some()) {
            true => "the search found no room for it where `core` pins it",
            false => "the search found no room for it, whole or split",
        };
        for core in placed[task].1.cores() {
            let on_core = &cores[core.index()];
            let shares: Vec<Share> = on_core.iter().map(|&(_, share)| share).collect();
            let Some(window) = overfull_window(&shares) else { continue };
            return FailedInequality {
                task: Some(task),
                reason: format!(
                    "{reason}; core {} would be overfull {}",
                    core.index(),
                    within(window)
                ),
                parts: parts(on_core, placed.len(), window),
                supply: Some(1.0),
            };
        }
        FailedInequality::in_words(task, reason.into())
    }

    /// The cores that a task takes in the long run, if it is one step.
    fn least_load(&self, task: &Task) -> f64 {
        let prices = &self.prices;
        let work = task.dag().ids().map(|id| prices.estimate(prices.work(task, id), true));
        let once = prices.dispatch + prices.preemption;
        (work.sum::<f64>() + once as f64) / task.least_gap().as_nanos() as f64
    }

    fn all_shares(&self, placed: &[Placed], counts: impl Fn(usize) -> bool) -> Vec<(usize, Share)> {
        let shares = |index: usize| self.shares(placed[index].0, placed[index].1);
        let counted = (0..placed.len()).filter(|&index| counts(index));
        counted.flat_map(|index| shares(index).into_iter().map(move |it| (index, it))).collect()
    }

    fn on_core(
        &self,
        placed: &[Placed],
        core: CoreId,
        counts: impl Fn(usize) -> bool,
    ) -> Vec<(usize, Share)> {
        let mut shares = self.all_shares(placed, counts);
        shares.retain(|(_, share)| share.core == core);
        shares
    }
}

fn within(window: u64) -> String {
    if window == Share::NO_LANE {
        return "with its releases alone".into();
    }
    format!("in a window of {}", units::rounded(Duration::from_nanos(window)))
}

/// What each of `tasks` tasks takes of one core in a window.
fn parts(shares: &[(usize, Share)], tasks: usize, window: u64) -> Vec<f64> {
    let beside = usize::from(shares.iter().any(|(_, share)| share.is_isolated));
    let mut parts = vec![0.0; tasks];
    for (index, share) in shares {
        let rate = if share.window <= window { share.rates[beside].rounded() } else { 0.0 };
        parts[*index] = rate
            + share.interruption as f64 / share.period as f64
            + share.burst as f64 / window as f64;
    }
    parts
}
