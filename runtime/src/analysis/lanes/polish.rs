//! Shortening a list schedule by small changes at random.

use super::costs::Prices;
use super::outline::Outline;
use super::split::Schedule;
use crate::model::{CoreId, NodeId};
use crate::split_mix::SplitMix;

/// The changes that are tried for each subtask.
const CHANGES: usize = 16;

/// The steps that polishing is worth.
pub(super) fn steps(outline: &Outline) -> u64 {
    (CHANGES * outline.work.len()) as u64 * (4 + outline.size / 4)
}

/// Moves subtasks between the cores of `speeds`, and within the order, while that does no harm.
pub(super) fn polish(
    prices: &Prices,
    outline: &Outline,
    speeds: &[(CoreId, f64)],
    schedule: &mut Schedule,
    random: &mut SplitMix,
) {
    let (dag, count) = (outline.task.dag(), schedule.order.len());
    let lane = |core| speeds.iter().position(|it| it.0 == core).unwrap_or(0);
    let mut best: Vec<_> = schedule.order.iter().map(|&(id, core)| (id, lane(core))).collect();
    let is_free = |id: NodeId| outline.pins[id.index()].is_none() && !dag.node(id).same_thread();

    let (mut ends, mut free) = (vec![(0.0, 0); count], vec![0.0; speeds.len()]);
    // The length and the lane that ends last, after a measure in which every lane's end has a say.
    let mut measure = |order: &[(NodeId, usize)]| {
        free.fill(0.0);
        for &(id, lane) in order {
            let (mut start, mut follows) = (free[lane], free[lane] > 0.0);
            for &(end, other) in dag.predecessors(id).iter().map(|it| &ends[it.index()]) {
                (start, follows) = (f64::max(start, end), follows && other == lane);
            }
            free[lane] =
                start + prices.estimate(outline.work[id.index()], follows) / speeds[lane].1;
            ends[id.index()] = (free[lane], lane);
        }
        let last = free.iter().copied().fold(0.0, f64::max);
        let squares: f64 = free.iter().zip(speeds).map(|(end, it)| end * end * it.1).sum();
        (last * last + squares / 8.0, last)
    };

    let (mut least, mut changed) = (measure(&best), Vec::new());
    for _ in 0..CHANGES * count {
        changed.clone_from(&best);
        let (a, b) = (random.below(count), random.below(count));
        match random.below(4) {
            0 if is_free(best[a].0) => changed[a].1 = random.below(speeds.len()),
            1 | 2 if is_free(best[a].0) && is_free(best[b].0) => {
                (changed[a].1, changed[b].1) = (best[b].1, best[a].1);
            }
            _ => {
                let (from, to) = (a.max(b), a.min(b));
                let awaited = dag.predecessors(best[from].0);
                let after = (to..from).rev().find(|&at| awaited.contains(&best[at].0));
                changed[after.map_or(to, |at| at + 1)..=from].rotate_right(1);
            }
        }
        if let Some(found) = (changed != best).then(|| measure(&changed))
            && found.0 <= least.0
        {
            least = found;
            std::mem::swap(&mut best, &mut changed);
        }
    }
    let order = best.into_iter().map(|(id, lane)| (id, speeds[lane].0)).collect();
    *schedule = Schedule { order, length: least.1 };
}
