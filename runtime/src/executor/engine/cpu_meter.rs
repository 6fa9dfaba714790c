//! A worker's own CPU time, without a system call for each short subtask.
//!
//! The CPU clock is read after each sleep, and between subtasks once the last reading is older
//! than [`FRESH`]. From a reading on, the thread is taken to have run all the time. So a subtask's
//! CPU time at its start is never underestimated. Its end is confirmed on the CPU clock if it was
//! long, displaced or seems past its WCET, so time that it did not get is never held against it.

use super::config::Config;
use super::sys;
use crate::model::Nanos;

pub(super) const FRESH: Nanos = Nanos::micros(200);

pub(super) struct CpuMeter {
    wall: Nanos,
    cpu: Nanos,
    fresh_for: Nanos,
}

impl CpuMeter {
    pub(super) fn new(config: &Config) -> Self {
        let fresh_for = if config.exact_cpu_time { Nanos::ZERO } else { FRESH };
        Self { wall: Nanos::ZERO, cpu: Nanos::ZERO, fresh_for }
    }

    /// Reads the CPU clock, and returns the time.
    pub(super) fn read(&mut self) -> Nanos {
        self.cpu = sys::own_cpu_time();
        self.wall = sys::now();
        self.wall
    }

    /// When the CPU clock was last read.
    #[inline]
    pub(super) fn read_at(&self) -> Nanos {
        self.wall
    }

    #[inline]
    pub(super) fn is_fresh(&self, now: Nanos) -> bool {
        now - self.wall <= self.fresh_for
    }

    /// For how long after `now` the last reading stays fresh.
    #[inline]
    pub(super) fn fresh_for(&self, now: Nanos) -> Nanos {
        self.fresh_for.min(self.wall + self.fresh_for - now)
    }

    /// The thread's CPU time at `now`, which was just read.
    #[inline]
    pub(super) fn at(&mut self, now: Nanos) -> Nanos {
        if !self.is_fresh(now) {
            self.read();
        }
        self.cpu + (now - self.wall)
    }
}

/// How often the thread has slept, which a trace shows for each subtask. It is counted as often as
/// the CPU clock is read, but never in a turn: the call takes a lock that readers of `/proc` take.
pub(super) struct SleepCounter {
    is_on: bool,
    sleeps: u64,
    /// The reading of the CPU clock that `sleeps` goes with.
    counted_at: Nanos,
    /// It has waited for a stand-in since.
    has_waited: bool,
}

impl SleepCounter {
    pub(super) fn new(config: &Config) -> Self {
        Self { is_on: config.tracing, sleeps: 0, counted_at: Nanos::ZERO, has_waited: false }
    }

    /// A subtask is about to run. The worker's sleeps during a remote one are not the next one's.
    #[inline]
    pub(super) fn begin(&mut self, meter: &CpuMeter, is_remote: bool) {
        if std::mem::replace(&mut self.has_waited, is_remote) && !is_remote {
            self.counted_at = Nanos::NEVER;
        }
        self.has_slept(meter);
    }

    /// Whether the thread has slept since the last call, as far as `meter` has been read since.
    #[inline]
    pub(super) fn has_slept(&mut self, meter: &CpuMeter) -> bool {
        if !self.is_on || self.counted_at == meter.read_at() {
            return false;
        }
        let before = std::mem::replace(&mut self.sleeps, sys::own_sleeps());
        self.counted_at = meter.read_at();
        self.sleeps != before
    }
}
