//! Checking that the runtime's threads still have their policy, priority and CPUs, and that the
//! process has not forked; and undoing what can be undone.
//!
//! An *inspection* is a few system calls for each thread. Ordinary threads make it: the guard's own
//! five times a second, and any that asks whether the guarantee holds. Unless something is wrong it
//! takes the scheduler's lock twice, and disturbs no core.

use std::io;
use std::sync::Arc;

use super::engine::{Engine, Found, WorkerId};
use crate::linux::pi_mutex::PiMutex;
use crate::linux::thread::Thread;
use crate::linux::{clock, fork};
use crate::model::Nanos;
use crate::trace_event::HostChange;

const PERIOD: Nanos = Nanos::micros(200_000);
/// An inspection goes on until it finds nothing wrong, or for this many rounds.
const ROUNDS: usize = 3;

/// Where a thread belongs.
pub(super) enum Duty {
    /// Where the engine has put it.
    Worker(WorkerId),
    /// On these CPUs, at the timer priority.
    Fixed(Vec<usize>),
    /// Outside the real-time class. Only a change to the others is a reason to see to that.
    Ordinary,
}

/// The threads to inspect. While it is locked none of them ends, so their ids stay theirs.
pub(super) struct Roster {
    threads: Vec<(Thread, Duty)>,
    /// How many forks had begun when none was last seen in progress.
    forks: u64,
}

impl Roster {
    pub(super) fn add(&mut self, thread: Thread, duty: Duty) {
        self.threads.push((thread, duty));
    }

    /// Call this before the thread can end, or while the roster has been locked since before.
    pub(super) fn remove(&mut self, thread: Thread) {
        self.threads.retain(|(listed, _)| listed.id() != thread.id());
    }

    pub(super) fn clear(&mut self) {
        self.threads.clear();
    }
}

pub(super) struct Guard {
    engine: Arc<Engine>,
    /// It inherits priority, because the guard's thread is real-time while it has a loss to undo.
    pub(super) roster: PiMutex<Roster>,
}

impl Guard {
    pub(super) fn new(engine: Arc<Engine>) -> Arc<Self> {
        let roster = PiMutex::new(Roster { threads: Vec::new(), forks: fork::count().0 });
        Arc::new(Self { engine, roster })
    }

    /// The life of the guard's thread.
    pub(super) fn run(&self) {
        loop {
            self.engine.await_change(clock::now() + PERIOD);
            if !self.inspect() {
                return;
            }
        }
    }

    /// Returns false once there is no guarantee to guard.
    pub(super) fn inspect(&self) -> bool {
        if !self.engine.config.is_realtime() {
            return false;
        }
        let mut roster = self.roster.lock();
        for _ in 0..ROUNDS {
            let (began, audit) = (clock::now(), self.engine.audit());
            if audit.is_closed {
                return false;
            }
            let found = [
                self.has_forked(&mut roster),
                self.has_lost_privileges(&roster),
                self.undo_changes(&roster),
            ];
            if !found.contains(&true) {
                self.engine.note_no_change(began, &audit.claim);
                break;
            }
        }
        true
    }

    /// The thread that forks locks the memory again itself, unless that fails.
    fn has_forked(&self, roster: &mut Roster) -> bool {
        let (begun, is_forking) = fork::count();
        let relocked = if is_forking { Ok(()) } else { fork::relock() };
        let has_forked = is_forking || begun != roster.forks || relocked.is_err();
        if has_forked {
            self.engine.note_change(HostChange::Fork, None, relocked);
            roster.forks = begun;
        }
        has_forked
    }

    /// Threads keep their priorities when the process drops its privileges, but the next
    /// preemption could not be undone. They all have the same, so the first is asked.
    fn has_lost_privileges(&self, roster: &Roster) -> bool {
        let priority = self.engine.config.timer_priority();
        let is_lost = roster.threads.first().is_some_and(|(thread, _)| !thread.may_take(priority));
        if is_lost {
            let refusal = io::Error::from_raw_os_error(libc::EPERM);
            self.engine.note_change(HostChange::Priority, None, Err(refusal));
        }
        is_lost
    }

    /// Returns whether there were any.
    fn undo_changes(&self, roster: &Roster) -> bool {
        let priority = self.engine.config.timer_priority();
        let (mut any_priority, mut any_cpu, mut any_stand_in) = (false, false, false);
        for &(thread, ref duty) in &roster.threads {
            match duty {
                Duty::Worker(id) => {
                    let Found { wrong_priority, lost_cpu } =
                        self.engine.inspect_worker(*id, thread);
                    // Not in a turn, since a move can wait. If the engine moves the worker
                    // meanwhile, the next round finds it in the wrong place.
                    lost_cpu.inspect(|&cpu| self.pin(thread, &[cpu]));
                    any_priority |= wrong_priority;
                    any_cpu |= lost_cpu.is_some();
                    any_stand_in |= self.engine.inspect_stand_in(*id);
                }
                Duty::Fixed(cpus) => {
                    if !thread.has_priority(priority) {
                        let undone = thread.set_priority(priority);
                        self.engine.note_change(HostChange::Priority, None, undone);
                        any_priority = true;
                    }
                    if !thread.is_pinned_to(cpus) {
                        self.pin(thread, cpus);
                        any_cpu = true;
                    }
                }
                Duty::Ordinary => {}
            }
        }
        if any_priority {
            let ordinary = roster.threads.iter().filter(|(_, duty)| matches!(duty, Duty::Ordinary));
            ordinary.for_each(|(thread, _)| _ = thread.set_priority(0));
            self.engine.restart_sleeps();
        }
        any_priority || any_cpu || any_stand_in
    }

    /// With several CPUs the kernel accepts a mask of which it can apply a part. The threads that
    /// have just the missing CPU are the ones to name it.
    fn pin(&self, thread: Thread, cpus: &[usize]) {
        let undone = thread.pin_to_any(cpus);
        let cpu = cpus.first().copied().filter(|_| cpus.len() == 1);
        self.engine.note_change(HostChange::Cpu, cpu, undone);
    }
}
