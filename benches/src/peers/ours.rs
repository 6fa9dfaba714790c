//! dagrt, as users have it: histograms and overrun containment on.

use std::sync::Arc;
use std::time::Duration;

use dagrt::analysis::{Overheads, Test};
use dagrt::model::{Cores, Idle, Policy};
use dagrt::units::us;
use dagrt::{BoundTask, BoxError, BuildError, Runtime, RuntimeBuilder, TaskBuilder};

use super::Outcome;
use crate::os;
use crate::workload::Probe;

pub const PATIENCE: Duration = Duration::from_secs(600);

/// The overheads are the defaults, but for a stated `continuation`: with the default one, no test
/// admits a thousand subtasks in a few milliseconds.
pub fn builder(policy: Policy, idle: Idle) -> RuntimeBuilder {
    Runtime::builder()
        .cores(Cores::Ids(os::cpus().into()))
        .priority(os::PRIORITY as u8)
        .policy(policy)
        .idle(idle)
        .test(Test::Best)
        .overheads(Overheads::default().with_continuation(us(1)))
}

/// Runs the tasks whether or not they are admitted, and shuts the runtime down.
pub fn run(runtime: &Runtime, probes: &[Arc<Probe>]) -> Result<Outcome, BoxError> {
    // The first conversion is slow, and no subtask should meet it.
    os::time_of(runtime.epoch());
    let tasks = runtime.force_all(probes.iter().map(bind).collect::<Result<Vec<_>, _>>()?)?;
    let outcome = if runtime.verdict().admitted() { Outcome::Ran } else { Outcome::Forced };
    let longest =
        probes.iter().map(|probe| probe.task.period() * (probe.releases as u32 - 1)).max();
    std::thread::sleep(longest.unwrap_or_default());
    tasks.iter().for_each(|task| assert!(task.wait(PATIENCE)));
    runtime.shutdown(PATIENCE)?;
    Ok(outcome)
}

fn bind(probe: &Arc<Probe>) -> Result<BoundTask, BuildError> {
    let mut task = TaskBuilder::from_task(&probe.task);
    for (index, node) in probe.task.dag().nodes().iter().enumerate() {
        let probe = probe.clone();
        let subtask = task.bind(node.name());
        if index == 0 {
            // The peers note a release before their source starts, too.
            subtask.run(move |job, (), _| {
                probe.try_release(os::time_of(job.release()));
                probe.execute(0);
            });
        } else {
            subtask.run(move |_, (), _| probe.execute(index));
        }
    }
    Ok(task.build()?.limit_releases(probe.releases))
}
