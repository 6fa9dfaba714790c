//! Where and when a task's subtasks run under [lanes](super::Policy::Lanes).

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{CoreId, Nanos, NodeId, Task};

/// Subtasks that run one after another on one core, within a window after each release.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub(crate) core: CoreId,
    pub(crate) nodes: Vec<NodeId>,
    pub(crate) open: Nanos,
    pub(crate) close: Nanos,
}

impl Step {
    /// The core that runs it.
    pub fn core(&self) -> CoreId {
        self.core
    }

    /// Its subtasks, in the order in which they run.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// By this long after the nominal release it is ready. It starts sooner if it can.
    pub fn open(&self) -> Duration {
        self.open.into()
    }

    /// By this long after the nominal release it has ended. The earliest close on a core runs.
    pub fn close(&self) -> Duration {
        self.close.into()
    }
}

/// One task cut into [steps](Step). Those on one core are its *lane* there.
// Also in a rejected set, each subtask is in one step, the steps are in an order that every edge
// follows, each lane's closes rise, and an edge from another core enters a step at its first subtask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub(crate) home: CoreId,
    pub(crate) steps: Arc<[Step]>,
}

impl Placement {
    /// A home and steps, each a core, subtasks and a window, that may break every rule above. It is
    /// only for [`Task::with_proposal`].
    #[doc(hidden)]
    pub fn untested(home: usize, steps: Vec<(usize, Vec<NodeId>, Range<Duration>)>) -> Self {
        let step = |(core, nodes, window): (_, _, Range<Duration>)| Step {
            core: CoreId::new(core),
            nodes,
            open: window.start.into(),
            close: window.end.into(),
        };
        Self { home: CoreId::new(home), steps: steps.into_iter().map(step).collect() }
    }

    /// The core that notices the task's releases. A replacement keeps it.
    pub fn home(&self) -> CoreId {
        self.home
    }

    /// The steps. Those of one core are in the order in which they run.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The steps on `core`, in the order in which they run.
    pub(crate) fn lane(&self, core: CoreId) -> impl Iterator<Item = &Step> + Clone {
        self.steps.iter().filter(move |step| step.core == core)
    }

    /// The core of the `same_thread` subtasks of its `task`, if that has any.
    pub(crate) fn thread_core(&self, task: &Task) -> Option<CoreId> {
        let asks = |&id| task.dag().node(id).same_thread();
        self.steps.iter().find(|step| step.nodes.iter().any(asks)).map(Step::core)
    }

    /// The home, which may have no step, and then the other cores that have one.
    pub(crate) fn cores(&self) -> Vec<CoreId> {
        let mut cores: Vec<CoreId> = self.steps.iter().map(Step::core).collect();
        cores.push(self.home);
        cores.sort_unstable_by_key(|&core| (core != self.home, core));
        cores.dedup();
        cores
    }
}
