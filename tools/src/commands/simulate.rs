//! `dagrt simulate`: the ideal schedule of a task set.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::simulator::Simulator;
use dagrt::trace::TraceEvent;
use dagrt::trace::internal::{self, Origin};
use dagrt::units::{self, rounded};
use serde_json::{Value, json};

use crate::input::{Input, InputArgs};
use crate::output::{self, TimeBar};
use crate::process::{Exit, Interrupt, Outcome};
use crate::report::RecordArgs;
use crate::results::{self, verdict};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Simulate all dag-jobs released before this time, such as 10s
    #[arg(long, value_name = "D", value_parser = units::parse)]
    duration: Duration,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    outputs: RecordArgs,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, cores, admission } = args.input.load()?;
    let tasks = file.tasks();
    let outputs = args.outputs.open(&args.input.file, Origin::Simulation)?;
    let verdict = admission.check(tasks);

    let interrupt = Interrupt::install()?;
    let bar = TimeBar::new("simulating", Some(args.duration));
    let mut steps = 0u32;
    let observe = |event: &TraceEvent| {
        steps = steps.wrapping_add(1);
        if steps.is_multiple_of(1 << 16) {
            bar.show(event.time());
        }
        if interrupt.is_requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let (order, duration) = (file.order(), args.duration);
    let (stats, recording) = if outputs.is_empty() {
        (Simulator::new(cores).order(order).run_observed(tasks, duration, observe), None)
    } else {
        let (stats, recording) =
            internal::simulate(&outputs.recorder(), tasks, &verdict, order, duration, observe);
        (stats, Some(recording))
    };
    drop(bar);

    let rows = tasks
        .iter()
        .zip(&stats)
        .enumerate()
        .map(|(index, (task, stats))| (task, stats, verdict.response_bound(index)));
    let printed = if args.json {
        output::json(&json!({
            "admitted": verdict.admitted(),
            "test": verdict.test().name(),
            "cores": cores,
            "order": file.order().name(),
            "duration_ns": output::ns(args.duration),
            "interrupted": interrupt.is_requested(),
            "tasks": rows.map(|(task, stats, bound)| results::task_json(task, stats, bound)).collect::<Value>(),
        }))
    } else {
        verdict::long_deadline_note(tasks).inspect(|note| output::note(note));
        output::text(format!(
            "{}\nSimulated {}{} under {}, without overheads and with every subtask at its WCET\n\n{}\n{}",
            verdict::headline(tasks, &verdict),
            if interrupt.is_requested() { "part of " } else { "" },
            rounded(args.duration),
            file.order(),
            results::table(rows),
            results::summary(&stats),
        ))
    };
    recording.map_or(Ok(()), |recording| outputs.write(&recording)).and(printed)?;
    Ok(if stats.iter().all(results::is_clean) { Exit::Success } else { Exit::Missed })
}
