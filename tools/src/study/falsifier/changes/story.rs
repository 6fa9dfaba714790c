//! The choices of one schedule with changes, in terms that survive a change of the modes.

use dagrt::model::Order;
use fastrand::Rng;

use crate::study::falsifier::behaviour::Excess;
use crate::study::generator::uniform;

#[derive(Clone, Debug)]
pub struct Story {
    pub order: Order,
    /// Each leads to the next mode, and from the last to the first.
    pub steps: Vec<Step>,
    pub places: Vec<Place>,
    /// The deadline that the last releases aim at, in longest periods after the last start.
    pub anchor: f64,
    pub news: News,
    /// This long after the first step, in longest periods, a tiny task in the last place is changed so
    /// often that the history sums up its past.
    pub flurry: Option<f64>,
    /// The place whose every version does what it likes, and the seed of that.
    pub faulty: Option<(usize, u64)>,
}

/// What the history hears of the schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// It takes the set as never idle, and each dag-job as pending until its deadline.
    Nothing,
    Drains,
    DrainsAndQuietInstants,
}

#[derive(Clone, Debug)]
pub struct Step {
    /// After the step before, in longest periods,
    pub pause: f64,
    /// and then just after this place's next release.
    pub follows: Option<usize>,
    /// From the plan to carrying it out, in longest periods.
    pub lag: f64,
    pub manner: Manner,
    /// This place has no release during a long pause, and then one between the plan and the change.
    pub silent: Option<usize>,
    /// After this share of the wait for a start that is put off, the history looks for a sooner one.
    pub look: Option<f64>,
}

/// How a task gives way to another in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    Replace,
    RemoveAndAddAtOnce,
    RemoveThenAdd,
}

#[derive(Clone, Debug)]
pub struct Place {
    /// Its first release, in periods.
    pub offset: f64,
    /// The share of its releases that come late, and the seed that picks them.
    pub gaps: (f64, u64),
    pub early: (f64, u64),
    pub excess: Option<Excess>,
    /// Its last releases are laid out backward from the anchor, and this many periods before it.
    pub lead: Option<f64>,
}

impl Story {
    pub fn random(rng: &mut Rng, places: usize, modes: usize, has_fault: bool) -> Self {
        // Now and then enough for the history to sum up its past.
        let is_long = rng.u32(..40) == 0;
        let count = if is_long { rng.usize(18..30) } else { modes - rng.usize(..2) };
        let news = [News::Drains, News::DrainsAndQuietInstants].get(rng.usize(..5));
        let place =
            |_| Place { offset: 0.0, gaps: (0.0, 0), early: (0.0, 0), excess: None, lead: None };
        Self {
            order: Order::ALL[rng.usize(..Order::ALL.len())],
            steps: (0..count).map(|_| Step::random(rng, places)).collect(),
            places: (0..=places).map(place).collect(),
            anchor: 2.0 * rng.f64(),
            news: news.copied().filter(|_| !is_long).unwrap_or(News::Nothing),
            flurry: (news.is_none() && rng.u32(..10) == 0).then(|| rng.f64().powi(2)),
            faulty: has_fault.then(|| (rng.usize(..places - 1), rng.u64(..))),
        }
    }

    pub fn change(&mut self, rng: &mut Rng) {
        let (places, steps) = (self.places.len(), self.steps.len());
        let (place, step) =
            (&mut self.places[rng.usize(..places)], &mut self.steps[rng.usize(..steps)]);
        let nudged = |rng: &mut Rng, value: f64| (value + uniform(rng, (-0.05, 0.05))).max(0.0);
        match rng.u32(..20) {
            0 => self.order = Order::ALL[rng.usize(..Order::ALL.len())],
            1..=3 => *step = Step::random(rng, places),
            4 => step.pause = nudged(rng, step.pause),
            5 | 6 => place.offset = rng.f64(),
            7 => place.offset = nudged(rng, place.offset),
            8 => place.gaps = (rng.f64() * f64::from(rng.u8(..2)), rng.u64(..)),
            9 => place.early = (rng.f64() * f64::from(rng.u8(..2)), rng.u64(..)),
            10 => place.excess = rng.bool().then(|| Excess::Passed(rng.u64(..))),
            11 => {
                let seed = rng.u64(..);
                self.places.iter_mut().for_each(|place| place.excess = Some(Excess::Passed(seed)));
            }
            12..=14 => place.lead = [None, Some(0.0), Some(rng.f64())][rng.usize(..3)],
            15 => self.places.iter_mut().for_each(|place| place.lead = Some(0.0)),
            16 | 17 if self.faulty.is_some() => {
                self.faulty = Some((rng.usize(..places), rng.u64(..)))
            }
            17 if self.flurry.is_some() => self.flurry = Some(rng.f64().powi(3)),
            18 => self.anchor = nudged(rng, self.anchor),
            _ => self.anchor = 2.0 * rng.f64(),
        }
    }
}

impl Step {
    fn random(rng: &mut Rng, places: usize) -> Self {
        let manners =
            [Manner::Replace, Manner::Replace, Manner::RemoveAndAddAtOnce, Manner::RemoveThenAdd];
        Self {
            pause: 2.0 * rng.f64().powi(2),
            follows: rng.bool().then(|| rng.usize(..places)),
            lag: if rng.u32(..4) == 0 { rng.f64().powi(2) } else { 0.0 },
            manner: manners[rng.usize(..manners.len())],
            silent: (rng.u32(..6) == 0).then(|| rng.usize(..places)),
            look: rng.bool().then(|| rng.f64().powi(2)),
        }
    }
}
