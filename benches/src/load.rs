//! Deadline misses against load, on sets that mix short and long periods.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dagrt::BoxError;
use dagrt::model::{Idle, Task};
use dagrt::trace::Recorder;
use dagrt::units::ms;

use crate::peers::{Executor, Outcome, ours};
use crate::repeats::Steal;
use crate::report::{Report, Table};
use crate::workload::{Probe, fork_joins};
use crate::{Options, plot};

const DURATION: Duration = ms(1000);
pub const LOADS: [u32; 5] = [10, 40, 60, 80, 90];
const PEERS: [Executor; 5] = [
    Executor::Tbb,
    Executor::Rayon,
    Executor::Tokio,
    Executor::FifoThreads,
    Executor::DeadlineThreads,
];

/// Two tasks with short periods and three with long ones, each a fork-join two to four wide, that
/// together work `percent` of the time of two cores.
fn generate(percent: u32, seed: u64) -> Vec<Task> {
    let mut random = fastrand::Rng::with_seed(1000 * u64::from(percent) + seed);
    let periods = [[5, 6, 8], [10, 12, 15], [40, 50, 60], [75, 100, 120], [150, 200, 240]];
    let weights = periods.map(|_| 0.5 + random.f64());
    let task = |(index, (periods, weight)): (usize, ([u64; 3], f64))| {
        let (period, width) = (ms(periods[random.usize(..3)]), random.u32(2..=4));
        let volume =
            period.mul_f64(f64::from(percent) / 50.0 * weight / weights.iter().sum::<f64>());
        fork_joins(
            &format!("t{index}"),
            period,
            1,
            width as usize,
            volume * 4 / 5 / width,
            volume / 10,
        )
    };
    periods.into_iter().zip(weights).enumerate().map(task).collect()
}

/// One executor's results at one load.
#[derive(Clone, Default)]
struct Tally {
    releases: u64,
    misses: u64,
    outcomes: Vec<Outcome>,
    /// Of dagrt's late dag-jobs.
    causes: BTreeMap<&'static str, usize>,
}

impl Tally {
    fn add(&mut self, executor: Executor, tasks: &[Task], idle: Idle) -> Result<(), BoxError> {
        let probes: Vec<Arc<Probe>> = tasks.iter().map(|task| Probe::new(task, DURATION)).collect();
        if let Executor::Dagrt(policy) = executor {
            let recorder = Recorder::with_capacity(0);
            let runtime = ours::builder(policy, idle).record(&recorder).start()?;
            self.outcomes.push(ours::run(&runtime, &probes)?);
            let recording = recorder.recording(&runtime);
            for incident in recording.incidents().filter(|incident| incident.missed()) {
                *self.causes.entry(incident.cause().name()).or_default() += 1;
            }
        } else {
            self.outcomes.push(executor.run(&probes, idle)?);
        }
        self.releases += probes.iter().map(|probe| probe.releases).sum::<u64>();
        self.misses += probes.iter().map(|probe| probe.misses()).sum::<u64>();
        Ok(())
    }

    fn count(&self, outcome: Outcome) -> usize {
        self.outcomes.iter().filter(|&&each| each == outcome).count()
    }

    fn percent(&self) -> Option<f64> {
        let percent = 100.0 * self.misses as f64 / self.releases as f64;
        (self.count(Outcome::Refused) == 0).then_some(percent)
    }

    fn cell(&self) -> String {
        let causes = self.causes.iter().map(|(cause, count)| format!("{count} {cause}"));
        match (self.count(Outcome::Refused), Vec::from_iter(causes).join(", ")) {
            (0, causes) if causes.is_empty() => self.misses.to_string(),
            (0, causes) => format!("{} ({causes})", self.misses),
            (refused, _) => format!("refused {refused} of {}", self.outcomes.len()),
        }
    }
}

/// Runs a set for each repeat at each load, on every executor, and draws the table too.
pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let (executors, idle) = (options.executors(&PEERS), options.idle.unwrap_or(Idle::Awake));
    let mut rows = Vec::new();
    for percent in LOADS {
        let (mut tallies, mut steal) = (vec![Tally::default(); executors.len()], Steal::default());
        for seed in 0..options.repeats as u64 {
            let tasks = generate(percent, seed);
            for (&executor, tally) in executors.iter().zip(&mut tallies) {
                // So that no executor meets the throttling that the one before it earned.
                std::thread::sleep(ms(150));
                steal.during(|| tally.add(executor, &tasks, idle))?;
            }
        }
        let mut cells =
            vec![("Load", format!("{percent}%")), ("Releases", tallies[0].releases.to_string())];
        for (executor, tally) in executors.iter().zip(&tallies) {
            cells.push((executor.name(), tally.cell()));
            if let Executor::Dagrt(_) = executor {
                let admitted = format!("{} of {}", tally.count(Outcome::Ran), options.repeats);
                cells.push(("Admitted", admitted));
            }
        }
        cells.push(("Steal", steal.text()));
        let (columns, cells): (Vec<_>, _) = cells.into_iter().unzip();
        report.row(Table::Misses, &columns, cells);
        rows.push(tallies.iter().map(Tally::percent).collect());
    }
    let path = options.plot();
    std::fs::write(&path, plot::misses_against_load(&executors, &rows))
        .map_err(|error| format!("{}: {error}", path.display()).into())
}
