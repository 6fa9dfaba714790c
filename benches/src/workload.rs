//! The DAGs that every executor runs, with the same code in each subtask.
//!
//! Each DAG has one source, declared first, and one sink, declared last. Those two take the times.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use dagrt::model::{Dag, Node, NodeId, Task, Work};
use dagrt::units::us;

use crate::os;

/// Work longer than this follows the CPU clock, so that being preempted does not shorten it.
const SHORT_WORK: u64 = 50_000;

/// `stages` fork-joins in a row, each of `width` subtasks that do `work`, with `joint` of work in
/// the source, the joins and the sink. A width of zero makes a chain of the joints alone.
pub fn fork_joins(
    name: &str,
    period: Duration,
    stages: usize,
    width: usize,
    work: Duration,
    joint: Duration,
) -> Task {
    let mut dag = Dag::builder();
    let mut count = 0;
    let mut add = |work: Duration, after: &[NodeId]| {
        count += 1;
        // A WCET with the margin that a careful user would leave.
        let wcet =
            work.mul_f64(1.05) + us(if work.as_nanos() as u64 > SHORT_WORK { 10 } else { 1 });
        let node = Node::new(count.to_string(), wcet).with_work(Work::fixed(work));
        let id = dag.node(node);
        after.iter().for_each(|&before| _ = dag.edge(before, id));
        id
    };
    let mut last = add(joint, &[]);
    for _ in 0..stages {
        let mut branches: Vec<NodeId> = (0..width).map(|_| add(work, &[last])).collect();
        branches.extend((width == 0).then_some(last));
        last = add(joint, &branches);
    }
    Task::new(name, dag.build().expect("the shape is valid"), period).expect("the period is valid")
}

/// `task` with the second half of each fork's branches pinned to core 1, and all else to core 0.
pub fn halved(task: &Task) -> Task {
    let (old, mut dag) = (task.dag(), Dag::builder());
    for id in old.ids() {
        let siblings = old.predecessors(id).first().map_or(&[][..], |&fork| old.successors(fork));
        let is_in_second_half = siblings[siblings.len().div_ceil(2)..].contains(&id);
        let node = dag.node(old.node(id).clone().with_core(usize::from(is_in_second_half)));
        old.predecessors(id).iter().for_each(|&before| _ = dag.edge(before, node));
    }
    let dag = dag.build().expect("the shape is valid");
    Task::new(task.name(), dag, task.period()).expect("the period is valid")
}

/// One task's code and measurements.
pub struct Probe {
    pub task: Task,
    /// How many releases there are.
    pub releases: u64,
    work: Vec<u64>,
    is_busy: AtomicBool,
    released: AtomicU64,
    started: AtomicU64,
    /// Each dag-job's response time and makespan.
    samples: Vec<[AtomicU64; 2]>,
    finished: AtomicUsize,
}

impl Probe {
    pub fn new(task: &Task, duration: Duration) -> Arc<Self> {
        let releases = duration.as_nanos().div_ceil(task.period().as_nanos()) as u64;
        let work = |node: &Node| node.work().map_or(0, |work| work.max().as_nanos() as u64);
        Arc::new(Self {
            task: task.clone(),
            releases,
            work: task.dag().nodes().iter().map(work).collect(),
            is_busy: AtomicBool::new(false),
            released: AtomicU64::new(0),
            started: AtomicU64::new(0),
            samples: (0..releases).map(|_| Default::default()).collect(),
            finished: AtomicUsize::new(0),
        })
    }

    /// Notes a release, unless the last dag-job is still running: every executor skips those.
    pub fn try_release(&self, nominal: u64) -> bool {
        let is_free = !self.is_busy.swap(true, AcqRel);
        if is_free {
            self.released.store(nominal, Relaxed);
        }
        is_free
    }

    pub fn is_busy(&self) -> bool {
        self.is_busy.load(Acquire)
    }

    /// The subtask itself. It is never inlined, so every executor pays the same for it. Only the
    /// source and the sink write anything.
    #[inline(never)]
    pub fn execute(&self, node: usize) {
        if node == 0 {
            self.started.store(os::now(), Relaxed);
        }
        match self.work[node] {
            0 => {}
            work @ ..=SHORT_WORK => spin(os::now, work),
            work => spin(os::thread_cpu_time, work),
        }
        if node + 1 == self.work.len() {
            let now = os::now();
            let [response, makespan] = &self.samples[self.finished.fetch_add(1, Relaxed)];
            response.store(now - self.released.load(Relaxed), Relaxed);
            makespan.store(now - self.started.load(Relaxed), Relaxed);
            self.is_busy.store(false, Release);
        }
    }

    fn column(&self, column: usize) -> impl Iterator<Item = u64> {
        self.samples[..self.finished.load(Acquire)]
            .iter()
            .map(move |sample| sample[column].load(Relaxed))
    }

    /// From the start of the source to the end of the sink, in nanoseconds.
    pub fn makespans(&self) -> Vec<f64> {
        self.column(1).map(|time| time as f64).collect()
    }

    /// Releases that were skipped or ended after their deadline.
    pub fn misses(&self) -> u64 {
        let deadline = self.task.deadline().as_nanos() as u64;
        self.releases - self.column(0).filter(|&response| response <= deadline).count() as u64
    }
}

fn spin(clock: fn() -> u64, time: u64) {
    let end = clock() + time;
    while clock() < end {}
}
