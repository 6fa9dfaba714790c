//! A stepper's event loop.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Failure;
use super::desk::Desk;
use crate::budget::{Handlers, NameKey, Watched};
use crate::code::ports::{News, Ports};
use crate::code::remote::{Lender, RemoteThread, Usage};
use crate::code::{Bodies, BoundTask, Outcome, Site, Ticket};
use crate::linux::descriptor;
use crate::log::{Line, Ring};
use crate::metrics::{Ages, Meters};
use crate::model::{CoreId, Nanos, Task, Trouble};
use crate::releases::Release;
use crate::scheduler::{Decision, JobId, Progress, Slot};
use crate::simulator::queues::Queues;

pub(super) struct Whole {
    /// Without its closures.
    pub(super) bound: BoundTask,
    pub(super) bodies: Bodies,
    /// For each subtask, the place of the frame of its last call.
    pub(super) places: Vec<Option<usize>>,
    pub(super) stages: Range<usize>,
}

/// A task that is scheduled. Its slot is its position.
pub(super) struct Stage {
    pub(super) task: Arc<Task>,
    pub(super) whole: usize,
    pub(super) name: NameKey,
    pub(super) descriptor: Option<Arc<OwnedFd>>,
    pub(super) meters: Arc<Meters>,
    pub(super) ports: Arc<Ports>,
    pub(super) job: DagJob,
}

#[derive(Default)]
pub(super) struct DagJob {
    ticket: Ticket,
    watched: Watched,
    /// When it is next found late, unless it has ended.
    check_at: Option<Nanos>,
    has_started: bool,
}

/// A subtask that has been called, and has not ended in virtual time.
pub(super) struct Execution {
    job: JobId,
    core: CoreId,
    left: Nanos,
    failure: Option<String>,
}

pub(super) struct Machine {
    pub(super) start: Nanos,
    pub(super) now: Nanos,
    pub(super) wholes: Vec<Whole>,
    pub(super) stages: Vec<Stage>,
    pub(super) chains: Vec<(String, Arc<Ages>)>,
    pub(super) desk: Arc<Desk>,
    pub(super) queues: Queues,
    pub(super) handlers: Handlers,
    pub(super) running: Vec<Execution>,
    pub(super) displaced: Vec<Execution>,
    pub(super) log: Arc<Ring>,
    pub(super) failures: Vec<Failure>,
    pub(super) lines: Vec<Line>,
}

impl Machine {
    pub(super) fn named(&self, task: &str) -> Option<&Whole> {
        self.wholes.iter().find(|whole| whole.bound.task().name() == task)
    }

    pub(super) fn set_time(&mut self, now: Nanos) {
        self.running.iter_mut().for_each(|it| it.left = it.left - (now - self.now));
        (self.now, self.desk.0.lock().now) = (now, now);
        self.log.virtual_now.store(now.0, Relaxed);
        self.tell_channels(now);
    }

    fn tell_channels(&self, now: Nanos) {
        let stores = self.stages.iter().flat_map(|stage| stage.ports.stores());
        stores.for_each(|store| store.virtual_now.store(now.0, Relaxed));
    }

    pub(super) fn run_until(&mut self, end: Nanos) {
        while self.now < end {
            (0..self.stages.len()).for_each(|stage| self.check_deadline(stage));
            (0..self.stages.len()).for_each(|stage| self.release(stage));
            while let Some(decision) = self.queues.decide() {
                self.apply(decision);
            }
            self.set_time(self.next_event().clamp(self.now, end));
            while let Some(at) = self.running.iter().position(|it| it.left == Nanos::ZERO) {
                let execution = self.running.remove(at);
                self.finish(execution);
            }
        }
    }

    fn next_event(&self) -> Nanos {
        let desk = self.desk.0.lock();
        let releases = desk.counters.iter().filter_map(|it| it.releases.due_at(it.is_busy));
        let checks = self.stages.iter().filter_map(|stage| stage.job.check_at);
        let ends = self.running.iter().map(|it| self.now + it.left);
        releases.chain(checks).chain(ends).min().unwrap_or(Nanos::NEVER)
    }

    fn release(&mut self, index: usize) {
        let Stage { descriptor, ports, meters, .. } = &self.stages[index];
        let has_news = || {
            ports.news() == News::Own || descriptor.as_deref().is_some_and(descriptor::is_readable)
        };
        if self.desk.is_free(index) && has_news() {
            _ = self.desk.trigger(index, &mut |_, _| {});
        }
        let mut desk = self.desk.0.lock();
        let counter = &mut desk.counters[index];
        if counter.releases.due_at(counter.is_busy).is_some_and(|at| at <= self.now) {
            let (release, dropped) = counter.releases.take_due(self.now, counter.is_busy);
            meters.skipped.add(dropped.end - dropped.start);
            drop(desk);
            release.into_iter().for_each(|release| self.begin(index, release));
        }
    }

