//! The user's handle on a tracker, and what feeds it: a runtime or the simulator.

use std::collections::VecDeque;
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::data::{JobRecord, Origin};
use super::summary::{self, Observed, Run};
use super::tracker::Tracker;
use super::{Recording, TraceEvent, flows};
use crate::analysis::Verdict;
use crate::metrics::{Meters, TaskStats};
use crate::model::{self, Nanos, Order, Placement, Task, TaskId};
use crate::simulator::{Flow, Simulator};

const DEFAULT_CAPACITY: usize = 100_000;
/// How many removed tasks stay in the recording.
const REMOVED_KEPT: usize = 256;
/// The same for a live recorder, and how many subtasks all but the last of them may have.
const REMOVED_KEPT_LIVE: usize = 32;
const REMOVED_SUBTASKS_LIVE: usize = 10_000;

type EventSink = Box<dyn FnMut(&[TraceEvent]) + Send>;
type JobSink = Box<dyn FnMut(&Task, &JobRecord) + Send>;

/// Follows one runtime in bounded memory, and finds the cause of every late dag-job.
///
/// Give it to [`RuntimeBuilder::record`](crate::RuntimeBuilder::record). Of the schedule it keeps
/// the windows around each task's worst response, then those around the first misses, then the
/// most recent part, and it counts what it drops. Clones share one recording.
#[derive(Clone)]
pub struct Recorder(pub(super) Arc<Mutex<Inner>>);

/// A task of the runtime that is being followed.
#[derive(Clone)]
pub(crate) struct RunningTask {
    pub(crate) id: TaskId,
    pub(crate) task: Arc<Task>,
    pub(crate) placement: Option<Placement>,
    pub(crate) meters: Arc<Meters>,
    pub(crate) response_bound: Option<Duration>,
}

/// A task that a recording describes.
#[derive(Clone)]
pub(super) struct Described {
    pub(super) id: TaskId,
    pub(super) task: Arc<Task>,
    pub(super) figures: Figures,
}

#[derive(Clone)]
pub(super) enum Figures {
    Live(Arc<Meters>),
    /// Of a removed task, in a small part of the memory.
    Final(Box<Observed>),
}

impl Described {
    pub(super) fn observe(&self) -> Observed {
        match &self.figures {
            Figures::Live(meters) => Observed::from_meters(&self.task, meters),
            Figures::Final(observed) => Observed::clone(observed),
        }
    }
}

pub(super) struct Inner {
    capacity: usize,
    /// Whether it is a [`LiveRecorder`](super::live::LiveRecorder)'s.
    pub(super) is_live: bool,
    pub(super) tracker: Tracker,
    /// The tracker's tasks, in its order.
    pub(super) tasks: Vec<Described>,
    /// The last to be admitted, which may have been forgotten since.
    newest: Option<TaskId>,
    /// The ids of those that have been removed, oldest first.
    removed: VecDeque<usize>,
    forgotten: u64,
    /// A task's first events can come just before word of its admission, and then wait here.
    pub(super) early: Vec<TraceEvent>,
    pub(super) on_job: JobSink,
}

