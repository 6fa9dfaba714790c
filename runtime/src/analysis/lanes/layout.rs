//! From subtasks on cores to steps, and from the lanes' rates to the steps' windows.

use super::costs::Bill;
use super::outline::Outline;
use super::room::{Room, Rooms};
use super::test::Share;
use super::{Condition, Lanes};
use crate::analysis::charged::{TOO_MUCH, is_isolated};
use crate::model::{CoreId, Nanos, NodeId, Placement, Step, Task};

/// How often the interval is halved in which the lowest rate lies.
const HALVINGS: usize = 13;

/// A task's steps, without their windows.
pub(super) struct Layout<'a> {
    task: &'a Task,
    home: CoreId,
    steps: Vec<Step>,
    bill: Bill,
    /// What the home is given to pass a release on.
    sending: u64,
    /// The cores that have a step, in their order.
    pub cores: Vec<CoreId>,
    /// Each step's position in `cores`, and the end of its part of `waits_for`.
    lanes: Vec<(usize, usize)>,
    /// The steps on other cores that each waits for.
    waits_for: Vec<usize>,
    /// For each lane, what its steps cost.
    costs: Vec<Vec<[u64; 2]>>,
    closes: Vec<u64>,
    /// The steps of search that finding windows has been worth.
    pub effort: u64,
}

/// How a lane's windows follow from its costs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub rate: f64,
    /// No window is shorter than this. Interruptions weigh less in a longer one.
    pub shortest: u64,
    /// Which of a step's two costs counts.
    pub beside: usize,
}

impl Pace {
    fn window(&self, cost: [u64; 2]) -> u64 {
        ((cost[self.beside] as f64 / self.rate).ceil() as u64).clamp(self.shortest, TOO_MUCH)
    }
}

impl<'a> Layout<'a> {
    /// `order` has every subtask after its predecessors, with its core.
    pub fn new(
        lanes: &Lanes,
        outline: &Outline<'a>,
        order: &[(NodeId, CoreId)],
        rooms: &Rooms,
    ) -> Self {
        let (task, dag) = (outline.task, outline.task.dag());
        // At the first subtask, which then need not wait for the release to be passed on.
        let home = outline.home.unwrap_or(order[0].1);
        let mut cores: Vec<CoreId> = order.iter().map(|&(_, core)| core).collect();
        cores.sort_unstable();
        cores.dedup();
        let mut core_of = vec![home; order.len()];
        order.iter().for_each(|&(id, core)| core_of[id.index()] = core);

        let (mut steps, mut of_steps, mut waits_for) = (Vec::<Step>::new(), Vec::new(), Vec::new());
        // Each lane's last step, unless another core waits for that to close.
        let mut growing = vec![None; cores.len()];
        let mut step_of = vec![0; order.len()];
        for &(id, core) in order {
            let lane = cores.partition_point(|&it| it < core);
            let is_away = |other: &&NodeId| core_of[other.index()] != core;
            let away = dag.predecessors(id).iter().filter(is_away);
            let step =
                growing[lane].filter(|_| away.clone().next().is_none()).unwrap_or_else(|| {
                    if lanes.keeps(Condition::Edges) {
                        waits_for.extend(away.map(|it| step_of[it.index()]));
                    }
                    of_steps.push((lane, waits_for.len()));
                    steps.push(Step {
                        core,
                        nodes: Vec::new(),
                        open: Nanos::ZERO,
                        close: Nanos::ZERO,
                    });
                    steps.len() - 1
                });
            steps[step].nodes.push(id);
            step_of[id.index()] = step;
            growing[lane] = (!dag.successors(id).iter().any(|it| is_away(&it))).then_some(step);
        }
        let (bill, closes) = (lanes.prices.bill(task, home, &steps), vec![0; steps.len()]);
        let mut costs = vec![Vec::new(); cores.len()];
        of_steps.iter().zip(&bill.steps).for_each(|(&(lane, _), step)| costs[lane].push(step.cost));
        Self {
            task,
            home,
            steps,
            sending: rooms.of(home).sending(&Share::without_lane(task, &bill, home)),
            bill,
            cores,
            costs,
            lanes: of_steps,
            waits_for,
            closes,
            effort: 0,
        }
    }

