//! Timing short intervals on the processor's own counter, for under half of what the clock costs.
//!
//! The counter is read without waiting for earlier instructions, so a reading can be some tens of
//! nanoseconds early. Its rate is known to about a part in a thousand. Where it cannot be trusted,
//! the monotonic clock stands in.

use std::sync::Once;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::clock;
use super::host::gate;
use crate::model::Nanos;

/// The rate is measured over this long, and over [`LEAST_TICKS`] if they come within [`MOST_TIME`].
const LEAST_TIME: Nanos = Nanos::micros(200);
const LEAST_TICKS: u64 = 4000;
const MOST_TIME: Nanos = Nanos::micros(2000);

/// Nanoseconds in 2^32 ticks, or zero while the monotonic clock stands in.
static SCALE: AtomicU64 = AtomicU64::new(0);

/// Decides on the counter and finds its rate, once in a process. It reads files, so it is for an
/// ordinary thread.
pub(crate) fn calibrate() {
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        if is_readable() && gate::has_steady_counter() {
            SCALE.store(measure_scale(counter, clock::now).unwrap_or(0), Relaxed);
        }
    });
}

fn measure_scale(counter: impl Fn() -> u64, now: impl Fn() -> Nanos) -> Option<u64> {
    // Of a few attempts, the one that nothing interrupted.
    let same_moment = || {
        let readings = (0..8).map(|_| (now(), counter(), now()));
        let (before, ticks, after) = readings.min_by_key(|&(before, _, after)| after - before)?;
        Some((Nanos(before.0.midpoint(after.0)), ticks))
    };
    let (began, first) = same_moment()?;
    loop {
        let (time, last) = same_moment()?;
        let (time, ticks) = (time - began, last.checked_sub(first)?);
        if time >= LEAST_TIME && ticks >= LEAST_TICKS {
            return ((u128::from(time.0) << 32) / u128::from(ticks)).try_into().ok();
        } else if time > MOST_TIME {
            return None;
        }
    }
}

/// The time since it was started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch {
    began: u64,
    scale: u64,
}

impl Stopwatch {
    #[inline]
    pub(crate) fn start() -> Self {
        let scale = SCALE.load(Relaxed);
        Self { began: if scale == 0 { clock::now().0 } else { counter() }, scale }
    }

    #[inline]
    pub(crate) fn elapsed(self) -> Nanos {
        if self.scale == 0 {
            return clock::now() - Nanos(self.began);
        }
        let ticks = counter().saturating_sub(self.began);
        Nanos(((u128::from(ticks) * u128::from(self.scale)) >> 32) as u64)
    }
}

/// A process on x86-64 can have the instruction made to fault.
fn is_readable() -> bool {
    let mut mode = 0_i32;
    // SAFETY: the call writes one `int`.
    let is_known = unsafe { libc::prctl(libc::PR_GET_TSC, &mut mode) } == 0;
    cfg!(target_arch = "aarch64")
        || cfg!(target_arch = "x86_64") && is_known && mode == libc::PR_TSC_ENABLE
}

/// Zero on other processors.
#[inline]
fn counter() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it changes nothing.
    return unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(target_arch = "aarch64")]
    // SAFETY: Linux lets every process read the register, or answers in its place.
    return unsafe {
        let ticks;
        std::arch::asm!("mrs {}, cntvct_el0", out(reg) ticks, options(nostack, preserves_flags));
        ticks
    };
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    0
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn the_rate_is_found_despite_interruptions_and_a_slow_or_stopped_counter_is_refused() {
        let scale = |ticks_per_ms: u64| {
            let (time, readings) = (Cell::new(0), Cell::new(0));
            let now = || {
                readings.set(readings.get() + 1);
                time.set(time.get() + if readings.get() % 7 == 0 { 9000 } else { 30 });
                Nanos(time.get())
            };
            measure_scale(|| time.get() * ticks_per_ms / 1_000_000, now)
        };
        for ticks_per_ms in [2_596_120, 1_000_000, 19_200] {
            let exact = (1_000_000 << 32) / ticks_per_ms;
            assert!(scale(ticks_per_ms).unwrap().abs_diff(exact) < exact / 1000, "{ticks_per_ms}");
        }
        assert_eq!((scale(32), scale(0)), (None, None));
    }

    #[test]
    fn a_stopwatch_keeps_the_clocks_time_with_the_counter_and_without() {
        calibrate();
        for start in [Stopwatch::start, || Stopwatch { began: clock::now().0, scale: 0 }] {
            let (before, stopwatch, started) = (clock::now(), start(), clock::now());
            std::thread::sleep(std::time::Duration::from_millis(10));
            let (least, found, most) =
                (clock::now() - started, stopwatch.elapsed(), clock::now() - before);
            assert!((least.0 * 9 / 10..most.0 * 11 / 10).contains(&found.0), "{found:?} {most:?}");
        }
    }
}
