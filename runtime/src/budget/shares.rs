//! How long demoted work may stay in the real-time class without getting its core throttled.
//!
//! The kernel takes a core from real-time threads once they have had most of a period, and nobody
//! knows when its periods begin. So demoted work may go on only while every period that reaches
//! into the future has room for what the core has done in it so far, and for all that the admitted
//! tasks can bring in the rest of it. Any core may get all of that.
//!
//! A set that needs several cores would thus leave no room, and is kept from throttling only by how
//! it happens to spread. There, small overruns get a ration that is less than the limit's margin.

use std::ops::Range;
use std::time::Duration;

use crate::model::{CoreId, Nanos, Placement, Task};
use crate::scheduler::PerCore;

/// A core's past is kept in this many parts of the kernel's period.
const PARTS: usize = 100;

/// Real-time threads get `runtime` of a core in each `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Throttle {
    runtime: Nanos,
    period: Nanos,
}

impl Throttle {
    /// The kernel's default. It is kept to where throttling is off, too, so that an endless loop
    /// cannot starve the kernel's own threads.
    pub(crate) const DEFAULT: Self =
        Self { runtime: Nanos::micros(950_000), period: Nanos::micros(1_000_000) };

    /// A limit that keeps to the default and to each of these runtimes in its period: the least
    /// share, of the shortest period.
    pub(crate) fn tightest(limits: impl IntoIterator<Item = (Duration, Duration)>) -> Self {
        limits.into_iter().fold(Self::DEFAULT, |known, (runtime, period)| {
            let other = Self { runtime: runtime.into(), period: period.into() };
            let period = known.period.min(other.period);
            Self { runtime: known.runtime_in(period).min(other.runtime_in(period)), period }
        })
    }

    fn runtime_in(self, time: Nanos) -> Nanos {
        let scaled = u128::from(self.runtime.0) * u128::from(time.0);
        Nanos((scaled / u128::from(self.period.0.max(1))) as u64)
    }

    /// The share of a core beyond which the engine spends no time on starting sooner.
    pub(crate) fn nearly_full(self) -> f64 {
        0.9 * self.runtime.0 as f64 / self.period.0.max(1) as f64
    }

    /// The rest is for interrupts' threads, and for the engine's own.
    fn limit(self) -> Nanos {
        Nanos(self.runtime.0 - self.runtime.0 / 20)
    }
}

/// The tasks bring at most `burst + rate * t` of work to one core in a time t.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Workload {
    rate: f64,
    burst: f64,
}

impl Workload {
    /// All of a task.
    pub(crate) fn of(task: &Task, dispatch: Nanos) -> Self {
        Self::of_part(task, task.dag().volume(), task.dag().nodes().len(), dispatch)
    }

    /// A task's lane on `core`.
    pub(crate) fn of_lane(task: &Task, placed: &Placement, core: CoreId, dispatch: Nanos) -> Self {
        let nodes = placed.lane(core).flat_map(|step| &step.nodes);
        let volume = nodes.clone().map(|&node| task.dag().node(node).wcet()).sum();
        Self::of_part(task, volume, nodes.count(), dispatch)
    }

    fn of_part(task: &Task, volume: Duration, subtasks: usize, dispatch: Nanos) -> Self {
        let period = Nanos::from(task.least_gap()).0 as f64;
        let work = Nanos::from(volume).0 as f64 + dispatch.0 as f64 * subtasks as f64;
        Self { rate: work / period, burst: work * (1.0 - work / period).max(0.0) }
    }

    /// The share of a core that it takes in the long run.
    pub(crate) fn rate(self) -> f64 {
        self.rate
    }

    fn line(self, time: Nanos) -> f64 {
        self.burst + self.rate * time.0 as f64
    }

    fn within(self, time: Nanos) -> Nanos {
        time.min(Nanos(self.line(time) as u64))
    }
}

impl std::iter::Sum for Workload {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            rate: sum.rate + part.rate,
            burst: sum.burst + part.burst,
        })
    }
}

/// What a core does in the real-time class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Nothing,
    /// Work that admission has counted.
    Counted,
    /// An overrun, or a backlog.
    Extra,
}

#[derive(Clone, Copy, Debug, Default)]
struct Part {
    busy: Nanos,
    /// As much of that as was [`Activity::Extra`].
    extra: Nanos,
}

