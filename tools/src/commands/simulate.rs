//! `dagrt simulate`: the ideal schedule of a task set.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::{self, Policy};
use dagrt::simulator::{Flow, Simulator};
use dagrt::trace::TraceEvent;
use dagrt::trace::internal::{add_flow, chain_records, channel_records, data};
use dagrt::units::{self, rounded};
use serde::Serialize;

use crate::input::{Input, InputArgs};
use crate::output::{self, TimeBar};
use crate::process::{Exit, Failure, Interrupt, Outcome};
use crate::report::{Clock, RecordArgs, text};
use crate::results::{Columns, Counts, FlowResults, TaskResults, verdict};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Simulate all dag-jobs released before this time, such as 10s
    #[arg(long, value_name = "D", value_parser = units::parse)]
    duration: Duration,
    /// Run each subtask for its `work`, not its WCET, and treat overruns, late releases and handlers as `run` does
    #[arg(long)]
    work: bool,
    /// Decides where each `work` falls in its range
    #[arg(long, value_name = "N", default_value_t = 1, requires = "work")]
    seed: u64,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    outputs: RecordArgs,
}

#[derive(Serialize)]
struct Results {
    admitted: bool,
    test: &'static str,
    policy: &'static str,
    cores: usize,
    order: &'static str,
    duration_ns: u64,
    interrupted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    work_seed: Option<u64>,
    tasks: Vec<TaskResults>,
    #[serde(flatten)]
    flows: FlowResults,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, cores, admission } = args.input.load()?;
    let (wholes, tasks) = (file.tasks(), &model::stages(file.tasks()));
    let outputs = args.outputs.open(&args.input.file, Clock::Simulated)?;
    let verdict = admission.check(wholes).of_stages();

    let interrupt = Interrupt::install()?;
    let bar = TimeBar::new("simulating", Some(args.duration));
    let mut steps = 0u32;
    let mut observe = |event: &TraceEvent| {
        steps = steps.wrapping_add(1);
        if steps.is_multiple_of(1 << 16) {
            bar.show(event.time());
        }
        if interrupt.is_requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let (duration, work_seed) = (args.duration, args.work.then_some(args.seed));
    let mut plain = Simulator::new(cores).order(file.order());
    if verdict.policy() == Policy::Lanes {
        plain = plain.lanes((0..).map_while(|index| verdict.placement(index).cloned()));
    }
    let simulator = if args.work { plain.work(args.seed).contain(true) } else { plain };
    let (stats, chains, recording) = if outputs.is_empty() {
        let mut flow = Flow::new(wholes, file.chains()).map_err(Failure::input)?;
        let stats = simulator.run_observed(tasks, duration, |event| {
            flow.observe(event);
            observe(event)
        });
        let mut chains = chain_records(tasks, &verdict);
        add_flow(&mut chains, &flow);
        (stats, chains, None)
    } else {
        let (stats, recording) =
            outputs.recorder().simulate(&simulator, tasks, &verdict, duration, observe);
        (stats, data(&recording).chains.clone(), Some(recording))
    };
    drop(bar);

    let results = tasks.iter().zip(&stats).enumerate();
    let results: Vec<_> = results
        .map(|(index, (task, stats))| {
            TaskResults::new(task, stats, verdict.response_bound(index), verdict.placement(index))
        })
        .collect();
    let totals: Counts = results.iter().map(|task| task.counts).sum();
    let flows = FlowResults::new(&chains, &channel_records(tasks));
    let is_clean = totals.is_clean() && flows.misses() == 0;
    let printed = if args.json {
        output::json(&Results {
            admitted: verdict.admitted(),
            test: verdict::test_name(verdict.policy(), verdict.test()),
            policy: verdict.policy().name(),
            cores,
            order: file.order().name(),
            duration_ns: output::ns(args.duration),
            interrupted: interrupt.is_requested(),
            work_seed,
            tasks: results,
            flows,
        })
    } else {
        verdict::long_deadline_note(wholes).inspect(|note| output::note(note));
        output::text(format!(
            "{}\nSimulated {}{} under {}, without overheads and with {}\n\n{}\n{}{}",
            verdict::headline(wholes, &verdict),
            if interrupt.is_requested() { "part of " } else { "" },
            rounded(args.duration),
            verdict::rule_name(file.policy().name(), file.order().name()),
            text::simulated_times(work_seed),
            if args.work { Columns::CONTAINMENT } else { Columns::SIMULATION }.table(&results),
            flows.text().map(|text| text + "\n\n").unwrap_or_default(),
            totals.summary(0, flows.misses()),
        ))
    };
    recording.map_or(Ok(()), |recording| outputs.write(&recording)).and(printed)?;
    Ok(if is_clean { Exit::Success } else { Exit::Missed })
}
