//! The timer threads, and carrying out the choice of [who wakes when](crate::wakeups).

use super::turn::{Caller, Turn};
use super::wake::{Deferred, Sleeper};
use super::{Engine, sys};
use crate::budget::Activity;
use crate::model::{CoreId, Nanos};
use crate::scheduler::Slot;
use crate::trace_event::{HostChange, TraceKind};
use crate::wakeups::{Cover, LANE_SPIN, SPIN, SetTimer, Upcoming, Wait};

/// A wake-up this late is traced as a stall of the host.
pub(super) const STALL: Nanos = Nanos::micros(300);

impl Engine {
    /// The life of `core`'s timer thread.
    pub(crate) fn keep_time(&self, core: CoreId) {
        let (domain, caller, mut deferred) =
            (self.domain_of(core), Caller::Timer(core), Deferred::new());
        let (thread, priority) = (sys::Thread::current(), self.config.timer_priority());
        loop {
            self.parkers.await_timer(core);
            // Without its priority, its next preemption could leave the victim on top of them all.
            let is_changed = self.config.is_realtime() && !thread.has_priority(priority);
            let woke = sys::now();
            let body = |turn: &mut Turn| turn.timer_turn(core, woke, is_changed);
            if !self.turn(domain, caller, woke, Nanos::ZERO, Some(&mut deferred), body) {
                return;
            }
            deferred.deliver(&self.parkers);
        }
    }
}

