//! A task that is split over cores: its part in each domain follows the others.
//!
//! The home has the releases, and counts the dag-job's miss and its end. Any lane can find a trouble,
//! and tells the handlers itself. For an overrun it demotes its own part at once, and each other lane does before it starts anything more: a step
//! that is readied late must not come at full rank.

use super::turn::Turn;
use crate::model::{Nanos, Trouble};
use crate::releases::Release;
use crate::scheduler::{Progress, Slot, Urgency};

impl Turn<'_> {
    /// Takes in what the task's other lanes have done. The slot may be empty or another's by now.
    pub(super) fn catch_up(&mut self, slot: Slot) {
        if self.state.tasks[slot.index()].as_ref().is_none_or(|task| task.joint().is_none()) {
            return;
        }
        if let Some(deadline) = self.state.scheduler.unbegun(slot) {
            self.join(slot, deadline);
        }
        if self.state.task(slot).is_busy() {
            let progress = self.state.scheduler.catch_up(slot);
            self.meet_other_lanes(slot, progress);
        }
    }

    /// For a thread that would otherwise take the dag-job for unfinished. If one that has waited
    /// begins, the turn that the last lane's mail leads to dispatches it.
    pub(super) fn complete_if_ended(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        let is_open = task.joint().is_some() && task.is_home() && task.is_busy();
        if is_open && self.state.scheduler.has_ended_everywhere(slot) {
            self.catch_up(slot);
        }
    }

    /// Begins this lane's part of a dag-job that the home has begun.
    fn join(&mut self, slot: Slot, deadline: Nanos) {
        self.follow_clock_of_others();
        let task = self.state.task(slot);
        let Some((number, queued)) = task.joint().map(|joint| joint.begun()) else { return };
        let nominal = deadline - task.timing().scheduling_deadline().into();
        self.begin_part(slot, Release { number, nominal, fired: None }, queued);
    }

    /// After the scheduler has moved this lane on, which it may have done through a gate.
    pub(super) fn meet_other_lanes(&mut self, slot: Slot, progress: Progress) {
        self.follow_clock_of_others();
        let is_home = self.state.task(slot).is_home();
        if progress == Progress::Continues {
            self.adopt_standing(slot);
        }
        if is_home {
            self.adopt_troubles(slot);
        }
        self.send_signals(slot);
        match progress {
            Progress::Continues => {}
            Progress::Complete if is_home => self.complete(slot),
            Progress::Complete => {
                self.leave_foreground(slot);
                let task = self.state.task(slot);
                let next = task.releases.period().map(|period| task.current().release + period);
                task.end_part();
                task.note_idle();
                next.into_iter().for_each(|next| self.expect_fork(slot, next));
                self.plan_release(slot);
            }
        }
    }

    pub(super) fn send_signals(&mut self, slot: Slot) {
        while let Some((signal, urgency)) = self.state.scheduler.take_signal(slot) {
            self.post(self.engine.domain_of(signal.core), slot, Some(urgency));
        }
    }

    /// Traces are merged by time, so what follows from another core's event must be later than it.
    fn follow_clock_of_others(&mut self) {
        if self.engine.config.tracing {
            self.took_time();
            self.refresh_clock();
            self.state.now += Nanos(1);
        }
    }

    fn adopt_standing(&mut self, slot: Slot) {
        let (now, task) = (self.state.now, self.state.task(slot));
        let Some(standing) = task.joint().map(|joint| joint.standing()) else { return };
        let ruling = task.budget.adopt(standing, now);
        self.apply(ruling, slot, false);
    }

    fn adopt_troubles(&mut self, slot: Slot) {
        for &trouble in Trouble::ALL {
            let task = self.state.task(slot);
            if task.joint().is_some_and(|joint| joint.has(trouble)) && !task.watched().has(trouble)
            {
                task.watched().add(trouble);
                self.follow_dag_job(slot);
            }
        }
    }

    /// Lets the other lanes know of this one's budget. Returns whether any of that is news to them.
    pub(super) fn share_standing(&mut self, slot: Slot) -> bool {
        let task = self.state.task(slot);
        let Some(joint) = task.joint() else { return true };
        let (is_news, lanes) = (joint.add_standing(task.budget.standing()), joint.cores.len());
        if is_news {
            // The home of a dag-job without a guarantee has to wake at its deadline, for a handler.
            let is_watched = self.is_watched(slot);
            (0..lanes).for_each(|lane| self.tell_lane(slot, lane, lane == 0 && is_watched));
        }
        is_news
    }

    pub(super) fn tell_lane(&mut self, slot: Slot, lane: usize, is_urgent: bool) {
        let core = self.state.task(slot).joint().map(|joint| joint.cores[lane]);
        if let Some(core) = core.filter(|&core| core != self.domain.first_core()) {
            self.post(self.engine.domain_of(core), slot, is_urgent.then_some(Urgency::HIGHEST));
        }
    }
}
