//! A dag-job's life: release or skip, completion, and the miss.

use super::releases::Release;
use super::sys;
use super::turn::Turn;
use super::wake::Sleeper;
use crate::code::{Fired, Refusal};
use crate::executor::event::EventKind;
use crate::model::Nanos;
use crate::scheduler::Slot;
use crate::trace_event::TraceKind;

impl Turn<'_> {
    #[inline(always)]
    pub(super) fn release_due(&mut self) {
        while let Some((_, slot)) =
            self.state.releases.peek().filter(|&(at, _)| at <= self.state.now)
        {
            self.release(Slot::new(slot));
        }
    }

    fn release(&mut self, slot: Slot) {
        let now = self.state.now;
        let task = self.state.task(slot);
        let (begins, dropped) = task.releases.take_due(now, task.is_busy());
        if let Some(release) = begins {
            self.begin_dag_job(slot, release, false);
        }
        if !dropped.is_empty() {
            self.skip(slot, dropped.start, dropped.end - dropped.start);
        }
        self.plan_release(slot);
        self.took_time();
    }

    /// Accepts a trigger or says why not. `store` is given the number of the new dag-job.
    pub(super) fn trigger(
        &mut self,
        slot: Slot,
        store: &mut dyn FnMut(u64),
    ) -> Result<Fired, Refusal> {
        let now = self.state.now;
        let task = self.state.task(slot);
        let number = task.releases.next_number();
        let answer = task.releases.trigger(now, task.is_busy());
        let fired = answer.inspect_err(|refusal| match refusal {
            Refusal::TooEarly => self.state.task(slot).meters.refused.add(1),
            Refusal::Busy => self.skip(slot, number, 1),
            Refusal::NotRunning => {}
        })?;
        store(number);
        self.state.task(slot).meters.deferred.add(u64::from(fired == Fired::Deferred));
        self.plan_release(slot);
        self.cover_next_release(None);

        // Until now the caller could lose its CPU with nobody waiting for the lock to lend it a
        // priority. A release stamped before that would appear later than the analysis allows.
        let now = sys::now().max(self.state.now);
        self.state.now = now;
        self.state.task(slot).releases.restamp(now);
        self.plan_release(slot);
        Ok(fired)
    }

    /// Puts the task in the queue of releases, or takes it out, as its state calls for.
    pub(super) fn plan_release(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        match task.releases.due_at(task.is_busy()) {
            Some(at) => self.state.releases.set(slot.index(), at),
            None => self.state.releases.remove(slot.index()),
        }
    }

    fn begin_dag_job(&mut self, slot: Slot, release: Release, queued: bool) {
        let is_parallel = self.state.task(slot).is_parallel();
        self.state.pending.enter(is_parallel);
        let forgotten_at = self.state.pending.next_quiet_instant();
        let task = self.state.task(slot);
        task.begin(release, forgotten_at);
        let begins_demoted = task.budget.begin(queued);
        let ranked_by = release.nominal + Nanos::from(task.timing().scheduling_deadline());
        let deadline = task.current().deadline;
        self.state.scheduler.begin(slot, ranked_by);
        self.state.deadlines.set(slot.index(), deadline);
        let nominal = (release.nominal - self.engine.epoch).into();
        self.trace(slot, || TraceKind::Release { nominal, queued });
        if begins_demoted {
            self.demote(slot);
        }
    }

    pub(super) fn complete(&mut self, slot: Slot) {
        let now = self.state.now;
        if self.state.deadlines.key(slot.index()).is_some_and(|deadline| now > deadline) {
            self.miss(slot);
        }
        self.state.deadlines.remove(slot.index());
        self.leave_foreground(slot);
        let response = now - self.state.task(slot).current().release;
        self.trace(slot, || TraceKind::Complete { response: response.into() });

        let task = self.state.task(slot);
        task.end(response);
        match task.releases.take_queued(now) {
            Some(next) => self.begin_dag_job(slot, next, true),
            None => task.note_idle(),
        }
        self.plan_release(slot);
        self.resume_polling(slot);
    }

    /// Lets a task that is released by a descriptor be released once more.
    pub(super) fn resume_polling(&mut self, slot: Slot) {
        if self.state.task(slot).has_poller() {
            self.wake(Sleeper::Poller(slot));
        }
    }

    /// Takes the current dag-job out of the counts of those that can delay others.
    pub(super) fn leave_foreground(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        if task.leave_foreground() {
            let is_parallel = task.is_parallel();
            self.state.pending.leave(is_parallel);
        }
    }

    /// Counts the dag-jobs that are past their deadline, so that one that never ends is a miss too.
    pub(super) fn count_misses(&mut self) {
        while let Some((_, slot)) =
            self.state.deadlines.peek().filter(|&(at, _)| at < self.state.now)
        {
            self.miss(Slot::new(slot));
        }
    }

    pub(super) fn miss(&mut self, slot: Slot) {
        self.state.deadlines.remove(slot.index());
        self.state.task(slot).meters.misses.add(1);
        self.trace(slot, || TraceKind::Miss);
        self.report(slot, || EventKind::Miss);
    }

    pub(super) fn skip(&mut self, slot: Slot, first: u64, count: u64) {
        let task = self.state.task(slot);
        task.meters.skipped.add(count);
        let id = task.id();
        self.trace_any(Some((id, first)), TraceKind::Skip { count });
        self.report_on(slot, first, || EventKind::Skip { count });
    }
}
