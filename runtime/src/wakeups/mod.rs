//! Who wakes when, as a pure state machine: idle workers for releases, and timer threads for budget
//! checks and for the releases that find every core busy. It knows no clock and no thread.
//!
//! Once a driver has carried out [`Wakeups::cover`], some thread is due to wake no later than the
//! next release, and each busy core's timer is due no later than its job's budget check.
//!
//! A timer is its thread's own timed sleep, so moving it wakes that thread for a moment. A core
//! therefore moves its own timer, between two subtasks, and leaves those of busy cores alone.

#![forbid(unsafe_code)]

mod lead;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use lead::Lead;

use crate::model::{CoreId, Nanos};
use crate::scheduler::{Heap, PerCore};

/// How long an idle worker stays awake while a parallel dag-job may fork again: about what going
/// to sleep and waking would cost.
pub(crate) const SPIN: Nanos = Nanos::micros(50);
/// The same for a lane that waits for another core. With less than that core needs to wake and answer,
/// each would halt while it waits for the other, and every crossing edge would cost a wake-up.
pub(crate) const LANE_SPIN: Nanos = Nanos::micros(200);
/// Two workers wake for a release that is less than this away.
const RACE: Nanos = Nanos::micros(2500);

/// A timer that is up to this much too early for a dag-job's first check is left as it is. It is
/// still after the subtask's WCET, and at short periods most releases need not move it.
const EARLY_CHECK: Nanos = Nanos::micros(100);

/// Set `core`'s timer for `at`.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SetTimer {
    pub(crate) core: CoreId,
    pub(crate) at: Nanos,
}

/// What makes some thread wake for the next release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cover {
    /// Wake this idle core's worker, which then chooses how to wait.
    WakeWorker(CoreId),
    SetTimer(SetTimer),
}

/// How an idle core's worker waits, and until when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Spin(Nanos),
    Sleep(Nanos),
}

/// A release to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Upcoming {
    pub(crate) at: Nanos,
    /// From the start of its dag-job to the earliest budget check.
    pub(crate) until_first_check: Nanos,
    /// Its dag-job has work for a second core at once.
    pub(crate) forks: bool,
}

#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
struct Core {
    /// When its job's budget is next checked. Never, while it has no job.
    check_at: Nanos,
    /// When its worker last woke, or `None` while it sleeps.
    awake_since: Option<Nanos>,
    is_busy: bool,
    is_spinning: bool,
    /// How many of its spins in a row have ended in a sleep.
    futile_spins: u32,
}

#[derive(Debug)]
pub(crate) struct Wakeups {
    cores: PerCore<Core>,
    /// Idle cores by when their worker wakes of itself.
    sleepers: Heap<Nanos>,
    /// Cores by when their timer thread wakes.
    timers: Heap<Nanos>,
}

impl Wakeups {
    pub(crate) fn new(cores: Range<usize>) -> Self {
        let (is_busy, is_spinning, futile_spins) = Default::default();
        let core =
            Core { check_at: Nanos::NEVER, awake_since: None, is_busy, is_spinning, futile_spins };
        Self {
            sleepers: Heap::new(cores.end),
            timers: Heap::new(cores.end),
            cores: PerCore::new(cores, |_| core),
        }
    }

    /// When the budget of `core`'s job is next checked.
    #[inline]
    pub(crate) fn check_at(&self, core: CoreId) -> Nanos {
        self.cores[core].check_at
    }

    /// When `core`'s timer is due.
    #[inline]
    pub(crate) fn timer(&self, core: CoreId) -> Nanos {
        self.timers.key(core.index()).unwrap_or(Nanos::NEVER)
    }

    /// When an idle core's worker is due to wake of itself.
    pub(crate) fn sleeper(&self, core: CoreId) -> Option<Nanos> {
        self.sleepers.key(core.index())
    }

    /// `core` has a job, whose budget is checked at `at`. Its timer is not moved yet.
    #[inline]
    pub(crate) fn plan_check(&mut self, core: CoreId, at: Nanos) {
        let core = &mut self.cores[core];
        (core.check_at, core.is_busy) = (at, true);
    }

    /// An idle core's worker is awake, or is being woken for a job. Returns when it was due to wake
    /// of itself.
    pub(crate) fn worker_woke(&mut self, core: CoreId, now: Nanos) -> Option<Nanos> {
        self.cores[core].awake_since.get_or_insert(now);
        self.sleepers.key(core.index()).inspect(|_| self.sleepers.remove(core.index()))
    }

    /// `core`'s timer thread is awake. Returns when it was due, unless it has been moved since.
    pub(crate) fn timer_woke(&mut self, core: CoreId, now: Nanos) -> Option<Nanos> {
        Some(self.timer(core))
            .filter(|&due| due <= now)
            .inspect(|_| self.timers.remove(core.index()))
    }

    /// Whether a job that starts on `core` can leave the timer as it is. One that is too late must
    /// be moved, and one that is due before `undisturbed_until` is cheaper moved.
    #[inline]
    pub(crate) fn timer_suits(&self, core: CoreId, undisturbed_until: Nanos) -> bool {
        (undisturbed_until..=self.check_at(core)).contains(&self.timer(core))
    }

