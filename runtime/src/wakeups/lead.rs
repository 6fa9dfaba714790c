//! How long before a periodic release a thread wakes for it, with [`Idle::Awake`].
//!
//! The *lead* follows what the host needs to wake a thread about 99 times in 100. The core is held from
//! then until the release, so the lead is limited by what admission counts for interrupting a core, and
//! by the time that the kernel's throttling leaves.
//!
//! [`Idle::Awake`]: crate::model::Idle::Awake

use crate::model::Nanos;

const LONGEST: Nanos = Nanos::micros(100);
/// From the wake-up to the subtask, if that has to displace another and the caches are cold.
const PREPARING: Nanos = Nanos::micros(25);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lead {
    /// The estimate of how late a thread wakes.
    lateness: Nanos,
    most: Nanos,
}

impl Lead {
    /// None, until it is given a limit.
    pub(crate) const NONE: Self = Self { lateness: Nanos::micros(35), most: Nanos::ZERO };

    /// The longest lead for tasks that leave this many cores' worth of `room`, and hold a core for a
    /// lead `waits` times a nanosecond. `interruption` is what admission counts for a release.
    pub(crate) fn limit(interruption: Nanos, room: f64, waits: f64) -> Nanos {
        LONGEST.min(interruption).min(Nanos((room / waits) as u64))
    }

    pub(crate) fn set_limit(&mut self, most: Nanos) {
        self.most = most;
    }

    #[inline]
    pub(crate) fn time(self) -> Nanos {
        self.most.min(self.lateness + PREPARING)
    }

    /// A thread has woken this `late`. One that is later than the estimate raises it as much as a
    /// hundred others lower it.
    pub(crate) fn observe(&mut self, late: Nanos) {
        let step = Nanos(self.lateness.0 / 8) + Nanos::micros(1);
        self.lateness = match late > self.lateness {
            true => LONGEST.min(self.lateness + step),
            false => self.lateness - Nanos(step.0 / 100),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_follows_the_host_up_to_its_limit() {
        let mut lead = Lead::NONE;
        assert_eq!(lead.time(), Nanos::ZERO);
        lead.set_limit(Nanos::micros(80));
        let mut settle = |usual: u64, rare: u64| {
            (0..5000)
                .for_each(|n| lead.observe(Nanos::micros(if n % 500 == 0 { rare } else { usual })));
            (lead.time() - PREPARING).0 / 1000
        };
        assert!((3..=6).contains(&settle(4, 9000)));
        assert!((29..=35).contains(&settle(30, 1)));
        assert_eq!(settle(500, 1), 55);
    }

    #[test]
    fn the_limit_keeps_to_the_counted_interruption_and_off_the_throttle() {
        let (q, each_100_us) = (Nanos::micros(80), 1e-5);
        assert_eq!(Lead::limit(q, 0.75, each_100_us / 10.0), q);
        assert_eq!(Lead::limit(Nanos::micros(900), 0.85, 0.0), LONGEST);
        assert_eq!(Lead::limit(q, 0.25, each_100_us).0.next_multiple_of(10), 25_000);
        assert_eq!(Lead::limit(q, -0.2, each_100_us), Nanos::ZERO);
    }
}
