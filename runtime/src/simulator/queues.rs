//! The simulated machine's schedulers: one under global EDF, and one for each core under lanes.
//! Their signals arrive at once.

use super::Simulator;
use crate::model::{CoreId, Nanos, Task, TaskId};
use crate::scheduler::{DagJob, Decision, JobId, Lane, Progress, Scheduler, Slot};

pub(crate) struct Queues {
    schedulers: Vec<Scheduler>,
    /// For each task, the schedulers that have a part of it. Its home's is the first.
    parts: Vec<Vec<usize>>,
    /// Under lanes, the schedulers that may have a decision to make, the highest first.
    stirred: Vec<usize>,
    has_lanes: bool,
}

impl Queues {
    pub(crate) fn new(simulator: &Simulator, tasks: &[Task]) -> Self {
        let (cores, slots) = (simulator.cores, tasks.len());
        let mut schedulers = match &simulator.placements {
            Some(placements) => {
                assert_eq!(placements.len(), slots, "each task needs a placement");
                (0..cores).map(|core| Scheduler::new(core..core + 1, slots)).collect()
            }
            None => vec![Scheduler::new(0..cores, slots)],
        };
        let insert = |(index, task)| {
            let (slot, id) = (Slot::new(index), TaskId::new(index));
            let Some(placements) = &simulator.placements else {
                schedulers[0].insert(slot, DagJob::new(id, task, simulator.order));
                return vec![0];
            };
            let insert = |lane: Lane| {
                let core = lane.core().index();
                schedulers[core].insert(slot, DagJob::of_lane(id, task, lane));
                core
            };
            Lane::all(task, &placements[index]).into_iter().map(insert).collect()
        };
        let parts = tasks.iter().enumerate().map(insert).collect();
        Self { schedulers, parts, stirred: Vec::new(), has_lanes: simulator.placements.is_some() }
    }

    fn of(&self, core: CoreId) -> usize {
        core.index().min(self.schedulers.len() - 1)
    }

    pub(crate) fn running(&self, core: CoreId) -> Option<JobId> {
        self.schedulers[self.of(core)].running(core)
    }

    pub(crate) fn begin(&mut self, slot: Slot, deadline: Nanos) {
        self.in_each_part(slot, |scheduler| scheduler.begin(slot, deadline));
        // The lanes that it tells of have begun.
        while self.schedulers[self.parts[slot.index()][0]].take_signal(slot).is_some() {}
    }

    pub(crate) fn demote(&mut self, slot: Slot, rank: Nanos) {
        self.in_each_part(slot, |scheduler| scheduler.demote(slot, rank));
    }

    fn in_each_part(&mut self, slot: Slot, act: impl Fn(&mut Scheduler)) {
        for part in 0..self.parts[slot.index()].len() {
            let index = self.parts[slot.index()][part];
            act(&mut self.schedulers[index]);
            self.stir(index);
        }
    }

    /// Says whether all of the dag-job has ended. Under lanes no subtask has `failed`.
    #[inline(always)]
    pub(crate) fn finish(&mut self, job: JobId, core: CoreId, failed: bool) -> Progress {
        match self.has_lanes {
            true => self.finish_in_lane(job, core),
            false => self.schedulers[0].finish(job, Some(core), failed),
        }
    }

    fn finish_in_lane(&mut self, job: JobId, core: CoreId) -> Progress {
        let (index, home) = (self.of(core), self.parts[job.slot.index()][0]);
        let mut progress = self.schedulers[index].finish(job, Some(core), false);
        if index != home {
            progress = Progress::Continues;
        }
        self.stir(index);
        // No subtask fails here, so a lane that catches up has nothing to tell in turn.
        while let Some((signal, _)) = self.schedulers[index].take_signal(job.slot) {
            let other = signal.core.index();
            if self.schedulers[other].catch_up(job.slot) == Progress::Complete && other == home {
                progress = Progress::Complete;
            }
            self.stir(other);
        }
        progress
    }

    #[inline]
    fn stir(&mut self, index: usize) {
        if let Err(at) = self.stirred.binary_search_by(|other| index.cmp(other)) {
            self.stirred.insert(at, index);
        }
    }

    #[inline(always)]
    pub(crate) fn decide(&mut self) -> Option<Decision> {
        loop {
            let index = if self.has_lanes { *self.stirred.last()? } else { 0 };
            let decision = self.schedulers[index].decide(None);
            if decision.is_some() || !self.has_lanes {
                return decision;
            }
            self.stirred.pop();
        }
    }
}
