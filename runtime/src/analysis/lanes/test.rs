//! The test for lanes. A verdict rests on this file and the [costs](super::costs), and on nothing
//! that the search does. The conditions and their proof are in `docs/proofs/lanes.md`, "The test".

use std::collections::BTreeMap;

use super::costs::{Bill, Prices};
use super::{Condition, Lanes, Placed};
use crate::analysis::charged::{TOO_MUCH, cut, is_isolated};
use crate::analysis::exact::{Ratio, Sum};
use crate::model::{CoreId, NodeId, Placement, Task};

/// The first condition that a list of placed tasks breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::analysis) enum Failure {
    /// The placement of the task at this index is wrong by itself, as the words say.
    Placement { task: usize, fault: &'static str },
    /// The lanes on a core can bring more than it does in a window this long.
    Core { core: CoreId, window: u64 },
}

/// What one task takes of one core.
#[derive(Clone, Copy, Debug)]
pub(in crate::analysis) struct Share {
    pub core: CoreId,
    /// d: the lane's shortest window. [`Share::NO_LANE`] at a home without a step.
    pub window: u64,
    /// The lane's rate on a core without an isolated lane, and on one with.
    pub rates: [Ratio; 2],
    /// The sum of its steps' costs, likewise.
    pub volumes: [u64; 2],
    pub is_isolated: bool,
    pub period: u64,
    /// Interruptions take at most `interruption * t / period + burst` of a window of length t.
    pub interruption: u64,
    pub burst: u64,
    /// At a home: how soon after noticing a release it must have readied the steps on other cores.
    /// [`Share::NO_LANE`] if it readies none.
    pub sends_within: u64,
}

impl Share {
    pub const NO_LANE: u64 = u64::MAX;

    /// The interruptions alone.
    pub(super) fn without_lane(task: &Task, bill: &Bill, core: CoreId) -> Self {
        let (period, mut interruption, mut burst) = (cut(task.least_gap()), 0, 0);
        for each in bill.interruptions(core) {
            let span = u128::from(each.length) * u128::from(period + each.spread);
            interruption += each.length;
            burst += span.div_ceil(period.into()).min(TOO_MUCH.into()) as u64;
        }
        let (window, rates, volumes) = (Self::NO_LANE, [Ratio::ZERO; 2], [0; 2]);
        let (is_isolated, sends_within) = (false, Self::NO_LANE);
        Self {
            core,
            window,
            rates,
            volumes,
            is_isolated,
            period,
            interruption,
            burst,
            sends_within,
        }
    }

    /// The shares of a placement whose windows are not empty, in the order of the cores.
    pub(super) fn all(task: &Task, placement: &Placement, bill: &Bill) -> Vec<Self> {
        let without_lane = |core| Self::without_lane(task, bill, core);
        let sent = placement.steps.iter().zip(&bill.steps).filter(|(_, billed)| billed.is_sent);
        let soonest = sent.map(|(step, _)| step.open.0.saturating_sub(bill.noticed)).min();
        let home =
            Self { sends_within: soonest.unwrap_or(Self::NO_LANE), ..without_lane(placement.home) };
        let mut shares = BTreeMap::from([(placement.home, home)]);
        for (step, billed) in placement.steps.iter().zip(&bill.steps) {
            let share = shares.entry(step.core).or_insert_with(|| without_lane(step.core));
            let window = (step.close - step.open).0;
            share.window = share.window.min(window);
            share.is_isolated = is_isolated(task);
            for (beside, &cost) in billed.cost.iter().enumerate() {
                share.rates[beside] = share.rates[beside].max(Ratio::new(cost, window));
                share.volumes[beside] = (share.volumes[beside] + cost).min(TOO_MUCH);
            }
        }
        shares.into_values().collect()
    }
}

impl Lanes {
    /// Whether every step of `placed` ends by its close.
    pub(in crate::analysis) fn test(&self, placed: &[Placed]) -> Result<(), Failure> {
        let mut cores = vec![Vec::new(); self.cores];
        for (index, &(task, placement)) in placed.iter().enumerate() {
            let failure = |fault| Failure::Placement { task: index, fault };
            let step_of = sequence(task, placement, self.cores).map_err(failure)?;
            if self.keeps(Condition::Entry) {
                entries(task, placement, &step_of).map_err(failure)?;
            }
            pins(task, placement).map_err(failure)?;
            let bill = self.prices.bill(task, placement.home, &placement.steps);
            self.windows(task, placement, &step_of, &bill).map_err(failure)?;
            for mut share in Share::all(task, placement, &bill) {
                if !self.keeps(Condition::Interruptions) {
                    (share.interruption, share.burst) = (0, 0);
                }
                cores[share.core.index()].push(share);
            }
        }
        let overfull = |shares: &Vec<Share>| {
            overfull_window(shares).map(|window| Failure::Core { core: shares[0].core, window })
        };
        let failure = cores.iter().find_map(overfull).filter(|_| self.keeps(Condition::Rates));
        failure.map_or(Ok(()), Err)
    }

