//! `dagrt run`: admit a task set, run it, and show what was observed.

use std::time::Duration;

use dagrt::analysis::Verdict;
use dagrt::metrics::TaskStats;
use dagrt::model::{self, Task};
use dagrt::trace::{Recorder, Recording};
use dagrt::{Mode, Runtime, units};
use serde::Serialize;

use crate::execution::launch::{self, HostArgs};
use crate::execution::loading::LoadArgs;
use crate::execution::subtask_log;
use crate::input::{Input, InputArgs};
use crate::output;
use crate::process::{Exit, Failure, Interrupt, Outcome};
use crate::report::json::Explained;
use crate::report::{self, Clock, RecordArgs};
use crate::results::{RejectionJson, RunConditions, TaskResults, verdict};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Run all dag-jobs released before this time, such as 10s [default: until Ctrl-C]
    #[arg(long, value_name = "D", value_parser = units::parse)]
    duration: Option<Duration>,
    /// Run a rejected set, without any guarantee
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    host: HostArgs,
    #[command(flatten)]
    loading: LoadArgs,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    outputs: RecordArgs,
}

#[derive(Serialize)]
struct Results<'a> {
    #[serde(flatten)]
    conditions: RunConditions,
    cpus: &'a [usize],
    order: &'static str,
    duration_ns: Option<u64>,
    interrupted: bool,
    #[serde(flatten)]
    explained: Explained<'a>,
}

/// Nothing ran, so it has the keys of a run with no mode and no dag-jobs.
#[derive(Serialize)]
struct Rejected<'a> {
    #[serde(flatten)]
    conditions: RunConditions,
    rejection: Option<RejectionJson>,
    #[serde(flatten)]
    explained: Explained<'a>,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, admission, .. } = args.input.load()?;
    let tasks = file.tasks();
    let outputs = args.outputs.open(&args.input.file, Clock::Real)?;
    let verdict = admission.check(tasks);
    let cpus = file.cores().cpus().unwrap_or_default();
    if !args.force
        && let Some(recording) = Recorder::rejection(tasks, &verdict, file.order(), &cpus)
    {
        let printed = print_rejection(tasks, &verdict, &recording, args.json);
        outputs.write(&recording).and(printed)?;
        return Ok(Exit::Rejected);
    }
    verdict::long_deadline_note(tasks).inspect(|note| output::note(note));

    let interrupt = Interrupt::install()?;
    let runnable = args.loading.load(&file, &args.host, &interrupt)?;
    let recorder = outputs.recorder();
    let builder = Runtime::builder().settings_from(&file).on_log(subtask_log::keep);
    let runtime = args.host.start(builder.record(&recorder))?;
    let handles = launch::run_to_end(&runtime, runnable, args.duration, &interrupt)?;
    let handles: Vec<_> = handles.iter().flat_map(|whole| whole.stages()).cloned().collect();

    let mut recording = recorder.recording(&runtime);
    report::add_isolation(&mut recording, &handles, file.overheads());
    // Not the runtime's own answer, which is true again once a change of the host is undone.
    let guaranteed = report::is_guaranteed(&recording);
    let printed = if args.json {
        output::json(&Results {
            conditions: RunConditions {
                mode: Some(runtime.mode().name().into()),
                admitted: verdict.admitted(),
                forced: !verdict.admitted(),
                guaranteed,
                test: verdict::test_name(verdict.policy(), verdict.test()).into(),
                policy: verdict.policy().name().into(),
                idle: Some(runtime.idle().name().into()),
                cores: verdict.cores(),
            },
            cpus: runtime.cpus(),
            order: file.order().name(),
            duration_ns: args.duration.map(output::ns),
            interrupted: interrupt.is_requested(),
            explained: Explained::new(handles.iter().map(TaskResults::from), &recording),
        })
    } else {
        output::text(format!(
            "{}\n{}\n\n{}",
            verdict::headline(tasks, &verdict),
            mode_line(&runtime, &verdict, guaranteed),
            report::text::results(&recording),
        ))
    };
    outputs.write(&recording).and(printed)?;
    Ok(if report::is_clean(&recording) { Exit::Success } else { Exit::Missed })
}

fn mode_line(runtime: &Runtime, verdict: &Verdict, guaranteed: bool) -> String {
    let caveat = match (verdict.admitted(), runtime.mode()) {
        (false, _) => "; FORCED although rejected, so nothing is guaranteed",
        (true, Mode::BestEffort) => "; the guarantee does not apply",
        _ if !guaranteed => "; the host took the guarantee away",
        _ => "",
    };
    format!(
        "Mode: {} on CPUs {:?}, {}{}{caveat}",
        runtime.mode(),
        runtime.cpus(),
        verdict::rule_name(runtime.policy().name(), runtime.order().name()),
        report::text::idle_note(Some(runtime.idle().name())),
    )
}

fn print_rejection(
    tasks: &[Task],
    verdict: &Verdict,
    recording: &Recording,
    as_json: bool,
) -> Result<(), Failure> {
    if !as_json {
        output::text(verdict::text(tasks, verdict))?;
        output::note(
            "`dagrt check` says what to change; `--force` runs the set without a guarantee",
        );
        return Ok(());
    }
    let (stages, of_stages) = (model::stages(tasks), verdict.of_stages());
    let never_ran = |(index, task)| {
        let results =
            TaskResults::new(task, &TaskStats::default(), None, of_stages.placement(index));
        TaskResults { restarts: Some(0), ..results }
    };
    output::json(&Rejected {
        conditions: RunConditions {
            mode: None,
            admitted: false,
            forced: false,
            guaranteed: false,
            test: verdict::test_name(verdict.policy(), verdict.test()).into(),
            policy: verdict.policy().name().into(),
            idle: None,
            cores: verdict.cores(),
        },
        rejection: RejectionJson::of(tasks, verdict),
        explained: Explained::new(stages.iter().enumerate().map(never_ran), recording),
    })
}
