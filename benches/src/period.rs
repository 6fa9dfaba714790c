//! The shortest period that a chain of three empty subtasks keeps, beside a hand-written loop.

use std::time::Duration;

use dagrt::BoxError;
use dagrt::model::{Idle, Task};
use dagrt::units::{ms, us};

use crate::Options;
use crate::peers::Executor;
use crate::repeats::Repeats;
use crate::report::{Report, Table, Target};
use crate::workload::{Probe, fork_joins};

/// In microseconds.
const PERIODS: [u64; 16] = [5, 7, 10, 14, 20, 25, 30, 40, 50, 70, 100, 140, 200, 300, 500, 1000];
/// A trial lasts this long, and for at least [`LEAST_RELEASES`].
const DURATION: Duration = ms(200);
const LEAST_RELEASES: u32 = 2000;

pub fn chain(period: Duration) -> Task {
    fork_joins("loop", period, 2, 0, Duration::ZERO, Duration::ZERO)
}

/// Whether under 0.1% of the releases are skipped or end after the next one is due.
fn keeps(executor: Executor, period: Duration, idle: Idle) -> Result<bool, BoxError> {
    // So that no executor meets the throttling that those before it earned.
    std::thread::sleep(ms(20));
    let probes = [Probe::new(&chain(period), DURATION.max(period * LEAST_RELEASES))];
    executor.run(&probes, idle)?;
    Ok(probes[0].misses() * 1000 < probes[0].releases)
}

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let executors = options.executors(&[Executor::FifoLoop]);
    let idle = options.idle.unwrap_or(Idle::Awake);
    let mut shortest = vec![Repeats::default(); executors.len()];
    for repeat in 0..options.repeats {
        // All try one period before any tries the next, so that they meet the same host.
        for period in PERIODS {
            for (&executor, Repeats { figures, steal }) in executors.iter().zip(&mut shortest) {
                if figures.len() == repeat && steal.during(|| keeps(executor, us(period), idle))? {
                    figures.push(period as f64);
                }
            }
        }
        shortest.iter_mut().for_each(|each| each.figures.resize(repeat + 1, f64::INFINITY));
    }
    let peer = (Executor::FifoLoop.name(), &shortest[executors.len() - 1]);
    for (policy, ours) in options.policies().into_iter().zip(&shortest) {
        let measure =
            format!("Shortest period of a chain of three with under 0.1% late, `{idle}`, {policy}");
        report.against(Table::Targets, &measure, " us", ours, peer, Target::AtMost(1.0));
    }
    Ok(())
}
