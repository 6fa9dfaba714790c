//! How long demoted work may stay in the real-time class without getting its core throttled.
//!
//! The kernel takes a core from real-time threads once they have had most of a period, and nobody
//! knows when its periods begin. So demoted work may go on only while every period that reaches
//! into the future has room for what the core has done in it so far, and for all that the admitted
//! tasks can bring in the rest of it.

use std::time::Duration;

use crate::model::{CoreId, Nanos, Task};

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

    /// Of the default and these runtimes with their periods, the one that leaves the least share.
    /// Between equals it is the one with the shortest period.
    pub(crate) fn tightest(limits: impl IntoIterator<Item = (Duration, Duration)>) -> Self {
        let throttle = |(runtime, period): (Duration, Duration)| Self {
            runtime: runtime.into(),
            period: period.into(),
        };
        let per_mille =
            |it: &Self| u128::from(it.runtime.0) * 1000 / u128::from(it.period.0.max(1));
        let all = limits.into_iter().map(throttle).chain([Self::DEFAULT]);
        all.min_by_key(|it| (per_mille(it), it.period)).unwrap_or(Self::DEFAULT)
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
    /// All of the tasks' work is expected on each core, as long as that leaves a quarter of the
    /// limit. More is taken to spread: to an even share, with the heaviest chain on top.
    pub(crate) fn new<'a>(
        tasks: impl IntoIterator<Item = &'a Task>,
        cores: usize,
        dispatch: Nanos,
        throttle: Throttle,
    ) -> Self {
        let (mut all, mut heaviest_chain) = (Self::default(), 0.0f64);
        for task in tasks {
            let (dag, period) = (task.dag(), Nanos::from(task.period()).0 as f64);
            let of = |work: Nanos, subtasks: usize| {
                let work = work.0 as f64 + dispatch.0 as f64 * subtasks as f64;
                Self { rate: work / period, burst: work * (1.0 - work / period).max(0.0) }
            };
            let whole = of(dag.volume().into(), dag.nodes().len());
            let chain = of(dag.critical_path_length().into(), dag.critical_path().len());
            all = Self { rate: all.rate + whole.rate, burst: all.burst + whole.burst };
            heaviest_chain = heaviest_chain.max(chain.line(throttle.period));
        }
        let total = all.line(throttle.period).max(1.0);
        let spread = heaviest_chain + (total - heaviest_chain) / cores as f64;
        let part = (spread.max(0.75 * throttle.limit().0 as f64) / total).min(1.0);
        Self { rate: part * all.rate, burst: part * all.burst }
    }

    fn line(self, time: Nanos) -> f64 {
        self.burst + self.rate * time.0 as f64
    }

    fn within(self, time: Nanos) -> Nanos {
        time.min(Nanos(self.line(time) as u64))
    }
}

/// The time that one core has spent in the real-time class.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
struct Core {
    is_busy: bool,
    counted_until: Nanos,
    /// Part number n of all time is kept at n modulo the length.
    parts: [Nanos; PARTS + 1],
}

#[derive(Debug)]
pub(crate) struct Shares {
    cores: Box<[Core]>,
    throttle: Throttle,
    /// The length of a part.
    part: u64,
    demand: Workload,
}

impl Shares {
    pub(crate) fn new(cores: usize, throttle: Throttle) -> Self {
        let parts = [Nanos::ZERO; PARTS + 1];
        let core = Core { is_busy: false, counted_until: Nanos::ZERO, parts };
        let part = throttle.period.0.div_ceil(PARTS as u64).max(1);
        Self { cores: vec![core; cores].into(), throttle, part, demand: Workload::default() }
    }

    pub(crate) fn expect(&mut self, demand: Workload) {
        self.demand = demand;
    }

    /// Says whether `core` works in the real-time class from `now` on.
    #[inline(always)]
    pub(crate) fn note(&mut self, core: CoreId, is_busy: bool, now: Nanos) {
        if self.cores[core.index()].is_busy != is_busy {
            self.count(core, now);
            self.cores[core.index()].is_busy = is_busy;
        }
    }

    fn count(&mut self, core: CoreId, now: Nanos) {
        let (core, part) = (&mut self.cores[core.index()], self.part);
        let (from, to) = (core.counted_until.0, now.max(core.counted_until).0);
        let (first, last) = (from / part, to / part);
        for number in first.max(last.saturating_sub(PARTS as u64))..=last {
            let busy = &mut core.parts[(number % (PARTS as u64 + 1)) as usize];
            if number > first {
                *busy = Nanos::ZERO;
            }
            if core.is_busy {
                let start = number * part;
                *busy += Nanos(to.min(start.saturating_add(part)) - from.max(start));
            }
        }
        core.counted_until = Nanos(to);
    }

    /// How much longer demoted work may have `core` in the real-time class. Work that
    /// `is_far_behind` stops a little sooner, to leave room for the small overruns of others.
    pub(crate) fn room(&mut self, core: CoreId, now: Nanos, is_far_behind: bool) -> Nanos {
        self.count(core, now);
        let (parts, period) = (&self.cores[core.index()].parts, self.throttle.period);
        let (last, mut busy, mut fullest) = (now.0 / self.part, Nanos::ZERO, Nanos::ZERO);
        for age in 0..=last.min(PARTS as u64) {
            // The periods that began in this part.
            let number = last - age;
            busy += parts[(number % (PARTS as u64 + 1)) as usize];
            let rest = period - (now - Nanos(number * self.part) - Nanos(self.part));
            fullest = fullest.max(busy + self.demand.within(rest));
        }
        let limit = self.throttle.limit();
        let spare = limit - self.demand.within(period);
        limit - fullest - if is_far_behind { Nanos(spare.0 / 8) } else { Nanos::ZERO }
    }
}
