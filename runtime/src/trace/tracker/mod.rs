//! Following the events: who has each core, who waits, and what departs from the analysis.
//!
//! Until a recording is taken, a record's `task` is the task's id. A late dag-job is judged a
//! little after its end, because the timer that shows a stall may be heard from only then.

mod cores;
mod dag_jobs;
mod overdue;
mod queues;
mod subtasks;

use std::collections::VecDeque;

use super::blame::{Case, Legacy, Terms};
use super::data::{JobRecord, Mark, MarkKind};
use super::disturbance::{Disturbance, Disturbances, Kind};
use super::host_changes::HostChanges;
use super::journal::Journal;
use super::ledger::Ledger;
use super::store::{Record, Store, Window};
use super::{TraceEvent, TraceKind};
use crate::analysis::{Overheads, Verdict};
use crate::model::{Nanos, Placement, Policy, Task};
use cores::Core;
use dag_jobs::DagJob;
use queues::{Queue, Route};
use subtasks::Subtask;

#[derive(Clone)]
pub(super) struct Followed {
    pub(super) id: usize,
    pub(super) task: Task,
    pub(super) placement: Option<Placement>,
    route: Route,
    /// The loosest that it has had, or `None` once the set has been forced.
    pub(super) bound: Option<Nanos>,
    /// The nominal release and the end of its longest dag-job.
    pub(super) worst: Option<(Nanos, Nanos)>,
    worst_window: Option<Window>,
    subtasks: Vec<Subtask>,
    dag_job: Option<DagJob>,
    legacy: Legacy,
}

impl Followed {
    /// The response that it should never exceed.
    fn promise(&self) -> Nanos {
        self.bound.unwrap_or(self.task.deadline().into())
    }
}

#[derive(Clone)]
pub(super) struct Tracker {
    /// In order of id.
    pub(super) tasks: Vec<Followed>,
    pub(super) store: Store,
    pub(super) ledger: Ledger,
    /// Only a live recorder's has one.
    pub(super) journal: Option<Journal>,
    pub(super) host_changes: HostChanges,
    pub(super) now: Nanos,
    pub(super) lost: u64,
    terms: Terms,
    overheads: Overheads,
    /// How far before a release its busy window is searched.
    look_back: Nanos,
    disturbances: Disturbances,
    cores: Vec<Core>,
    unjudged: VecDeque<Case>,
    /// Counts the losses of events. What was learnt before the last one is not relied on.
    era: u64,
    has_lanes: bool,
    /// One for each core. Under global EDF only the first is used.
    queues: Vec<Queue>,
}

/// Is given each dag-job, in order of their ends.
pub(super) type OnJob<'a> = &'a mut dyn FnMut(&Task, &JobRecord);

impl Tracker {
    pub(super) fn new(capacity: usize, cores: usize) -> Self {
        Self {
            tasks: Vec::new(),
            store: Store::new(capacity, cores),
            ledger: Ledger::default(),
            journal: None,
            host_changes: HostChanges::default(),
            now: Nanos::ZERO,
            lost: 0,
            terms: Terms { admitted: true, release_jitter: Nanos::ZERO },
            overheads: Overheads::ZERO,
            look_back: Nanos::ZERO,
            disturbances: Disturbances::new(),
            cores: vec![Core::Idle(Nanos::ZERO); cores],
            unjudged: VecDeque::with_capacity(dag_jobs::UNJUDGED),
            era: 0,
            has_lanes: false,
            queues: (0..cores).map(|group| Queue { group, ..Queue::default() }).collect(),
        }
    }

    /// Keeps a journal, and prefers the latest late dag-jobs to the first.
    pub(super) fn go_live(&mut self) {
        self.journal = Some(Journal::default());
        (self.ledger.prefers_latest, self.store.prefers_latest) = (true, true);
    }

    pub(super) fn adopt(&mut self, verdict: &Verdict) {
        (self.overheads, self.has_lanes) = (verdict.overheads(), verdict.policy() == Policy::Lanes);
        let release_jitter = self.overheads.release_jitter().into();
        self.terms = Terms { admitted: verdict.admitted(), release_jitter };
    }

    /// Learns of a task, whose id is the highest so far, or of a known task's new bound.
    pub(super) fn follow(
        &mut self,
        id: usize,
        task: &Task,
        placement: Option<&Placement>,
        bound: Option<Nanos>,
    ) {
        if let Some(known) = self.position(id) {
            let known = &mut self.tasks[known];
            known.bound = known.bound.zip(bound).map(|(old, new)| old.max(new));
            return;
        }
        self.look_back = self.look_back.max((4 * task.deadline()).into());
        self.tasks.push(Followed {
            id,
            task: task.clone(),
            placement: placement.cloned(),
            route: Route::new(task, placement),
            bound,
            worst: None,
            worst_window: None,
            subtasks: vec![Subtask::default(); task.dag().nodes().len()],
            dag_job: None,
            legacy: Legacy::default(),
        });
        self.join_queues(self.tasks.len() - 1);
        self.store.provide_for(self.tasks.len());
    }

