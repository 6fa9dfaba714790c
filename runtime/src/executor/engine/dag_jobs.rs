//! A dag-job's life: release or skip, completion, and the miss.

use super::sys;
use super::timer::STALL;
use super::turn::Turn;
use crate::code::{Fired, Refusal, Store};
use crate::executor::event::EventKind;
use crate::model::{Nanos, Trouble};
use crate::releases::Release;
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

    /// The task's release is due, or its hand-over, or a look at a dag-job that may be late.
    pub(super) fn release(&mut self, slot: Slot) {
        let now = self.state.now;
        self.call_off_unconfirmed_start(slot);
        self.count_miss(slot);
        let task = self.state.task(slot);
        if task.is_busy() && task.current().deadline < now {
            let ruling = task.budget.miss();
            self.rerank(ruling, slot);
        }
        if self.state.task(slot).followed_at().is_some_and(|at| at <= now) {
            self.follow_dag_job(slot);
        }
        self.pass_releases(slot);
        let (by, task) = (self.due_by(slot), self.state.task(slot));
        if let Some(due) = task.releases.due_at(task.is_occupied()).filter(|&due| due <= by) {
            let (begins, dropped) = task.releases.take_due(by, task.is_occupied());
            let skipped = dropped.end - dropped.start;
            if let Some(release) = begins {
                self.begin_dag_job(slot, release, false);
            }
            if skipped > 0 {
                let stall = self.stall_behind_skip(slot, now - due);
                self.skip(slot, dropped.start, skipped, stall);
            }
            if skipped > 0 || begins.is_none() {
                self.follow_hindrance(slot);
            }
        }
        self.plan_release(slot);
        self.took_time();
    }

    /// Accepts a trigger or says why not.
    pub(super) fn trigger(&mut self, slot: Slot, store: Store) -> Result<Fired, Refusal> {
        self.follow_hindrance(slot);
        self.trigger_from_outside(slot, store)
    }

    /// For a caller that does not dispatch. It ends no dag-job, so it can be part of ending one.
    pub(super) fn trigger_from_outside(
        &mut self,
        slot: Slot,
        store: Store,
    ) -> Result<Fired, Refusal> {
        let task = self.state.task(slot);
        let (bank, number) = (task.bank(), task.releases.next_number());
        let answer = self.accept_trigger(slot, self.state.now).inspect(|_| store(bank, number));
        // Also after a refusal, before which a handler may have been released.
        self.cover_next_release(None);
        let fired = answer?;

        // Until now the caller could lose its CPU with nobody waiting for the lock to lend it a
        // priority. A release stamped before that would appear later than the analysis allows.
        let now = sys::now().max(self.state.now);
        self.state.now = now;
        self.state.task(slot).releases.restamp(now);
        self.plan_release(slot);
        Ok(fired)
    }

    /// Queues a release of a triggered task, or says why not. It wakes nobody.
    pub(super) fn accept_trigger(&mut self, slot: Slot, now: Nanos) -> Result<Fired, Refusal> {
        let task = self.state.task(slot);
        let (id, number, is_busy) = (task.id(), task.releases.next_number(), task.is_occupied());
        let answer = task.releases.trigger(now, is_busy);
        match answer {
            Ok(fired) => {
                task.meters.deferred.add(u64::from(fired == Fired::Deferred));
                if self.engine.config.tracing {
                    self.trace_any(Some((id, number)), TraceKind::Fire);
                }
                self.plan_release(slot);
            }
            Err(Refusal::TooEarly) => task.meters.refused.add(1),
            Err(Refusal::Busy) => {
                let stall = self.stall_behind_skip(slot, Nanos::ZERO);
                self.skip(slot, number, 1, stall);
            }
            Err(Refusal::NotRunning | Refusal::NoTrigger) => {}
        }
        answer
    }

    /// Puts the task in the queue of releases, or takes it out, as its state calls for.
    pub(super) fn plan_release(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        let due = task.releases.due_at(task.is_occupied());
        let others = [task.releases.hand_over_due_at(), task.followed_at()];
        task.led_at = None;
        let due = due.map(|due| self.lead(slot, due));
        match others.into_iter().chain([due]).flatten().min() {
            Some(at) => self.state.releases.set(slot.index(), at),
            None => self.state.releases.remove(slot.index()),
        }
    }

    /// At the task's home.
    pub(super) fn begin_dag_job(&mut self, slot: Slot, release: Release, queued: bool) {
        let (nominal, id) =
            ((release.nominal - self.engine.epoch).into(), self.state.task(slot).id());
        if self.engine.config.tracing {
            self.trace_any(Some((id, release.number)), TraceKind::Release { nominal, queued });
        }
        self.state.task(slot).program().ports.begin(release.number, release.nominal);
        self.begin_part(slot, release, queued);
        let task = self.state.task(slot);
        task.meters.released.add(1);
        let (deadline, is_split) = (task.current().deadline, task.joint().is_some());
        self.state.deadlines.set(slot.index(), deadline);
        if is_split {
            self.send_signals(slot);
        }
        self.expect_fork(slot, release.nominal);
    }

    /// Begins this domain's part of a dag-job.
    pub(super) fn begin_part(&mut self, slot: Slot, release: Release, queued: bool) {
        let is_parallel = self.state.task(slot).is_parallel();
        self.state.pending.enter(is_parallel);
        let forgotten_at = self.state.pending.next_quiet_instant();
        let task = self.state.task(slot);
        let begins_demoted = task.begin(release, queued, forgotten_at);
        let ranked_by = release.nominal + Nanos::from(task.timing().scheduling_deadline());
        // First, since the scheduler may skip all of a lane and let the next dag-job begin.
        let is_news = begins_demoted && (task.is_home() || self.share_standing(slot));
        self.state.scheduler.begin(slot, ranked_by);
        if begins_demoted {
            self.demote(slot, is_news);
        }
    }

    /// At the task's home, which may hear of the end a little after it.
    pub(super) fn complete(&mut self, slot: Slot) {
        let (now, deadline) = (self.state.now, self.state.deadlines.key(slot.index()));
        let joint = self.state.task(slot).joint().filter(|_| deadline.is_some());
        let ended = joint.map_or(now, |joint| joint.ended_at());
        // News of a demoted dag-job can wait. A release that it has held up must not come at full rank.
        let freed =
            if joint.is_some_and(|joint| joint.standing().is_demoted()) { now } else { ended };
        if deadline.is_some_and(|at| at < ended) {
            self.miss(slot);
        }
        self.state.deadlines.remove(slot.index());
        self.leave_foreground(slot);
        let response = ended - self.state.task(slot).current().release;
        self.trace(slot, || TraceKind::Complete { response: response.into() });

        self.tell_handlers(slot, true);
        let task = self.state.task(slot);
        task.program().ports.end(ended);
        task.end(response);
        if self.is_lane {
            task.forget_at(now.0 + 1);
        }
        match task.releases.take_queued(freed) {
            Some(next) => self.begin_dag_job(slot, next, true),
            None => task.note_idle(),
        }
        self.plan_release(slot);
        self.listen(slot, freed);
        self.pass_right_to_run(slot, Some(freed));
    }

    /// Takes the current dag-job out of the counts of those that can delay others.
    pub(super) fn leave_foreground(&mut self, slot: Slot) {
        let now = self.state.now;
        if self.is_late_at_full_rank(slot) {
            self.state.late_at = now;
        }
        let task = self.state.task(slot);
        if task.leave_foreground() {
            let is_parallel = task.is_parallel();
            self.state.pending.leave(is_parallel);
        }
    }

    /// Whether the dag-job is in the foreground, and past the deadline or the close that ranks it.
    #[inline]
    pub(super) fn is_late_at_full_rank(&mut self, slot: Slot) -> bool {
        let (now, close) = (self.state.now, self.state.scheduler.close(slot));
        let task = self.state.task(slot);
        match close {
            Some(close) => close < now && task.is_foreground(),
            None => task.is_late_at_full_rank(now),
        }
    }

    /// Counts the dag-jobs that are past their deadline, so that one that never ends is a miss too.
    /// Returns whether there was one.
    pub(super) fn count_misses(&mut self) -> bool {
        let mut is_any = false;
        while let Some((_, slot)) =
            self.state.deadlines.peek().filter(|&(at, _)| at < self.state.now)
        {
            self.count_miss(Slot::new(slot));
            is_any = true;
        }
        is_any
    }

    #[inline]
    fn count_miss(&mut self, slot: Slot) {
        if self.is_lane {
            self.complete_if_ended(slot);
        }
        if self.state.deadlines.key(slot.index()).is_some_and(|at| at < self.state.now) {
            self.miss(slot);
        }
    }

    /// Looks at the dag-job that a release finds unfinished, if any. It may be an older version's.
    fn follow_hindrance(&mut self, mut slot: Slot) {
        while let Some(older) = self.state.task(slot).predecessor {
            slot = older;
        }
        self.count_miss(slot);
        if self.state.task(slot).is_busy() {
            self.follow_dag_job(slot);
        }
    }

    pub(super) fn miss(&mut self, slot: Slot) {
        self.state.deadlines.remove(slot.index());
        self.state.task(slot).meters.misses.add(1);
        self.trace(slot, || TraceKind::Miss);
        self.report(slot, || EventKind::Miss);
        self.state.task(slot).watched().add(Trouble::Miss);
        self.note_trouble(slot);
    }

    /// How long the runtime stood still, if that and not the task is why a release finds it busy.
    /// The release was noticed this `late`.
    fn stall_behind_skip(&mut self, slot: Slot, late: Nanos) -> Option<Nanos> {
        let (now, (ended, length)) = (self.state.now, self.state.last_stall);
        let task = self.state.task(slot);
        let is_recent = task.is_busy() && ended > task.current().release;
        let (ended, length) =
            if is_recent && length > late { (ended, length) } else { (now, late) };
        let is_long = length > STALL && length >= (task.timing().least_gap() / 4).into();
        let is_all = length >= task.timing().least_gap().into();
        ((is_long || is_all) && !task.had_overrun_by(ended - length)).then_some(length)
    }

    pub(super) fn skip(&mut self, slot: Slot, first: u64, count: u64, stall: Option<Nanos>) {
        let task = self.state.task(slot);
        task.meters.skipped.add(count);
        let id = task.id();
        self.trace_any(Some((id, first)), TraceKind::Skip { count });
        self.report_on(slot, first, || EventKind::Skip { count, stall: stall.map(Into::into) });
    }
}
