//! A task as one domain holds it. All of it is allocated before the lock is taken.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::config::Config;
use super::joint::Joint;
use super::parts::Admitted;
use super::program::{self, Program};
use super::releases::{Release, Releases};
use super::start::Proposal;
use super::workers::WorkerId;
use crate::budget::{NameKey, TaskBudget, Watched};
use crate::code::remote::most_started;
use crate::code::{BoundTask, Link, Ticket};
use crate::metrics::Meters;
use crate::model::{Nanos, NodeId, Task, TaskId, Trouble};
use crate::scheduler::Slot;

/// The dag-job in progress.
struct Current {
    release: Release,
    has_started: bool,
    is_foreground: bool,
    overran_at: Nanos,
    watched: Watched,
    /// When some thread is to wake for its handlers' sake.
    follow_at: Nanos,
}

/// Away from the task's home its releases never start, and it has no other versions.
pub(super) struct LiveTask {
    id: TaskId,
    timing: Arc<Task>,
    name_key: NameKey,
    program: Arc<Program>,
    /// Its place among the task's lanes. The home's is zero.
    lane: usize,
    own_thread: Option<WorkerId>,
    inherits_code: bool,
    may_batch: bool,
    /// The rest of what was admitted.
    shell: BoundTask,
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
    /// Handlers may be counting its last dag-job, or an older version's.
    was_troubled: bool,
    /// Its start, until that is known to be confirmed.
    pub(super) proposal: Option<Arc<Proposal>>,
    /// When some thread wakes for its next release, if that is [before it](super::early).
    pub(super) led_at: Option<Nanos>,
    pub(super) meters: Arc<Meters>,
    pub(super) budget: TaskBudget,
    pub(super) releases: Releases,
    /// The versions that it [takes over](super::hand_over) from and hands over to, until that is done.
    pub(super) predecessor: Option<Slot>,
    pub(super) successor: Option<Slot>,
}

impl LiveTask {
    pub(super) fn new(
        new: &Admitted,
        program: Arc<Program>,
        lane: usize,
        budget: TaskBudget,
        config: &Config,
    ) -> Box<Self> {
        let (task, rule) = (Arc::new(new.shell.task().clone()), new.shell.releases);
        if rule.early.is_some() {
            let periods = rule.most_unfinished(&task) as u32 + 1;
            new.meters.expect_firings((task.period() * periods + task.offset()).into());
        }
        let is_watched_closely = config.tracing || config.exact_cpu_time;
        Box::new(Self {
            id: new.id,
            name_key: NameKey::new(task.name()),
            lane,
            own_thread: new.own_thread,
            inherits_code: new.inherits_code,
            may_batch: !is_watched_closely && !new.bodies.are_remote(),
            shell: new.shell.shell(&task),
            predecessor: None,
            successor: None,
            deadline: task.deadline().into(),
            scheduling_deadline: task.scheduling_deadline().into(),
            is_parallel: match new.placement {
                Some(_) => program.joint.is_some(),
                None => task.dag().width_bound() > 1,
            },
            shortest_source: program::shortest_source(&task).into(),
            current: None,
            displaced: Vec::with_capacity(most_started(&task, config.cpus.len())),
            forgotten_at: 0,
            held_up: None,
            was_troubled: true,
            proposal: None,
            led_at: None,
            meters: new.meters.clone(),
            budget,
            releases: Releases::new(&task, rule),
            timing: task,
            program,
        })
    }

    #[inline]
    pub(super) fn id(&self) -> TaskId {
        self.id
    }

    pub(super) fn timing(&self) -> &Arc<Task> {
        &self.timing
    }

    pub(super) fn name_key(&self) -> NameKey {
        self.name_key
    }

    #[inline]
    pub(super) fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// If it is split over cores.
    #[inline]
    pub(super) fn joint(&self) -> Option<&Joint> {
        self.program.joint.as_ref()
    }

    #[inline]
    pub(super) fn is_home(&self) -> bool {
        self.lane == 0
    }

