//! What a domain knows of a task's dag-job in progress, and of the delay that it has inherited.

use super::{Joint, LiveTask, WorkerId};
use crate::budget::Watched;
use crate::code::Ticket;
use crate::model::{Nanos, NodeId, Trouble};
use crate::releases::Release;

pub(super) struct Current {
    release: Release,
    has_started: bool,
    is_foreground: bool,
    overran_at: Nanos,
    watched: Watched,
    /// When some thread is to wake for its handlers' sake.
    follow_at: Nanos,
}

impl LiveTask {
    /// Begins a dag-job in the foreground. `forgotten_at` is the number of the next quiet instant.
    /// Returns whether it has to be demoted.
    pub(in super::super) fn begin(
        &mut self,
        release: Release,
        queued: bool,
        forgotten_at: u64,
    ) -> bool {
        self.current = Some(Current {
            release,
            has_started: false,
            is_foreground: true,
            overran_at: Nanos::NEVER,
            watched: Watched::new(release.nominal + self.deadline, self.timing.least_gap().into()),
            follow_at: Nanos::NEVER,
        });
        self.forgotten_at = forgotten_at;
        let is_demoted = self.budget.begin(release.nominal + self.deadline, queued);
        if let Some(joint) = self.joint().filter(|_| self.is_home()) {
            joint.begin(release.number, queued, self.budget.standing());
        }
        is_demoted
    }

    /// The dag-job in progress.
    #[inline]
    pub(in super::super) fn current(&mut self) -> Ticket {
        let Release { number, nominal, .. } = self.current_mut().release;
        let (deadline, bank) = (nominal + self.deadline, self.program.payloads.bank);
        Ticket { number, release: nominal, deadline, bank, ..Ticket::default() }
    }

    #[inline]
    fn current_mut(&mut self) -> &mut Current {
        self.current.as_mut().expect("a task with a job has a dag-job in progress")
    }

    /// One of the dag-job's subtasks starts.
    #[inline]
    pub(in super::super) fn note_start(&mut self, now: Nanos) {
        let current = self.current_mut();
        if !current.has_started {
            current.has_started = true;
            let latency = now - current.release.nominal;
            if self.joint().is_none_or(Joint::start) {
                self.meters.release_latency.record(latency);
            }
        }
    }

    /// One of them ends.
    #[inline]
    pub(in super::super) fn note_end(&self, now: Nanos) {
        self.joint().inspect(|joint| joint.note_end(self.lane, now));
    }

    /// Returns whether it is news, on any lane.
    pub(in super::super) fn add_trouble(&mut self, trouble: Trouble) -> bool {
        let is_known = self.watched().has(trouble);
        self.watched().add(trouble);
        self.joint().map_or(!is_known, |joint| joint.add_trouble(trouble))
    }

    /// A dag-job in no trouble only ends a row of those that were.
    #[inline]
    pub(in super::super) fn concerns_handlers(&mut self, has_ended: bool) -> bool {
        let (was_troubled, is_troubled) = (self.was_troubled, self.watched().is_troubled());
        if has_ended {
            self.was_troubled = is_troubled;
        }
        is_troubled || was_troubled && has_ended
    }

    pub(in super::super) fn is_foreground(&self) -> bool {
        self.current.as_ref().is_some_and(|current| current.is_foreground)
    }

    pub(in super::super) fn watched(&mut self) -> &mut Watched {
        &mut self.current_mut().watched
    }

    /// Whether the dag-job in progress is demoted, or past its budget.
    pub(in super::super) fn is_unguaranteed(&mut self) -> bool {
        !self.current_mut().is_foreground || self.budget.has_overrun()
    }

    pub(in super::super) fn follow_at(&mut self, time: Nanos) {
        self.current_mut().follow_at = time;
    }

    pub(in super::super) fn followed_at(&self) -> Option<Nanos> {
        self.current.as_ref().map(|current| current.follow_at).filter(|&at| at != Nanos::NEVER)
    }

    /// Whether the dag-job in progress had been demoted for an overrun by `time`.
    pub(in super::super) fn had_overrun_by(&self, time: Nanos) -> bool {
        self.current.as_ref().is_some_and(|current| current.overran_at <= time)
    }

    /// Whether a dag-job in the foreground is past the deadline that ranks it.
    #[inline]
    pub(in super::super) fn is_late_at_full_rank(&self, now: Nanos) -> bool {
        let is_late = |it: &Current| now > it.release.nominal + self.scheduling_deadline;
        self.current.as_ref().is_some_and(|current| current.is_foreground && is_late(current))
    }

    /// Returns whether the dag-job was still there.
    pub(in super::super) fn leave_foreground(&mut self) -> bool {
        std::mem::take(&mut self.current_mut().is_foreground)
    }

    /// This domain is done with the dag-job.
    pub(in super::super) fn end_part(&mut self) {
        self.current = None;
        self.budget.end();
    }

    /// At the home: all of the dag-job has ended.
    pub(in super::super) fn end(&mut self, response: Nanos) {
        if let Release { nominal, fired: Some(fired), .. } = self.current_mut().release {
            self.meters.record_since_firing(nominal - fired + response);
        }
        self.end_part();
        self.meters.response.record(response);
        self.meters.total_response.add(response.0);
        self.meters.jobs.add(1);
    }

    /// A task that overruns after a change has been undone is behind through its own fault.
    pub(in super::super) fn note_overrun(&mut self, now: Nanos) {
        let current = self.current_mut();
        current.overran_at = current.overran_at.min(now);
        let number = current.release.number;
        self.held_up.take_if(|first_unharmed| number >= *first_unharmed);
    }

    /// A change by the host that came after `since` has been undone. What the task owes may be that
    /// change's doing, and so may its dag-job's lateness, unless that had overrun before.
    pub(in super::super) fn note_held_up(&mut self, since: Nanos, now: Nanos) {
        self.budget.forgive();
        let first_unharmed = match &self.current {
            Some(current) => (current.overran_at >= since).then_some(current.release.number + 1),
            None => self.releases.due_at(false).filter(|&due| due <= now).map(|_| 0),
        };
        self.held_up = self.held_up.max(first_unharmed);
    }

    /// No dag-job follows the one that has just ended.
    pub(in super::super) fn note_idle(&mut self) {
        if self.held_up.take().is_some() {
            self.budget.forgive();
        }
    }

    pub(in super::super) fn is_held_up(&self) -> bool {
        self.held_up.is_some() && !self.is_drained()
    }

    pub(in super::super) fn displaced(&self) -> &[(NodeId, WorkerId)] {
        &self.displaced
    }

    pub(in super::super) fn add_displaced(&mut self, node: NodeId, worker: WorkerId) {
        self.displaced.push((node, worker));
        self.meters.preemptions.add(1);
    }

    pub(in super::super) fn take_displaced(&mut self, node: NodeId) -> WorkerId {
        let at = self.displaced.iter().position(|&(displaced, _)| displaced == node);
        self.displaced.swap_remove(at.expect("each displaced job is listed")).1
    }
}