    fn windows(
        &self,
        task: &Task,
        placement: &Placement,
        step_of: &[usize],
        bill: &Bill,
    ) -> Result<(), &'static str> {
        let mut lane_closes = BTreeMap::new();
        for (index, step) in placement.steps.iter().enumerate() {
            require(bill.noticed <= step.open.0, "a step opens before the release")?;
            require(step.open < step.close, "a window is empty")?;
            require(step.close.0 <= self.latest_close(task), "a step closes after the deadline")?;
            let before = lane_closes.insert(step.core, step.close);
            let is_apart = before <= Some(step.open) || !self.keeps(Condition::Overlap);
            require(is_apart, "two windows of a lane overlap")?;
            let predecessors = step.nodes.iter().flat_map(|&id| task.dag().predecessors(id));
            let mut earlier = predecessors.map(|p| step_of[p.index()]).filter(|&it| it != index);
            let follows = earlier.all(|it| placement.steps[it].close <= step.open);
            let follows = follows || !self.keeps(Condition::Edges);
            require(follows, "a step opens before one that it waits for closes")?;
        }
        Ok(())
    }
}

/// What the executor needs of any placement, even a forced one. Returns each subtask's step.
pub(super) fn shape(
    task: &Task,
    placement: &Placement,
    cores: usize,
) -> Result<Vec<usize>, &'static str> {
    let step_of = sequence(task, placement, cores)?;
    entries(task, placement, &step_of).map(|()| step_of)
}

fn entries(task: &Task, placement: &Placement, step_of: &[usize]) -> Result<(), &'static str> {
    let enters_well = placement.steps.iter().all(|step| {
        let mut awaited = step.nodes[1..].iter().flat_map(|&id| task.dag().predecessors(id));
        awaited.all(|id| placement.steps[step_of[id.index()]].core == step.core)
    });
    require(enters_well, "an edge from another core enters the middle of a step")
}

fn sequence(task: &Task, placement: &Placement, cores: usize) -> Result<Vec<usize>, &'static str> {
    const NONE: usize = usize::MAX;
    let (dag, steps) = (task.dag(), &placement.steps);
    require(placement.home.index() < cores, "its home is beyond the cores")?;
    let (mut step_of, mut thread_core) = (vec![NONE; dag.nodes().len()], None);
    for (index, step) in steps.iter().enumerate() {
        require(step.core.index() < cores, "a step is beyond the cores")?;
        require(!step.nodes.is_empty(), "a step is empty")?;
        for &id in &step.nodes {
            require(step_of.get(id.index()) == Some(&NONE), "a subtask is unknown or repeated")?;
            for predecessor in dag.predecessors(id) {
                let earlier = step_of[predecessor.index()];
                require(earlier != NONE, "a subtask comes before one that it waits for")?;
            }
            if dag.node(id).same_thread() {
                let is_together = *thread_core.get_or_insert(step.core) == step.core;
                require(is_together, "the subtasks of one thread are on two cores")?;
            }
            step_of[id.index()] = index;
        }
    }
    require(!step_of.contains(&NONE), "a subtask is in no step")?;
    Ok(step_of)
}

/// The core that a subtask is pinned to, by itself or with its task.
pub(super) fn pin(task: &Task, id: NodeId) -> Option<usize> {
    task.dag().node(id).core().or(task.core())
}

fn pins(task: &Task, placement: &Placement) -> Result<(), &'static str> {
    let is_on = |id, core: CoreId| pin(task, id).is_none_or(|pin| pin == core.index());
    let hold = placement.steps.iter().all(|step| step.nodes.iter().all(|&id| is_on(id, step.core)));
    require(hold, "a subtask is not on the core that it is pinned to")
}

fn require(holds: bool, fault: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(fault) }
}

/// The shortest window x in which the `shares` of one core do not fit: where the rates of the lanes
/// with d <= x, and all interruptions, add up to more than 1. Or the one in which a release has to be
/// passed on, if the interruptions alone can fill that.
pub(in crate::analysis) fn overfull_window(shares: &[Share]) -> Option<u64> {
    let beside = usize::from(shares.iter().any(|share| share.is_isolated));
    let mut lanes: Vec<_> = shares.iter().filter(|it| it.window != Share::NO_LANE).collect();
    lanes.sort_by_key(|lane| lane.window);
    let burst: u128 = shares.iter().map(|share| u128::from(share.burst)).sum();
    let mut terms: Vec<_> =
        shares.iter().map(|it| Ratio::new(it.interruption, it.period)).collect();

    // Each term is rounded down, so the true sum is less than one unit a term above.
    let mut sum = terms.iter().map(|term| term.units()).fold(0, u128::saturating_add);
    if lanes.is_empty() && !Sum::new(terms.clone()).at_most(1, 1) {
        return Some(Share::NO_LANE);
    }
    let sending = shares.iter().map(|share| share.sends_within).min();
    if let Some(window) = sending.filter(|&window| window != Share::NO_LANE && burst > 0) {
        let left = u128::from(window).checked_sub(burst);
        if !left.is_some_and(|left| Sum::new(terms.clone()).at_most(left as i128, window.into())) {
            return Some(window);
        }
    }
    for alike in lanes.chunk_by(|a, b| a.window == b.window) {
        let window = alike[0].window;
        for lane in alike {
            terms.push(lane.rates[beside]);
            sum = sum.saturating_add(lane.rates[beside].units());
        }
        let Some(left) = u128::from(window).checked_sub(burst) else { return Some(window) };
        let limit = (left << 64) / u128::from(window);
        let fits = sum <= limit
            && (sum + terms.len() as u128 <= limit
                || Sum::new(terms.clone()).at_most(left as i128, window.into()));
        if !fits {
            return Some(window);
        }
    }
    None
}

impl Prices {
    /// The shares of a placement that has the right [`shape`] and no empty window.
    pub(super) fn shares(&self, task: &Task, placement: &Placement) -> Vec<Share> {
        Share::all(task, placement, &self.bill(task, placement.home, &placement.steps))
    }
}
