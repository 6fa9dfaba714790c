//! Runs or profiles the tasks of `robot.rs`.

mod robot;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use dagrt::file::TaskSetFile;
use dagrt::model::Cores;
use dagrt::profile::Profiler;
use dagrt::trace::Recorder;
use dagrt::units::{self, ms, rounded};
use dagrt::{BoxError, Runtime, RuntimeBuilder, TaskHandle};

/// Measured WCETs and the runtime's settings. Without this file, the WCETs in the code hold.
const TIMING: &str = "timing.yaml";
const RECORDING: &str = "run.json";
const USAGE: &str = "give `run [DURATION]`, `profile [PERCENTILE]` or `serve`";

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let outcome = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [] | ["run"] => run("2s"),
        ["run", duration] => run(duration),
        ["profile"] => profile("100"),
        ["profile", percentile] => profile(percentile),
        ["serve"] => serve(),
        _ => Err(USAGE.into()),
    };
    if let Err(error) = outcome {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Runs for a while, without the guarantee if the privileges are lacking, and saves a recording.
fn run(duration: &str) -> Result<(), BoxError> {
    let (duration, recorder) = (units::parse(duration)?, Recorder::new());
    let (runtime, tasks) = start(Runtime::builder().allow_best_effort(true).record(&recorder))?;
    std::thread::sleep(duration);
    runtime.shutdown(ms(1000))?;

    runtime.events().take(10).for_each(|event| eprintln!("warning: {event}"));
    for task in &tasks {
        let (name, stats) = (task.task().name(), task.stats());
        println!(
            "{name}: {} of {} dag-jobs missed, worst response {}, bound {}",
            stats.misses(),
            stats.jobs(),
            rounded(stats.response().max()),
            task.response_bound().map_or("none".into(), rounded),
        );
    }
    recorder.recording(&runtime).save(RECORDING)?;
    println!("for more: dagrt report {RECORDING} --report run.html");
    if tasks.iter().any(|task| task.stats().failures() > 0) {
        return Err("a subtask has failed".into());
    }
    Ok(())
}

/// Runs until the process is ended, and only in real-time mode.
fn serve() -> Result<(), BoxError> {
    let (runtime, _) = start(Runtime::builder())?;
    runtime.events().for_each(|event| eprintln!("{event}"));
    Ok(())
}

fn start(builder: RuntimeBuilder) -> Result<(Runtime, Vec<TaskHandle>), BoxError> {
    let ((mut tasks, chains), timing) = (robot::build()?, timing()?);
    if !timing.tasks().is_empty() {
        println!("the WCETs are those of {TIMING}; profile again when the code has changed");
        tasks.iter_mut().for_each(|task| _ = task.wcets_from(timing.tasks()));
    }
    let tasks = tasks.into_iter().map(|task| task.build()).collect::<Result<Vec<_>, _>>()?;
    let runtime = builder.settings_from(&timing.with_chains(chains)).start()?;
    let tasks = runtime.admit_all(tasks)?;
    runtime.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    println!("admitted, and running {} on CPUs {:?}", runtime.mode(), runtime.cpus());
    Ok((runtime, tasks))
}

/// Measures each subtask, and writes the WCETs. The file keeps its other settings.
fn profile(percentile: &str) -> Result<(), BoxError> {
    let percentile = percentile.parse().map_err(|_| USAGE)?;
    let (tasks, chains) = robot::build()?;
    let tasks = tasks.into_iter().map(|task| task.build()).collect::<Result<Vec<_>, _>>()?;
    let timing = timing()?.with_chains(chains);
    let builder = Runtime::builder().settings_from(&timing).allow_best_effort(true);
    let profiler = Profiler::start(builder, tasks)?;
    std::thread::sleep(Duration::from_secs(5));

    let profile = profiler.finish(ms(1000))?.percentile(percentile);
    profile.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    std::fs::write(TIMING, profile.to_yaml(&timing)?)?;
    println!("{}\nThey are in {TIMING}.", profile.label());
    Ok(())
}

fn timing() -> Result<TaskSetFile, BoxError> {
    if Path::new(TIMING).exists() {
        return Ok(TaskSetFile::read(TIMING)?);
    }
    let cores = std::thread::available_parallelism()?.get().min(2);
    Ok(TaskSetFile::new(Vec::new()).with_cores(Cores::Count(cores)))
}
