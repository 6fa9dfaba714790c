//! Carrying the origins of data along chains. A *leg* is one chain's way through one scheduled task.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};

use super::Ports;
use crate::channel::slot::Stamp;
use crate::metrics::Ages;
use crate::model::{Arrivals, Chain, Channel, Nanos, limits};

/// Where a chain comes into a task.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Entry {
    Release,
    /// It begins at the origin of what this inlet has.
    Arrival(usize),
    Inlet(usize),
    Frame,
}

/// Where it leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    Outlet(usize),
    Frame,
    Meter,
}

struct Leg {
    chain: u64,
    entry: Entry,
    exit: Exit,
    ages: Arc<Ages>,
    /// The origin of the last sample that came from a queue.
    carried: AtomicU64,
}

/// A task's legs. The control side leaves new ones, and they take over between two dag-jobs.
#[derive(Default)]
pub(super) struct Legs {
    /// It is only ever tried, and written while no subtask runs.
    current: RwLock<Vec<Leg>>,
    has_any: AtomicBool,
    /// The new ones, or else the old ones, which are not to be freed on the real-time path.
    next: Mutex<Vec<Leg>>,
    is_next_new: AtomicBool,
}

impl Legs {
    #[inline]
    pub(super) fn renew(&self) {
        if self.is_next_new.load(Acquire)
            && let (Ok(mut next), Ok(mut current)) =
                (self.next.try_lock(), self.current.try_write())
        {
            for leg in &*next {
                let known = current.iter().find(|it| it.chain == leg.chain);
                leg.carried.store(known.map_or(0, |it| it.carried.load(Relaxed)), Relaxed);
            }
            std::mem::swap(&mut *next, &mut *current);
            self.has_any.store(!current.is_empty(), Relaxed);
            self.is_next_new.store(false, Relaxed);
        }
    }

    #[inline]
    fn read(&self) -> Option<RwLockReadGuard<'_, Vec<Leg>>> {
        self.has_any.load(Relaxed).then(|| self.current.try_read().ok()).flatten()
    }
}

/// One chain's way through one whole task.
pub(crate) struct Way<'a> {
    /// The channel that it comes from, unless it begins with the task's release.
    from: Option<&'a str>,
    is_first: bool,
    /// The one by which it goes on, unless it ends here.
    to: Option<&'a str>,
    ages: &'a Arc<Ages>,
}

impl<'a> Way<'a> {
    /// Through the task at `index` of `chain`, which has these `links` between its tasks.
    pub(crate) fn new(
        chain: &'a Chain,
        links: &'a [Channel],
        index: usize,
        ages: &'a Arc<Ages>,
    ) -> Self {
        let from = match index.checked_sub(1) {
            Some(before) => Some(links[before].name()),
            None => chain.arrivals().map(Arrivals::channel),
        };
        Self { from, is_first: index == 0, to: links.get(index).map(Channel::name), ages }
    }
}

/// Gives the `stages` of one task their legs, from its next dag-job on.
pub(crate) fn lay<'a>(stages: &[Arc<Ports>], ways: impl Iterator<Item = Way<'a>>) {
    let mut all = Vec::from_iter(stages.iter().map(|_| Vec::new()));
    ways.flat_map(|way| through(stages, &way)).for_each(|(stage, leg)| all[stage].push(leg));
    stages.iter().zip(all).for_each(|(ports, legs)| ports.set_legs(legs));
}

/// The legs of one way, each with its stage.
fn through(stages: &[Arc<Ports>], &Way { from, is_first, to, ages }: &Way) -> Vec<(usize, Leg)> {
    let all = || stages.iter().enumerate();
    let inlet = if is_first { Entry::Arrival } else { Entry::Inlet };
    let entry = from.map_or(Some((0, Entry::Release)), |channel| {
        all().find_map(|(at, it)| Some((at, inlet(it.inlet_named(channel)?))))
    });
    let exit = to.map_or(Some((stages.len() - 1, Exit::Meter)), |channel| {
        all().find_map(|(at, it)| Some((at, Exit::Outlet(it.outlet_named(channel)?))))
    });
    let Some(((first, entry), (last, exit))) = entry.zip(exit) else { return Vec::new() };
    let leg = |stage| Leg {
        chain: ages.id(),
        entry: if stage == first { entry } else { Entry::Frame },
        exit: if stage == last { exit } else { Exit::Frame },
        ages: ages.clone(),
        carried: AtomicU64::new(0),
    };
    (first..=last).map(|stage| (stage, leg(stage))).collect()
}

impl Ports {
    fn set_legs(&self, legs: Vec<Leg>) {
        let mut next = self.legs.next.lock().unwrap_or_else(PoisonError::into_inner);
        *next = legs;
        self.legs.is_next_new.store(true, Release);
    }

    /// Calls `act` with the stamps of the chains that leave by `exit`.
    #[inline]
    pub(super) fn with_stamps<R>(&self, exit: Exit, act: impl FnOnce(&[Stamp]) -> R) -> R {
        let Some(legs) = self.legs.read() else { return act(&[]) };
        let (mut stamps, mut count) = ([(0, Nanos::ZERO); limits::CHAINS_A_TASK], 0);
        for leg in legs.iter().filter(|leg| leg.exit == exit) {
            let carried = Some(Nanos(leg.carried.load(Relaxed))).filter(|&it| it > Nanos::ZERO);
            if let Some((origin, place)) = self.origin(leg).or(carried).zip(stamps.get_mut(count)) {
                (*place, count) = ((leg.chain, origin), count + 1);
            }
        }
        drop(legs);
        act(&stamps[..count])
    }

    /// The dag-job has `ended`, and still has what it took.
    #[inline]
    pub(super) fn end_legs(&self, ended: Nanos) {
        for leg in self.legs.read().iter().flat_map(|legs| legs.iter()) {
            let Some(origin) = self.origin(leg) else { continue };
            match (leg.exit, leg.entry) {
                (Exit::Meter, _) => leg.ages.record(origin, ended),
                (_, Entry::Arrival(at) | Entry::Inlet(at))
                    if self.inlets[at].store().channel().queue().is_some() =>
                {
                    leg.carried.store(origin.0, Relaxed);
                }
                _ => {}
            }
        }
    }

    fn origin(&self, leg: &Leg) -> Option<Nanos> {
        match leg.entry {
            Entry::Release => Some(self.release()),
            Entry::Arrival(at) => {
                let sample = self.inlets[at].taken()?.newest()?;
                (sample.number() > 0).then(|| sample.origin())
            }
            Entry::Inlet(at) => self.inlets[at].taken()?.newest()?.stamps.of(leg.chain),
            Entry::Frame => self.station.as_ref()?.frame()?.stamps.of(leg.chain),
        }
    }
}
