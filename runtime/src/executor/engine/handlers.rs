//! Telling the [handlers](crate::budget::Handlers) of each task's troubles, and releasing them.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::Engine;
use super::state::State;
use super::turn::{Caller, Turn};
use crate::budget::Handlers;
use crate::code::Refusal;
use crate::model::{Nanos, Trouble};
use crate::scheduler::Slot;

/// However short its period, a dag-job that does not end is looked at no more often than this.
const LEAST_WAIT: Nanos = Nanos::micros(1000);

impl Engine {
    #[inline]
    pub(super) fn has_handlers(&self) -> bool {
        self.has_handlers.load(Acquire)
    }
}

impl Turn<'_> {
    pub(super) fn change_handlers(&mut self, change: impl FnOnce(&mut Handlers, &mut State)) {
        let has_handlers = &self.engine.has_handlers;
        self.common(|common, state| {
            change(&mut common.handlers, state);
            has_handlers.store(!common.handlers.is_empty(), Release);
        });
    }

    /// A trouble has been added to the task's dag-job.
    pub(super) fn note_trouble(&mut self, slot: Slot) {
        self.tell_lane(slot, 0, false);
        self.follow_dag_job(slot);
    }

    pub(super) fn is_watched(&mut self, slot: Slot) -> bool {
        self.engine.has_handlers()
            && self.common(|common, state| {
                let task = state.task(slot);
                common.handlers.watch(task.name_key(), task.timing().whole().name())
            })
    }

    /// For a dag-job in progress that is in trouble or demoted. Also plans the next look at it.
    pub(super) fn follow_dag_job(&mut self, slot: Slot) {
        self.tell_handlers(slot, false);
        let is_watched = self.state.task(slot).is_home() && self.is_watched(slot);
        let (now, task) = (self.state.now, self.state.task(slot));
        // Waking for a deadline is an interruption that admission does not count, so it is only for
        // a dag-job that has no guarantee. A triggered task has no release to bring it up again for
        // a handler that comes later.
        let (job, is_missed) = (*task.watched(), task.watched().has(Trouble::Miss));
        let at = match is_missed {
            _ if task.budget.leaves_at_deadline() => task.current().deadline,
            true if is_watched || task.releases.period().is_none() => {
                let is_fast = task.timing().least_gap() < LEAST_WAIT.into();
                job.instant_after(now - Nanos(1) + if is_fast { LEAST_WAIT } else { Nanos::ZERO })
            }
            false if is_watched && task.is_unguaranteed() => task.current().deadline,
            _ => Nanos::NEVER,
        };
        task.follow_at(at + Nanos(1));
        self.plan_release(slot);
    }

    /// A handler that this releases is queued. The rest of the turn begins it, or sees to it that
    /// some thread wakes for it.
    #[inline]
    pub(super) fn tell_handlers(&mut self, slot: Slot, has_ended: bool) {
        if self.engine.has_handlers() && self.state.task(slot).concerns_handlers(has_ended) {
            self.release_handlers(slot, has_ended);
        }
    }

    fn release_handlers(&mut self, slot: Slot, has_ended: bool) {
        self.common(|common, state| {
            let (before_now, task) = (state.now - Nanos(1), state.task(slot));
            let (job, key) = (*task.watched(), task.name_key());
            common.handlers.note(key, task.timing().whole().name(), job, before_now, has_ended);
        });
        while let Some((handler, may_accept)) =
            self.common(|common, state| common.handlers.announce_due(state.now))
        {
            let home = self.engine.home(handler);
            if home.index != self.domain.index {
                self.post_for_handlers(home, may_accept);
            }
        }
        self.release_waiting_handlers();
    }

    /// Those that are due and have their home here.
    pub(super) fn release_waiting_handlers(&mut self) {
        let (engine, here) = (self.engine, self.domain.index);
        let is_here = |slot| engine.home(slot).index == here;
        while let Some(handler) = self.common(|common, _| common.handlers.take_due(is_here)) {
            let handler = self.pass_releases(handler);
            // A refusal is counted. It means that a release waits already, or that one is late.
            let answer = match self.caller() {
                _ if self.state.task(handler).timing().handles().is_none() => continue,
                Caller::Worker(_) | Caller::Timer(_) => {
                    self.accept_trigger(handler, self.state.now)
                }
                _ => self.trigger_from_outside(handler, &mut |_, _| {}),
            };
            if self.is_lane {
                // Admission counts two interruptions in a period: for a firing, and for its release.
                let releases = &self.state.task(handler).releases;
                let is_over = answer == Err(Refusal::NotRunning) && releases.have_stopped();
                let until = if is_over { Nanos::NEVER } else { releases.deferred_until() };
                self.common(|common, _| common.handlers.refuses_until(handler, until));
            }
        }
    }
}
