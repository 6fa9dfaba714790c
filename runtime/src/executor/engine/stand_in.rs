//! A *stand-in*: a thread of a child process that does a subtask's work while the worker sleeps.
//!
//! 1. The worker lends it its place in a turn, and takes that back in another. In between, every turn
//!    that moves the worker or changes its priority does the same to the stand-in. So it does not
//!    matter where in the hand-off a preemption falls.
//! 2. The two have one CPU and one priority, so neither waits for the other behind a third.
//! 3. It can die at any time. Its id is looked up in its process before each use, and a call that
//!    fails on a dying thread is no change of the host.
//! 4. Budget checks use only what the kernel says. Its own report counts only within its WCET.

use std::{fmt, io};

use super::config::Level;
use super::turn::Turn;
use super::workers::{Role, WorkerId};
use super::{Engine, sys};
use crate::budget::SleepState;
use crate::code::remote::{Lender, RemoteThread, Usage};
use crate::model::Nanos;
use crate::trace_event::HostChange;

/// An older reading of the process's CPU clock does not serve as the start of a step.
const FRESH: Nanos = Nanos::micros(200);

pub(super) struct StandIn {
    thread: RemoteThread,
    lent_at: Nanos,
    /// How long the subtask had had a core at the last reading.
    held: Nanos,
    /// The most CPU time that it can have used until then.
    spent: Nanos,
}

impl StandIn {
    fn new(thread: RemoteThread, lent_at: Nanos, held: Nanos) -> Self {
        Self { thread, lent_at, held, spent: Nanos::ZERO }
    }

    pub(super) fn id(&self) -> u32 {
        self.thread.id()
    }

    /// The most CPU time that it can have used, now that its subtask has `held` a core this long. It
    /// is no more than that, and no more than its whole process has used. Other threads of the process
    /// can keep that clock going, so a thread that was found asleep is charged nothing.
    pub(super) fn spent(&mut self, now: Nanos, held: Nanos, sleep: SleepState) -> Nanos {
        let cpu = self.thread.process_cpu_time();
        if sleep != SleepState::Asleep {
            self.spent += (held - self.held).min(cpu - self.thread.reading.1);
        }
        (self.held, self.thread.reading) = (held, (now, cpu));
        self.spent
    }
}

/// A worker, as its subtask sees it.
pub(super) struct Lending<'a>(pub(super) &'a Engine, pub(super) WorkerId);

impl Lender for Lending<'_> {
    fn lend(&self, mut thread: RemoteThread) {
        // The host may have moved a thread that was at rest.
        if thread.priority == 0 && self.0.config.is_realtime() {
            let found = sys::find_thread(&thread);
            thread.cpu.take_if(|cpu| !found.is_some_and(|found| found.is_pinned_to(&[*cpu])));
        }
        let now = sys::now();
        if now - thread.reading.0 > FRESH {
            thread.reading = (now, thread.process_cpu_time());
        }
        self.0.subtask_turn(self.1, now, |turn| turn.lend(self.1, thread));
    }

    fn take_back(&self, reported: Usage) -> (RemoteThread, Usage) {
        self.0.subtask_turn(self.1, sys::now(), |turn| turn.take_back(self.1, reported))
    }
}

impl fmt::Debug for Lending<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}

