//! Response bounds under lanes, from response-time analysis for EDF on each core.
//!
//! It reads other tasks only through their windows and costs. The proof is in `docs/proofs/lanes.md`,
//! "Response bounds". Times count from a nominal release, or from the start of a busy window.

use std::time::Duration;

use super::costs::{Bill, Interruption};
use super::test::{Share, shape};
use super::{Lanes, Placed};
use crate::analysis::charged::{cut, is_isolated};
use crate::analysis::exact::Ratio;
use crate::analysis::steps::Steps;

/// The budget for a whole set. Each of its steps gets an equal part.
const BUDGET: u64 = 16_000_000;
/// The most that one step gets, and one core for its longest busy window.
const MOST_FOR_ONE: u64 = 100_000;

/// One step of a lane.
#[derive(Clone, Copy)]
struct Slot {
    open: u64,
    close: u64,
    /// The cost of the lane's steps before it.
    before: u64,
}

#[derive(Default)]
struct Lane {
    period: u64,
    slots: Vec<Slot>,
    volume: u64,
}

impl Lane {
    /// The cost of the steps that close by `time`, from one dag-job on, and the last such close.
    fn closed_by(&self, time: u64) -> (u64, u64) {
        let (periods, rest) = (time / self.period, time % self.period);
        let count = self.slots.partition_point(|slot| slot.close <= rest);
        let last = match count.checked_sub(1) {
            Some(last) => periods * self.period + self.slots[last].close,
            None => (periods * self.period + self.slots[self.slots.len() - 1].close)
                .saturating_sub(self.period),
        };
        (periods * self.volume + self.before(count), last)
    }

    fn before(&self, position: usize) -> u64 {
        self.slots.get(position).map_or(self.volume, |slot| slot.before)
    }

    /// The most work that opens in a window, closes within `reach` of its start, and is released
    /// within `length` of it. Any step may be the first.
    fn work(&self, reach: u64, length: u64) -> u64 {
        let from = |first: &Slot| {
            let released = (length + first.open).div_ceil(self.period) * self.volume;
            self.closed_by(reach + first.open).0.min(released).saturating_sub(first.before)
        };
        self.slots.iter().map(from).max().unwrap_or(0)
    }

    /// The shortest reach at which no less [work](Self::work) closes than at `reach`.
    fn last_rise(&self, reach: u64) -> u64 {
        let from = |first: &Slot| self.closed_by(reach + first.open).1.saturating_sub(first.open);
        self.slots.iter().map(from).max().unwrap_or(0)
    }
}

/// No busy window that the budget can reach is longer, and sums within it do not overflow.
const LONGEST: u64 = 1 << 56;

#[derive(Default)]
struct Core {
    lanes: Vec<Lane>,
    /// With their periods.
    interruptions: Vec<(Interruption, u64)>,
    /// The lanes' rates and the interruptions' in units of 2^-64, rounded up, and the bursts.
    rate: u128,
    burst: u64,
    /// The steps that one pass over it is worth.
    size: u64,
    longest_busy: Option<u64>,
}

/// The step whose end is sought.
struct Subject<'a> {
    lane: usize,
    /// When it is ready at the latest, after those of the steps before it in its lane.
    ready: &'a [u64],
}

impl Core {
    /// The least length that has time for `own` work and all that the other lanes can bring.
    fn busy(&self, own: u64, but: Option<usize>, reach: u64, steps: &mut Steps) -> Option<u64> {
        let mut length = own.max(1);
        while length < LONGEST && steps.take(self.size) {
            let others = self.lanes.iter().enumerate().filter(|&(index, _)| Some(index) != but);
            let work: u64 = others.map(|(_, lane)| lane.work(reach, length)).sum();
            let lost = |&(each, period): &(Interruption, u64)| {
                each.length * (length + each.spread).div_ceil(period)
            };
            let needed = own + work + self.interruptions.iter().map(lost).sum::<u64>();
            if needed <= length {
                return Some(length);
            }
            length = needed;
        }
        None
    }

    /// The latest end of a step. The *reach* of a busy window is from its start to the step's close.
    fn end(&self, subject: &Subject, steps: &mut Steps) -> u64 {
        let position = subject.ready.len() - 1;
        let close = self.lanes[subject.lane].slots[position].close;
        let least = close - subject.ready[position];
        let by_rates = (self.rate.min(1 << 64) * u128::from(least)).div_ceil(1 << 64) as u64;
        let ceiling = close.min(close - least + by_rates + self.burst);
        self.scan(subject, close, least, steps).map_or(ceiling, |end| end.min(ceiling))
    }

    /// Goes down from the longest reach that can matter, past those that cannot give a later end.
    fn scan(&self, subject: &Subject, close: u64, least: u64, steps: &mut Steps) -> Option<u64> {
        let longest = self.longest_busy?;
        let (own, _) = self.own_work(subject, least, steps)?;
        let mut end = close - least + self.busy(own, Some(subject.lane), least, steps)?;
        let mut reach = (close + longest).saturating_sub(end);
        while reach > least {
            let Some((length, rise)) = self.plateau(subject, reach, steps) else {
                return Some(end.max(close - least + longest));
            };
            end = end.max((close + length.min(longest)).saturating_sub(rise.max(least)));
            reach = (close + length.min(longest)).saturating_sub(end).min(rise).saturating_sub(1);
        }
        Some(end)
    }

    /// The length of a busy window with this reach, and the shortest reach with the same work.
    fn plateau(&self, subject: &Subject, reach: u64, steps: &mut Steps) -> Option<(u64, u64)> {
        let (own, rise) = self.own_work(subject, reach, steps)?;
        let others = self.lanes.iter().enumerate().filter(|&(index, _)| index != subject.lane);
        let rise = others.map(|(_, lane)| lane.last_rise(reach)).fold(rise, u64::max);
        Some((self.busy(own, Some(subject.lane), reach, steps)?, rise))
    }