impl Turn<'_> {
    /// Returns whether to go on.
    fn timer_turn(&mut self, core: CoreId, woke: Nanos, has_lost_priority: bool) -> bool {
        if self.state.closed {
            return false;
        }
        self.check_own_cpu(core);
        if has_lost_priority {
            self.lose_guarantee(HostChange::Priority, None);
        }
        let due = self.state.wakeups.timer_woke(core, self.state.now);
        self.engine.parkers.set_timer(core, self.state.wakeups.timer(core));
        // After a stall it runs ahead of the core's worker, which may have been due long before.
        let first_due = due.into_iter().chain(self.state.wakeups.sleeper(core)).min();
        self.note_lateness(core, first_due, woke);
        self.recall(core);
        let has_mail = self.domain.mailbox.has_mail();
        self.read_mail();
        self.count_misses();
        let is_check = self.state.wakeups.check_at(core) <= self.state.now;
        if is_check {
            self.check_budget(core);
        }
        let interrupted = self.state.scheduler.running(core);
        if has_mail || self.state.next_release() <= self.state.now {
            let cost = self.engine.config.overheads.dispatch().into();
            self.credit_switch(self.state.workers.active(core), cost);
        }
        // A worker that starts elsewhere sees to the next release, so that this core is not
        // interrupted again and again for jobs that run on another.
        let is_attended = self.dispatch(Some(core));
        if let Some(job) = self.state.scheduler.running(core) {
            if Some(job) == interrupted && !is_check {
                self.refresh_clock();
                // The job did not run meanwhile, and a check that comes too soon would cost it more.
                let lost = self.state.now - due.unwrap_or(woke);
                self.state.wakeups.plan_check(core, self.state.wakeups.check_at(core) + lost);
            }
            self.aim_timer(core, is_attended);
        }
        if !is_attended {
            self.cover_next_release(Some(core));
        }
        true
    }

    pub(super) fn note_lateness(&mut self, core: CoreId, due: Option<Nanos>, woke: Nanos) {
        if let Some(length) = due.map(|due| woke - due).filter(|&length| length > STALL) {
            self.state.last_stall = (woke, length);
            self.trace_any(None, TraceKind::Stall { core, length: length.into() });
        }
    }

    /// How the worker of an idle core waits.
    pub(super) fn plan_wait(&mut self, core: CoreId, may_spin: bool) -> Wait {
        let (now, release) = (self.state.now, self.state.next_release());
        if let Some(SetTimer { core, at }) = self.state.wakeups.fall_idle(core, release) {
            self.engine.parkers.set_timer(core, at);
        }
        let expected = self.state.expected.filter(|it| now < it.at + SPIN);
        let lead = self.state.leading.lead.time();
        let imminent = expected.map(|it| it.at).filter(|&at| at - lead <= now);
        if may_spin
            && self.engine.config.exclusive
            && (self.state.pending.may_fork() || imminent.is_some())
        {
            self.state.shares.note(core, Activity::Counted, now);
            let by = imminent.unwrap_or(now).max(now) + self.spin_time(core);
            return self.state.wakeups.spin(core, by, release);
        }
        self.state.shares.note(core, Activity::Nothing, now);
        let mut releases = self.next_two_releases();
        if let Some(it) = expected.filter(|it| imminent.is_none() && it.at - lead < release) {
            releases[0] = Some(Upcoming { at: it.at - lead, ..it });
        }
        let (wait, timer) = self.state.wakeups.sleep(core, now, releases);
        self.set_timer(timer);
        wait
    }

    /// Spinning counts towards the kernel's limit. A lane spins for no longer than admission charges
    /// the step that it waits for.
    fn spin_time(&mut self, core: CoreId) -> Nanos {
        let pays = self.is_lane && self.state.wakeups.spinning_pays(core);
        if !pays || self.state.shares.is_nearly_full(core, self.state.now) {
            return SPIN;
        }
        let overheads = self.engine.config.overheads;
        Nanos::from(overheads.dispatch().saturating_add(overheads.preemption()))
            .clamp(SPIN, LANE_SPIN)
    }

    /// This domain will get work from the task in `slot` just after `at`, and can be awake by then.
    pub(super) fn expect_fork(&mut self, slot: Slot, at: Nanos) {
        let (now, upcoming) = (self.state.now, self.state.task(slot).upcoming(at));
        let is_first = self.state.expected.is_none_or(|other| other.at < now || at < other.at);
        if upcoming.forks && at > now && is_first {
            self.state.expected = Some(upcoming);
        }
    }

    fn next_two_releases(&mut self) -> [Option<Upcoming>; 2] {
        let Some((at, slot)) = self.state.releases.peek() else { return [None; 2] };
        let again = self.state.task(Slot::new(slot)).releases.period().map(|gap| (at + gap, slot));
        let second = again.into_iter().chain(self.state.releases.second()).min();
        [Some((at, slot)), second].map(|release| {
            let (at, slot) = release?;
            Some(self.state.task(Slot::new(slot)).upcoming(at))
        })
    }

    /// Sees to it that some thread wakes for the next release. If that takes a timer, it is that of
    /// the caller's `own` core, or else of the core that the next preemption would take.
    #[inline(always)]
    pub(super) fn cover_next_release(&mut self, own: Option<CoreId>) {
        let (now, release) = (self.state.now, self.state.next_release());
        if self.state.wakeups.has_sleeper_for(release) {
            return;
        }
        let idle = self.core_to_wake();
        let scheduler = &mut self.state.scheduler;
        match self
            .state
            .wakeups
            .cover(now, release, idle, || own.or_else(|| scheduler.next_victim()))
        {
            Some(Cover::WakeWorker(core)) => {
                self.wake(Sleeper::Worker(self.state.workers.active(core)))
            }
            Some(Cover::SetTimer(timer)) => self.set_timer(Some(timer)),
            None => {}
        }
    }

    /// The idle core that should take a release. A thread from outside wakes it with the lock held, so a
    /// worker on that thread's CPU would displace it, only to wait for it. A set that could get one
    /// core throttled has to take turns on all of them instead.
    #[inline]
    fn core_to_wake(&self) -> Option<CoreId> {
        let first = self.state.scheduler.longest_idle()?;
        let is_in_the_way =
            self.caller() == Caller::Other && self.is_on(first) && self.state.shares.fit_one_core();
        is_in_the_way.then(|| self.state.scheduler.idle_beside(first)).flatten().or(Some(first))
    }

    /// Sets a busy core's timer for its budget check or, if no other thread will, the next release.
    pub(super) fn aim_timer(&mut self, core: CoreId, is_attended: bool) {
        let is_attended = is_attended || self.state.scheduler.longest_idle().is_some();
        let release = if is_attended { Nanos::NEVER } else { self.state.next_release() };
        let timer = self.state.wakeups.aim_timer(core, release);
        self.set_timer(timer);
    }

    pub(super) fn set_timer(&mut self, timer: Option<SetTimer>) {
        if let Some(SetTimer { core, at }) = timer {
            self.engine.parkers.set_timer(core, at);
            if self.caller() != Caller::Timer(core) {
                self.wake(Sleeper::Timer(core));
            }
        }
    }
}
