//! Telling the [handlers](crate::budget::Handlers) of each task's troubles, and releasing them.

use super::turn::Turn;
use crate::budget::News;
use crate::scheduler::Slot;

impl Turn<'_> {
    /// A handler that this releases is queued. The rest of the turn begins it, or sees to it that
    /// some thread wakes for it.
    #[inline]
    pub(super) fn tell_handlers(&mut self, slot: Slot, news: News) {
        if !self.state.handlers.is_empty() {
            self.release_handlers(slot, news);
        }
    }

    fn release_handlers(&mut self, slot: Slot, news: News) {
        let state = &mut *self.state;
        let Some(task) = &state.tasks[slot.index()] else { return };
        if state.handlers.note(task.name_key(), task.timing().name(), news) {
            while let Some(handler) = self.state.handlers.take_due() {
                let handler = self.pass_releases(handler);
                if self.state.task(handler).timing().handles().is_some() {
                    // A refusal is counted. It means that a release waits already, or that one is late.
                    let _ = self.accept_trigger(handler);
                }
            }
        }
    }

    /// For a dag-job that is outside the guarantee. If a handler waits for its miss, some thread
    /// wakes at its deadline. That is an interruption which admission does not count, so other
    /// dag-jobs are found late only at the next release or check.
    pub(super) fn await_deadline(&mut self, slot: Slot) {
        let state = &mut *self.state;
        let Some(task) = &mut state.tasks[slot.index()] else { return };
        if state.handlers.await_miss(task.name_key(), task.timing().name()) {
            task.await_deadline();
            self.plan_release(slot);
        }
    }
}
