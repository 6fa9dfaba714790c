//! A task as the engine holds it. All of it is allocated before the lock is taken.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::releases::{Release, Releases};
use super::workers::WorkerId;
use crate::budget::{NameKey, TaskBudget, Watched};
use crate::code::{Body, BoundTask, Lease, Link, Ticket};
use crate::metrics::Meters;
use crate::model::{Nanos, NodeId, Task, TaskId, Work};
use crate::scheduler::Slot;

/// Readying more successors than this takes long enough to show on the clock.
const MANY_SUCCESSORS: usize = 64;

struct Subtask {
    wcet: Nanos,
    has_many_successors: bool,
    work: (Nanos, Nanos),
}

/// The dag-job in progress.
struct Current {
    release: Release,
    has_started: bool,
    has_failed: bool,
    is_foreground: bool,
    overran_at: Nanos,
    watched: Watched,
    /// When some thread is to wake for its handlers' sake.
    follow_at: Nanos,
}

pub(crate) struct LiveTask {
    id: TaskId,
    timing: Arc<Task>,
    name_key: NameKey,
    subtasks: Box<[Subtask]>,
    /// Each is `None` while a worker has it. Empty while another version has the code.
    bodies: Box<[Option<Body>]>,
    /// The rest of what was admitted.
    shell: BoundTask,
    payloads: Lease,
    deadline: Nanos,
    scheduling_deadline: Nanos,
    is_parallel: bool,
    shortest_source: Nanos,
    current: Option<Current>,
    /// The workers that hold its preempted jobs.
    displaced: Vec<(NodeId, WorkerId)>,
    /// Its past work can delay others until there have been this many quiet instants.
    forgotten_at: u64,
    /// It was behind when a change by the host was undone, and has not been idle since. This is the
    /// lowest number of a dag-job that begins after that.
    held_up: Option<u64>,
    pub(super) meters: Arc<Meters>,
    pub(super) budget: TaskBudget,
    pub(super) releases: Releases,
    /// The versions that it [takes over](super::hand_over) from and hands over to, until that is done.
    pub(super) predecessor: Option<Slot>,
    pub(super) successor: Option<Slot>,
}

impl LiveTask {
    /// A task without closures gets those of the version that it replaces.
    pub(crate) fn new(
        id: TaskId,
        mut bound: BoundTask,
        meters: Arc<Meters>,
        cores: usize,
    ) -> Box<Self> {
        let (task, rule) = (Arc::new(bound.task.clone()), bound.releases);
        let dag = task.dag();
        let subtask = |id| {
            let node = dag.node(id);
            let work = node.work().unwrap_or(Work::fixed(node.wcet()));
            Subtask {
                wcet: node.wcet().into(),
                has_many_successors: dag.successors(id).len() > MANY_SUCCESSORS,
                work: (work.min().into(), work.max().into()),
            }
        };
        let sources = dag.ids().filter(|&node| dag.predecessors(node).is_empty());
        let shortest_source = sources.map(|node| dag.node(node).wcet()).min().unwrap_or_default();
        if rule.early.is_some() {
            let periods = rule.most_unfinished(&task) as u32 + 1;
            meters.expect_firings((task.period() * periods + task.offset()).into());
        }
        Box::new(Self {
            id,
            name_key: NameKey::new(task.name()),
            subtasks: dag.ids().map(subtask).collect(),
            bodies: std::mem::take(&mut bound.bodies).into_iter().map(Some).collect(),
            payloads: bound.link.lease(rule.most_unfinished(&task)),
            shell: bound,
            predecessor: None,
            successor: None,
            deadline: task.deadline().into(),
            scheduling_deadline: task.scheduling_deadline().into(),
            is_parallel: dag.width_bound() > 1,
            shortest_source: shortest_source.into(),
            current: None,
            displaced: Vec::with_capacity(Self::most_started(&task, cores)),
            forgotten_at: 0,
            held_up: None,
            meters,
            budget: TaskBudget::new(&task),
            releases: Releases::new(&task, rule),
            timing: task,
        })
    }

    /// The most jobs of `task` that are ever started at once, and so the standbys that it needs.
    pub(crate) fn most_started(task: &Task, cores: usize) -> usize {
        crate::code::remote::most_started(task, cores)
    }

