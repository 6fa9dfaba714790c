//! One attempt of the search: it places tasks one after another and moves none.

use super::layout::{Layout, Pace};
use super::outline::Outline;
use super::polish::{self, polish};
use super::room::Rooms;
use super::split::{self, Taste, list_schedule};
use super::test::Share;
use super::{Condition, Lanes};
use crate::analysis::steps::Steps;
use crate::model::{CoreId, Placement};
use crate::split_mix::SplitMix;

/// The cores that are tried for a task once the steps have run out.
const CORES_WITHOUT_STEPS: usize = 8;
/// The most lanes whose rates are lowered one by one.
const LANES_SLOWED_SINGLY: usize = 16;
/// How far beyond 1 a core is filled if the test lacks [`Condition::Rates`].
const OVERFILL: f64 = 0.2;

/// How an attempt chooses.
#[derive(Clone, Copy, Debug)]
pub(super) struct Style {
    /// A whole task goes to the fullest core with room, not to the emptiest.
    pub packs: bool,
    /// No core's load may pass this.
    pub cap: f64,
    /// How many splits are tried for a task that fits no core whole.
    pub splits: usize,
    /// The chance that a task is split though it would fit whole.
    pub eagerness: f64,
    /// Each list schedule is [polished](polish), and splits are tighter.
    pub polishes: bool,
}

/// Where an attempt has put a task.
#[derive(Clone, Debug)]
pub(super) enum Spot {
    Whole(CoreId),
    Split(Placement),
}

impl Spot {
    pub fn placement(&self, outline: &Outline) -> Placement {
        match self {
            Self::Whole(core) => outline.whole_on(*core),
            Self::Split(placement) => placement.clone(),
        }
    }
}

pub(super) struct Attempt<'a> {
    pub lanes: &'a Lanes,
    pub rooms: Rooms,
    pub style: Style,
    pub random: &'a mut SplitMix,
    pub steps: &'a mut Steps,
}

