//! One thread's time with a domain's lock, and what every part of it uses: the clock, wake-ups, the trace.

use std::io;

use super::common::Common;
use super::config::Level;
use super::domain::Domain;
use super::state::State;
use super::wake::{Deferred, Sleeper};
use super::workers::WorkerId;
use super::{Engine, sys};
use crate::executor::event::{Event, EventKind};
use crate::model::{CoreId, Nanos, TaskId};
use crate::scheduler::Slot;
use crate::trace_event::{HostChange, TraceEvent, TraceKind};

/// Who takes a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    /// In its own loop, or from inside a subtask.
    Worker(WorkerId),
    Timer(CoreId),
    /// From inside a subtask, a worker of another domain.
    Visitor(WorkerId),
    Other,
}

pub(super) struct Turn<'a> {
    pub(super) engine: &'a Engine,
    pub(super) domain: &'a Domain,
    pub(super) state: &'a mut State,
    /// The domain is one core under lanes.
    pub(super) is_lane: bool,
    caller: Caller,
    /// The CPU on which it took the lock.
    cpu: Option<usize>,
    /// Where wake-ups wait for the end of the turn. Without this they are delivered at once.
    deferred: Option<&'a mut Deferred>,
    /// Enough has been done since `state.now` was read that it may be microseconds old.
    clock_is_stale: bool,
    /// It has waited for the lock or made a system call that can block.
    may_have_slept: bool,
}

impl Engine {
    /// Takes a turn. `now` was read just before. If the lock is taken, it first waits `hold_back`.
    /// The caller must deliver what it finds in `deferred` afterwards.
    #[inline(always)]
    pub(super) fn turn<R>(
        &self,
        domain: &Domain,
        caller: Caller,
        mut now: Nanos,
        hold_back: Nanos,
        deferred: Option<&mut Deferred>,
        body: impl FnOnce(&mut Turn) -> R,
    ) -> R {
        let (mut raised, mut may_have_slept) = (None, false);
        let mut state = domain.state.try_lock().unwrap_or_else(|| {
            let state = domain.state.lock_contended(hold_back, || {
                may_have_slept = true;
                raised = self.raise_own_priority(caller);
            });
            now = sys::now();
            state
        });
        // The caller may have been displaced since it read the clock.
        state.now = state.now.max(now);
        let cpu = state.cpu();
        let mut turn = Turn {
            engine: self,
            domain,
            state: &mut state,
            is_lane: self.config.has_lanes(),
            caller,
            cpu,
            deferred,
            clock_is_stale: false,
            may_have_slept,
        };
        if let Some((me, answer)) = raised {
            turn.note_raised(me, answer);
        }
        body(&mut turn)
    }

    /// Takes a turn for a thread outside the engine's own loops, which may be a subtask's.
    pub(super) fn outside_turn<R>(&self, domain: &Domain, body: impl FnOnce(&mut Turn) -> R) -> R {
        let Some(me) = self.calling_worker() else {
            return self.turn(domain, Caller::Other, sys::now(), Nanos::ZERO, None, body);
        };
        let own = self.domain_of_worker(me);
        if std::ptr::eq(own, domain) {
            return self.subtask_turn(me, sys::now(), body);
        }
        let result = self.turn(domain, Caller::Visitor(me), sys::now(), Nanos::ZERO, None, body);
        if self.expected[me.index()].is_raising() {
            self.subtask_turn(me, sys::now(), |turn| turn.note_raised(me, Ok(())));
        }
        result
    }

    /// Takes a turn in its own domain for worker `me`, from inside a subtask.
    pub(super) fn subtask_turn<R>(
        &self,
        me: WorkerId,
        now: Nanos,
        body: impl FnOnce(&mut Turn) -> R,
    ) -> R {
        self.turn(self.domain_of_worker(me), Caller::Worker(me), now, Nanos::ZERO, None, |turn| {
            let result = body(turn);
            turn.settle_level(me);
            result
        })
    }

    /// Takes the common lock for a thread outside the engine's loops. A subtask's may have to raise itself to wait for it,
    /// which only a turn can undo.
    pub(super) fn with_common<R>(&self, body: impl FnOnce(&mut Common) -> R) -> R {
        match self.calling_worker().map(|me| self.domain_of_worker(me)) {
            Some(own) => self.outside_turn(own, |turn| turn.common(|common, _| body(common))),
            None => body(&mut self.common.lock()),
        }
    }

    fn calling_worker(&self) -> Option<WorkerId> {
        let (engine, worker) = sys::own_tag();
        (engine == self.address()).then(|| WorkerId::new(worker))
    }

