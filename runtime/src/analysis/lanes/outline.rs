//! What the search needs to know of one task, worked out once.

use super::test::{Share, pin};
use super::{Lanes, Request};
use crate::analysis::charged::TOO_MUCH;
use crate::model::{CoreId, Nanos, NodeId, Placement, Step, Task};

/// Why a task fits no cores, even empty ones.
#[derive(Clone, Copy, Debug)]
pub(super) enum Obstacle {
    /// A pin beyond the cores, of this subtask or of the task.
    NoSuchCore { node: Option<NodeId>, core: usize },
    /// A `same_thread` subtask is pinned to one core, and the thread must be on another.
    TwoCores { node: NodeId, core: usize, thread_core: usize },
    /// The critical path takes this long, from the nominal release.
    Path(u64),
}

pub(super) struct Outline<'a> {
    pub task: &'a Task,
    pub home: Option<CoreId>,
    /// The core that each subtask must be on. A pin that cannot hold has been moved.
    pub pins: Vec<Option<CoreId>>,
    /// The different cores among them.
    pub pinned: Vec<CoreId>,
    /// Each subtask's cost, but for starting it.
    pub work: Vec<u64>,
    /// From the first open to the last close, and at least 1.
    pub span: u64,
    /// The least time from a nominal release to the end, on any cores.
    pub path: u64,
    /// Its share as one step at home, on whichever core.
    pub whole: Share,
    pub obstacle: Option<Obstacle>,
    /// The steps that one pass over the DAG is worth.
    pub size: u64,
    open: u64,
}

impl<'a> Outline<'a> {
    pub fn new(lanes: &Lanes, request: &Request<'a>) -> Self {
        let (task, dag, prices) = (request.task, request.task.dag(), &lanes.prices);
        let (pins, mut obstacle) = pins(request, lanes.cores);
        let mut pinned: Vec<CoreId> = pins.iter().flatten().copied().collect();
        pinned.sort_unstable();
        pinned.dedup();

        let work: Vec<u64> = dag.ids().map(|id| prices.work(task, id)).collect();
        let mut ends = vec![0; work.len()];
        for &id in dag.topological_order() {
            let after = dag.predecessors(id).iter().map(|p| ends[p.index()]).max();
            let own = (work[id.index()] + prices.continuation).max(1);
            ends[id.index()] = (after.unwrap_or(0) + own).min(TOO_MUCH);
        }
        let first = prices.jitter + prices.preemption + prices.dispatch - prices.continuation;
        let (path, close) = (first + ends.into_iter().max().unwrap_or(0), lanes.latest_close(task));
        if path > close {
            obstacle = obstacle.or(Some(Obstacle::Path(path)));
        }

        let open = prices.jitter.min(close - 1);
        let one_step = whole(task, CoreId::new(0), open, close);
        Self {
            task,
            home: request.home,
            pins,
            pinned,
            work,
            span: close - open,
            path,
            whole: prices.shares(task, &one_step)[0],
            obstacle,
            size: dag.ids().map(|id| 2 + dag.predecessors(id).len() as u64).sum(),
            open,
        }
    }

    /// Its rate as one step.
    pub fn density(&self) -> f64 {
        self.whole.rates[0].rounded()
    }

    /// Whether it can be one step on `core`, with its home there.
    pub fn can_be_whole_on(&self, core: CoreId) -> bool {
        self.pinned.iter().chain(&self.home).all(|&it| it == core)
    }

    /// A core that is the only one on which it may be whole.
    pub fn only_core(&self) -> Option<CoreId> {
        self.home.or(self.pinned.first().copied())
    }

    pub fn whole_on(&self, core: CoreId) -> Placement {
        whole(self.task, core, self.open, self.open + self.span)
    }
}

fn whole(task: &Task, core: CoreId, open: u64, close: u64) -> Placement {
    let nodes = task.dag().topological_order().to_vec();
    let step = Step { core, nodes, open: Nanos(open), close: Nanos(close) };
    Placement { home: core, steps: [step].into() }
}

fn pins(request: &Request, cores: usize) -> (Vec<Option<CoreId>>, Option<Obstacle>) {
    let (task, dag) = (request.task, request.task.dag());
    let beyond = |node, core: Option<usize>| {
        core.filter(|&core| core >= cores).map(|core| Obstacle::NoSuchCore { node, core })
    };
    let mut obstacle = beyond(None, task.core())
        .or_else(|| dag.ids().find_map(|id| beyond(Some(id), dag.node(id).core())));
    let within = |id| pin(task, id).map(|core| CoreId::new(core % cores));
    let mut pins: Vec<_> = dag.ids().map(within).collect();

    let on_thread = || dag.ids().filter(|&id| dag.node(id).same_thread());
    if let Some(thread_core) = request.thread_core.or_else(|| on_thread().find_map(within)) {
        for node in on_thread() {
            let other = pins[node.index()].replace(thread_core).filter(|&it| it != thread_core);
            let thread_core = thread_core.index();
            obstacle = obstacle.or(other.map(|core| Obstacle::TwoCores {
                node,
                core: core.index(),
                thread_core,
            }));
        }
    }
    (pins, obstacle)
}
