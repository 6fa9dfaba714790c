//! The two ways in which the kernel takes a busy core from real-time threads.

use std::path::Path;
use std::time::Duration;

use super::facts::Facts;
use super::{Finding, Host, Status};
use crate::model::{Placement, Task};
use crate::units::{exact, us};

/// A task, and under lanes where it runs.
type Placed<'a> = (&'a Task, Option<&'a Placement>);

/// Real-time threads get `runtime` of a core in each `period`.
#[derive(Clone, Copy)]
struct Budget {
    runtime: Duration,
    period: Duration,
}

impl Budget {
    fn new(runtime_us: Option<i64>, period_us: Option<i64>) -> Option<Self> {
        let (runtime, period) = (us(runtime_us?.try_into().ok()?), us(period_us?.try_into().ok()?));
        (runtime < period).then_some(Self { runtime, period })
    }

    fn text(self) -> String {
        format!("{} of every {}", exact(self.runtime), exact(self.period))
    }

    /// Whether the tasks can come within a tenth of the budget on one core. Under lanes that core's
    /// own steps decide. Under global EDF work spreads, so it takes the average over a period, one
    /// long chain, or a chain that follows itself without a gap.
    fn is_within_reach(self, tasks: &[Placed], cores: usize) -> bool {
        let (period, threshold) = (self.period.as_secs_f64(), 0.9 * self.runtime.as_secs_f64());
        let per_period = |task: &Task, time: Duration| {
            let (each, time) = (task.least_gap().as_secs_f64(), time.as_secs_f64());
            (period / each).floor() * time + time.min(period % each)
        };
        let (mut loads, mut spread, mut longest_chain) = (vec![0.0; cores], 0.0, 0.0_f64);
        for &(task, placement) in tasks {
            let dag = task.dag();
            let Some(placement) = placement else {
                spread += per_period(task, dag.volume() / cores as u32);
                longest_chain = longest_chain.max(per_period(task, dag.critical_path_length()));
                continue;
            };
            for core in placement.cores() {
                let nodes = placement.lane(core).flat_map(|step| step.nodes());
                loads[core.index()] += per_period(task, nodes.map(|&id| dag.node(id).wcet()).sum());
            }
        }
        longest_chain >= threshold || loads.iter().any(|load| load + spread >= threshold)
    }
}

fn global_budget(facts: &Facts) -> Option<Budget> {
    let number = |name| facts.number(&format!("proc/sys/kernel/sched_rt_{name}_us"));
    Budget::new(number("runtime"), number("period"))
}

const THROTTLING: &str = "throttling";
const THROTTLING_FIX: &str = "keep each core's real-time load below that, or turn throttling \
     off for the whole machine with `sysctl kernel.sched_rt_runtime_us=-1`";

pub(super) fn throttling(facts: &Facts) -> Finding {
    if let Some(budget) = global_budget(facts) {
        let detail = format!("real-time threads may use a core for only {}", budget.text());
        Finding::new(THROTTLING, Status::Warning, detail, THROTTLING_FIX)
    } else if facts.read("proc/sys/kernel/sched_rt_runtime_us").is_some() {
        Finding::good(THROTTLING, "real-time throttling is off")
    } else {
        Finding::new(
            THROTTLING,
            Status::Unknown,
            "kernel.sched_rt_runtime_us is unreadable",
            "mount /proc",
        )
    }
}

enum FairServer {
    Absent,
    Unreadable,
    Leaves(Budget),
}

fn read_fair_server(facts: &Facts, cpus: &[usize]) -> FairServer {
    if facts.kernel_version().is_some_and(|version| version < (6, 12)) {
        return FairServer::Absent;
    }
    for cpu in cpus {
        let ns = |name| {
            facts
                .number(&format!("sys/kernel/debug/sched/fair_server/cpu{cpu}/{name}"))
                .map(Duration::from_nanos)
        };
        match (ns("runtime"), ns("period")) {
            (Some(Duration::ZERO), _) => {}
            (Some(taken), Some(period)) => {
                return FairServer::Leaves(Budget {
                    runtime: period.saturating_sub(taken),
                    period,
                });
            }
            _ => return FairServer::Unreadable,
        }
    }
    FairServer::Absent
}

const FAIR_SERVER: &str = "fair-server";
const FAIR_SERVER_FIX: &str = "keep each core's real-time load below that, isolate the cores, or \
     write 0 to /sys/kernel/debug/sched/fair_server/cpuN/runtime";

pub(super) fn fair_server(facts: &Facts, cpus: &[usize]) -> Finding {
    match read_fair_server(facts, cpus) {
        FairServer::Absent => {
            Finding::good(FAIR_SERVER, "no fair server takes time from these cores")
        }
        FairServer::Unreadable => Finding::new(
            FAIR_SERVER,
            Status::Unknown,
            "the fair server's settings are unreadable; by default it gives starved ordinary threads 50ms of every 1s",
            "read /sys/kernel/debug/sched/fair_server as root, with debugfs mounted",
        ),
        FairServer::Leaves(budget) => Finding::new(
            FAIR_SERVER,
            Status::Warning,
            format!(
                "while ordinary threads starve, the fair server leaves real-time threads only {}",
                budget.text()
            ),
            FAIR_SERVER_FIX,
        ),
    }
}

/// Each limit's topic, name, budget and fix.
type Limit = (&'static str, &'static str, Option<Budget>, &'static str);

fn limits(facts: &Facts, cpus: &[usize]) -> [Limit; 3] {
    let global = global_budget(facts);
    let cgroup =
        Budget::new(facts.cgroup_v1("cpu.rt_runtime_us"), facts.cgroup_v1("cpu.rt_period_us"));
    let fair = match read_fair_server(facts, cpus) {
        FairServer::Absent => None,
        FairServer::Unreadable => Budget::new(Some(950_000), Some(1_000_000)),
        FairServer::Leaves(budget) => Some(budget),
    };
    [
        (THROTTLING, "real-time throttling", global, THROTTLING_FIX),
        (
            THROTTLING,
            "its cgroup's real-time throttling",
            global.and(cgroup),
            "raise the cgroup's `cpu.rt_runtime_us`",
        ),
        (FAIR_SERVER, "the fair server", fair, FAIR_SERVER_FIX),
    ]
}

impl Host {
    /// How long real-time threads may have one of these CPUs in a period, by each limit in force.
    pub(crate) fn throttles(cpus: &[usize]) -> Vec<(Duration, Duration)> {
        let budgets = limits(&Facts::new(Path::new("/")), cpus)
            .into_iter()
            .filter_map(|(_, _, budget, _)| budget);
        budgets.map(|budget| (budget.runtime, budget.period)).collect()
    }
}

pub(super) fn risk(facts: &Facts, tasks: &[Placed], cpus: &[usize]) -> Option<Finding> {
    limits(facts, cpus).into_iter().find_map(|(topic, what, budget, fix)| {
        let budget = budget.filter(|budget| budget.is_within_reach(tasks, cpus.len()))?;
        let detail = format!(
            "this set can run into {what}, which leaves it a core for only {}",
            budget.text()
        );
        Some(Finding::new(topic, Status::Warning, detail, fix))
    })
}
