//! Starting on the instant, with [`Idle::Awake`].
//!
//! 1. A periodic task that has no dag-job in progress is queued for its release a [`Lead`] early.
//! 2. That release is like any other: the dag-job begins, and its first subtasks get cores, by
//!    preemption if they must. Every system call is made then.
//! 3. Their workers spin until just before the nominal release, and can be displaced meanwhile. Each
//!    waits out the last microseconds in the turn that begins its subtask.
//!
//! A task with a dag-job in progress is not led, since admission may have counted no interruption of
//! it. Nor is a version's first release: the proof of a change has it touch nothing before its start.
//! All else that a lead holds up is within the interruption that it counts for each release.

use super::config::Config;
use super::sys;
use super::turn::Turn;
use crate::model::{Idle, Nanos};
use crate::scheduler::Slot;
use crate::wakeups::Lead;

/// About what a turn takes to get to the start of its subtask.
const LAST_STRETCH: Nanos = Nanos(1500);
/// How often the cores' load is looked at, while there can be leads.
const WEIGH_EVERY: Nanos = Nanos::micros(10_000);

/// A domain's leads.
pub(super) struct Leading {
    pub(super) lead: Lead,
    /// One of its cores is near the kernel's limit, whatever the WCETs say.
    is_suspended: bool,
    weigh_at: Nanos,
}

impl Leading {
    pub(super) const NONE: Self =
        Self { lead: Lead::NONE, is_suspended: false, weigh_at: Nanos::ZERO };
}

/// The longest lead for a domain's tasks.
pub(super) fn limit(config: &Config, cores: usize, load: f64, waits: f64) -> Nanos {
    match config.idle {
        Idle::Sleep => Nanos::ZERO,
        Idle::Awake => {
            let room = config.throttle.nearly_full() * cores as f64 - load;
            Lead::limit(config.overheads.dispatch().into(), room, waits)
        }
    }
}

impl Turn<'_> {
    /// When to wake for the task's release, which is `due` then.
    #[inline]
    pub(super) fn lead(&mut self, slot: Slot, due: Nanos) -> Nanos {
        let (now, Leading { lead, is_suspended, .. }) = (self.state.now, &self.state.leading);
        let lead = if *is_suspended { Nanos::ZERO } else { lead.time() };
        let task = self.state.task(slot);
        let is_periodic = task.releases.period().is_some() && task.releases.latest().is_some();
        let is_led = lead > Nanos::ZERO && is_periodic && !task.is_occupied();
        task.led_at = (is_led && due > now).then(|| (due - lead).max(now));
        task.led_at.unwrap_or(due)
    }

    /// The time up to which the task's releases are due.
    #[inline]
    pub(super) fn due_by(&mut self, slot: Slot) -> Nanos {
        self.weigh_cores();
        let (now, task) = (self.state.now, self.state.task(slot));
        let Some(led_at) = task.led_at.take_if(|at| *at <= now) else { return now };
        let due = task.releases.due_at(false).filter(|_| !task.is_occupied());
        self.state.leading.lead.observe(now - led_at);
        due.map_or(now, |due| due.max(now))
    }

    /// Suspends leads, or lets them go on.
    #[inline]
    fn weigh_cores(&mut self) {
        let (now, state) = (self.state.now, &mut *self.state);
        if state.leading.lead.time() > Nanos::ZERO && now >= state.leading.weigh_at {
            let is_full = self.domain.cores().any(|core| state.shares.is_nearly_full(core, now));
            (state.leading.is_suspended, state.leading.weigh_at) = (is_full, now + WEIGH_EVERY);
        }
    }

    /// Until when a worker with a job of the task spins before it takes the turn that begins it.
    #[inline]
    pub(super) fn early_until(&mut self, slot: Slot) -> Option<Nanos> {
        let until = self.state.task(slot).current().release - LAST_STRETCH;
        (until > self.state.now).then_some(until)
    }

    /// No subtask starts before its release.
    #[inline]
    pub(super) fn await_release(&mut self, release: Nanos) {
        while self.state.now < release {
            self.state.now = self.state.now.max(sys::now());
        }
    }
}
