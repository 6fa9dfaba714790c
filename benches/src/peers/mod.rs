//! The executors under test. All get the same two CPUs, `SCHED_FIFO` or better, and locked memory.

pub mod ours;
mod pools;
mod tbb;
mod threads;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Duration;

use dagrt::BoxError;
use dagrt::model::{Idle, NodeId, Policy};

use crate::os;
use crate::workload::Probe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Executor {
    Dagrt(Policy),
    Tbb,
    Rayon,
    Tokio,
    FifoThreads,
    DeadlineThreads,
    /// For one task only.
    FifoLoop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Ran,
    /// dagrt's test rejected the set, which ran all the same.
    Forced,
    /// The kernel rejected the set, which did not run.
    Refused,
}

impl Executor {
    pub fn name(self) -> &'static str {
        match self {
            Self::Dagrt(Policy::Lanes) => "dagrt, lanes",
            Self::Dagrt(_) => "dagrt, global",
            Self::Tbb => "oneTBB",
            Self::Rayon => "rayon",
            Self::Tokio => "tokio",
            Self::FifoThreads => "SCHED_FIFO threads",
            Self::DeadlineThreads => "SCHED_DEADLINE threads",
            Self::FifoLoop => "SCHED_FIFO loop",
        }
    }

    /// Runs all releases of `probes`. To stay awake, dagrt has only its own setting, and a peer is
    /// given a spinner.
    pub fn run(self, probes: &[Arc<Probe>], idle: Idle) -> Result<Outcome, BoxError> {
        match self {
            Self::Dagrt(policy) => return ours::run(&ours::builder(policy, idle).start()?, probes),
            _ if idle == Idle::Awake => {
                return os::without_halting(|| self.run(probes, Idle::Sleep));
            }
            Self::Tbb => tbb::run(probes)?,
            Self::Rayon => pools::run_rayon(probes)?,
            Self::Tokio => pools::run_tokio(probes)?,
            Self::FifoThreads => threads::run_fifo(probes)?,
            Self::DeadlineThreads if !threads::run_deadline(probes) => return Ok(Outcome::Refused),
            Self::DeadlineThreads => {}
            Self::FifoLoop => threads::run_loop(&probes[0]),
        }
        Ok(Outcome::Ran)
    }
}

/// The peers have no periodic releases, so a thread above their workers makes them at absolute
/// times. It returns when every dag-job has ended.
fn release_periodically(probes: &[Arc<Probe>], release: impl Fn(usize) + Sync) {
    let releaser = || {
        os::pin(&os::cpus());
        os::set_fifo(os::PRIORITY + 1).expect("the benchmarks need SCHED_FIFO");
        let start = os::now() + 2_000_000;
        let times = |(index, probe): (usize, &Arc<Probe>)| {
            let period = probe.task.period().as_nanos() as u64;
            (0..probe.releases).map(move |number| (start + number * period, period, index))
        };
        let mut schedule: Vec<_> = probes.iter().enumerate().flat_map(times).collect();
        schedule.sort_unstable();
        for (time, _, index) in schedule {
            os::sleep_until(time);
            if probes[index].try_release(time) {
                release(index);
            }
        }
        while probes.iter().any(|probe| probe.is_busy()) {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    std::thread::scope(|scope| _ = scope.spawn(releaser));
}

/// Each task's rank by deadline, the shortest first.
fn deadline_ranks(probes: &[Arc<Probe>]) -> Vec<usize> {
    let shorter = |probe: &Arc<Probe>| {
        probes.iter().filter(|other| other.task.deadline() < probe.task.deadline()).count()
    };
    probes.iter().map(shorter).collect()
}

/// Precedence for the peers that have none: a count of unfinished predecessors for each subtask.
struct Graph {
    probe: Arc<Probe>,
    unmet: Vec<AtomicU32>,
}

impl Graph {
    /// Leaked, so that spawning needs no reference count.
    fn leak(probe: &Arc<Probe>) -> &'static Self {
        let dag = probe.task.dag();
        let unmet = dag.ids().map(|id| AtomicU32::new(dag.predecessors(id).len() as u32)).collect();
        Box::leak(Box::new(Self { probe: probe.clone(), unmet }))
    }

    fn source(&self) -> NodeId {
        self.probe.task.dag().topological_order()[0]
    }

    /// Runs a subtask, and returns the successors that it made ready.
    fn execute(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.probe.execute(node.index());
        let dag = self.probe.task.dag();
        dag.successors(node).iter().copied().filter(|&next| {
            let (unmet, all) = (&self.unmet[next.index()], dag.predecessors(next).len() as u32);
            all == 1 || (unmet.fetch_sub(1, AcqRel) == 1 && unmet.swap(all, Relaxed) == 0)
        })
    }
}
