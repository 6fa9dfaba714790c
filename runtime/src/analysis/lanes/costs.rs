//! What the executor spends on a placed task. The [test](super::test) relies on this.
//!
//! Times are whole nanoseconds. The argument is in `docs/proofs/lanes.md`, "Costs".

use std::collections::BTreeSet;

use super::crossings::{Crossing, crossings};
use crate::analysis::Overheads;
use crate::analysis::charged::{self, READYING, TOO_MUCH, WAKING, cut, is_isolated};
use crate::analysis::exact::Ratio;
use crate::analysis::overheads::Continuing;
use crate::model::{CoreId, NodeId, Step, Task};

/// The overheads, and the factor on every WCET.
#[derive(Clone, Copy, Debug)]
pub(super) struct Prices {
    scale: Ratio,
    pub dispatch: u64,
    /// The least that starting a subtask costs.
    pub continuation: u64,
    continuing: Continuing,
    pub preemption: u64,
    pub hand_off: u64,
    pub jitter: u64,
}

/// What one task's steps cost. It does not depend on their windows.
#[derive(Debug)]
pub(super) struct Bill {
    pub steps: Vec<StepBill>,
    /// The release has been noticed by then.
    pub noticed: u64,
    home: CoreId,
    /// Noticing a release at home, with the calls that wake other cores.
    release: Interruption,
    /// Counting a dag-job's end at home. It takes no time if the end is always there.
    end: Interruption,
    /// Hearing at home that a handler is due or a sample has come, before the next release may.
    early: Interruption,
    /// On another core: an interruption that is under way when a busy window opens.
    away: Interruption,
}

/// What one step costs.
#[derive(Clone, Copy, Debug)]
pub(super) struct StepBill {
    /// On a core without an isolated lane, and on one with.
    pub cost: [u64; 2],
    /// The release readies it from the home, which other interruptions there can hold up.
    pub is_sent: bool,
}

/// Time that a core can lose once in each period, whatever the ranks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Interruption {
    pub length: u64,
    /// It begins within a span this long, at the same place in each period.
    pub spread: u64,
}

impl Prices {
    pub fn new(overheads: Overheads, scale: Ratio) -> Self {
        Self {
            scale,
            dispatch: cut(overheads.dispatch()),
            continuation: cut(overheads.continuation()),
            continuing: overheads.continuing(),
            preemption: cut(overheads.preemption()),
            hand_off: cut(overheads.hand_off()),
            jitter: cut(overheads.release_jitter()),
        }
    }

    /// What a subtask costs wherever it runs, apart from starting it.
    pub fn work(&self, task: &Task, id: NodeId) -> u64 {
        let node = task.dag().node(id);
        let hand_off = if is_isolated(task) { self.hand_off } else { 0 };
        let own_thread = if node.same_thread() { self.preemption + hand_off } else { 0 };
        charged::wcet(node, self.scale) + hand_off + own_thread
    }

    /// Starting a subtask with this WCET on the worker that has ended the one before it.
    pub fn continuing(&self, wcet: u64) -> u64 {
        self.continuing.before(wcet).min(self.dispatch)
    }

    /// The calls that wake `cores` cores. Each is a part of a dispatch, and grows with that.
    fn calls(&self, cores: usize) -> u64 {
        cores as u64 * WAKING.max(self.dispatch / 10).min(self.dispatch)
    }

    /// The bill for `steps`, which have the [shape](super::test::shape) of a placement of `task`.
    pub fn bill(&self, task: &Task, home: CoreId, steps: &[Step]) -> Bill {
        let dag = task.dag();
        let (crossings, last_away) = (crossings(task, steps), ends_away(task, home, steps));
        let readying = if self.dispatch == 0 { 0 } else { READYING };

        let mut bills = Vec::with_capacity(steps.len());
        // The most cores that one subtask wakes: away from home, and at home.
        let mut most_calls = [0; 2];
        for (index, step) in steps.iter().enumerate() {
            let (mut cost, most_calls) = (0, &mut most_calls[usize::from(step.core == home)]);
            for &id in &step.nodes {
                let Crossing { continues, calls } = crossings[id.index()];
                *most_calls = calls.max(*most_calls);
                // No budget passes to a step, so it can find the timer too late and have to move it.
                let is_first = id == step.nodes[0];
                let wcet =
                    if is_first { TOO_MUCH } else { charged::wcet(dag.node(id), self.scale) };
                let start = if continues { self.continuing(wcet) } else { self.dispatch };
                let start = start.max(readying * dag.successors(id).len() as u64);
                let own = (start + self.work(task, id)).max(1) + self.calls(calls);
                cost = (cost + own).min(TOO_MUCH);
            }
            cost += self.calls(last_away.contains(&index).into());

            let displaces = !crossings[step.nodes[0].index()].continues;
            let switch = [self.preemption, self.preemption + self.hand_off];
            let is_sent =
                displaces && dag.predecessors(step.nodes[0]).is_empty() && step.core != home;
            let cost = switch.map(|switch| cost + if displaces { switch } else { 0 });
            bills.push(StepBill { cost, is_sent });
        }

        let interruption = self.interruption(task);
        let release = interruption + self.calls(bills.iter().filter(|it| it.is_sent).count());
        let at = |length, latest| Interruption { length, spread: latest + length };
        let end = if last_away.is_empty() { 0 } else { interruption };
        Bill {
            steps: bills,
            noticed: self.jitter,
            home,
            // A step that comes first still waits for the calls of one that has just ended.
            release: at(release.max(self.calls(most_calls[1])), self.jitter),
            end: at(end, cut(task.scheduling_deadline())),
            early: at(
                if task.is_fired_by_tasks() { interruption } else { 0 },
                cut(task.least_gap()),
            ),
            away: at(interruption.max(self.calls(most_calls[0])), self.jitter),
        }
    }

    /// q, or the longest that a release or a fork of `task` can hold a core's lock.
    pub fn interruption(&self, task: &Task) -> u64 {
        if self.dispatch == 0 { 0 } else { self.dispatch.max(charged::lock_hold(task.dag())) }
    }
}

impl Bill {
    /// What the task takes from `core`, which is its home or has a lane of it.
    pub fn interruptions(&self, core: CoreId) -> [Interruption; 3] {
        let none = Interruption { length: 0, spread: 0 };
        if core == self.home {
            [self.release, self.end, self.early]
        } else {
            [self.away, none, none]
        }
    }
}

/// The last steps of lanes whose last subtask does not come before the last one at home.
fn ends_away(task: &Task, home: CoreId, steps: &[Step]) -> BTreeSet<usize> {
    let (mut away, mut ended) = (BTreeSet::new(), BTreeSet::new());
    let mut comes_before = vec![false; task.dag().nodes().len()];
    // A subtask that comes before brings all that precede it in its lane along.
    let mut lanes_before = BTreeSet::from([home]);
    for (index, step) in steps.iter().enumerate().rev() {
        for &id in step.nodes.iter().rev() {
            if comes_before[id.index()] {
                lanes_before.insert(step.core);
            }
            let is_before = lanes_before.contains(&step.core);
            if ended.insert(step.core) && !is_before {
                away.insert(index);
            }
            if is_before {
                task.dag().predecessors(id).iter().for_each(|p| comes_before[p.index()] = true);
            }
        }
    }
    away
}
