//! A task set with the executor's overheads charged to it. Every test reads this and nothing else.
//!
//! Times are whole nanoseconds. The argument is in `docs/proofs/global-edf.md`, "Charging overheads".

use std::time::Duration;

use super::Overheads;
use super::exact::{ROUNDING, Ratio};
use super::overheads::Continuing;
use crate::model::{Dag, Isolation, Nanos, Node, NodeId, Task};

/// Longer than any deadline. An overhead cut to this rejects whatever it is charged to.
const TOO_LONG: u64 = 1 << 47;
/// More work than the most cores do within the longest deadline.
pub(super) const TOO_MUCH: u64 = 1 << 57;

/// What it takes the executor to make one subtask ready, with a margin.
pub(super) const READYING: u64 = 20;
/// The system call that wakes one core, on the slow machine that the default overheads are for.
pub(super) const WAKING: u64 = 8000;

/// One task, charged.
#[derive(Debug)]
pub(super) struct Charged<'a> {
    pub task: &'a Task,
    /// T.
    pub period: u64,
    /// D: the scheduling deadline less the release jitter.
    pub deadline: u64,
    /// C: the volume, dispatch included.
    pub volume: u64,
    /// L: the critical path, dispatch included.
    pub path: u64,
    /// H: what the preemptions of one dag-job cost all tasks, as work.
    pub preemptions: u64,
    /// w: no more subtasks than this are ready at once.
    pub width: u64,
}

impl Charged<'_> {
    /// C + H.
    pub fn demand(&self) -> u64 {
        self.volume + self.preemptions
    }

    /// u, with the deadline as the period.
    pub fn density(&self) -> Ratio {
        Ratio::new(self.demand(), self.deadline)
    }

    pub fn sigma(&self) -> Ratio {
        Ratio::new(self.path, self.deadline)
    }
}

/// How many tasks can run at once, the sum of their widths, and whether any is isolated.
/// The overheads depend on these.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crowd {
    pub tasks: usize,
    pub widths: usize,
    pub has_isolated: bool,
}

impl Crowd {
    pub const LARGEST: Self = Self { tasks: usize::MAX, widths: usize::MAX, has_isolated: true };

    pub fn max(self, other: Self) -> Self {
        Self {
            tasks: self.tasks.max(other.tasks),
            widths: self.widths.max(other.widths),
            has_isolated: self.has_isolated || other.has_isolated,
        }
    }
}

/// The tasks of a set, charged for a number of cores.
#[derive(Debug)]
pub(super) struct Set<'a> {
    pub tasks: Vec<Charged<'a>>,
    /// M.
    pub cores: u64,
    /// J.
    pub jitter: u64,
    /// q: how long a release can interrupt a running subtask, whatever the two ranks.
    pub interruption: u64,
    pub price: Price,
    /// Some subtask is charged less than a dispatch.
    pub has_continuations: bool,
}

pub(super) type Tariff = [u64; 3];

impl<'a> Set<'a> {
    /// Charges `tasks`, with every WCET multiplied by `scale`. `cores` is within the limits.
    pub fn new(tasks: &'a [Task], cores: usize, overheads: Overheads, scale: Ratio) -> Self {
        let widths = tasks.iter().map(|task| task.dag().width_bound()).sum();
        Self::among(
            tasks,
            Crowd { tasks: tasks.len(), widths, has_isolated: tasks.iter().any(is_isolated) },
            cores,
            overheads,
            scale,
        )
    }

