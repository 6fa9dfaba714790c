//! Telling the [handlers](crate::budget::Handlers) of each task's troubles, and releasing them.

use super::turn::{Caller, Turn};
use crate::model::{Nanos, Trouble};
use crate::scheduler::Slot;

/// However short its period, a dag-job that does not end is looked at no more often than this.
const LEAST_WAIT: Nanos = Nanos::micros(1000);

impl Turn<'_> {
    pub(super) fn note_trouble(&mut self, slot: Slot, trouble: Trouble) {
        self.state.task(slot).watched().add(trouble);
        self.follow_dag_job(slot);
    }

    /// For a dag-job in progress that is in trouble or demoted. Also plans the next look at it.
    pub(super) fn follow_dag_job(&mut self, slot: Slot) {
        self.tell_handlers(slot, false);
        let (now, state) = (self.state.now, &mut *self.state);
        let Some(task) = &mut state.tasks[slot.index()] else { return };
        // Waking for a deadline is an interruption that admission does not count, so it is only for
        // a dag-job that has no guarantee. A triggered task has no release to bring it up again for
        // a handler that comes later.
        let (job, is_missed) = (*task.watched(), task.watched().has(Trouble::Miss));
        let is_watched = state.handlers.watch(task.name_key(), task.timing().name());
        let at = match is_missed {
            _ if task.budget.leaves_at_deadline() => task.current().deadline,
            true if is_watched || task.releases.period().is_none() => {
                let is_fast = task.timing().period() < LEAST_WAIT.into();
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
        if !self.state.handlers.is_empty() {
            self.release_handlers(slot, has_ended);
        }
    }

    fn release_handlers(&mut self, slot: Slot, has_ended: bool) {
        let state = &mut *self.state;
        let Some(task) = &mut state.tasks[slot.index()] else { return };
        let (job, before_now) = (*task.watched(), state.now - Nanos(1));
        state.handlers.note(task.name_key(), task.timing().name(), job, before_now, has_ended);
        while let Some(handler) = self.state.handlers.take_due() {
            let handler = self.pass_releases(handler);
            // A refusal is counted. It means that a release waits already, or that one is late.
            let _ = match self.caller() {
                _ if self.state.task(handler).timing().handles().is_none() => continue,
                Caller::Other => self.trigger(handler, &mut |_, _| {}),
                Caller::Worker(_) | Caller::Timer(_) => self.accept_trigger(handler),
            };
        }
    }
}
