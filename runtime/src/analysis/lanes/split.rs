//! List scheduling of one DAG on cores of different speeds, which are their spare rates.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::costs::Prices;
use super::outline::Outline;
use crate::model::{CoreId, NodeId};
use crate::split_mix::SplitMix;

/// The most cores that are compared for one subtask.
const CHOICES: usize = 32;

/// What makes one list schedule differ from another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Taste {
    /// The weight of the path after a subtask against how soon it is ready.
    urgency: f64,
    /// The weight of the time for which a core would wait against how soon the subtask ends.
    thrift: f64,
    /// By up to this part, lengths are misjudged.
    noise: f64,
}

impl Taste {
    pub const PLAIN: Self = Self { urgency: 1.0, thrift: 0.1, noise: 0.0 };

    pub fn random(random: &mut SplitMix) -> Self {
        Self {
            urgency: random.pick(&[0.05, 0.3, 1.0, 3.0, 100.0]),
            thrift: random.pick(&[0.0, 0.02, 0.2, 0.6]),
            noise: random.pick(&[0.0, 0.1, 0.3, 1.0]),
        }
    }
}

impl Prices {
    /// About what a subtask costs if it `follows` another in its step, or else begins one.
    pub(super) fn estimate(&self, work: u64, follows: bool) -> f64 {
        let start = if follows { self.continuing(work) } else { self.dispatch + self.preemption };
        (work + start).max(1) as f64
    }
}

/// Every subtask with its core, each after its predecessors.
pub(super) struct Schedule {
    pub order: Vec<(NodeId, CoreId)>,
    pub length: f64,
}

/// `speeds` are positive, and those of the cores that subtasks are pinned to come first.
pub(super) fn list_schedule(
    prices: &Prices,
    outline: &Outline,
    speeds: &[(CoreId, f64)],
    taste: Taste,
    random: &mut SplitMix,
) -> Schedule {
    let dag = outline.task.dag();
    let fastest = speeds.iter().map(|&(_, speed)| speed).fold(0.0, f64::max);
    let work = |id: NodeId| prices.estimate(outline.work[id.index()], true);
    let mut tails = vec![0.0; outline.work.len()];
    for &id in dag.topological_order().iter().rev() {
        let after = dag.successors(id).iter().map(|it| tails[it.index()]).fold(0.0, f64::max);
        tails[id.index()] = after + work(id) / fastest * (1.0 + taste.noise * random.fraction());
    }
    let key =
        |id: NodeId, ready: f64| Reverse(((ready - taste.urgency * tails[id.index()]) as i64, id));
    let mut unmet: Vec<usize> = dag.ids().map(|id| dag.predecessors(id).len()).collect();
    let sources = dag.ids().filter(|id| unmet[id.index()] == 0);
    let mut waiting: BinaryHeap<_> = sources.map(|id| key(id, 0.0)).collect();

    let (mut ready, mut lane_of) = (vec![0.0; tails.len()], vec![0; tails.len()]);
    let (mut free, mut thread_lane) = (vec![0.0; speeds.len()], None);
    // When the last subtask of each lane that waited for another core was ready.
    let mut gated = vec![0.0; speeds.len()];
    let mut order = Vec::with_capacity(tails.len());
    while let Some(Reverse((_, id))) = waiting.pop() {
        let mut before = dag.predecessors(id).iter().map(|it| lane_of[it.index()]);
        let first = before.next();
        let only = first.filter(|&first| before.all(|lane| lane == first));
        let end = |lane: usize| {
            let is_implied = ready[id.index()] <= gated[lane];
            let follows = free[lane] > 0.0 && (is_implied || only == Some(lane));
            let cost = prices.estimate(outline.work[id.index()], follows);
            f64::max(free[lane], ready[id.index()]) + cost / speeds[lane].1
        };
        let mut regret = |lane: usize| {
            let idle = (ready[id.index()] - free[lane]).max(0.0);
            let doubt = taste.noise * random.fraction() * work(id) / fastest / 2.0;
            (end(lane) + taste.thrift * idle + doubt, lane)
        };
        let on_thread = dag.node(id).same_thread();
        let pinned = outline.pins[id.index()].and_then(|it| outline.pinned.binary_search(&it).ok());
        let lane = pinned.or(thread_lane.filter(|_| on_thread)).unwrap_or_else(|| {
            let from = if speeds.len() > CHOICES { order.len() * CHOICES } else { 0 };
            let some = (from..from + speeds.len().min(CHOICES)).map(|at| at % speeds.len());
            let best = first.into_iter().chain(some).map(&mut regret);
            best.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, lane)| lane)
        });
        if on_thread {
            thread_lane = Some(lane);
        }
        (free[lane], lane_of[id.index()]) = (end(lane), lane);
        if only != Some(lane) {
            gated[lane] = ready[id.index()].max(gated[lane]);
        }
        order.push((id, speeds[lane].0));
        for &next in dag.successors(id) {
            ready[next.index()] = free[lane].max(ready[next.index()]);
            unmet[next.index()] -= 1;
            if unmet[next.index()] == 0 {
                waiting.push(key(next, ready[next.index()]));
            }
        }
    }
    Schedule { order, length: free.into_iter().fold(0.0, f64::max) }
}

/// The steps that one list schedule on `cores` cores is worth.
pub(super) fn steps(outline: &Outline, cores: usize) -> u64 {
    20 + 3 * outline.size + (outline.work.len() * cores.min(CHOICES)) as u64
}