/// The time that one core has spent in the real-time class.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
struct Core {
    activity: Activity,
    counted_until: Nanos,
    /// Part number n of all time is kept at n modulo the length.
    parts: [Part; PARTS + 1],
}

#[derive(Debug)]
pub(crate) struct Shares {
    cores: PerCore<Core>,
    throttle: Throttle,
    /// The length of a part.
    part: u64,
    workload: Workload,
}

impl Shares {
    pub(crate) fn new(cores: Range<usize>, throttle: Throttle) -> Self {
        let parts = [Part::default(); PARTS + 1];
        let core = Core { activity: Activity::Nothing, counted_until: Nanos::ZERO, parts };
        let part = throttle.period.0.div_ceil(PARTS as u64).max(1);
        Self {
            cores: PerCore::new(cores, |_| core.clone()),
            throttle,
            part,
            workload: Workload::default(),
        }
    }

    pub(crate) fn expect(&mut self, workload: Workload) {
        self.workload = workload;
    }

    /// Says what `core` does from `now` on.
    #[inline(always)]
    pub(crate) fn note(&mut self, core: CoreId, activity: Activity, now: Nanos) {
        if self.cores[core].activity != activity {
            self.count(core, now);
            self.cores[core].activity = activity;
        }
    }

    fn count(&mut self, core: CoreId, now: Nanos) {
        let (core, part) = (&mut self.cores[core], self.part);
        let (from, to) = (core.counted_until.0, now.max(core.counted_until).0);
        let (first, last) = (from / part, to / part);
        for number in first.max(last.saturating_sub(PARTS as u64))..=last {
            let kept = &mut core.parts[(number % (PARTS as u64 + 1)) as usize];
            if number > first {
                *kept = Part::default();
            }
            let start = number * part;
            let time = Nanos(to.min(start.saturating_add(part)) - from.max(start));
            match core.activity {
                Activity::Nothing => {}
                Activity::Counted => kept.busy += time,
                Activity::Extra => {
                    *kept = Part { busy: kept.busy + time, extra: kept.extra + time }
                }
            }
        }
        core.counted_until = Nanos(to);
    }

    /// Whether `core` has been [nearly full](Throttle::nearly_full) within the last period.
    pub(crate) fn is_nearly_full(&mut self, core: CoreId, now: Nanos) -> bool {
        self.count(core, now);
        let busy: u64 = self.cores[core].parts.iter().map(|part| part.busy.0).sum();
        busy as f64 > self.throttle.nearly_full() * self.throttle.period.0 as f64
    }

    /// Whether all admitted work on one core would still leave that short of nearly full.
    pub(crate) fn fit_one_core(&self) -> bool {
        let period = self.throttle.period;
        self.workload.line(period) <= self.throttle.nearly_full() * period.0 as f64
    }

    /// How much longer [extra work](Activity::Extra) may have `core` in the real-time class. Work
    /// that `is_far_behind` stops sooner, to leave room for the small overruns of others.
    pub(crate) fn room(&mut self, core: CoreId, now: Nanos, is_far_behind: bool) -> Nanos {
        self.count(core, now);
        let (parts, Throttle { runtime, period }) = (&self.cores[core].parts, self.throttle);
        let (last, mut past, mut fullest) = (now.0 / self.part, Part::default(), Nanos::ZERO);
        for number in (last.saturating_sub(PARTS as u64)..=last).rev() {
            // The periods that began in this part.
            let Part { busy, extra } = parts[(number % (PARTS as u64 + 1)) as usize];
            past = Part { busy: past.busy + busy, extra: past.extra + extra };
            let rest = period - (now - Nanos(number * self.part) - Nanos(self.part));
            fullest = fullest.max(past.busy + self.workload.within(rest));
        }
        let (limit, expected) = (self.throttle.limit(), self.workload.within(period));
        let may_spread = expected > runtime && self.cores.count() > 1;
        match (may_spread, is_far_behind) {
            (false, false) => limit - fullest,
            (false, true) => limit - fullest - Nanos((limit - expected).0 / 8),
            (true, false) => (Nanos(runtime.0 / 24) - past.extra).min(limit - past.busy),
            (true, true) => Nanos::ZERO,
        }
    }
}