impl Recorder {
    /// A recorder that keeps 100,000 records, in about 10 MB.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A recorder that keeps about this many records, and some more for each task. A record is a
    /// subtask's stretch on a core, a dag-job, or a mark such as an overrun; each takes about 100
    /// bytes, allocated when the runtime starts. With zero it keeps causes, and no schedule.
    pub fn with_capacity(records: usize) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            capacity: records,
            is_live: false,
            tracker: Tracker::new(0, 0),
            tasks: Vec::new(),
            newest: None,
            removed: VecDeque::new(),
            forgotten: 0,
            early: Vec::new(),
            on_job: Box::new(|_, _| {}),
        })))
    }

    /// Records [`Simulator::run_observed`] on the cores of `verdict` and under its policy, with its
    /// placements. It is the verdict on `tasks`, and gives the recording its bounds. Returns each
    /// task's statistics too.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    ///
    /// use dagrt::analysis::Admission;
    /// use dagrt::model::{Dag, Node, Task};
    /// use dagrt::simulator::Simulator;
    /// use dagrt::trace::{Cause, Recorder};
    /// use dagrt::units::ms;
    ///
    /// let mut dag = Dag::builder();
    /// dag.node(Node::new("step", ms(6)));
    /// let dag = dag.build()?;
    /// let tasks = [Task::new("a", dag.clone(), ms(10))?, Task::new("b", dag, ms(10))?];
    /// let verdict = Admission::new(1).check(&tasks);
    ///
    /// let to_the_end = |_: &_| ControlFlow::Continue(());
    /// let (stats, recording) =
    ///     Recorder::new().simulate(&Simulator::new(1), &tasks, &verdict, ms(10), to_the_end);
    /// assert_eq!((stats[1].misses(), recording.misses(Cause::Overload)), (1, 1));
    /// # Ok::<(), dagrt::BoxError>(())
    /// ```
    ///
    /// The recorder is locked meanwhile, so `observer` must not use it, and nor should a runtime.
    pub fn simulate(
        &self,
        simulator: &Simulator,
        tasks: &[Task],
        verdict: &Verdict,
        duration: Duration,
        mut observer: impl FnMut(&TraceEvent) -> ControlFlow<()>,
    ) -> (Vec<TaskStats>, Recording) {
        let inner = &mut *self.0.lock();
        let (stages, mut chains) = (model::stages(tasks), flows::chain_records(tasks, verdict));
        let mut tracker = tracker_for(inner.capacity, &stages, &verdict.of_stages());
        let named = Vec::from_iter(verdict.chains().iter().map(|it| it.chain().clone()));
        let mut flow = Flow::new(tasks, &named).or_else(|_| Flow::new(tasks, &[])).ok();
        flow.take_if(|_| chains.is_empty());
        let mut simulator = simulator.clone().on(verdict.cores());
        simulator.placements = tracker.tasks.iter().map(|each| each.placement.clone()).collect();
        let stats = simulator.run_observed(&stages, duration, |event| {
            flow.iter_mut().for_each(|flow| flow.observe(event));
            tracker.apply(event, &mut inner.on_job);
            observer(event)
        });
        tracker.close(&mut inner.on_job);
        let observed = stats.iter().cloned().map(Observed::from_simulation).collect();
        let mut setting = summary::setting(Origin::Simulation, verdict, simulator.order);
        setting.work_seed = simulator.work_seed;
        flow.iter().for_each(|flow| flows::add_flow(&mut chains, flow));
        let recording = summary::recording(setting, tracker, observed, 0);
        let stats = flow.iter().fold(stats, |stats, flow| flow.fold(tasks, stats));
        (stats, recording.with_flows(chains, flows::channel_records(tasks)))
    }

    /// The recording of `tasks` that `verdict` rejects, and that so never ran: their DAGs, the
    /// reason, and what this host offers on `cpus`. `None` if the verdict admits them.
    pub fn rejection(
        tasks: &[Task],
        verdict: &Verdict,
        order: Order,
        cpus: &[usize],
    ) -> Option<Recording> {
        if verdict.admitted() {
            return None;
        }
        let mut setting = summary::setting(Origin::Rejection, verdict, order);
        (setting.host, setting.cpus) = (Some(summary::host(cpus)), cpus.into());
        let stages = model::stages(tasks);
        let observed = stages.iter().map(|_| Observed::default()).collect();
        let recording =
            summary::recording(setting, tracker_for(0, &stages, &verdict.of_stages()), observed, 0);
        Some(
            recording
                .with_flows(flows::chain_records(tasks, verdict), flows::channel_records(tasks)),
        )
    }

    /// What the runtime that this follows has done so far.
    pub(crate) fn summarise(&self, run: Run) -> Recording {
        let inner = self.0.lock();
        let (mut tracker, tasks) = (inner.tracker.clone(), inner.tasks.clone());
        let (removed, forgotten) = (inner.removed.clone(), inner.forgotten);
        drop(inner);

        tracker.leave_out_running_misses();
        tracker.close(&mut |_, _| {});
        let mut observed: Vec<Observed> = tasks.iter().map(Described::observe).collect();
        let simulator = Simulator::new(run.verdict.cores()).order(run.order);
        let mut setting = summary::run_setting(run);
        let current = observed.iter_mut().zip(&tracker.tasks);
        let current = current.filter(|(_, each)| !removed.contains(&each.id));
        setting.simulated_until_ns = summary::simulate_beside(simulator, current);
        summary::recording(setting, tracker, observed, forgotten)
    }

    /// Begins anew for a runtime on `cores` cores, and allocates. Returns that runtime's sink, which
    /// also calls `other`.
    pub(crate) fn attach(&self, cores: usize, mut other: Option<EventSink>) -> EventSink {
        let mut inner = self.0.lock();
        inner.tracker = Tracker::new(inner.capacity, cores);
        if inner.is_live {
            inner.tracker.go_live();
        }
        (inner.tasks, inner.newest, inner.removed, inner.early) = Default::default();
        inner.forgotten = 0;
        let attached = Attached(self.clone());
        Box::new(move |events| {
            attached.digest(events);
            other.iter_mut().for_each(|sink| sink(events));
        })
    }

    /// Learns of an admission: `running` is every task that runs now, in order of id.
    pub(crate) fn admitted(&self, running: &[RunningTask], verdict: &Verdict) {
        let inner = &mut *self.0.lock();
        inner.tracker.adopt(verdict);
        for each in running {
            let bound = each.response_bound.map(Nanos::from);
            inner.tracker.follow(each.id.index(), &each.task, each.placement.as_ref(), bound);
            if inner.newest < Some(each.id) {
                let (id, task, meters) = (each.id, each.task.clone(), &each.meters);
                let journal = inner.tracker.journal.iter_mut();
                journal.for_each(|journal| journal.follow(id.index(), task.name(), meters));
                inner.tasks.push(Described { id, task, figures: Figures::Live(meters.clone()) });
                inner.newest = Some(id);
            }
        }
        let early = std::mem::take(&mut inner.early);
        inner.digest(&early);
        inner.forget_removed(|id| running.binary_search_by_key(&id, |each| each.id).is_ok());
    }

    /// Whether a dag-job ends late in `events`, which have not been digested yet.
    pub(crate) fn shows_lateness(&self, events: &[TraceEvent]) -> bool {
        let inner = self.0.lock();
        events.iter().any(|event| inner.tracker.is_late_end(event))
    }
}

