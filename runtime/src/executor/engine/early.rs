//! Starting on the instant, with [`Idle::Awake`].
//!
//! 1. A periodic task that has no dag-job in progress is queued for its release a [`Lead`] early.
//! 2. That release is like any other: the dag-job begins, and its first subtasks get cores, by
//!    preemption if they must. Every system call is made then.
//! 3. Their workers spin until just before the nominal release, and can be displaced meanwhile. Each
//!    waits out the last microseconds in the turn that begins its subtask.
//!
//! A task with a dag-job in progress is not led, since admission may have counted no interruption of
//! it. All else that a lead holds up is within the interruption that it counts for each release.

use super::config::Config;
use super::sys;
use super::turn::Turn;
use crate::model::{Idle, Nanos};
use crate::scheduler::Slot;
use crate::wakeups::Lead;

/// About what a turn takes to get to the start of its subtask.
const LAST_STRETCH: Nanos = Nanos(1500);
/// How often the cores' load is looked at, where it decides about leads.
const WEIGH_EVERY: Nanos = Nanos::micros(10_000);

/// A domain's leads.
pub(super) struct Leading {
    pub(super) lead: Lead,
    /// One of its cores is near the kernel's limit, since the work has not spread.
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
        Idle::Awake => Lead::limit(config.overheads.dispatch().into(), cores, load, waits),
    }
}

impl Turn<'_> {
    /// When to wake for the task's release, which is `due` then.
    #[inline]
    pub(super) fn lead(&mut self, slot: Slot, due: Nanos) -> Nanos {
        let (now, Leading { lead, is_suspended, .. }) = (self.state.now, &self.state.leading);
        let lead = if *is_suspended { Nanos::ZERO } else { lead.time() };
        let task = self.state.task(slot);
        let is_led = lead > Nanos::ZERO && task.releases.period().is_some() && !task.is_occupied();
        task.led_at = (is_led && due > now).then(|| (due - lead).max(now));
        task.led_at.unwrap_or(due)
    }

    /// The time up to which the task's releases are due.
    #[inline]
    pub(super) fn due_by(&mut self, slot: Slot) -> Nanos {
        let (now, task) = (self.state.now, self.state.task(slot));
        let Some(led_at) = task.led_at.take_if(|at| *at <= now) else { return now };
        let due = task.releases.due_at(false).filter(|_| !task.is_occupied());
        self.state.leading.lead.observe(now - led_at);
        if self.domain.cores.len() > 1 && now >= self.state.leading.weigh_at {
            let is_full =
                self.domain.cores().any(|core| self.state.shares.is_nearly_full(core, now));
            let leading = &mut self.state.leading;
            (leading.is_suspended, leading.weigh_at) = (is_full, now + WEIGH_EVERY);
        }
        due.map_or(now, |due| due.max(now))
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