    /// The pace, at a rate up to `most`, at which a lane's windows add up to least in `room`.
    pub fn best_pace(&mut self, lane: usize, room: &Room, extra: f64, most: f64) -> Option<Pace> {
        let is_isolated = is_isolated(self.task);
        let share = Share::without_lane(self.task, &self.bill, self.cores[lane]);
        let beside = room.beside(is_isolated);
        let costs = &self.costs[lane];
        let (mut shortest, mut best) = (costs.iter().map(|cost| cost[beside]).min()?, None);
        while shortest <= share.period {
            self.effort += room.steps() + costs.len() as u64;
            let spare = room.spare(&Share { window: shortest, is_isolated, ..share }) + extra;
            let pace = Pace { rate: spare.min(most), shortest, beside };
            if pace.rate > 0.0 {
                let total = costs.iter().map(|&it| pace.window(it)).fold(0, u64::saturating_add);
                if best.is_none_or(|(least, _)| total < least) {
                    best = Some((total, pace));
                }
            }
            // With longer windows even the whole core would not do better.
            let floor = |cost: &[u64; 2]| cost[beside].max(shortest);
            let least = costs.iter().map(floor).fold(0, u64::saturating_add);
            if share.burst == 0 || best.is_some_and(|(total, _)| total <= least) {
                break;
            }
            shortest += shortest / 2 + 1;
        }
        best.map(|(_, pace)| pace)
    }

    /// Opens each step as soon as it may, and returns the last close.
    pub fn schedule(&mut self, paces: &[Pace]) -> u64 {
        self.effort += (self.steps.len() + self.waits_for.len() / 2) as u64;
        let (mut free, mut from) = (vec![0; paces.len()], 0);
        for (index, &(lane, to)) in self.lanes.iter().enumerate() {
            let billed = &self.bill.steps[index];
            let awaited = self.waits_for[from..to].iter().map(|&it| self.closes[it]);
            let reached = self.bill.noticed + if billed.is_sent { self.sending } else { 0 };
            let open = awaited.fold(reached.max(free[lane]), u64::max);
            let close = open.saturating_add(paces[lane].window(billed.cost));
            (self.steps[index].open, self.steps[index].close) = (Nanos(open), Nanos(close));
            (self.closes[index], free[lane], from) = (close, close, to);
        }
        free.into_iter().max().unwrap_or(0)
    }

    /// Lowers the rates of `lanes` by one factor, as far as the last close stays within `latest`.
    pub fn slow_down(&mut self, paces: &mut [Pace], lanes: std::ops::Range<usize>, latest: u64) {
        let rates: Vec<f64> = paces[lanes.clone()].iter().map(|pace| pace.rate).collect();
        let set = |paces: &mut [Pace], factor: f64| {
            let each = paces[lanes.clone()].iter_mut().zip(&rates);
            each.for_each(|(pace, rate)| pace.rate = rate * factor);
        };
        let (mut too_low, mut enough) = (0.0, 1.0);
        for _ in 0..HALVINGS {
            let middle = (too_low + enough) / 2.0;
            set(paces, middle);
            *(if self.schedule(paces) <= latest { &mut enough } else { &mut too_low }) = middle;
        }
        set(paces, enough);
    }

    /// The placement at these paces, and its shares.
    pub fn finish(mut self, paces: &[Pace]) -> (Placement, Vec<Share>) {
        self.schedule(paces);
        let placement = Placement { home: self.home, steps: self.steps.into() };
        let shares = Share::all(self.task, &placement, &self.bill);
        (placement, shares)
    }

    /// Windows in proportion to the costs that end by `latest` if they can, whatever the rates.
    pub fn squeeze(mut self, latest: u64) -> (Placement, Vec<Share>) {
        let mut paces = vec![Pace { rate: 1.0, shortest: 1, beside: 0 }; self.cores.len()];
        // Sums of costs can saturate, and windows of 1 ns do not.
        while self.schedule(&paces) > latest && paces[0].rate < TOO_MUCH as f64 {
            paces.iter_mut().for_each(|pace| pace.rate *= 4.0);
        }
        self.slow_down(&mut paces, 0..self.cores.len(), latest);
        self.finish(&paces)
    }
}