    /// Returns the caller if it is a worker that asked for the timer priority, and the answer.
    fn raise_own_priority(&self, caller: Caller) -> Option<(WorkerId, io::Result<()>)> {
        let (Caller::Worker(me) | Caller::Visitor(me)) = caller else { return None };
        self.config.is_realtime().then_some(())?;
        self.expected[me.index()].set_raising(true);
        Some((me, sys::Thread::current().set_priority(self.config.timer_priority())))
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl Turn<'_> {
    #[inline]
    pub(super) fn caller(&self) -> Caller {
        self.caller
    }

    #[inline]
    pub(super) fn is_me(&self, worker: WorkerId) -> bool {
        self.caller == Caller::Worker(worker)
    }

    /// The core that the caller is pinned to, if it is one of the engine's.
    #[inline]
    pub(super) fn own_core(&mut self) -> Option<CoreId> {
        match self.caller {
            Caller::Worker(me) => self.state.workers.find(me).map(|worker| worker.core()),
            Caller::Timer(core) => Some(core),
            Caller::Visitor(_) | Caller::Other => None,
        }
    }

    /// Whether the caller, which is pinned to `core`, came to its turn on another CPU.
    #[inline]
    pub(super) fn is_off(&self, core: CoreId) -> bool {
        self.cpu.is_some_and(|cpu| cpu != self.engine.config.cpus[core.index()])
    }

    /// Whether the caller is known to have taken the lock on the CPU of `core`.
    pub(super) fn is_on(&self, core: CoreId) -> bool {
        self.cpu == Some(self.engine.config.cpus[core.index()])
    }

    #[cold]
    fn note_raised(&mut self, me: WorkerId, answer: io::Result<()>) {
        // A visitor's own domain records it, in the turn after.
        if self.is_me(me) {
            self.state.workers.find(me).into_iter().for_each(|it| it.set_level(Level::Timer));
            self.engine.expected[me.index()].set_raising(false);
        }
        self.note_refusal(HostChange::Priority, None, answer);
    }

    /// Takes the common lock, as a turn takes its own.
    pub(super) fn common<R>(&mut self, body: impl FnOnce(&mut Common, &mut State) -> R) -> R {
        let (engine, mut raised) = (self.engine, None);
        let mut common = engine.common.try_lock().unwrap_or_else(|| {
            self.made_blocking_call();
            let raise = || raised = engine.raise_own_priority(self.caller);
            engine.common.lock_contended(Nanos::ZERO, raise)
        });
        let result = body(&mut common, self.state);
        drop(common);
        if let Some((me, answer)) = raised {
            self.note_raised(me, answer);
        }
        result
    }

    #[inline]
    pub(super) fn refresh_clock(&mut self) {
        if std::mem::take(&mut self.clock_is_stale) {
            self.state.now = self.state.now.max(sys::now());
        }
    }

    /// Notes that microseconds may have passed since the clock was read.
    #[inline]
    pub(super) fn took_time(&mut self) {
        self.clock_is_stale = true;
    }

    pub(super) fn made_blocking_call(&mut self) {
        (self.clock_is_stale, self.may_have_slept) = (true, true);
    }

    #[inline]
    pub(super) fn may_have_slept(&self) -> bool {
        self.may_have_slept
    }

    pub(super) fn wake(&mut self, sleeper: Sleeper) {
        if self.engine.parkers.of(sleeper).notify() {
            self.defer(sleeper);
        }
    }

    fn defer(&mut self, sleeper: Sleeper) {
        if !self.deferred.as_mut().is_some_and(|deferred| deferred.push(sleeper)) {
            self.engine.parkers.of(sleeper).deliver();
            self.took_time();
        }
    }

    /// For a caller that may lose its CPU as soon as the turn is over.
    pub(super) fn stop_deferring(&mut self) {
        if let Some(deferred) = self.deferred.take().filter(|deferred| !deferred.is_empty()) {
            deferred.deliver(&self.engine.parkers);
            self.took_time();
        }
    }

    /// For an active worker at the end of its turn. Returns whether it has wake-ups to deliver.
    #[inline]
    pub(super) fn record_deferred(&mut self, core: CoreId) -> bool {
        let deferred = self.deferred.as_deref().filter(|deferred| !deferred.is_empty());
        deferred.inspect(|own| self.state.workers.deferred(core).copy_from(own)).is_some()
    }

    /// Takes over the wake-ups of `core`'s active worker, which may not get to deliver them.
    pub(super) fn adopt_deferred(&mut self, core: CoreId) {
        while let Some(sleeper) = self.state.workers.deferred(core).pop() {
            self.defer(sleeper);
        }
    }

    /// Traces a step of the current dag-job in `slot`.
    #[inline]
    pub(super) fn trace(&mut self, slot: Slot, kind: impl FnOnce() -> TraceKind) {
        if self.engine.config.tracing {
            let task = self.state.task(slot);
            let dag_job = (task.id(), task.current().number);
            self.trace_any(Some(dag_job), kind());
        }
    }

    #[inline]
    pub(super) fn trace_any(&mut self, dag_job: Option<(TaskId, u64)>, kind: TraceKind) {
        let event = TraceEvent::new(self.state.now - self.engine.epoch, dag_job, kind);
        let ring = self.own_core().unwrap_or(self.domain.first_core());
        if let Some(trace) = &mut self.state.trace {
            trace.push(ring, event);
        }
    }

    /// Tells the user of something that befell the current dag-job.
    pub(super) fn report(&mut self, slot: Slot, kind: impl FnOnce() -> EventKind) {
        let number = self.state.task(slot).current().number;
        self.report_on(slot, number, kind);
    }

    pub(super) fn report_on(&mut self, slot: Slot, number: u64, kind: impl FnOnce() -> EventKind) {
        self.common(|common, state| {
            if let Some(task) = &state.tasks[slot.index()] {
                common.events.push(|| Event::new(task.id(), task.timing().clone(), number, kind()));
            }
        });
    }
}
