//! The engine's part in noticing that the host has changed its threads, and in ending the guarantee.
//!
//! A turn sees for free that it is on the wrong CPU, or that a system call was refused, and timer
//! threads and workers check their own priority now and then. All else is found by an
//! inspection, which an ordinary thread makes: see `executor::guard`.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use super::claim::{Claim, Loss};
use super::turn::Turn;
use super::wake::Sleeper;
use super::workers::WorkerId;
use super::{Engine, sys};
use crate::executor::event::EventKind;
use crate::model::{CoreId, Nanos};
use crate::scheduler::Slot;
use crate::trace_event::{HostChange, TraceKind};

/// Where a worker should be, for an inspection to read without the lock.
#[derive(Default)]
pub(super) struct Expected {
    priority: AtomicU8,
    cpu: AtomicU32,
    /// It has taken the timer priority to wait for the lock, which its turn has yet to record.
    is_raising: AtomicBool,
    has_stand_in: AtomicBool,
}

impl Expected {
    pub(super) fn set_priority(&self, priority: u8) {
        self.priority.store(priority, Relaxed);
    }

    pub(super) fn set_cpu(&self, cpu: usize) {
        self.cpu.store(cpu as u32, Relaxed);
    }

    pub(super) fn set_has_stand_in(&self, has_stand_in: bool) {
        self.has_stand_in.store(has_stand_in, Relaxed);
    }

    pub(super) fn set_raising(&self, is_raising: bool) {
        self.is_raising.store(is_raising, SeqCst);
    }

    pub(super) fn is_raising(&self) -> bool {
        self.is_raising.load(SeqCst)
    }
}

/// What was wrong with a thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Found {
    pub(crate) wrong_priority: bool,
    /// The CPU that it should be on, and is not.
    pub(crate) lost_cpu: Option<usize>,
}

impl Engine {
    /// Names the thread to raise and wake when a turn notices a change.
    pub(crate) fn set_guard(&self, thread: sys::Thread) {
        self.with_common(|common| common.guard = Some(thread));
    }

    /// The guard's sleep, which such a turn ends.
    pub(crate) fn await_change(&self, until: Nanos) {
        self.parkers.of(Sleeper::Guard).sleep(until);
    }

    /// Ends the guarantee if a worker is not where it should be, and restores its priority. It takes
    /// a turn only if it seems not to be, since the engine may be changing it right now.
    pub(crate) fn inspect_worker(&self, id: WorkerId, thread: sys::Thread) -> Found {
        let expected = &self.expected[id.index()];
        if thread.has_priority(expected.priority.load(Relaxed))
            && thread.is_pinned_to(&[expected.cpu.load(Relaxed) as usize])
        {
            return Found::default();
        }
        self.outside_turn(self.domain_of_worker(id), |turn| {
            let Some(worker) = turn.state.workers.find(id).filter(|_| !turn.state.closed) else {
                return Found::default();
            };
            let (level, cpu) = (worker.level(), self.config.cpus[worker.core().index()]);
            let wrong_priority =
                !thread.has_priority(self.config.priority_at(level)) && !expected.is_raising();
            let lost_cpu = (!thread.is_pinned_to(&[cpu])).then_some(cpu);
            if wrong_priority {
                turn.lose_guarantee(HostChange::Priority, None);
                turn.set_level(id, level);
            }
            lost_cpu.inspect(|_| turn.lose_guarantee(HostChange::Cpu, None));
            Found { wrong_priority, lost_cpu }
        })
    }

    /// The same for a worker's stand-in, which it also pins again. Returns whether it was out of place.
    pub(crate) fn inspect_stand_in(&self, id: WorkerId) -> bool {
        if !self.expected[id.index()].has_stand_in.load(Relaxed) {
            return false;
        }
        let (was_wrong, lost) = self.outside_turn(self.domain_of_worker(id), |turn| {
            match turn.state.workers.find(id) {
                Some(_) => turn.inspect_stand_in(id),
                None => (false, None),
            }
        });
        // Not in the turn, since a move can wait. If it is refused, the next round finds that.
        lost.inspect(|&(thread, cpu)| _ = thread.pin(cpu));
        was_wrong
    }

    /// Ends the guarantee for a change that an inspection found, and tried to undo.
    pub(crate) fn note_change(
        &self,
        change: HostChange,
        cpu: Option<usize>,
        undone: io::Result<()>,
    ) {
        self.outside_turn(&self.domains[0], |turn| {
            turn.lose_guarantee(change, None);
            turn.note_refusal(change, cpu, undone);
        });
    }

