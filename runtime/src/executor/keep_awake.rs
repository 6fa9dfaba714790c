//! Keeping CPUs from halting, for [`Idle::Awake`](crate::model::Idle::Awake).
//!
//! Each CPU has a `SCHED_IDLE` thread that spins. It can be left without the CPU for any length of
//! time, so it takes no lock, allocates nothing, and nobody waits for it without a limit. For the
//! same reason it sees to its own policy and CPU: if it is ever real-time, it is running.

mod contest;

use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, mem};

use self::contest::{Contest, Times};
use super::error::HostError;
use super::threads::SMALL_STACK;
use super::wait::wait_until;
use crate::host::gate;
use crate::linux::fork::Process;
use crate::linux::futex::Futex;
use crate::linux::idle_class::{self, WaitClock};
use crate::linux::spawn::{Spawned, spawn};
use crate::linux::thread::Thread;
use crate::linux::{busy_time, clock};
use crate::model::Nanos;

/// Between two checks. Each also lets the kernel end the thread's slice without a tick.
const SPIN: Nanos = Nanos::micros(50);
/// Between two looks at the CPU while the thread stands aside. The kernel shows idle time in steps
/// of half this.
const PAUSE: Nanos = Nanos::micros(20_000);
/// Then it tries again, since a sandbox may show no idle time.
const MOST_PAUSES: u32 = 100;
/// Between attempts to get its policy or its CPU back.
const RETRY: Nanos = Nanos::micros(100_000);
/// How long a drop waits. A thread that is still without a CPU then ends when it gets one.
const PATIENCE: Duration = Duration::from_millis(250);

/// The thread no longer spins or lowers itself, but it must not end yet: its id is still in use.
const STOPPING: u32 = 1;
const STOPPED: u32 = 2;

/// While this lives, its CPUs do not halt.
#[derive(Default)]
pub(super) struct KeepAwake {
    threads: Vec<(Spawned, Arc<Spinner>)>,
    /// Only it has the threads, and a forked child does not.
    process: Option<Process>,
}

struct Spinner {
    cpu: usize,
    /// Zero, [`STOPPING`] or [`STOPPED`].
    stop: Futex,
    /// The error that keeps it from spinning, or zero.
    obstacle: AtomicI32,
}

impl KeepAwake {
    pub(super) fn start(cpus: &[usize]) -> Result<Self, HostError> {
        let mut handle = Self { threads: Vec::new(), process: Some(Process::current()) };
        for &cpu in cpus {
            let is_new = handle.threads.iter().all(|(_, spinner)| spinner.cpu != cpu);
            let Some(busy) = busy_time::of(cpu).filter(|_| is_new) else { continue };
            let spinner = Arc::new(Spinner { cpu, stop: Futex::default(), obstacle: 0.into() });
            let shared = spinner.clone();
            let thread = spawn("dagrt-awake", SMALL_STACK, move || shared.live(busy))
                .map_err(|error| HostError::thread(SMALL_STACK, error))?;
            handle.threads.push((thread, spinner));
        }
        Ok(handle)
    }

    /// What keeps a CPU from staying awake, and whether staying awake uses up a quota.
    pub(super) fn warnings(&self) -> Vec<String> {
        let obstacle = |(_, spinner): &(Spawned, Arc<Spinner>)| {
            let number = Some(spinner.obstacle.load(Relaxed)).filter(|&number| number != 0)?;
            Some(format!(
                "CPU {} is not kept awake, since a thread cannot be pinned to it under SCHED_IDLE \
                 ({}). Fix: keep the CPU online and in the process's cpuset, and allow \
                 sched_setaffinity and sched_setscheduler in any seccomp filter",
                spinner.cpu,
                io::Error::from_raw_os_error(number)
            ))
        };
        let quota = (!self.threads.is_empty()).then(|| gate::quota_risk(self.threads.len()));
        let quota = quota.flatten().map(|risk| risk.to_string());
        self.threads.iter().filter_map(obstacle).chain(quota).collect()
    }
}