impl Attempt<'_> {
    /// Takes room for a task, if it finds some.
    pub fn place(&mut self, outline: &Outline) -> Option<Spot> {
        let is_eager = self.random.fraction() < self.style.eagerness;
        let is_eager = is_eager && outline.task.dag().width_bound() > 1;
        let split = if is_eager { self.split(outline) } else { None };
        split.or_else(|| self.whole(outline)).or_else(|| self.split(outline))
    }

    /// Puts a task where it does least harm, room or not.
    pub fn force(&mut self, outline: &Outline) -> Spot {
        let emptiest = self.rooms.emptiest_first().next().unwrap_or(CoreId::new(0));
        let core = outline.only_core().unwrap_or(emptiest);
        let width = outline.task.dag().width_bound();
        if outline.can_be_whole_on(core) && (outline.density() <= 1.0 || width == 1) {
            self.rooms.add(&Share { core, ..outline.whole });
            return Spot::Whole(core);
        }
        let count = ((2.0 * outline.density()).ceil() as usize).clamp(1, width);
        let others = self.rooms.emptiest_first().filter(|it| !outline.pinned.contains(it));
        let cores =
            outline.pinned.iter().copied().chain(others).take(count.max(outline.pinned.len()));
        let speeds: Vec<_> = cores.map(|core| (core, 1.0)).collect();
        let schedule =
            list_schedule(&self.lanes.prices, outline, &speeds, Taste::PLAIN, self.random);
        let layout = Layout::new(self.lanes, outline, &schedule.order, &self.rooms);
        self.take(layout.squeeze(self.lanes.latest_close(outline.task)))
    }

    fn whole(&mut self, outline: &Outline) -> Option<Spot> {
        if outline.density() > 1.0 + self.extra() {
            return None;
        }
        let (mut tried, has_steps) = (0, self.steps.covers(1));
        let mut fits = |&core: &CoreId| {
            tried += self.rooms.of(core).steps();
            outline.can_be_whole_on(core) && self.fits(&Share { core, ..outline.whole })
        };
        let cores = || self.rooms.emptiest_first();
        let core = match outline.only_core() {
            Some(core) => Some(core).filter(&mut fits),
            None if !has_steps => cores().take(CORES_WITHOUT_STEPS).find(&mut fits),
            None if self.style.packs => cores().rev().find(&mut fits),
            None => cores().find(&mut fits),
        };
        let _ = self.steps.take(tried + 16);
        self.rooms.add(&Share { core: core?, ..outline.whole });
        core.map(Spot::Whole)
    }

    /// The split that takes least rate, of those that are tried.
    fn split(&mut self, outline: &Outline) -> Option<Spot> {
        if self.style.splits == 0 {
            return None;
        }
        let has_steps = self.steps.take(8 * self.lanes.cores as u64);
        let few = CORES_WITHOUT_STEPS.saturating_add((4.0 * outline.density()) as usize);
        let others =
            self.rooms.emptiest_first().filter(|it| outline.pinned.binary_search(it).is_err());
        let cores = outline.pinned.iter().copied().chain(others.take(if has_steps {
            usize::MAX
        } else {
            few
        }));
        let mut speeds: Vec<_> = cores.map(|core| (core, self.speed(outline, core))).collect();
        speeds.retain(|&(_, speed)| speed > 0.0);
        let rank = |core: &CoreId| outline.pinned.binary_search(core).unwrap_or(usize::MAX);
        speeds.sort_by(|a, b| rank(&a.0).cmp(&rank(&b.0)).then(b.1.total_cmp(&a.1)));
        let has_pinned =
            speeds.iter().map(|it| &it.0).take(outline.pinned.len()).eq(&outline.pinned);
        if !has_pinned || speeds.iter().map(|it| it.1).sum::<f64>() < outline.density() {
            return None;
        }
        let mut best: Option<(f64, _)> = None;
        for trial in 0..self.style.splits {
            let chosen = self.choose_cores(outline, &speeds, trial);
            let is_needed = trial < 2 && best.is_none();
            if !self.steps.take(split::steps(outline, chosen.len())) && !is_needed {
                break;
            }
            let taste = if trial < 2 { Taste::PLAIN } else { Taste::random(self.random) };
            let Some(found) = self.split_over(outline, &chosen, taste) else { continue };
            let taken =
                |it: &Share| it.rates[0].rounded() + it.interruption as f64 / it.period as f64;
            let taken: f64 = found.1.iter().map(taken).sum();
            if best.as_ref().is_none_or(|(least, _)| taken < *least) {
                best = Some((taken, found));
            }
        }
        best.map(|(_, found)| self.take(found))
    }

    /// Some of `speeds`, which has the pinned cores first and then the fastest. Trial 1 takes as
    /// many as can be of use.
    fn choose_cores(
        &mut self,
        outline: &Outline,
        speeds: &[(CoreId, f64)],
        trial: usize,
    ) -> Vec<(CoreId, f64)> {
        let (pinned, width) = (outline.pinned.len(), outline.task.dag().width_bound());
        let mut chosen = speeds.to_vec();
        if trial == 1 {
            chosen.truncate(pinned + width);
            return chosen;
        }
        let excesses: &[f64] = if self.style.polishes {
            &[0.002, 0.01, 0.03, 0.1, 0.3]
        } else {
            &[0.05, 0.15, 0.3, 0.6, 1.5]
        };
        let excess = if trial == 0 { 0.6 } else { self.random.pick(excesses) };
        let ample = outline.density() * (1.0 + excess);
        let (mut count, mut total) = (0, 0.0);
        let is_greedy = trial == 0 || self.random.below(2) == 0;
        while count < chosen.len().min(pinned + width) && (count < pinned || total < ample) {
            if count >= pinned && !is_greedy && (count > 0 || self.style.packs) {
                let other = count + self.random.below(chosen.len() - count);
                chosen.swap(count, other);
            }
            (count, total) = (count + 1, total + chosen[count].1);
        }
        chosen.truncate(count);
        if self.style.packs && total > ample {
            // The excess is left in one piece.
            let fastest = chosen.iter_mut().max_by(|a, b| a.1.total_cmp(&b.1));
            fastest.into_iter().for_each(|it| it.1 = (it.1 - (total - ample)).max(it.1 / 8.0));
        }
        chosen
    }

    fn split_over(
        &mut self,
        outline: &Outline,
        speeds: &[(CoreId, f64)],
        taste: Taste,
    ) -> Option<(Placement, Vec<Share>)> {
        let mut schedule = list_schedule(&self.lanes.prices, outline, speeds, taste, self.random);
        let may_fit = schedule.length < 1.5 * outline.span as f64;
        if self.style.polishes && may_fit && self.steps.covers(16 * polish::steps(outline)) {
            let _ = self.steps.take(polish::steps(outline));
            polish(&self.lanes.prices, outline, speeds, &mut schedule, self.random);
        }
        // The speeds are estimates, and with packing lower than the cores allow.
        if schedule.length > 1.3 * outline.span as f64 && self.lanes.keeps(Condition::Edges) {
            return None;
        }
        let mut layout = Layout::new(self.lanes, outline, &schedule.order, &self.rooms);
        let paces = self.paces(outline, &mut layout);
        let _ = self.steps.take(layout.effort + 8 * outline.size + 50);
        Some(layout.finish(&paces?)).filter(|(_, shares)| shares.iter().all(|it| self.fits(it)))
    }

    /// The lowest rates at which `layout` closes in time.
    fn paces(&mut self, outline: &Outline, layout: &mut Layout) -> Option<Vec<Pace>> {
        let (count, latest) = (layout.cores.len(), self.lanes.latest_close(outline.task));
        let fastest = |lane| {
            let core = layout.cores[lane];
            layout.best_pace(lane, self.rooms.of(core), self.extra(), self.most(outline, core))
        };
        let mut paces: Vec<Pace> = (0..count).map(fastest).collect::<Option<_>>()?;
        if layout.schedule(&paces) > latest {
            return None;
        }
        let singly = count <= LANES_SLOWED_SINGLY && self.steps.covers(64 * outline.size);
        if !(singly && self.style.packs) {
            layout.slow_down(&mut paces, 0..count, latest);
        }
        if singly {
            let mut lanes: Vec<usize> = (0..count).collect();
            lanes.sort_by(|&a, &b| paces[b].rate.total_cmp(&paces[a].rate));
            lanes.into_iter().for_each(|it| layout.slow_down(&mut paces, it..it + 1, latest));
        }
        Some(paces)
    }

    /// About the rate that a lane of the task can have on `core`.
    fn speed(&self, outline: &Outline, core: CoreId) -> f64 {
        let spare = self.rooms.of(core).spare(&outline.whole) + self.extra();
        spare.min(self.most(outline, core))
    }

    /// The rate at which a lane of the task would take `core` to the cap.
    fn most(&self, outline: &Outline, core: CoreId) -> f64 {
        let left = (self.style.cap - self.rooms.of(core).load) * outline.whole.period as f64;
        (left - outline.whole.interruption as f64) / outline.span as f64
    }

    fn fits(&self, share: &Share) -> bool {
        let room = self.rooms.of(share.core);
        room.load + room.load_of(share) <= self.style.cap
            && room.margin(share) + self.extra() >= 0.0
    }

    fn extra(&self) -> f64 {
        if self.lanes.keeps(Condition::Rates) { 0.0 } else { OVERFILL }
    }

    fn take(&mut self, (placement, shares): (Placement, Vec<Share>)) -> Spot {
        shares.iter().for_each(|share| self.rooms.add(share));
        Spot::Split(placement)
    }
}
