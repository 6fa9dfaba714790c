//! The search's estimate of what is left of each core. It errs low, but for rounding.

use std::collections::BTreeSet;

use super::test::Share;
use crate::model::CoreId;

/// Lanes are kept in at most this many groups, so that a question takes constant time.
const GROUPS: usize = 24;
/// Rates that add up to exactly 1 must seem to fit.
const ROUNDING: f64 = 1e-13;

/// One core.
#[derive(Clone, Debug, Default)]
pub(super) struct Room {
    /// By rising window.
    groups: Vec<Group>,
    interruptions: f64,
    burst: f64,
    has_isolated: bool,
    /// The least time in which it has to pass a release on.
    sends_within: Option<u64>,
    /// The part of the core's time that its tasks take in the long run.
    pub load: f64,
}

/// Lanes that count from one window on.
#[derive(Clone, Copy, Debug)]
struct Group {
    window: u64,
    rates: [f64; 2],
}

impl Room {
    /// Which of a [`Share`]'s two rates counts here, once a lane like this has been added.
    pub fn beside(&self, is_isolated: bool) -> usize {
        usize::from(self.has_isolated || is_isolated)
    }

    /// The highest rate for a lane with the window and the interruptions of `share`. It is negative
    /// if those alone are too much.
    pub fn spare(&self, share: &Share) -> f64 {
        let beside = self.beside(share.is_isolated);
        let burst = self.burst + share.burst as f64;
        let mut left = 1.0 - self.interruptions - share.interruption as f64 / share.period as f64;
        let sends_within = share.sends_within.min(self.sends_within.unwrap_or(Share::NO_LANE));
        if burst > 0.0 && burst > left * sends_within as f64 {
            return -1.0;
        }
        let (shorter, longer) =
            self.groups.split_at(self.groups.partition_point(|it| it.window <= share.window));
        for group in shorter {
            left -= group.rates[beside];
            if left - burst / (group.window as f64) < -ROUNDING {
                return -1.0;
            }
        }
        let mut spare = left - burst / share.window as f64;
        for group in longer {
            left -= group.rates[beside];
            spare = spare.min(left - burst / group.window as f64);
        }
        spare
    }

    /// A time within which a task with the interruptions of `share` can pass its releases on from here,
    /// with room for as many interruptions again.
    pub fn sending(&self, share: &Share) -> u64 {
        let left = 1.0 - self.interruptions - share.interruption as f64 / share.period as f64;
        (2.0 * (self.burst + share.burst as f64) / left.max(0.01)).min(share.period as f64) as u64
    }

    /// By how much the lane of `share` stays below the spare rate. It fits unless that is negative.
    pub fn margin(&self, share: &Share) -> f64 {
        self.spare(share) - share.rates[self.beside(share.is_isolated)].rounded() + ROUNDING
    }

    pub fn load_of(&self, share: &Share) -> f64 {
        let volume = share.volumes[self.beside(share.is_isolated)];
        (volume + share.interruption) as f64 / share.period as f64
    }

    /// The steps that one question is worth.
    pub fn steps(&self) -> u64 {
        2 + self.groups.len() as u64 / 4
    }

    fn add(&mut self, share: &Share) {
        self.load += self.load_of(share);
        self.interruptions += share.interruption as f64 / share.period as f64;
        self.burst += share.burst as f64;
        self.has_isolated |= share.is_isolated;
        self.sends_within =
            Some(share.sends_within.min(self.sends_within.unwrap_or(Share::NO_LANE)));
        if share.window == Share::NO_LANE {
            return;
        }
        let at = self.groups.partition_point(|group| group.window <= share.window);
        let rates = share.rates.map(|rate| rate.rounded());
        self.groups.insert(at, Group { window: share.window, rates });
        if at > 0 && self.groups[at - 1].window == share.window {
            self.join(at);
        } else if self.groups.len() > GROUPS {
            let gap = |at: usize| self.groups[at].window as f64 / self.groups[at - 1].window as f64;
            let nearest = (1..self.groups.len()).min_by(|&a, &b| gap(a).total_cmp(&gap(b)));
            self.join(nearest.unwrap_or(1));
        }
    }

    /// Counts a group from the window of the one before it.
    fn join(&mut self, at: usize) {
        let [plain, isolated] = self.groups.remove(at).rates;
        let rates = &mut self.groups[at - 1].rates;
        *rates = [rates[0] + plain, rates[1] + isolated];
    }
}

/// All cores.
#[derive(Clone, Debug)]
pub(super) struct Rooms {
    rooms: Vec<Room>,
    /// A load is not negative, so its bits are in its order.
    by_load: BTreeSet<(u64, CoreId)>,
}

impl Rooms {
    pub fn new(cores: usize) -> Self {
        let by_load = (0..cores).map(|core| (0, CoreId::new(core))).collect();
        Self { rooms: vec![Room::default(); cores], by_load }
    }

    pub fn of(&self, core: CoreId) -> &Room {
        &self.rooms[core.index()]
    }

    pub fn add(&mut self, share: &Share) {
        let room = &mut self.rooms[share.core.index()];
        self.by_load.remove(&(room.load.to_bits(), share.core));
        room.add(share);
        self.by_load.insert((room.load.to_bits(), share.core));
    }

    pub fn emptiest_first(&self) -> impl DoubleEndedIterator<Item = CoreId> {
        self.by_load.iter().map(|&(_, core)| core)
    }

    pub fn highest_load(&self) -> f64 {
        self.by_load.last().map_or(0.0, |&(load, _)| f64::from_bits(load))
    }

    pub fn mean_load(&self) -> f64 {
        self.rooms.iter().map(|room| room.load).sum::<f64>() / self.rooms.len() as f64
    }
}