    /// The worker that has to run `node`, if not any may.
    #[inline]
    pub(super) fn own_thread(&self, node: NodeId) -> Option<WorkerId> {
        self.own_thread.filter(|_| self.program.subtask(node).same_thread)
    }

    /// A trace has every subtask's start and end as a turn saw them.
    #[inline]
    pub(super) fn may_batch(&self) -> bool {
        self.may_batch && self.budget.is_clean()
    }

    /// Whether a subtask that ends may give work to another core.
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
        self.program.payloads.bank
    }

    pub(super) fn cancel(&self) {
        self.shell.cancelled.store(true, Relaxed);
    }

    pub(super) fn inherits_code(&self) -> bool {
        self.inherits_code
    }

    /// `old`, its predecessor, has drained.
    pub(super) fn succeed(&mut self, old: &mut Self) {
        (self.predecessor, old.successor) = (None, None);
        self.budget.inherit(&old.budget);
        if self.inherits_code() {
            self.shell.cancelled.store(false, Relaxed);
        }
    }

    /// `idle`, its predecessor, has never run and never will.
    pub(super) fn take_place_of(&mut self, idle: &mut Self) {
        (self.predecessor, idle.successor) = (idle.predecessor.take(), None);
        self.inherits_code &= idle.inherits_code;
    }

    pub(super) fn forgotten_at(&self) -> u64 {
        self.forgotten_at
    }

    pub(super) fn forget_at(&mut self, quiet_instant: u64) {
        self.forgotten_at = quiet_instant;
    }

    #[inline]
    pub(super) fn wcet(&self, node: NodeId) -> Nanos {
        self.program.subtask(node).wcet
    }

    /// From the start of a new dag-job to the earliest budget check.
    pub(super) fn until_first_check(&self) -> Nanos {
        self.shortest_source + self.budget.lag()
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
    /// Returns whether it has to be demoted.
    pub(super) fn begin(&mut self, release: Release, queued: bool, forgotten_at: u64) -> bool {
        self.current = Some(Current {
            release,
            has_started: false,
            is_foreground: true,
            overran_at: Nanos::NEVER,
            watched: Watched::new(release.nominal + self.deadline, self.timing.period().into()),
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
    pub(super) fn current(&mut self) -> Ticket {
        let Release { number, nominal, .. } = self.current_mut().release;
        let (deadline, bank) = (nominal + self.deadline, self.program.payloads.bank);
        Ticket { number, release: nominal, deadline, bank, work: Default::default() }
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
            if self.joint().is_none_or(Joint::start) {
                self.meters.release_latency.record(0, latency);
            }
        }
    }

    /// One of them ends.
    #[inline]
    pub(super) fn note_end(&self, now: Nanos) {
        self.joint().inspect(|joint| joint.note_end(self.lane, now));
    }

    /// Returns whether it is news, on any lane.
    pub(super) fn add_trouble(&mut self, trouble: Trouble) -> bool {
        let is_known = self.watched().has(trouble);
        self.watched().add(trouble);
        self.joint().map_or(!is_known, |joint| joint.add_trouble(trouble))
    }

    /// A dag-job in no trouble only ends a row of those that were.
    #[inline]
    pub(super) fn concerns_handlers(&mut self, has_ended: bool) -> bool {
        let (was_troubled, is_troubled) = (self.was_troubled, self.watched().is_troubled());
        if has_ended {
            self.was_troubled = is_troubled;
        }
        self.is_home() && (is_troubled || was_troubled && has_ended)
    }

    pub(super) fn is_foreground(&self) -> bool {
        self.current.as_ref().is_some_and(|current| current.is_foreground)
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

    /// This domain is done with the dag-job.
    pub(super) fn end_part(&mut self) {
        self.current = None;
        self.budget.end();
    }

    /// At the home: all of the dag-job has ended.
    pub(super) fn end(&mut self, response: Nanos) {
        if let Release { nominal, fired: Some(fired), .. } = self.current_mut().release {
            self.meters.record_since_firing(nominal - fired + response);
        }
        self.end_part();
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
