//! Plain threads, scheduled by the kernel on the two CPUs.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Thread};
use std::time::Duration;

use dagrt::model::{NodeId, Task};
use dagrt::units::us;

use super::{Graph, deadline_ranks, release_periodically};
use crate::os;
use crate::workload::Probe;

/// The loop that one writes by hand: sleep until the release, and call each subtask. Like every
/// executor here, it skips the releases that come before it has done.
pub fn run_loop(probe: &Probe) {
    let life = || {
        os::become_worker(1);
        let (start, period) = (os::now() + 2_000_000, probe.task.period().as_nanos() as u64);
        let mut number = 0;
        while number < probe.releases {
            os::sleep_until(start + number * period);
            probe.try_release(start + number * period);
            (0..probe.task.dag().nodes().len()).for_each(|node| probe.execute(node));
            number = (os::now() - start) / period + 1;
        }
    };
    thread::scope(|scope| _ = scope.spawn(life));
}

/// A thread for each subtask, with deadline-monotonic priorities.
pub fn run_fifo(probes: &[Arc<Probe>]) -> io::Result<()> {
    let ranks = deadline_ranks(probes);
    run(probes, |task, _| os::set_fifo(os::PRIORITY - ranks[task] as i32))
}

/// Each subtask gets its share of the deadline along the critical path, reclaiming of unused
/// bandwidth, and the largest margin on its WCET that the kernel admits. Returns whether it admits any.
pub fn run_deadline(probes: &[Arc<Probe>]) -> bool {
    [1.5, 1.2, 1.0].into_iter().any(|margin| {
        // The kernel frees an ended thread's bandwidth only at its zero-lag time.
        thread::sleep(probes.iter().map(|probe| probe.task.period()).max().unwrap_or_default());
        let reserve = |index: usize, node| {
            let task: &Task = &probes[index].task;
            let wcet = task.dag().node(node).wcet();
            let share =
                task.deadline().mul_f64(wcet.div_duration_f64(task.dag().critical_path_length()));
            let runtime: Duration = wcet.mul_f64(margin) + us(30);
            os::set_deadline(runtime, share.max(runtime).min(task.period()), task.period())
        };
        run(probes, reserve).is_ok()
    })
}

#[derive(Default)]
struct Gate {
    is_open: AtomicBool,
    thread: OnceLock<Thread>,
}

impl Gate {
    fn open(&self) {
        self.is_open.store(true, Release);
        self.thread.wait().unpark();
    }
}

fn run(
    probes: &[Arc<Probe>],
    configure: impl Fn(usize, NodeId) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let gates: Vec<Vec<Gate>> = probes
        .iter()
        .map(|probe| probe.task.dag().ids().map(|_| Gate::default()).collect())
        .collect();
    let is_over = AtomicBool::new(false);
    let (report, reports) = mpsc::channel();
    thread::scope(|scope| {
        for (index, (probe, gates)) in probes.iter().zip(&gates).enumerate() {
            let graph = Graph::leak(probe);
            for node in probe.task.dag().ids() {
                let (report, configure, is_over, gate) =
                    (report.clone(), &configure, &is_over, &gates[node.index()]);
                let subtask = move || {
                    gate.thread.get_or_init(thread::current);
                    os::pin(&os::cpus());
                    report.send(configure(index, node)).expect("the caller waits");
                    drop(report);
                    loop {
                        while !gate.is_open.swap(false, AcqRel) {
                            thread::park();
                        }
                        if is_over.load(Acquire) {
                            return;
                        }
                        graph.execute(node).for_each(|next| gates[next.index()].open());
                    }
                };
                thread::Builder::new()
                    .stack_size(128 << 10)
                    .spawn_scoped(scope, subtask)
                    .expect("a thread starts");
            }
        }
        drop(report);
        let configured = reports.iter().collect::<Vec<_>>().into_iter().collect::<io::Result<()>>();
        if configured.is_ok() {
            release_periodically(probes, |index| gates[index][0].open());
        }
        is_over.store(true, Release);
        gates.iter().flatten().for_each(Gate::open);
        configured
    })
}
