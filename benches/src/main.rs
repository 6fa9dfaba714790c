//! dagrt beside its peers. `docs/performance.md` has the method and the results.

mod footprint;
mod isolation;
mod latency;
mod load;
mod offline;
mod os;
mod peers;
mod plot;
mod table;
mod throughput;
mod workload;

// The state machine is private to the library, so its source is compiled here too.
#[allow(dead_code, unused_imports)]
#[path = "../../runtime/src/model/mod.rs"]
mod model;
#[allow(dead_code, unused_imports)]
#[path = "../../runtime/src/scheduler/mod.rs"]
mod scheduler;

use clap::{Parser, ValueEnum};
use dagrt::host::Host;
use dagrt::{BoxError, text, units};

/// Measures dagrt beside its peers, and prints Markdown. Needs root, rt-tests and libtbb-dev.
#[derive(Debug, Parser)]
struct Cli {
    /// Run only these
    benchmarks: Vec<Benchmark>,
    /// How often to repeat each measurement, and how many sets to run at each load
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    repeats: u8,
    /// Where to draw misses against load
    #[arg(long, default_value = "target/misses.svg")]
    plot: std::path::PathBuf,
    /// Let idle CPUs halt while measuring misses against load
    #[arg(long)]
    let_cpus_halt: bool,
    #[arg(long, hide = true)]
    in_child: Option<footprint::Measure>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Benchmark {
    Latency,
    Empty,
    Makespan,
    Tracing,
    Isolation,
    Footprint,
    Decisions,
    Analysis,
    Load,
}

fn main() -> Result<(), BoxError> {
    let cli = Cli::parse();
    if let Some(measure) = cli.in_child {
        println!("{}", footprint::in_child(measure)?);
        return Ok(());
    }
    if cfg!(debug_assertions) {
        return Err("build the benchmarks with --release".into());
    }
    os::lock_memory().map_err(|error| format!("cannot lock memory: {error}; run as root"))?;
    let host = Host::inspect();
    let [processor, kernel] = [host.processor(), host.kernel()].map(Option::unwrap_or_default);
    let repeats = usize::from(cli.repeats);
    println!(
        "{processor}, Linux {kernel}, CPUs {:?}; medians of {repeats} repeats (least to greatest)\n",
        os::cpus()
    );

    table::header();
    let chosen =
        |benchmark: &&Benchmark| cli.benchmarks.is_empty() || cli.benchmarks.contains(benchmark);
    for benchmark in Benchmark::value_variants().iter().filter(chosen) {
        match benchmark {
            Benchmark::Latency => latency::run(repeats)?,
            Benchmark::Empty => throughput::empty_subtasks(repeats)?,
            Benchmark::Makespan => throughput::short_subtasks(repeats)?,
            Benchmark::Tracing => throughput::tracing(repeats)?,
            Benchmark::Isolation => isolation::run(repeats)?,
            Benchmark::Footprint => footprint::run(repeats)?,
            Benchmark::Decisions => offline::decisions(repeats),
            Benchmark::Analysis => offline::analysis(repeats),
            Benchmark::Load if cli.let_cpus_halt => load::run(repeats, &cli.plot)?,
            Benchmark::Load => os::without_halting(|| load::run(repeats, &cli.plot))?,
        }
    }
    Ok(())
}
