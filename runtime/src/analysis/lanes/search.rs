//! The search for placements. Nothing here has to be right: the [test](super::test) decides.
//!
//! It is seeded, counts steps and not time, and uses only the floating-point operations that IEEE
//! 754 rounds exactly. So every host finds the same.

use super::attempt::{Attempt, Spot, Style};
use super::outline::{Obstacle, Outline};
use super::room::Rooms;
use super::{Condition, Lanes, Placed, Request};
use crate::analysis::steps::Steps;
use crate::model::Placement;
use crate::split_mix::SplitMix;

/// The steps for finding a placement: so many for each of the set's size, within these limits.
const STEPS: (u64, std::ops::RangeInclusive<u64>) = (20_000, 200_000..=12_000_000);
const MOST_ATTEMPTS: usize = 400;
/// The attempts at a lower load once a placement has been found.
const BALANCING_ATTEMPTS: usize = 48;
/// No task is split to lower a load that is below this,
const COMFORTABLE_LOAD: f64 = 0.7;
/// nor to lower it by less than this.
const WORTH_A_SPLIT: f64 = 0.03;

const EVEN: Style =
    Style { packs: false, cap: f64::INFINITY, splits: 12, eagerness: 0.0, polishes: false };

/// A search that has failed.
#[derive(Debug)]
pub(in crate::analysis) struct NoRoom {
    /// Where each new task runs if it is forced.
    pub placements: Vec<Placement>,
    /// The new task that found no room in the attempt that came furthest.
    pub(super) task: usize,
    pub(super) obstacle: Option<Obstacle>,
    /// Which new tasks had been placed by then.
    pub(super) was_placed: Vec<bool>,
}

/// Placements that have passed the test.
pub(super) struct Found {
    placements: Vec<Placement>,
    highest_load: f64,
    mean_load: f64,
    splits: usize,
}

/// What one attempt has placed.
struct Progress {
    spots: Vec<Option<Spot>>,
    rooms: Rooms,
    /// The position in the order of the task that found no room.
    stuck_at: Option<usize>,
}

pub(super) struct Search<'a> {
    lanes: &'a Lanes,
    fixed: &'a [Placed<'a>],
    outlines: Vec<Outline<'a>>,
    /// With the fixed tasks in them.
    rooms: Rooms,
    /// The new tasks: those without a choice of core first, and then by falling density.
    order: Vec<usize>,
    random: SplitMix,
    steps: Steps,
    /// The failed attempt that placed most, by density, and the task at which it stopped.
    furthest: Option<(f64, usize, Progress)>,
}

impl<'a> Search<'a> {
    pub fn new(lanes: &'a Lanes, fixed: &'a [Placed<'a>], new: &[Request<'a>]) -> Self {
        let outlines: Vec<_> = new.iter().map(|request| Outline::new(lanes, request)).collect();
        let mut rooms = Rooms::new(lanes.cores);
        fixed.iter().flat_map(|&(task, at)| lanes.shares(task, at)).for_each(|it| rooms.add(&it));
        let size: u64 = outlines.iter().map(|outline| outline.size).sum();
        let steps = (STEPS.0 * size).clamp(*STEPS.1.start(), *STEPS.1.end());
        let steps = Steps::new(steps.min(lanes.admission.most_search_steps));
        let random = SplitMix::new(0);
        let mut search = Self {
            lanes,
            fixed,
            outlines,
            rooms,
            order: Vec::new(),
            random,
            steps,
            furthest: None,
        };
        search.sort(Outline::density, 0.0);
        search
    }

    pub fn steps_used(&self) -> u64 {
        self.steps.used() + self.outlines.iter().map(|it| 50 + 4 * it.size).sum::<u64>()
    }

    /// The first placements that pass the test. No attempt begins after `patience` steps.
    pub fn find(&mut self, patience: u64) -> Option<Found> {
        if self.is_hopeless() {
            return None;
        }
        for attempt in 0..MOST_ATTEMPTS {
            let style = match attempt {
                0 => EVEN,
                1 => Style { packs: true, ..EVEN },
                _ => self.vary(),
            };
            let found = self.attempt(style);
            if found.is_some() || !self.steps.covers(1) || self.steps.used() >= patience {
                return found;
            }
        }
        None
    }

    /// Looks for placements with a lower highest load than `best`, or with fewer tasks split.
    pub fn balance(&mut self, mut best: Found) -> Vec<Placement> {
        self.steps = Steps::new(self.steps.granted() / 4);
        let worth = |found: &Found| found.highest_load + WORTH_A_SPLIT * found.splits as f64;
        for attempt in 0..BALANCING_ATTEMPTS {
            let floor = best.mean_load.max(self.rooms.highest_load());
            let is_even = best.highest_load < floor + 0.01 || self.outlines.is_empty();
            if (is_even && best.splits == 0) || !self.steps.covers(1) {
                break;
            }
            let mut style = self.vary();
            let may_split = best.splits > 0 || best.highest_load > COMFORTABLE_LOAD;
            if may_split && attempt % 3 > 0 {
                let part = self.random.fraction();
                style.cap = (floor + part * (best.highest_load - floor)).max(COMFORTABLE_LOAD);
            } else {
                let cap = if style.packs { worth(&best) - 0.005 } else { f64::INFINITY };
                style = Style { splits: 0, eagerness: 0.0, cap, ..style };
            }
            if let Some(found) = self.attempt(style).filter(|found| worth(found) < worth(&best)) {
                best = found;
            }
        }
        best.placements
    }