    #[inline]
    pub(super) fn id(&self) -> TaskId {
        self.id
    }

    pub(crate) fn timing(&self) -> &Arc<Task> {
        &self.timing
    }

    pub(super) fn name_key(&self) -> NameKey {
        self.name_key
    }

    pub(super) fn is_parallel(&self) -> bool {
        self.is_parallel
    }

    pub(super) fn has_poller(&self) -> bool {
        self.shell.descriptor.is_some()
    }

    pub(super) fn link(&self) -> &Link {
        &self.shell.link
    }

    pub(super) fn bank(&self) -> usize {
        self.payloads.bank
    }

    pub(super) fn cancel(&self) {
        self.shell.cancelled.store(true, Relaxed);
    }

    pub(super) fn inherits_code(&self) -> bool {
        self.bodies.is_empty()
    }

    /// `old`, its predecessor, has drained.
    pub(super) fn succeed(&mut self, old: &mut Self) {
        (self.predecessor, old.successor) = (None, None);
        self.budget.inherit(&old.budget);
        if self.inherits_code() {
            std::mem::swap(&mut self.bodies, &mut old.bodies);
            self.shell.cancelled.store(false, Relaxed);
        }
    }

    /// `idle`, its predecessor, has never run and never will.
    pub(super) fn take_place_of(&mut self, idle: &mut Self) {
        (self.predecessor, idle.successor) = (idle.predecessor.take(), None);
        if self.inherits_code() {
            std::mem::swap(&mut self.bodies, &mut idle.bodies);
        }
    }

    /// The task as it can be admitted again, unless another version or a worker has its code.
    pub(super) fn into_task(self) -> Option<BoundTask> {
        let bodies: Vec<Body> = self.bodies.into_iter().collect::<Option<_>>()?;
        (!bodies.is_empty()).then_some(BoundTask { bodies, ..self.shell })
    }

    pub(super) fn forgotten_at(&self) -> u64 {
        self.forgotten_at
    }

    #[inline]
    pub(super) fn wcet(&self, node: NodeId) -> Nanos {
        self.subtasks[node.index()].wcet
    }

    #[inline]
    pub(super) fn has_many_successors(&self, node: NodeId) -> bool {
        self.subtasks[node.index()].has_many_successors
    }

    /// From the start of a new dag-job to the earliest budget check.
    pub(super) fn until_first_check(&self) -> Nanos {
        self.shortest_source + self.budget.lag()
    }