    /// As [`new`](Self::new), where the tasks that can run at once are those of `crowd`.
    pub fn among(
        tasks: &'a [Task],
        crowd: Crowd,
        cores: usize,
        overheads: Overheads,
        scale: Ratio,
    ) -> Self {
        let widths = crowd.widths;
        let (contended, woken) = (widths > cores, widths.min(cores).saturating_sub(1) as u64);
        let cores = cores as u64;
        let (stated, continuation) = (cut(overheads.dispatch()), cut(overheads.continuation()));
        let is_shared = stated > 0 && crowd.tasks > 1;
        let hold = tasks.iter().filter(|_| is_shared).map(|task| lock_hold(task.dag())).max();
        // The default covers waking one core, and a stated figure covers them all.
        let start = |time: u64, woken: u64| {
            let calls = if overheads.states_dispatch() { 0 } else { woken.saturating_sub(1) };
            (time + calls * WAKING).max(hold.unwrap_or(0))
        };
        let dispatch = start(stated, woken);
        let least = if continuation < stated { start(continuation, 0) } else { dispatch };
        let (continuing, hand_off) = (overheads.continuing(), cut(overheads.hand_off()));
        let price = Price { scale, dispatch, continuing, least, hand_off };
        let saves = |task: &Task| task.dag().ids().any(|id| price.start(task.dag(), id) < dispatch);
        let has_continuations = least < dispatch && tasks.iter().any(saves);
        let jitter = cut(overheads.release_jitter());
        let switch = match (contended, cores) {
            (false, _) => 0,
            (true, 1) => cut(overheads.preemption()),
            (true, _) => cut(overheads.preemption()) + cut(overheads.migration()),
        };
        // Any task can displace an isolated one, whose second thread has to follow.
        let switch = switch + if contended && crowd.has_isolated { price.hand_off } else { 0 };
        let charge = |task: &'a Task| {
            let (volume, path) = price.for_task(task).volume_and_path(task.dag());
            let switches = if switch == 0 { 0 } else { switches(task.dag(), cores) };
            Charged {
                task,
                period: cut(task.least_gap()),
                deadline: cut(task.scheduling_deadline()).saturating_sub(jitter),
                volume,
                path,
                preemptions: switch.saturating_mul(switches).min(TOO_MUCH),
                width: task.dag().width_bound() as u64,
            }
        };
        let interruption = match (crowd.tasks > 1, has_continuations) {
            // Between two subtasks a worker notices any release that is due, and wakes its cores.
            (true, true) => {
                let sources = tasks.iter().map(|task| sources(task.dag())).max().unwrap_or(0);
                start(stated, woken.min(sources as u64))
            }
            (true, false) if contended => start(stated, 0),
            _ => 0,
        };
        let tasks = tasks.iter().map(charge).collect();
        Self { tasks, cores, jitter, interruption, price, has_continuations }
    }

    /// What a subtask and a release are charged. Sets that agree in this can be added up.
    pub fn tariff(&self) -> Tariff {
        [self.price.dispatch, self.price.least, self.interruption]
    }

    /// m: the most cores that `task` holds at once.
    pub fn reach(&self, task: &Charged) -> u64 {
        task.width.min(self.cores)
    }

    /// The time for which the releases of `task` can interrupt a window of length `window`.
    pub fn interruptions(&self, task: &Charged, window: u64) -> u64 {
        match self.interruption {
            0 => 0,
            q => q * (window + self.jitter + q).div_ceil(task.period),
        }
    }

    /// The cores that `task` takes in the long run.
    pub fn utilization(&self, task: &Charged) -> f64 {
        (task.demand() + self.cores * self.interruption) as f64 / task.period as f64
    }

    /// A sigma just below the one whose supply is `load`, within [0, 1].
    pub fn highest_sigma(&self, load: f64) -> Ratio {
        const DEN: u64 = 1 << 40;
        if self.cores == 1 {
            return Ratio::ONE;
        }
        let sigma = (self.cores as f64 - load * (1.0 + 2.0 * ROUNDING)) / (self.cores - 1) as f64;
        Ratio::new((sigma.clamp(0.0, 1.0) * DEN as f64) as u64, DEN)
    }

    /// M - (M - 1) * sigma, rounded.
    pub fn supply(&self, sigma: Ratio) -> f64 {
        self.cores as f64 - (self.cores - 1) as f64 * sigma.rounded()
    }
}

/// How long a subtask holds a core.
#[derive(Clone, Copy, Debug)]
pub(super) struct Price {
    scale: Ratio,
    dispatch: u64,
    continuing: Continuing,
    /// No start is charged less.
    least: u64,
    hand_off: u64,
}

impl Price {
    /// The price of the subtasks of `task`.
    pub fn for_task(self, task: &Task) -> Self {
        Self { hand_off: if is_isolated(task) { self.hand_off } else { 0 }, ..self }
    }

