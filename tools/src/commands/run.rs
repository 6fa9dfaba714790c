//! `dagrt run`: admit a task set, run it, and show what was observed.

use std::time::Duration;

use dagrt::analysis::Verdict;
use dagrt::metrics::TaskStats;
use dagrt::model::Task;
use dagrt::trace::internal::{self, Data, Origin};
use dagrt::{Mode, Runtime, units};
use serde_json::{Value, json};

use crate::execution::launch::{self, HostArgs};
use crate::input::{Input, InputArgs};
use crate::process::{Exit, Failure, Interrupt, Outcome};
use crate::report::{self, RecordArgs};
use crate::results::{self, verdict};
use crate::{output, plugin};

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
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    outputs: RecordArgs,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, admission, .. } = args.input.load()?;
    let tasks = file.tasks();
    let outputs = args.outputs.open(&args.input.file, Origin::Run)?;
    let verdict = admission.check(tasks);
    if !verdict.admitted() && !args.force {
        let cpus = file.cores().cpus().unwrap_or_default();
        let recording = internal::rejected(tasks, &verdict, file.order(), cpus);
        let printed = print_rejection(tasks, &verdict, internal::data(&recording), args.json);
        outputs.write(&recording).and(printed)?;
        return Ok(Exit::Rejected);
    }
    verdict::long_deadline_note(tasks).inspect(|note| output::note(note));

    let interrupt = Interrupt::install()?;
    let bound = plugin::load_file(&file)?;
    let recorder = outputs.recorder();
    let runtime = args.host.start(Runtime::builder().settings_from(&file).record(&recorder))?;
    let handles = launch::run_to_end(&runtime, bound, args.duration, &interrupt)?;

    let recording = recorder.recording(&runtime);
    let data = internal::data(&recording);
    let printed = if args.json {
        let results = json!({
            "mode": runtime.mode().name(),
            "admitted": verdict.admitted(),
            "forced": !verdict.admitted(),
            "guaranteed": runtime.is_guaranteed(),
            "test": verdict.test().name(),
            "cores": verdict.cores(),
            "cpus": runtime.cpus(),
            "order": file.order().name(),
            "duration_ns": args.duration.map(output::ns),
            "interrupted": interrupt.is_requested(),
            "tasks": handles.iter().map(results::handle_json).collect::<Value>(),
        });
        output::json(&report::json::explained(results, data))
    } else {
        output::text(format!(
            "{}\n{}\n\n{}",
            verdict::headline(tasks, &verdict),
            mode_line(&runtime, &verdict),
            report::text::results(data),
        ))
    };
    outputs.write(&recording).and(printed)?;
    Ok(if report::is_clean(data) { Exit::Success } else { Exit::Missed })
}

fn mode_line(runtime: &Runtime, verdict: &Verdict) -> String {
    let standing = match (verdict.admitted(), runtime.mode()) {
        (false, _) => "; FORCED although rejected, so nothing is guaranteed",
        (true, Mode::BestEffort) => "; the guarantee does not apply",
        _ if !runtime.is_guaranteed() => "; the host took the guarantee away",
        _ => "",
    };
    format!("Mode: {} on CPUs {:?}, {}{standing}", runtime.mode(), runtime.cpus(), runtime.order())
}

/// Nothing ran, so the JSON has the keys of a run with no mode and no dag-jobs.
fn print_rejection(
    tasks: &[Task],
    verdict: &Verdict,
    data: &Data,
    as_json: bool,
) -> Result<(), Failure> {
    if !as_json {
        output::text(verdict::text(tasks, verdict))?;
        output::note(
            "`dagrt check` says what to change; `--force` runs the set without a guarantee",
        );
        return Ok(());
    }
    let never_ran = |task| results::task_json(task, &TaskStats::default(), None);
    let results = json!({
        "mode": null,
        "admitted": false,
        "forced": false,
        "guaranteed": false,
        "test": verdict.test().name(),
        "cores": verdict.cores(),
        "rejection": verdict.rejection().map(|rejection| verdict::rejection_json(tasks, rejection)),
        "tasks": tasks.iter().map(never_ran).collect::<Value>(),
    });
    output::json(&report::json::explained(results, data))
}