    /// The cost of the subject and of the steps before it that can become ready within `reach` of
    /// its close, and the shortest reach that takes them all in.
    fn own_work(&self, subject: &Subject, reach: u64, steps: &mut Steps) -> Option<(u64, u64)> {
        steps.take(self.size).then_some(())?;
        let (lane, position) = (&self.lanes[subject.lane], subject.ready.len() - 1);
        let close = lane.slots[position].close;
        let first = subject.ready.partition_point(|&ready| close - ready > reach);
        let mut work = lane.before(position + 1) - lane.before(first);
        let mut rise = close - subject.ready[first];
        for (index, slot) in lane.slots.iter().enumerate() {
            let earlier = (reach + slot.open).saturating_sub(close) / lane.period;
            if earlier > 0 {
                work += earlier * (lane.before(index + 1) - slot.before);
                rise = rise.max(earlier * lane.period + close - slot.open);
            }
        }
        Some((work, rise))
    }
}

impl Lanes {
    /// Each task's response bound, for a list that has passed the test.
    pub(in crate::analysis) fn bounds(&self, placed: &[Placed]) -> Vec<Duration> {
        if self.without.is_some() {
            // The analysis rests on every condition.
            let last_close = |&(task, placement): &Placed| {
                let closes = placement.steps.iter().map(|step| step.close());
                closes.max().unwrap_or_default().min(task.scheduling_deadline())
            };
            return placed.iter().map(last_close).collect();
        }
        let bill = |&(task, at): &Placed| self.prices.bill(task, at.home, &at.steps);
        let bills: Vec<Bill> = placed.iter().map(bill).collect();
        let (cores, lanes_of) = self.cores_with(placed, &bills);
        let all_steps: usize = bills.iter().map(|bill| bill.steps.len()).sum();
        let each = (BUDGET / all_steps.max(1) as u64)
            .min(MOST_FOR_ONE.min(self.admission.most_search_steps));

        let bound =
            |((&(task, placement), bill), lanes): ((&Placed, &Bill), &Vec<(usize, usize)>)| {
                let step_of = shape(task, placement, self.cores).unwrap_or_default();
                // For each lane, when its steps so far are ready and when the last has ended.
                let mut so_far = vec![(Vec::new(), 0); lanes.len()];
                let mut ends = Vec::with_capacity(bill.steps.len());
                for (step, billed) in placement.steps.iter().zip(&bill.steps) {
                    let at = lanes.partition_point(|&(core, _)| core < step.core.index());
                    let (ready, ended) = &mut so_far[at];
                    let awaited = task.dag().predecessors(step.nodes[0]).iter();
                    let awaited = awaited.map(|it| ends[step_of[it.index()]]);
                    let reached = if billed.is_sent { step.open.0 } else { bill.noticed };
                    ready.push(awaited.fold(reached.max(*ended), u64::max));
                    let subject = Subject { lane: lanes[at].1, ready };
                    *ended = cores[step.core.index()].end(&subject, &mut Steps::new(each));
                    ends.push(*ended);
                }
                Duration::from_nanos(ends.into_iter().max().unwrap_or(0))
            };
        placed.iter().zip(&bills).zip(&lanes_of).map(bound).collect()
    }

    /// The cores, and for each task its lanes by rising core: the core, and the position there.
    fn cores_with(
        &self,
        placed: &[Placed],
        bills: &[Bill],
    ) -> (Vec<Core>, Vec<Vec<(usize, usize)>>) {
        let mut beside = vec![0; self.cores];
        for (_, placement) in placed.iter().filter(|(task, _)| is_isolated(task)) {
            placement.steps.iter().for_each(|step| beside[step.core.index()] = 1);
        }
        let mut cores: Vec<Core> = (0..self.cores).map(|_| Core::default()).collect();
        let mut lanes_of = Vec::with_capacity(placed.len());
        for (&(task, placement), bill) in placed.iter().zip(bills) {
            let (period, mut lanes) = (cut(task.least_gap()), Vec::new());
            for share in Share::all(task, placement, bill) {
                let (index, core) = (share.core.index(), &mut cores[share.core.index()]);
                let rate = share.rates[beside[index]];
                core.rate += rate.units() + Ratio::new(share.interruption, period).units() + 2;
                core.burst = core.burst.saturating_add(share.burst);
                let lost = bill.interruptions(share.core).into_iter().filter(|it| it.length > 0);
                core.interruptions.extend(lost.map(|each| (each, period)));
                core.size += 1;
                if share.window != Share::NO_LANE {
                    lanes.push((index, core.lanes.len()));
                    core.lanes.push(Lane { period, ..Lane::default() });
                }
            }
            for (step, billed) in placement.steps.iter().zip(&bill.steps) {
                let core = &mut cores[step.core.index()];
                let Some(lane) = core.lanes.last_mut() else { continue };
                lane.slots.push(Slot {
                    open: step.open.0,
                    close: step.close.0,
                    before: lane.volume,
                });
                lane.volume += billed.cost[beside[step.core.index()]];
                core.size += 1;
            }
            lanes_of.push(lanes);
        }
        let each =
            (BUDGET / self.cores as u64).min(MOST_FOR_ONE.min(self.admission.most_search_steps));
        for core in cores.iter_mut().filter(|core| !core.lanes.is_empty()) {
            core.longest_busy = core.busy(0, None, 2 * LONGEST, &mut Steps::new(each));
        }
        (cores, lanes_of)
    }
}
