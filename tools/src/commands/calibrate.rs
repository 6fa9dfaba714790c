//! `dagrt calibrate`: this host's overheads, as the task-set file takes them.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use dagrt::analysis::Overheads;
use dagrt::model::{Cores, Idle, limits};
use dagrt::units::{self, exact};
use serde::Serialize;

use crate::execution::calibration::{self, Samples};
use crate::input::{idle_parser, percent};
use crate::output::{self, Table, ns};
use crate::process::{Exit, Failure, Interrupt, Outcome};
use crate::results::OverheadsJson;

const STALL: Duration = Duration::from_millis(1);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The kernel ids of the CPUs that the set will run on, such as 2,3 [default: every CPU this
    /// process may use]
    #[arg(long, value_name = "IDS", value_delimiter = ',', value_parser = RangedU64ValueParser::<usize>::new().range(..limits::CORES as u64))]
    cpus: Vec<usize>,
    /// What a core does while it has no subtask, as in the run that the figures are for
    #[arg(long, value_name = "NAME", value_parser = idle_parser(), default_value = "sleep")]
    idle: Idle,
    /// How long to measure, from 100ms to an hour
    #[arg(long, value_name = "D", value_parser = duration, default_value = "10s")]
    duration: Duration,
    /// Start from this percentile of each cost; 100 is the highest seen
    #[arg(long, value_name = "P", value_parser = percent::percentile, default_value = "99")]
    percentile: f64,
    /// What to add to each measurement
    #[arg(long, value_name = "P%", value_parser = percent::margin, default_value = "20%")]
    margin: f64,
    /// The workers' SCHED_FIFO priority [default: 80]
    #[arg(long, value_name = "2..98", value_parser = clap::value_parser!(u8).range(2..=98))]
    priority: Option<u8>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    cpus: &'a [usize],
    idle: &'static str,
    percentile: f64,
    margin: f64,
    overheads: OverheadsJson,
    measured: Measured,
}

#[derive(Serialize)]
struct Measured {
    start_ns: Spread,
    continuation_ns: Spread,
    timer_move_ns: Spread,
    interruption_ns: Spread,
    preemption_ns: Spread,
    migration_ns: Spread,
    release_ns: Spread,
    hand_off_ns: Spread,
}

#[derive(Serialize)]
struct Spread {
    count: usize,
    p50: Option<u64>,
    p99: Option<u64>,
    p999: Option<u64>,
    max: Option<u64>,
}

impl Spread {
    fn of(samples: &Samples) -> Self {
        let [p50, p99, p999, max] =
            [50.0, 99.0, 99.9, 100.0].map(|percent| samples.percentile(percent).map(ns));
        Self { count: samples.count(), p50, p99, p999, max }
    }
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = units::parse(text).map_err(|error| error.to_string())?;
    let range = Duration::from_millis(100)..=Duration::from_secs(3600);
    range.contains(&duration).then_some(duration).ok_or("choose from 100ms to 3600s".into())
}

pub fn run(args: Args) -> Outcome {
    let cpus = if args.cpus.is_empty() { Cores::All.cpus().unwrap_or_default() } else { args.cpus };
    let costs = calibration::measure(
        &cpus,
        args.priority,
        args.idle,
        args.duration,
        &Interrupt::install()?,
    )?;
    let figure = |samples: &Samples| {
        let micros = ns(samples.percentile(args.percentile)?) as f64 * (1.0 + args.margin) / 1000.0;
        Some(Duration::from_micros(micros.ceil() as u64))
    };
    let required = |samples| {
        figure(samples)
            .ok_or_else(|| Failure::host("too little was measured; let it run for longer"))
    };
    // One core has no migrations to measure, and none to pay for.
    let migration =
        if cpus.len() > 1 { required(&costs.migration)? } else { Overheads::default().migration() };
    let continuation = required(&costs.continuation)?;
    let dispatch = required(&costs.start)?.max(required(&costs.interruption)?);
    let dispatch = dispatch.max(required(&costs.timer_move)?);
    // At `dispatch` itself, a continuation would have to cover the whole tolerance of a budget check.
    let overheads = Overheads::ZERO
        .with_dispatch(dispatch.max(continuation + Duration::from_micros(1)))
        .with_continuation(continuation)
        .with_preemption(required(&costs.preemption)?)
        .with_migration(migration)
        .with_release_jitter(required(&costs.release)?)
        .with_hand_off(required(&costs.hand_off)?);
    let figures = [
        ("dispatch", overheads.dispatch()),
        ("continuation", overheads.continuation()),
        ("preemption", overheads.preemption()),
        ("migration", overheads.migration()),
        ("release_jitter", overheads.release_jitter()),
        ("hand_off", overheads.hand_off()),
    ];
    if figures.iter().any(|&(_, time)| time > STALL) {
        output::warning(
            "a cost above 1 ms is a stall of the host and not the executor's; `dagrt doctor` may \
             find its source, and a lower --percentile leaves it out",
        );
    }

    if args.json {
        output::json(&Results {
            cpus: &cpus,
            idle: args.idle.name(),
            percentile: args.percentile,
            margin: args.margin,
            overheads: OverheadsJson::new(overheads, true),
            measured: Measured {
                start_ns: Spread::of(&costs.start),
                continuation_ns: Spread::of(&costs.continuation),
                timer_move_ns: Spread::of(&costs.timer_move),
                interruption_ns: Spread::of(&costs.interruption),
                preemption_ns: Spread::of(&costs.preemption),
                migration_ns: Spread::of(&costs.migration),
                release_ns: Spread::of(&costs.release),
                hand_off_ns: Spread::of(&costs.hand_off),
            },
        })?;
        return Ok(Exit::Success);
    }
    let measured = [
        ("start", &costs.start),
        ("continuation", &costs.continuation),
        ("timer move", &costs.timer_move),
        ("interruption", &costs.interruption),
        ("preemption", &costs.preemption),
        ("migration", &costs.migration),
        ("release", &costs.release),
        ("hand-off", &costs.hand_off),
    ];
    let mut table = Table::new(&["cost", "samples", "p50", "p99", "p99.9", "max"]);
    for (name, samples) in measured {
        let Spread { count, p50, p99, p999, max } = Spread::of(samples);
        let times = [p50, p99, p999, max].map(output::time_or_dash);
        table.row([name.into(), count.to_string()].into_iter().chain(times));
    }
    let comment = format!(
        "Measurements, not proofs: p{} on CPUs {cpus:?} with `idle: {}`, plus {}%.\n\
         `dispatch` is the highest of start, timer move and interruption.{}\n{table}",
        args.percentile,
        args.idle,
        (args.margin * 1e4).round() / 100.0,
        if cpus.len() > 1 { "" } else { " With one CPU, `migration` is the default." },
    );
    let comment: String = comment.lines().map(|line| format!("# {line}\n")).collect();
    let block: String =
        figures.iter().map(|&(name, time)| format!("  {name}: {}\n", exact(time))).collect();
    // The file that this is appended to may lack its last line end.
    output::text(format!("\n{comment}overheads:\n{block}"))?;
    Ok(Exit::Success)
}