impl Turn<'_> {
    fn lend(&mut self, me: WorkerId, thread: RemoteThread) {
        let (now, worker) = (self.state.now, self.state.workers.get(me));
        let held = worker.subtask().map_or(Nanos::ZERO, |subtask| subtask.held(now));
        *worker.stand_in() = Some(StandIn::new(thread, now, held));
        self.engine.expected[me.index()].set_has_stand_in(true);
        self.credit_switch(me, self.engine.config.overheads.hand_off().into());
        self.move_stand_in(me);
        let level = self.wanted_level(me);
        self.level_stand_in(me, level);
    }

    fn take_back(&mut self, me: WorkerId, reported: Usage) -> (RemoteThread, Usage) {
        let (now, worker) = (self.state.now, self.state.workers.get(me));
        let mut stand_in = worker.stand_in().take().expect("only a lender takes back");
        self.engine.expected[me.index()].set_has_stand_in(false);
        let held = worker.subtask().map_or(Nanos::ZERO, |subtask| subtask.held(now));
        let mut cpu = Nanos::from(reported.cpu.min((now - stand_in.lent_at).into()));
        let hand_off = Nanos::from(self.engine.config.overheads.hand_off());
        // Where cores are shared, the kernel's figures say too little to be held against it.
        if let Role::Running(job) | Role::Displaced(job) = worker.role()
            && self.engine.config.exclusive
            && held > self.state.task(job.slot).wcet(job.node) + hand_off
        {
            let sleep = if reported.has_slept { SleepState::Asleep } else { SleepState::Awake };
            cpu = cpu.max(stand_in.spent(now, held, sleep) - hand_off);
        }
        (stand_in.thread, Usage { cpu: cpu.into(), ..reported })
    }

    /// Pins a worker's stand-in, if it has one, to the worker's CPU.
    pub(super) fn move_stand_in(&mut self, id: WorkerId) {
        let cpu = self.engine.config.cpus[self.state.workers.get(id).core().index()];
        let Some(remote) = self.remote(id).filter(|remote| remote.cpu != Some(cpu)) else { return };
        let Some(thread) = sys::find_thread(remote) else { return };
        let (pinned, is_pushed) = self.move_thread(thread, cpu);
        let pushed_to = is_pushed.then(|| self.engine.config.worker_priority());
        if let Some(remote) = self.remote(id) {
            remote.cpu = pinned.is_ok().then_some(cpu);
            remote.priority = pushed_to.unwrap_or(remote.priority);
        }
        self.note_remote_refusal(HostChange::Cpu, Some(cpu), pinned);
        if is_pushed {
            let level = self.wanted_level(id);
            self.level_stand_in(id, level);
        }
    }

    /// Gives a worker's stand-in, if it has one, the priority of `level`.
    pub(super) fn level_stand_in(&mut self, id: WorkerId, level: Level) {
        // A worker takes the timers' only for its own turn.
        let priority = self.engine.config.priority_at(level);
        let Some(remote) = self.remote(id).filter(|_| level != Level::Timer) else { return };
        let priority = if remote.is_dying() { 0 } else { priority };
        if std::mem::replace(&mut remote.priority, priority) != priority
            && let Some(thread) = sys::find_thread(remote)
        {
            let set = thread.set_priority(priority);
            self.made_blocking_call();
            self.note_remote_refusal(HostChange::Priority, None, set);
        }
    }

    /// Ends the guarantee if a worker's stand-in is not where it should be, and restores its priority.
    /// Returns whether it was not, and with that the thread and its CPU if it has lost that.
    pub(super) fn inspect_stand_in(
        &mut self,
        id: WorkerId,
    ) -> (bool, Option<(sys::Thread, usize)>) {
        let Some(&mut remote) = self.remote(id) else { return (false, None) };
        let Some(thread) = sys::find_thread(&remote) else { return (false, None) };
        let wrong_priority = !thread.has_priority(remote.priority);
        let lost_cpu = remote.cpu.filter(|&cpu| !thread.is_pinned_to(&[cpu]));
        // Asked last: a thread is marked before it is lowered, and before its id is free.
        if remote.is_dying() {
            return (false, None);
        }
        if wrong_priority {
            self.lose_guarantee(HostChange::Priority, None);
            let set = thread.set_priority(remote.priority);
            self.note_remote_refusal(HostChange::Priority, None, set);
        }
        lost_cpu.inspect(|_| self.lose_guarantee(HostChange::Cpu, None));
        (wrong_priority || lost_cpu.is_some(), lost_cpu.map(|cpu| (thread, cpu)))
    }

    fn remote(&mut self, id: WorkerId) -> Option<&mut RemoteThread> {
        self.state.workers.get(id).stand_in().as_mut().map(|stand_in| &mut stand_in.thread)
    }

    fn note_remote_refusal(
        &mut self,
        change: HostChange,
        cpu: Option<usize>,
        result: io::Result<()>,
    ) {
        if !result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH)) {
            self.note_refusal(change, cpu, result);
        }
    }
}