    pub(super) fn forget(&mut self, id: usize) {
        let Some(index) = self.position(id) else { return };
        let gone = self.tasks.remove(index);
        gone.worst_window.into_iter().for_each(|window| self.store.unpin_worst(window));
        self.ledger.forget(id);
        self.journal.iter_mut().for_each(|journal| journal.forget(id));
        self.disturbances.end_ongoing(id);
        if gone.route.queues.len() > 1 {
            self.regroup_queues();
        }
        if gone.dag_job.is_some() {
            self.lose_track();
        }
    }

    #[inline]
    pub(super) fn position(&self, id: usize) -> Option<usize> {
        if self.tasks.get(id).is_some_and(|task| task.id == id) {
            return Some(id);
        }
        self.tasks.binary_search_by_key(&id, |task| task.id).ok()
    }

    /// Whether `event` ends a dag-job later than promised, or one of a task that is not known yet.
    #[inline]
    pub(super) fn is_late_end(&self, event: &TraceEvent) -> bool {
        let (Some((id, _)), TraceKind::Complete { response }) = (event.dag_job(), event.kind())
        else {
            return false;
        };
        self.position(id.index()).is_none_or(|index| self.tasks[index].promise() < response.into())
    }

    pub(super) fn apply(&mut self, event: &TraceEvent, on_job: OnJob) {
        let time = Nanos::from(event.time());
        self.judge_before(time, on_job);
        self.now = time;
        let Some((id, number)) = event.dag_job() else { return self.apply_to_host(event.kind()) };
        let Some(index) = self.position(id.index()) else { return };
        match event.kind() {
            TraceKind::Skip { count } => {
                return self.mark(MarkKind::Skip, count, Some((id.index(), number)), None);
            }
            TraceKind::Release { nominal, queued } => {
                return self.release(index, number, nominal.into(), queued);
            }
            TraceKind::Fire => return,
            _ => {}
        }
        let mut job = self.take_dag_job(index, number);
        match event.kind() {
            TraceKind::Start { node, core } => self.start(index, &mut job, node, core),
            TraceKind::Preempt { node, core } => self.preempt(index, &mut job, node, core),
            TraceKind::Resume { node, core, from } => {
                self.resume(index, &mut job, node, core, from)
            }
            TraceKind::Finish { node, core, execution, slept, failed } => {
                let ending = subtasks::Ending { core, execution: execution.into(), slept, failed };
                self.finish(index, &mut job, node, ending);
            }
            TraceKind::Overrun { node, execution, blocked } => {
                self.overrun(index, &mut job, node, execution.into(), blocked);
            }
            TraceKind::Demote => self.demote(index, &mut job),
            TraceKind::Contain => job.case.is_ordinary = true,
            TraceKind::Miss => self.miss(index, &mut job),
            TraceKind::Complete { response } => {
                return self.complete(index, job, response.into(), on_job);
            }
            _ => {}
        }
        self.tasks[index].dag_job = Some(job);
    }

    fn apply_to_host(&mut self, kind: TraceKind) {
        match kind {
            TraceKind::Stall { core, length } => {
                self.stall(Kind::LateTimer, core.index(), length.into());
            }
            TraceKind::Lost { count } => {
                self.lost += count;
                self.lose_track();
                self.mark(MarkKind::Lost, count, None, None);
            }
            _ => {}
        }
    }

    fn lose_track(&mut self) {
        self.era += 1;
        for queue in &mut self.queues {
            (queue.waiting.count, queue.pending.count) = (0, 0);
        }
        self.lose_cores();
    }

    /// Notes that `core` did not run for the `length` that ends now.
    fn stall(&mut self, kind: Kind, core: usize, length: Nanos) {
        let (from, to) = (self.now - length, self.now);
        self.disturbances.push(Disturbance { kind, from, to, amount: length, core, owner: None });
        self.keep(Record::Mark(Mark {
            time_ns: to.0,
            kind: MarkKind::Stall,
            task: None,
            job: None,
            node: None,
            core: Some(core),
            amount: length.0,
        }));
    }

    fn mark(&mut self, kind: MarkKind, amount: u64, of: Option<(usize, u64)>, node: Option<usize>) {
        let (task, job) = of.unzip();
        let time_ns = self.now.0;
        self.keep(Record::Mark(Mark { time_ns, kind, task, job, node, core: None, amount }));
    }

    #[inline]
    fn keep(&mut self, record: Record) {
        if self.store.push(record) {
            self.cut_spans();
            self.store.rotate(self.now);
        }
    }

    /// Judges what is left, and ends the spans and the dag-jobs in progress where they are.
    pub(super) fn close(&mut self, on_job: OnJob) {
        self.judge_before(Nanos::NEVER, on_job);
        (0..self.tasks.len()).for_each(|index| self.abandon(index, on_job));
        self.cut_spans();
    }
}