impl Drop for KeepAwake {
    fn drop(&mut self) {
        if !self.process.is_some_and(Process::is_current) {
            return;
        }
        for (thread, spinner) in &self.threads {
            spinner.stop.store(STOPPING, Relaxed);
            // With privileges this spares it the wait for idle time.
            let _ = thread.thread().set_priority(0);
            spinner.stop.store(STOPPED, Relaxed);
            spinner.stop.wake();
        }
        let mut left: Vec<Spawned> = self.threads.drain(..).map(|(thread, _)| thread).collect();
        wait_until(PATIENCE, || {
            left = mem::take(&mut left).into_iter().filter_map(Spawned::try_join).collect();
            left.is_empty()
        });
    }
}

impl Spinner {
    fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed) != 0
    }

    fn live(&self, busy: &busy_time::Cpu) {
        let (me, wait_clock) = (Thread::current(), WaitClock::open());
        // Without that clock, a stall of the hypervisor can look like a rival.
        let times = |(now, ran): (Nanos, Nanos)| {
            let waited = wait_clock.as_ref().and_then(WaitClock::read).unwrap_or(now - ran);
            Times { ran, waited, busy: busy.total() }
        };
        let clocks = || (clock::now(), clock::own_cpu_time());
        let mut last = clocks();
        let mut contest = Contest::new(times(last));
        while !self.is_stopped() {
            if !self.is_in_place(me) {
                self.stop.wait_uncounted(0, clock::now() + RETRY);
                contest.resume(times(clocks()), false);
                continue;
            }
            let read @ (now, ran) = clocks();
            let (then, ran_then) = mem::replace(&mut last, read);
            // If it runs though a thread of dagrt's is awake here, that is the fair server's doing,
            // which lasts for as long as this thread wants the CPU.
            if contest.is_starved(now - then, ran - ran_then) && busy.is_busy() {
                // First, since standing aside begins with a slow reading.
                self.stop.wait_uncounted(0, clock::now() + PAUSE);
                if self.stand_aside().is_some() {
                    busy.note_idle(clock::now());
                }
                contest.resume(times(clocks()), false);
                continue;
            }
            busy.note_idle(now);
            if contest.is_round_over(ran) && contest.end_round(times(read)) {
                let was_in_vain = self.stand_aside().is_some_and(|pauses| pauses <= 2);
                contest.resume(times(clocks()), was_in_vain);
            }
            // No `spin_loop`: a hypervisor takes a run of those as a reason to run another guest.
            while clock::now() < now + SPIN {}
        }
        while self.stop.load(Relaxed) == STOPPING {
            self.stop.wait_uncounted(STOPPING, Nanos::NEVER);
        }
    }

    /// Undoes what it inherited, and what `chrt`, `taskset` or the loss of a CPU has done.
    fn is_in_place(&self, me: Thread) -> bool {
        let is_pinned = me.is_pinned_to(&[self.cpu]);
        let pinned = if is_pinned { Ok(()) } else { me.pin_checked(&[self.cpu]) };
        let lowered = if idle_class::is_in() { Ok(()) } else { idle_class::enter() };
        let error = pinned.and(lowered).err().map(|it| it.raw_os_error().unwrap_or(libc::EINVAL));
        self.obstacle.store(error.unwrap_or(0), Relaxed);
        error.is_none()
    }

    /// Sleeps until the CPU has had nothing to run, and returns after how many pauses. Others keep
    /// it awake meanwhile.
    fn stand_aside(&self) -> Option<u32> {
        let began = clock::own_cpu_time();
        let idle = idle_class::idle_ticks(self.cpu);
        // That takes the kernel long on a large machine.
        let pause = PAUSE.max(Nanos(100 * (clock::own_cpu_time() - began).0));
        (1..=MOST_PAUSES).find(|_| {
            self.stop.wait_uncounted(0, clock::now() + pause);
            self.is_stopped() || !idle_class::is_in() || idle_class::idle_ticks(self.cpu) > idle
        })
    }
}
