//! dagrt beside its peers. `docs/performance.md` has the method and the results.

mod calibrated;
mod channels;
mod command;
mod footprint;
mod isolation;
mod latency;
mod load;
mod offline;
mod os;
mod peers;
mod period;
mod plot;
mod repeats;
mod report;
#[cfg(feature = "ros2")]
mod ros2;
mod staying_awake;
mod throughput;
mod workload;

// The state machine is private to the library, so its source is compiled here too.
#[allow(dead_code, unused_imports)]
#[path = "../../runtime/src/model/mod.rs"]
mod model;
#[allow(dead_code, unused_imports)]
#[path = "../../runtime/src/scheduler/mod.rs"]
mod scheduler;

use std::path::PathBuf;
use std::time::Instant;

use clap::{Parser, ValueEnum};
use dagrt::host::Host;
use dagrt::model::{Idle, Policy};
use dagrt::{BoxError, text, units};

use peers::Executor;
use report::Report;

/// Measures dagrt beside its peers, and prints Markdown. Needs root, rt-tests and libtbb-dev.
#[derive(Debug, Parser)]
struct Options {
    /// Run only these
    parts: Vec<Part>,
    /// How often to repeat each measurement, and how many sets to run at each load
    #[arg(long, default_value_t = 5, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..256))]
    repeats: usize,
    /// Measure dagrt only under this policy
    #[arg(long, value_name = "global|lanes", value_parser = policy)]
    policy: Option<Policy>,
    /// How CPUs idle, for dagrt and its peers alike. It also picks among the rows of `latency`
    /// and `makespan` [default: sleep for `empty`; awake for `period`, `calibrated` and `load`]
    #[arg(long, value_name = "sleep|awake", value_parser = idle)]
    idle: Option<Idle>,
    /// Where to draw misses against load [default: misses.svg, beside the page or in target]
    #[arg(long)]
    plot: Option<PathBuf>,
    /// Also put the tables into this page, in place of those that it has
    #[arg(long, value_name = "PAGE", conflicts_with_all = ["parts", "policy", "idle"])]
    write: Option<PathBuf>,
    #[arg(long, hide = true)]
    in_child: Option<footprint::Measure>,
}

fn policy(name: &str) -> Result<Policy, &'static str> {
    Policy::from_name(name).ok_or("choose global or lanes")
}

fn idle(name: &str) -> Result<Idle, &'static str> {
    Idle::from_name(name).ok_or("choose sleep or awake")
}

impl Options {
    fn policies(&self) -> Vec<Policy> {
        self.policy.map_or(Policy::ALL.into(), |policy| vec![policy])
    }

    /// dagrt under each policy, and then `peers`.
    fn executors(&self, peers: &[Executor]) -> Vec<Executor> {
        self.policies().into_iter().map(Executor::Dagrt).chain(peers.iter().copied()).collect()
    }

    fn plot(&self) -> PathBuf {
        let beside = self.write.as_ref().map(|page| page.with_file_name("misses.svg"));
        self.plot.clone().or(beside).unwrap_or("target/misses.svg".into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// From a release to its subtask, beside cyclictest
    Latency,
    /// Empty subtasks
    Empty,
    /// Subtasks of 10 us
    Makespan,
    /// Memory for each subtask, and for a large set
    Memory,
    /// The shortest period that is kept
    Period,
    /// This host's overheads, and the shortest period admitted with them. Builds the command
    Calibrated,
    /// The cost of an event
    Tracing,
    /// A step in another process. Builds the command
    Isolation,
    /// A write and a read of a channel
    Channels,
    /// A ROS 2 node beside rclpy's executors and a bare ros2-client. Needs `.ci/ros`
    #[cfg(feature = "ros2")]
    Ros2,
    /// CPU time with next to nothing to do
    IdleCpu,
    /// What `idle: awake` leaves to ordinary threads
    Awake,
    /// The scheduler's state machine
    Decisions,
    /// The tests and the simulator
    Analysis,
    /// Placing a large set in lanes
    Placement,
    /// Misses against load
    Load,
}

impl Part {
    fn run(self, options: &Options, report: &mut Report) -> Result<(), BoxError> {
        match self {
            Self::Latency => latency::run(options, report)?,
            Self::Empty => throughput::empty_subtasks(options, report)?,
            Self::Makespan => throughput::short_subtasks(options, report)?,
            Self::Memory => footprint::memory(options, report)?,
            Self::Period => period::run(options, report)?,
            Self::Calibrated => calibrated::run(options, report)?,
            Self::Tracing => throughput::tracing(options, report)?,
            Self::Isolation => isolation::run(options, report)?,
            Self::Channels => channels::run(options.repeats, report)?,
            #[cfg(feature = "ros2")]
            Self::Ros2 => ros2::run(options, report)?,
            Self::IdleCpu => footprint::idle_cpu(options, report)?,
            Self::Awake => staying_awake::run(options, report)?,
            Self::Decisions => offline::decisions(options.repeats, report),
            Self::Analysis => offline::analysis(options.repeats, report),
            Self::Placement => offline::placement(options.repeats, report),
            Self::Load => load::run(options, report)?,
        }
        Ok(())
    }
}

fn main() -> Result<(), BoxError> {
    let options = Options::parse();
    if let Some(measure) = options.in_child {
        println!("{}", footprint::in_child(measure, options.policy.unwrap_or_default())?);
        return Ok(());
    }
    if cfg!(debug_assertions) {
        return Err("build the benchmarks with --release".into());
    }
    os::lock_memory().map_err(|error| format!("cannot lock memory: {error}; run as root"))?;
    let host = Host::inspect();
    let [processor, kernel] = [host.processor(), host.kernel()].map(Option::unwrap_or_default);
    let (cpus, repeats) = (os::cpus(), options.repeats);
    let mut report =
        Report::new(format!("{processor}, Linux {kernel}, CPUs {cpus:?}, {repeats} repeats."));

    let is_chosen = |part: &&Part| options.parts.is_empty() || options.parts.contains(part);
    let outcome = Part::value_variants().iter().filter(is_chosen).try_for_each(|part| {
        let start = Instant::now();
        part.run(&options, &mut report)
            .inspect(|()| eprintln!("{part:?} took {:.0?}", start.elapsed()))
    });
    // A part that fails does not cost the figures of those before it.
    print!("{report}");
    outcome?;
    options.write.iter().try_for_each(|page| report.write_into(page))
}