    /// Has every thread that sleeps for a time begin that sleep anew. On `PREEMPT_RT` the timer of
    /// one that was not real-time when its sleep began expires in a kernel thread below the workers.
    pub(crate) fn restart_sleeps(&self) {
        for core in (0..self.config.cpus.len()).map(CoreId::new) {
            self.outside_turn(self.domain_of(core), |turn| {
                turn.wake(Sleeper::Timer(core));
                turn.wake(Sleeper::Worker(turn.state.workers.active(core)));
            });
        }
    }

    /// The analysis has shown that a schedule which has been punctual `since` then owes nothing to
    /// the host's change. The guarantee returns, unless something has been late or changed meanwhile.
    pub(crate) fn regain(&self, since: Nanos) {
        let quiet_instants = self.audit().quiet_instants;
        self.with_common(|common| {
            if common.claim.punctual_since(quiet_instants) == Some(since) {
                common.claim.regain();
            }
        });
    }

    /// An inspection has found nothing wrong. It began at `began`, when the claim was `before`.
    pub(crate) fn note_no_change(&self, began: Nanos, before: &Claim) {
        if before.is_lost() {
            let since = self.with_common(|common| common.inspected_at);
            for domain in &self.domains {
                self.outside_turn(domain, |turn| {
                    let (now, tasks) = (turn.state.now, turn.state.tasks.iter_mut().flatten());
                    tasks.for_each(|task| task.note_held_up(since, now));
                });
            }
            self.outside_turn(&self.domains[0], |turn| turn.restore(before));
        }
        self.with_common(|common| {
            if !common.claim.is_lost() {
                common.inspected_at = began;
            }
        });
    }
}

impl Turn<'_> {
    fn restore(&mut self, before: &Claim) {
        self.made_blocking_call();
        let lowered = self.common(|common, _| {
            common.claim.may_restore(before.sightings()).then(|| {
                // This also shows whether priorities can be set at all.
                common.set_guard_priority(0).inspect(|()| common.claim.restore())
            })
        });
        match lowered {
            Some(Ok(())) => self.trace_any(None, TraceKind::HostRestored),
            Some(refused) => self.note_refusal(HostChange::Priority, None, refused),
            None => {}
        }
    }

    /// For a caller that is pinned to `core`.
    #[inline]
    pub(super) fn check_own_cpu(&mut self, core: CoreId) {
        if self.is_off(core) {
            self.lose_guarantee(HostChange::Cpu, None);
        }
    }

    #[cold]
    pub(super) fn check_own_priority(&mut self, me: WorkerId) {
        let (config, worker) = (&self.engine.config, self.state.workers.get(me));
        if config.is_realtime() && !worker.thread().has_priority(config.priority_at(worker.level()))
        {
            self.lose_guarantee(HostChange::Priority, None);
        }
    }

    /// Notes the result of a system call that worked at start-up. It fails now only if the process
    /// has lost a CPU or a privilege.
    pub(super) fn note_refusal(
        &mut self,
        change: HostChange,
        cpu: Option<usize>,
        result: io::Result<()>,
    ) {
        if let Err(error) = result {
            self.lose_guarantee(change, Some((error.raw_os_error().unwrap_or(libc::EINVAL), cpu)));
        }
    }

    #[cold]
    pub(super) fn lose_guarantee(
        &mut self,
        change: HostChange,
        refusal: Option<(i32, Option<usize>)>,
    ) {
        if !self.engine.config.is_realtime() || self.state.closed {
            return;
        }
        let priority = self.engine.config.timer_priority();
        let news = self.common(|common, _| {
            common.claim.lose(change, refusal).then(|| {
                // Workers that have been crowded onto one CPU may leave an ordinary thread no time.
                // If the kernel refuses this, it also refuses what the guard would do with it.
                let _ = common.set_guard_priority(priority);
                (common.claim, common.inspected_at)
            })
        });
        let Some((claim, inspected_at)) = news else { return };
        self.made_blocking_call();
        let since = (inspected_at - self.engine.epoch).into();
        self.trace_any(None, TraceKind::HostChange { change, since });
        self.tell_of_losses(&claim);
        self.wake(Sleeper::Guard);
    }

    /// Gives each task that has its home here an event for each loss that it has not had one for.
    pub(super) fn tell_of_losses(&mut self, claim: &Claim) {
        for (kind, Loss { change, count, .. }) in claim.all_losses().into_iter().enumerate() {
            if self.state.losses_told[kind] >= count {
                continue;
            }
            self.state.losses_told[kind] = count;
            for slot in (0..self.state.tasks.len()).map(Slot::new) {
                let task = self.state.tasks[slot.index()].as_mut();
                let Some(task) = task.filter(|task| task.is_home() && !task.is_drained()) else {
                    continue;
                };
                let next = task.releases.next_number();
                let number = if task.is_busy() { task.current().number } else { next };
                self.report_on(slot, number, || EventKind::HostChange { change });
            }
        }
    }
}