    /// Hands a subtask's code to a worker, or takes it back.
    #[inline]
    pub(super) fn swap_body(&mut self, node: NodeId, body: &mut Option<Body>) {
        std::mem::swap(body, &mut self.bodies[node.index()]);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    /// Whether a dag-job cannot begin, because this version or an older one may have one.
    pub(super) fn is_occupied(&self) -> bool {
        self.is_busy() || self.predecessor.is_some()
    }

    pub(super) fn is_drained(&self) -> bool {
        self.releases.are_over() && !self.is_occupied()
    }

    /// Begins a dag-job in the foreground. `forgotten_at` is the number of the next quiet instant.
    pub(super) fn begin(&mut self, release: Release, forgotten_at: u64) {
        self.current = Some(Current {
            release,
            has_started: false,
            has_failed: false,
            is_foreground: true,
            overran_at: Nanos::NEVER,
            watched: Watched::new(release.nominal + self.deadline, self.timing.period().into()),
            follow_at: Nanos::NEVER,
        });
        self.forgotten_at = forgotten_at;
        self.meters.released.add(1);
    }

    /// The dag-job in progress.
    #[inline]
    pub(super) fn current(&mut self) -> Ticket {
        let Release { number, nominal, .. } = self.current_mut().release;
        let (deadline, bank) = (nominal + self.deadline, self.payloads.bank);
        Ticket { number, release: nominal, deadline, bank, work: Default::default() }
    }

    /// The same for one of its subtasks.
    #[inline]
    pub(super) fn ticket(&mut self, node: NodeId) -> Ticket {
        Ticket { work: self.subtasks[node.index()].work, ..self.current() }
    }

    #[inline]
    fn current_mut(&mut self) -> &mut Current {
        self.current.as_mut().expect("a task with a job has a dag-job in progress")
    }

    /// One of the dag-job's subtasks starts.
    #[inline]
    pub(super) fn note_start(&mut self, now: Nanos) {
        let current = self.current_mut();
        if !current.has_started {
            current.has_started = true;
            let latency = now - current.release.nominal;
            self.meters.release_latency.record(0, latency);
        }
    }

    pub(super) fn watched(&mut self) -> &mut Watched {
        &mut self.current_mut().watched
    }

    /// Whether the dag-job in progress is demoted, or past its budget.
    pub(super) fn is_unguaranteed(&mut self) -> bool {
        !self.current_mut().is_foreground || self.budget.has_overrun()
    }

    pub(super) fn follow_at(&mut self, time: Nanos) {
        self.current_mut().follow_at = time;
    }

    pub(super) fn followed_at(&self) -> Option<Nanos> {
        self.current.as_ref().map(|current| current.follow_at).filter(|&at| at != Nanos::NEVER)
    }

    /// Whether the dag-job in progress had been demoted for an overrun by `time`.
    pub(super) fn had_overrun_by(&self, time: Nanos) -> bool {
        self.current.as_ref().is_some_and(|current| current.overran_at <= time)
    }

    pub(super) fn note_failure(&mut self) {
        if !std::mem::replace(&mut self.current_mut().has_failed, true) {
            self.meters.failures.add(1);
        }
    }

    /// Whether a dag-job in the foreground is past the deadline that ranks it.
    #[inline]
    pub(super) fn is_late_at_full_rank(&self, now: Nanos) -> bool {
        let is_late = |it: &Current| now > it.release.nominal + self.scheduling_deadline;
        self.current.as_ref().is_some_and(|current| current.is_foreground && is_late(current))
    }

    /// Returns whether the dag-job was still there.
    pub(super) fn leave_foreground(&mut self) -> bool {
        std::mem::take(&mut self.current_mut().is_foreground)
    }

    pub(super) fn end(&mut self, response: Nanos) {
        if let Some(Release { nominal, fired: Some(fired), .. }) =
            self.current.take().map(|it| it.release)
        {
            self.meters.record_since_firing(nominal - fired + response);
        }
        self.budget.end();
        self.meters.response.record(0, response);
        self.meters.total_response.add(response.0);
        self.meters.jobs.add(1);
    }

    /// A task that overruns after a change has been undone is behind through its own fault.
    pub(super) fn note_overrun(&mut self, now: Nanos) {
        let current = self.current_mut();
        current.overran_at = current.overran_at.min(now);
        let number = current.release.number;
        self.held_up.take_if(|first_unharmed| number >= *first_unharmed);
    }

    /// A change by the host that came after `since` has been undone. What the task owes may be that
    /// change's doing, and so may its dag-job's lateness, unless that had overrun before.
    pub(super) fn note_held_up(&mut self, since: Nanos, now: Nanos) {
        self.budget.forgive();
        let first_unharmed = match &self.current {
            Some(current) => (current.overran_at >= since).then_some(current.release.number + 1),
            None => self.releases.due_at(false).filter(|&due| due <= now).map(|_| 0),
        };
        self.held_up = self.held_up.max(first_unharmed);
    }

    /// No dag-job follows the one that has just ended.
    pub(super) fn note_idle(&mut self) {
        if self.held_up.take().is_some() {
            self.budget.forgive();
        }
    }

    pub(super) fn is_held_up(&self) -> bool {
        self.held_up.is_some() && !self.is_drained()
    }

    pub(super) fn displaced(&self) -> &[(NodeId, WorkerId)] {
        &self.displaced
    }

    pub(super) fn add_displaced(&mut self, node: NodeId, worker: WorkerId) {
        self.displaced.push((node, worker));
        self.meters.preemptions.add(1);
    }

    pub(super) fn take_displaced(&mut self, node: NodeId) -> WorkerId {
        let at = self.displaced.iter().position(|&(displaced, _)| displaced == node);
        self.displaced.swap_remove(at.expect("each displaced job is listed")).1
    }
}
