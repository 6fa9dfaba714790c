//! A task as one domain holds it. All of it is allocated before the lock is taken.

mod current;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::config::Config;
use super::joint::Joint;
use super::parts::Admitted;
use super::program::{self, Program};
use super::start::Proposal;
use super::workers::WorkerId;
use crate::budget::{NameKey, TaskBudget};
use crate::code::remote::most_started;
use crate::code::{BoundTask, Link};
use crate::metrics::Meters;
use crate::model::{Nanos, NodeId, Task, TaskId};
use crate::releases::Releases;
use crate::scheduler::Slot;
use crate::wakeups::Upcoming;
use current::Current;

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
    /// It is periodic, and has work for a further core, or for this lane, just after its release.
    forks_at_once: bool,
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
            new.meters.expect_firings((task.least_gap() * periods + task.offset()).into());
        }
        let away = new.placement.zip(program.joint.as_ref()).filter(|_| lane > 0);
        let first_away = away.and_then(|(it, joint)| it.lane(joint.cores[lane]).next());
        let forks_at_once = match (new.placement, first_away) {
            (None, _) => program::forks_at_once(&task),
            (_, step) => step.is_some_and(|step| program::is_ready_at_once(&task, step.nodes()[0])),
        };
        Box::new(Self {
            id: new.id,
            name_key: NameKey::new(task.whole().name()),
            lane,
            own_thread: new.own_thread,
            inherits_code: new.inherits_code,
            may_batch: !config.exact_cpu_time && !new.bodies.are_remote(),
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
            forks_at_once: rule.early.is_none() && forks_at_once,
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
        self.may_batch && !self.budget.standing().is_demoted()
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

    pub(super) fn upcoming(&self, at: Nanos) -> Upcoming {
        let until_first_check = self.shortest_source + self.budget.lag();
        Upcoming { at, until_first_check, forks: self.forks_at_once }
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
}