    /// Completes the attempt that came furthest, with room or without.
    pub fn give_up(mut self) -> NoRoom {
        self.sort(Outline::density, 0.0);
        let blocked = self.outlines.iter().position(|outline| outline.obstacle.is_some());
        let (task, progress) = match self.furthest.take() {
            Some((_, task, progress)) => (task, progress),
            None => {
                let progress = self.place_in_order(EVEN);
                (progress.stuck_at.map_or(0, |at| self.order[at]), progress)
            }
        };
        let Progress { mut spots, rooms, .. } = progress;
        let was_placed = spots.iter().map(Option::is_some).collect();
        let (lanes, random, steps) = (self.lanes, &mut self.random, &mut self.steps);
        let mut attempt = Attempt { lanes, rooms, style: EVEN, random, steps };
        for index in std::iter::once(task).chain(self.order.iter().copied()) {
            if let (Some(spot @ None), Some(outline)) =
                (spots.get_mut(index), self.outlines.get(index))
            {
                *spot = Some(attempt.force(outline));
            }
        }
        let obstacle = blocked.and_then(|index| self.outlines[index].obstacle);
        NoRoom {
            placements: self.placements(&spots),
            task: blocked.unwrap_or(task),
            obstacle,
            was_placed,
        }
    }

    fn is_hopeless(&self) -> bool {
        // A split task is no lighter than a whole one.
        let load = |it: &Outline| it.whole.volumes[0] as f64 / it.whole.period as f64;
        let load = self.outlines.iter().map(load).sum::<f64>() / self.lanes.cores as f64;
        self.outlines.iter().any(|outline| outline.obstacle.is_some())
            || (load + self.rooms.mean_load() > 1.001 && self.lanes.keeps(Condition::Rates))
    }

    /// Changes the order, or keeps what failures have made of it, and draws a style.
    fn vary(&mut self) -> Style {
        let noise = self.random.pick(&[0.0, 0.2, 1.0, 5.0]);
        match self.random.below(8) {
            0 | 1 => self.sort(Outline::density, noise),
            // Those that cannot be split go first, and the others fill what they leave.
            2 => self.sort(
                |it| it.density() * if it.task.dag().width_bound() == 1 { 1e6 } else { 1.0 },
                noise,
            ),
            3 => self.sort(|it| it.path as f64 / it.span as f64, noise),
            4 => self.sort(|it| 1.0 / it.span as f64, noise),
            _ => {}
        }
        Style {
            packs: self.random.below(2) == 0,
            cap: f64::INFINITY,
            splits: self.random.pick(&[4, 8, 16]),
            eagerness: self.random.pick(&[0.0, 0.0, 0.0, 0.3]),
            polishes: self.random.below(3) == 0,
        }
    }

    /// Orders the tasks by falling `weight`, which is raised at random by up to `noise` times itself.
    fn sort(&mut self, weight: impl Fn(&Outline<'a>) -> f64, noise: f64) {
        let weigh = |it| weight(it) * (1.0 + noise * self.random.fraction());
        let weights: Vec<f64> = self.outlines.iter().map(weigh).collect();
        let is_free = |index: usize| self.outlines[index].only_core().is_none();
        self.order = (0..weights.len()).collect();
        self.order
            .sort_by(|&a, &b| is_free(a).cmp(&is_free(b)).then(weights[b].total_cmp(&weights[a])));
        let _ = self.steps.take(8 * weights.len() as u64);
    }

    fn attempt(&mut self, style: Style) -> Option<Found> {
        let progress = self.place_in_order(style);
        if let Some(at) = progress.stuck_at {
            let placed = self.order[..at].iter().map(|&index| self.outlines[index].density()).sum();
            if self.furthest.as_ref().is_none_or(|(most, ..)| placed > *most) {
                self.furthest = Some((placed, self.order[at], progress));
            }
            // Next time it chooses earlier.
            let earlier = self.random.below(at.max(1));
            self.order[earlier..=at].rotate_right(1);
            return None;
        }
        let placements = self.placements(&progress.spots);
        let new = self.outlines.iter().map(|outline| outline.task).zip(&placements);
        let all: Vec<Placed> = self.fixed.iter().copied().chain(new).collect();
        let size = |(task, _): &Placed| 60 + 20 * task.dag().nodes().len() as u64;
        let _ = self.steps.take(all.iter().map(size).sum());
        self.lanes.test(&all).ok()?;
        Some(Found {
            splits: placements.iter().filter(|placement| placement.steps.len() > 1).count(),
            placements,
            highest_load: progress.rooms.highest_load(),
            mean_load: progress.rooms.mean_load(),
        })
    }

    fn place_in_order(&mut self, style: Style) -> Progress {
        let _ = self.steps.take((4 * self.lanes.cores + self.outlines.len()) as u64);
        let (lanes, random, steps) = (self.lanes, &mut self.random, &mut self.steps);
        let mut attempt = Attempt { lanes, rooms: self.rooms.clone(), style, random, steps };
        let mut spots = vec![None; self.outlines.len()];
        let stuck_at = self.order.iter().position(|&index| {
            let outline = &self.outlines[index];
            spots[index] = outline.obstacle.is_none().then(|| attempt.place(outline)).flatten();
            spots[index].is_none()
        });
        Progress { spots, rooms: attempt.rooms, stuck_at }
    }

    fn placements(&self, spots: &[Option<Spot>]) -> Vec<Placement> {
        spots.iter().flatten().zip(&self.outlines).map(|(spot, it)| spot.placement(it)).collect()
    }
}