    /// Sets a busy core's timer for its budget check or, if that is sooner and no other timer is
    /// due by then, for the `unattended` release: the next one, unless a worker will see to it.
    pub(crate) fn aim_timer(&mut self, core: CoreId, unattended: Nanos) -> Option<SetTimer> {
        let other = match self.timers.peek() {
            Some((_, first)) if first == core.index() => self.timers.second(),
            first => first,
        };
        let is_covered = other.is_some_and(|(at, _)| at <= unattended);
        let check_at = self.check_at(core);
        self.set_timer(core, if is_covered { check_at } else { check_at.min(unattended) })
    }

    pub(crate) fn set_timer(&mut self, core: CoreId, at: Nanos) -> Option<SetTimer> {
        if self.timer(core) == at {
            return None;
        }
        match at {
            Nanos::NEVER => self.timers.remove(core.index()),
            _ => self.timers.set(core.index(), at),
        }
        Some(SetTimer { core, at })
    }

    /// `core` has no job. If a busy core took the next `release` on its timer, it no longer needs
    /// to. That timer is only put off, so its thread need not be woken to hear of it.
    pub(crate) fn fall_idle(&mut self, core: CoreId, release: Nanos) -> Option<SetTimer> {
        let idle = &mut self.cores[core];
        if idle.is_busy && std::mem::take(&mut idle.is_spinning) {
            idle.futile_spins = 0;
        }
        (idle.check_at, idle.is_busy) = (Nanos::NEVER, false);
        let (_, other) = self.timers.peek().filter(|&(at, _)| at == release)?;
        let Core { check_at, is_busy, .. } = self.cores[CoreId::new(other)];
        (is_busy && check_at > release).then(|| self.set_timer(CoreId::new(other), check_at))?
    }

    /// An idle core's worker stays awake for a fork that may come `by` then, though not beyond the
    /// next `release`.
    pub(crate) fn spin(&mut self, core: CoreId, by: Nanos, release: Nanos) -> Wait {
        let until = release.min(by);
        self.cores[core].is_spinning = true;
        self.sleepers.set(core.index(), until);
        Wait::Spin(until)
    }

    /// Whether a [longer spin](LANE_SPIN) is worth its time. It is not if the other core's subtasks
    /// are long, or if a hypervisor runs that core only once this one halts. Then it is only tried
    /// now and again.
    pub(crate) fn spinning_pays(&self, core: CoreId) -> bool {
        let futile = self.cores[core].futile_spins;
        futile < 2 || futile.is_multiple_of(16)
    }

    /// An idle core's worker goes to sleep.
    ///
    /// One sleeps until the next release and another until the release after, each with its timer
    /// already set for the budget check. So no system call lies between a release and its first
    /// subtask, and releases go to the idle cores in turn: the kernel throttles a core that is
    /// nearly always busy, however idle the others are. For a release that is near, a lightly loaded
    /// second worker races the first instead, which cuts the tail of the latency where it counts.
    /// It also does for a dag-job that forks at once, which then need not wake it.
    pub(crate) fn sleep(
        &mut self,
        core: CoreId,
        now: Nanos,
        mut releases: [Option<Upcoming>; 2],
    ) -> (Wait, Option<SetTimer>) {
        let Core { awake_since, is_spinning, futile_spins, .. } = &mut self.cores[core];
        *futile_spins = futile_spins.wrapping_add(std::mem::take(is_spinning).into());
        let busy_for = now - awake_since.take().unwrap_or(now);
        if releases[0].is_some_and(|next| (busy_for..RACE).contains(&(next.at - now)) || next.forks)
        {
            releases[1] = releases[0];
        }
        let sleepers = [self.sleepers.peek(), self.sleepers.second()];
        let unattended = releases.into_iter().zip(sleepers).find_map(|(release, sleeper)| {
            release.filter(|release| sleeper.is_none_or(|(wakes, _)| wakes > release.at))
        });
        let Some(Upcoming { at, until_first_check, .. }) = unattended else {
            return (Wait::Sleep(Nanos::NEVER), self.set_timer(core, Nanos::NEVER));
        };
        self.sleepers.set(core.index(), at);
        let check_at = at + until_first_check;
        let suits = (at.max(check_at - EARLY_CHECK)..=check_at).contains(&self.timer(core));
        (Wait::Sleep(at), if suits { None } else { self.set_timer(core, check_at) })
    }

    /// Whether an idle core's worker wakes in time for `release`.
    #[inline]
    pub(crate) fn has_sleeper_for(&self, release: Nanos) -> bool {
        release == Nanos::NEVER || self.sleepers.peek().is_some_and(|(at, _)| at <= release)
    }

    /// Sees to it that some thread wakes for the next `release`: the worker of the `idle` core if
    /// there is one, or else the timer thread of the core that `busy` names.
    #[inline(always)]
    pub(crate) fn cover(
        &mut self,
        now: Nanos,
        release: Nanos,
        idle: Option<CoreId>,
        busy: impl FnOnce() -> Option<CoreId>,
    ) -> Option<Cover> {
        if self.has_sleeper_for(release) {
            return None;
        }
        if let Some(core) = idle {
            self.sleepers.set(core.index(), now.min(release));
            return Some(Cover::WakeWorker(core));
        }
        if self.timers.peek().is_some_and(|(at, _)| at <= release) {
            return None;
        }
        self.set_timer(busy()?, release).map(Cover::SetTimer)
    }
}
