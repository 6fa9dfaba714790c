//! What never changes about one version of a task. Its lanes share it, and workers read it outside
//! their turns.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::config::Config;
use super::joint::Joint;
use super::parts::Admitted;
use crate::analysis::is_continuation;
use crate::budget::ALLOWANCE;
use crate::code::ports::Ports;
use crate::code::{Bodies, Lease};
use crate::metrics::Meters;
use crate::model::{Nanos, NodeId, Placement, Task, Work};
use crate::wakeups::SPIN;

/// Readying more successors than this takes long enough to show on the clock.
const MANY_SUCCESSORS: usize = 64;

pub(super) struct Subtask {
    /// Its id among the bodies, which is another in a pipeline.
    pub(super) body: NodeId,
    pub(super) wcet: Nanos,
    /// The least and the most that it burns if it has no code.
    pub(super) work: (Nanos, Nanos),
    /// It may be charged only for [continuing](crate::analysis::Overheads::continuation).
    pub(super) continues: bool,
    pub(super) has_many_successors: bool,
    pub(super) same_thread: bool,
}

/// Aligned, so that the count of its references is on another cache line.
#[repr(align(64))]
pub(super) struct Program {
    /// A change of timing alone shares these with the version before.
    pub(super) bodies: Arc<Bodies>,
    pub(super) meters: Arc<Meters>,
    pub(super) ports: Arc<Ports>,
    pub(super) payloads: Lease,
    subtasks: Box<[Subtask]>,
    continuing_allowance: Nanos,
    /// If it is split over cores.
    pub(super) joint: Option<Joint>,
}

impl Program {
    pub(super) fn new(new: &Admitted, config: &Config) -> Self {
        let (task, placement) = (new.shell.task(), new.placement);
        let dag = task.dag();
        let subtask = |id| {
            let node = dag.node(id);
            let work = node.work().unwrap_or(Work::fixed(node.wcet()));
            Subtask {
                body: task.stage().map_or(id, |stage| stage.nodes()[id.index()]),
                wcet: node.wcet().into(),
                work: (work.min().into(), work.max().into()),
                continues: is_continuation(dag, id),
                has_many_successors: dag.successors(id).len() > MANY_SUCCESSORS,
                same_thread: node.same_thread(),
            }
        };
        let mut subtasks: Box<[Subtask]> = dag.ids().map(subtask).collect();
        let mut begun = HashSet::new();
        for step in placement.iter().flat_map(|placement| placement.steps()) {
            for node in step.nodes() {
                subtasks[node.index()].continues = !begun.insert(step.core());
            }
        }
        let cores = placement.map(Placement::cores).filter(|cores| cores.len() > 1);
        Self {
            bodies: new.bodies.clone(),
            meters: new.meters.clone(),
            ports: new.ports.clone(),
            payloads: new.shell.link.lease(new.shell.releases.most_unfinished(task)),
            subtasks,
            continuing_allowance: config.continuing_allowance(),
            joint: cores.as_deref().map(Joint::new),
        }
    }

    #[inline]
    pub(super) fn subtask(&self, node: NodeId) -> &Subtask {
        &self.subtasks[node.index()]
    }

    /// What the executor may add to a subtask's measured time, within the overhead that it pays.
    #[inline]
    pub(super) fn allowance(&self, subtask: &Subtask) -> Nanos {
        if subtask.continues { self.continuing_allowance } else { ALLOWANCE }
    }
}

/// The shortest WCET with which a dag-job can begin.
pub(super) fn shortest_source(task: &Task) -> Duration {
    let dag = task.dag();
    let sources = dag.ids().filter(|&node| dag.predecessors(node).is_empty());
    sources.map(|node| dag.node(node).wcet()).min().unwrap_or_default()
}

/// Whether `node` waits at most for sources that end while a worker would still spin for them.
pub(super) fn is_ready_at_once(task: &Task, node: NodeId) -> bool {
    let dag = task.dag();
    let is_quick = |&it| dag.predecessors(it).is_empty() && dag.node(it).wcet() <= SPIN.into();
    dag.predecessors(node).iter().all(is_quick)
}

/// Whether two subtasks are ready that soon.
pub(super) fn forks_at_once(task: &Task) -> bool {
    let dag = task.dag();
    let sources = dag.ids().filter(|&node| dag.predecessors(node).is_empty());
    let followers = dag.ids().filter(|&node| is_ready_at_once(task, node));
    sources.count() > 1 || dag.width_bound() > 1 && followers.count() > 2
}