    /// Never zero: a subtask without work still has to get a core.
    fn of(self, dag: &Dag, id: NodeId) -> u64 {
        (wcet(dag.node(id), self.scale) + self.start(dag, id) + self.hand_off).max(1)
    }

    fn start(self, dag: &Dag, id: NodeId) -> u64 {
        if !is_continuation(dag, id) {
            return self.dispatch;
        }
        self.continuing.before(wcet(dag.node(id), self.scale)).max(self.least).min(self.dispatch)
    }

    /// When each subtask starts and finishes on unlimited cores.
    pub fn spans(self, dag: &Dag) -> Vec<(u64, u64)> {
        let mut spans = vec![(0, 0); dag.nodes().len()];
        for &id in dag.topological_order() {
            let start = dag.predecessors(id).iter().map(|p| spans[p.index()].1).max().unwrap_or(0);
            spans[id.index()] = (start, (start + self.of(dag, id)).min(TOO_MUCH));
        }
        spans
    }

    fn volume_and_path(self, dag: &Dag) -> (u64, u64) {
        let plain = self.dispatch + self.hand_off == 0 && self.scale == Ratio::ONE;
        if plain && dag.nodes().iter().all(|node| !node.wcet().is_zero()) {
            return (Nanos::from(dag.volume()).0, Nanos::from(dag.critical_path_length()).0);
        }
        let volume = dag.ids().fold(0, |sum, id| (sum + self.of(dag, id)).min(TOO_MUCH));
        (volume, self.spans(dag).into_iter().map(|(_, finish)| finish).max().unwrap_or(0))
    }
}

/// A time in nanoseconds, short enough to calculate with.
pub(super) fn cut(time: Duration) -> u64 {
    Nanos::from(time).0.min(TOO_LONG)
}

/// A WCET times `scale`, rounded up.
pub(super) fn wcet(node: &Node, scale: Ratio) -> u64 {
    let mut wcet = node.wcet().as_nanos();
    if scale.num != scale.den {
        wcet = (wcet * u128::from(scale.num)).div_ceil(scale.den.into());
    }
    wcet.min(TOO_LONG.into()) as u64
}

pub(super) fn is_isolated(task: &Task) -> bool {
    task.isolation() == Isolation::Process
}

/// The longest that a release or a fork of `dag` keeps every other task from being dispatched.
pub(super) fn lock_hold(dag: &Dag) -> u64 {
    READYING * dag.ids().map(|id| dag.successors(id).len()).fold(sources(dag), usize::max) as u64
}

fn sources(dag: &Dag) -> usize {
    dag.ids().filter(|&id| dag.predecessors(id).is_empty()).count()
}

pub(super) fn has_continuation(dag: &Dag) -> bool {
    dag.ids().any(|id| is_continuation(dag, id))
}

/// Whether a subtask is the only successor of its only predecessor. No core is woken for it.
pub(crate) fn is_continuation(dag: &Dag, id: NodeId) -> bool {
    matches!(dag.predecessors(id), &[only] if dag.successors(only).len() == 1)
}

/// H in units of one preemption. An event that displaces v jobs weighs v + M - 1: each victim costs
/// one core that long, and while it stalls a critical path the other cores may idle.
fn switches(dag: &Dag, cores: u64) -> u64 {
    let width = dag.width_bound() as u64;
    let (mut sources, mut forks, mut victims, mut forked) = (0, 0, 0, 0u64);
    for id in dag.ids() {
        let predecessors = dag.predecessors(id);
        sources += u64::from(predecessors.is_empty());
        forked += u64::from(predecessors.iter().any(|&p| dag.successors(p).len() > 1));
        // One of the successors takes the core that this subtask leaves.
        let displaced = (dag.successors(id).len() as u64).min(width).min(cores).saturating_sub(1);
        forks += u64::from(displaced > 0);
        victims += displaced;
    }
    // Each subtask becomes ready once, and a fork displaces nothing unless it readies two.
    let at_forks = victims.min(forked.saturating_sub(1)) + (cores - 1) * forks.min(forked / 2);
    let at_release = sources.min(cores) + cores - 1;
    // A dag-job released before a window brings its own unpaid resumptions in place of its release.
    at_forks + at_release.max(width.min(cores + 1))
}