    fn begin(&mut self, index: usize, Release { number, nominal, .. }: Release) {
        let Stage { task, meters, ports, job, .. } = &mut self.stages[index];
        let counter = &mut self.desk.0.lock().counters[index];
        counter.is_busy = true;
        let (deadline, bank) = (nominal + task.deadline().into(), counter.payloads.bank);
        *job = DagJob {
            ticket: Ticket {
                number,
                release: nominal,
                deadline,
                bank,
                ends_later: true,
                ..Ticket::default()
            },
            watched: Watched::new(deadline, task.least_gap().into()),
            check_at: Some(deadline),
            has_started: false,
        };
        meters.released.add(1);
        ports.begin(number, nominal);
        self.queues.begin(Slot::new(index), nominal + task.scheduling_deadline().into());
    }

    fn apply(&mut self, Decision { core, job, victim, .. }: Decision) {
        if let Some(at) = self.running.iter().position(|it| Some(it.job) == victim) {
            self.stages[self.running[at].job.slot.index()].meters.preemptions.add(1);
            self.displaced.push(self.running.remove(at));
        }
        let execution = match self.displaced.iter().position(|it| it.job == job) {
            Some(at) => self.displaced.remove(at),
            None => self.call(job, core),
        };
        self.stages[job.slot.index()].meters.migrations.add(u64::from(execution.core != core));
        self.running.push(Execution { core, ..execution });
    }

    fn call(&mut self, job @ JobId { slot, node }: JobId, core: CoreId) -> Execution {
        let Stage { task, whole, meters, ports, job: dag_job, .. } = &mut self.stages[slot.index()];
        if !std::mem::replace(&mut dag_job.has_started, true) {
            meters.release_latency.record(self.now - dag_job.ticket.release);
        }
        let Whole { bodies, places, .. } = &mut self.wholes[*whole];
        let body = task.stage().map_or(node, |stage| stage.nodes()[node.index()]);
        let mut outcome = Outcome::default();
        bodies.run(
            body,
            Site { ticket: &dag_job.ticket, lender: &Nobody, ports, node },
            &mut outcome,
        );
        places[body.index()] = ports.place().or(places[body.index()]);
        self.lines.extend(self.log.take());
        Execution { job, core, left: task.dag().node(node).wcet().into(), failure: outcome.failure }
    }

    fn finish(&mut self, Execution { job, core, failure, .. }: Execution) {
        let (index, failed) = (job.slot.index(), failure.is_some());
        let Stage { task, ports, job: dag_job, .. } = &self.stages[index];
        match failure {
            None => ports.finish(job.node),
            Some(message) => {
                let (name, subtask) = (task.whole().name(), task.dag().node(job.node).name());
                let (task, subtask, job) = (name.into(), subtask.into(), dag_job.ticket.number);
                self.failures.push(Failure { task, subtask, job, message });
                self.tell_handlers(index, Some(Trouble::Failure));
            }
        }
        if self.queues.finish(job, core, failed) == Progress::Complete {
            self.complete(index);
        }
    }

    fn complete(&mut self, index: usize) {
        let Stage { meters, ports, job, .. } = &mut self.stages[index];
        let response = self.now - job.ticket.release;
        job.check_at = None;
        ports.end(self.now);
        meters.jobs.add(1);
        meters.failures.add(u64::from(job.watched.has(Trouble::Failure)));
        meters.total_response.add(response.0);
        meters.response.record(response);
        let next = {
            let counter = &mut self.desk.0.lock().counters[index];
            counter.is_busy = false;
            counter.releases.take_queued(self.now)
        };
        self.tell_handlers(index, None);
        next.into_iter().for_each(|release| self.begin(index, release));
    }

    fn check_deadline(&mut self, index: usize) {
        let Stage { meters, job, .. } = &mut self.stages[index];
        if job.check_at.is_some_and(|at| at <= self.now) {
            job.check_at = Some(job.watched.instant_after(self.now));
            meters.misses.add(u64::from(!job.watched.has(Trouble::Miss)));
            self.tell_handlers(index, Some(Trouble::Miss));
        }
    }

    /// Of a trouble of the stage's dag-job, or else of its end.
    fn tell_handlers(&mut self, index: usize, trouble: Option<Trouble>) {
        let Stage { task, name, job, .. } = &mut self.stages[index];
        trouble.inspect(|&trouble| job.watched.add(trouble));
        let unfinished_at = self.now - Nanos(trouble.is_none().into());
        self.handlers.note(
            *name,
            task.whole().name(),
            job.watched,
            unfinished_at,
            trouble.is_none(),
        );
        while let Some(handler) = self.handlers.take_due(|_| true) {
            _ = self.desk.trigger(handler.index(), &mut |_, _| {});
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.tell_channels(Nanos::ZERO);
    }
}

/// Only the `dagrt` command has subtasks in other processes, and it steps none.
#[derive(Debug)]
struct Nobody;

impl Lender for Nobody {
    fn lend(&self, _: RemoteThread) {}

    fn take_back(&self, _: Usage) -> (RemoteThread, Usage) {
        unreachable!("a stepper has no subtask in another process")
    }
}
