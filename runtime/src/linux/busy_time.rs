//! For how long dagrt's own threads have had each CPU.
//!
//! A thread that keeps a CPU awake must tell waiting for dagrt from waiting for other programs, and
//! the kernel gives it only their sum. So a CPU counts as busy from when one of dagrt's threads
//! wakes on it, or is moved to it, until all of those sleep. A thread that leaves in another way
//! keeps it busy until [`Cpu::note_idle`]. So the time errs upwards. Nothing here waits.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use nix::sched::CpuSet;

use super::clock;
use super::own_cpu::own_cpu;
use crate::model::Nanos;

/// More than the kernel takes to switch to a woken thread and back, which neither thread sees.
const SWITCHES: Nanos = Nanos::micros(25);

/// By kernel id. Nothing is counted until somebody wants to know.
static CPUS: OnceLock<Box<[Cpu]>> = OnceLock::new();

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Cpu {
    /// dagrt's threads that are awake here.
    threads: AtomicU32,
    busy_since: AtomicU64,
    total: AtomicU64,
}

/// Starts the count, for the rest of the process's life. `None` for an id that no CPU can have.
pub(crate) fn of(cpu: usize) -> Option<&'static Cpu> {
    CPUS.get_or_init(|| (0..CpuSet::count()).map(|_| Cpu::default()).collect()).get(cpu)
}

/// Every sleep of one of dagrt's threads goes through this.
#[inline]
pub(super) fn asleep<R>(sleep: impl FnOnce() -> R) -> R {
    let own = || CPUS.get()?.get(own_cpu() as usize);
    own().inspect(|cpu| cpu.leave(clock::now()));
    let result = sleep();
    own().inspect(|cpu| cpu.enter(clock::now()));
    result
}

/// A thread that may be awake is about to be moved to `cpu`.
pub(super) fn note_move(cpu: usize) {
    CPUS.get().and_then(|cpus| cpus.get(cpu)).inspect(|cpu| cpu.enter(clock::now()));
}

impl Cpu {
    fn enter(&self, now: Nanos) {
        if self.threads.fetch_add(1, Relaxed) == 0 {
            self.busy_since.store(now.0, Relaxed);
        }
    }

    fn leave(&self, now: Nanos) {
        self.lower(now, |threads| threads.checked_sub(1));
    }

    /// For a thread on this CPU that all of dagrt's outrank: since it runs, none of those is awake.
    pub(crate) fn note_idle(&self, now: Nanos) {
        self.lower(now, |threads| (threads > 0).then_some(0));
    }

    fn lower(&self, now: Nanos, fewer: impl Fn(u32) -> Option<u32>) {
        // Before the count falls, after which a thread that preempts this one overwrites it.
        let since = Nanos(self.busy_since.load(Relaxed));
        if self.threads.fetch_update(Relaxed, Relaxed, &fewer).is_ok_and(|it| fewer(it) == Some(0))
        {
            self.total.fetch_add((now - since + SWITCHES).0, Relaxed);
        }
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.threads.load(Relaxed) > 0
    }

    /// Without a busy stretch that has not ended.
    pub(crate) fn total(&self) -> Nanos {
        Nanos(self.total.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_is_busy_until_its_last_thread_sleeps_or_it_is_seen_to_be_idle() {
        let cpu = Cpu::default();
        cpu.leave(Nanos(5));
        cpu.enter(Nanos(10));
        cpu.enter(Nanos(20));
        cpu.leave(Nanos(30));
        assert_eq!((cpu.is_busy(), cpu.total()), (true, Nanos::ZERO));
        cpu.leave(Nanos(50));
        cpu.note_idle(Nanos(60));
        assert_eq!((cpu.is_busy(), cpu.total()), (false, Nanos(40) + SWITCHES));

        cpu.enter(Nanos(100));
        cpu.enter(Nanos(110));
        cpu.note_idle(Nanos(200));
        assert_eq!((cpu.is_busy(), cpu.total()), (false, Nanos(140) + SWITCHES + SWITCHES));
    }
}
