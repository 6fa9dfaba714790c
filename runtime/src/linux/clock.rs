//! Clocks. Instants are `CLOCK_MONOTONIC`, which no change of the date can step.

use std::sync::LazyLock;
use std::time::Instant;

use nix::sys::time::TimeSpec;

use crate::model::Nanos;

#[inline]
pub(crate) fn now() -> Nanos {
    read(libc::CLOCK_MONOTONIC)
}

static SAME_MOMENT: LazyLock<(Nanos, Instant)> = LazyLock::new(|| {
    let reading = |_| (now(), Instant::now(), now());
    let tightest = (0..16).map(reading).min_by_key(|&(before, _, after)| after - before);
    tightest.map(|(_, instant, after)| (after, instant)).expect("there are readings")
});

/// The reverse of [`instant`].
pub(crate) fn reading_at(instant: Instant) -> Nanos {
    let (ours, theirs) = *SAME_MOMENT;
    ours + instant.duration_since(theirs).into() - theirs.duration_since(instant).into()
}

/// The same instant as the standard library has it, which reads the same clock.
pub(crate) fn instant(time: Nanos) -> Instant {
    let (ours, theirs) = *SAME_MOMENT;
    theirs + (time - ours).into() - std::time::Duration::from(ours - time)
}

/// The calling thread's CPU time. Unlike [`now`], this is a real system call.
pub(crate) fn own_cpu_time() -> Nanos {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Reads zero from the CPU clock of a thread that has ended.
#[inline]
pub(super) fn read(clock: libc::clockid_t) -> Nanos {
    let mut time = timespec(Nanos::ZERO);
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[inline]
pub(super) fn timespec(time: Nanos) -> libc::timespec {
    *TimeSpec::from_duration(time.into()).as_ref()
}