/// A runtime's hold on its recorder, which it drops after the last event.
struct Attached(Recorder);

impl Attached {
    fn digest(&self, events: &[TraceEvent]) {
        let mut inner = self.0.0.lock();
        inner.tracker.host_changes.note(events);
        inner.digest(events);
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        let inner = &mut *self.0.0.lock();
        inner.tracker.close(&mut inner.on_job);
    }
}

impl Inner {
    fn digest(&mut self, events: &[TraceEvent]) {
        for event in events {
            if self.early.is_empty() && event.dag_job().map(|(id, _)| id) <= self.newest {
                self.tracker.apply(event, &mut self.on_job);
            } else {
                self.early.push(*event);
            }
        }
    }

    pub(super) fn forget_removed(&mut self, is_running: impl Fn(TaskId) -> bool) {
        for id in self.tasks.iter().map(|each| each.id) {
            if !is_running(id) && !self.removed.contains(&id.index()) {
                self.removed.push_back(id.index());
            }
        }
        let kept = if self.is_live { self.removed_kept_live() } else { REMOVED_KEPT };
        for id in self.removed.drain(..self.removed.len().saturating_sub(kept)) {
            self.tracker.position(id).map(|index| self.tasks.remove(index));
            self.tracker.forget(id);
            self.forgotten += 1;
        }
    }

    fn removed_kept_live(&self) -> usize {
        let mut subtasks = 0;
        let fits = |id: &&usize| {
            let index = self.tracker.position(**id);
            subtasks += index.map_or(0, |index| self.tasks[index].task.dag().nodes().len());
            subtasks <= REMOVED_SUBTASKS_LIVE
        };
        1 + self.removed.iter().rev().take(REMOVED_KEPT_LIVE).skip(1).take_while(fits).count()
    }
}

impl Default for Recorder {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").finish_non_exhaustive()
    }
}

/// Has `sink` called with every dag-job, in order of their ends. Its `task` is the task's id.
pub fn on_job(recorder: &Recorder, sink: impl FnMut(&Task, &JobRecord) + Send + 'static) {
    recorder.0.lock().on_job = Box::new(sink);
}

pub(super) fn tracker_for(capacity: usize, tasks: &[Task], verdict: &Verdict) -> Tracker {
    let mut tracker = Tracker::new(capacity, verdict.cores());
    tracker.adopt(verdict);
    for (index, task) in tasks.iter().enumerate() {
        let bound = verdict.response_bound(index).map(Nanos::from);
        tracker.follow(index, task, verdict.placement(index), bound);
    }
    tracker
}
