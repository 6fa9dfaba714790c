//! `dagrt profile`: run a set's subtasks, and write the file again with measured WCETs.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dagrt::file::TaskSetFile;
use dagrt::model::{Call, Node, NodeId, Task, Work};
use dagrt::profile::{Profile, ProfileError, Profiler};
use dagrt::text::escaped;
use dagrt::units::{self, rounded};
use dagrt::{Runtime, TaskHandle};

use crate::execution::ending;
use crate::execution::launch::{self, HostArgs};
use crate::execution::loading::LoadArgs;
use crate::execution::subtask_log;
use crate::input::{Input, InputArgs, percent};
use crate::output::{self, Destination, Table};
use crate::process::{Exit, Failure, Interrupt, Outcome};
use crate::results::verdict;

const SUBTASKS_SHOWN: usize = 40;
const WARNINGS_SHOWN: usize = 10;
/// Fewer runs than this say little about a worst case.
const FEW_RUNS: u64 = 100;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// Measure all dag-jobs released before this time
    #[arg(long, value_name = "D", value_parser = units::parse, default_value = "10s")]
    duration: Duration,
    /// What to add to each measurement
    #[arg(long, value_name = "P%", value_parser = percent::margin, default_value = "20%")]
    margin: f64,
    /// Start from this percentile of a subtask's CPU times; 100 is the longest
    #[arg(long, value_name = "P", value_parser = percent::percentile, default_value = "100")]
    percentile: f64,
    /// Leave out each subtask's first N runs, which then are not covered by its WCET
    #[arg(long, value_name = "N", default_value_t = 0)]
    warm_up: u64,
    /// Write the task-set file here [default: standard output]
    #[arg(long, short, value_name = "OUT.yaml")]
    output: Option<PathBuf>,
    #[command(flatten)]
    host: HostArgs,
    #[command(flatten)]
    loading: LoadArgs,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, admission, .. } = args.input.load()?;
    let open = |path| Destination::open("--output", path, &args.input.file);
    let destination = args.output.as_deref().map(open).transpose()?;
    let new_folder = destination.as_ref().and_then(|file| file.target()?.parent());
    let file = prepare(file, new_folder)?;

    let interrupt = Interrupt::install()?;
    let tasks =
        ending::limited(args.loading.load(&file, &args.host, &interrupt)?, Some(args.duration));
    let builder =
        args.host.apply(Runtime::builder().settings_from(&file).on_log(subtask_log::keep));
    let profiler = Profiler::start_with_warm_up(builder, tasks, args.warm_up).map_err(failure)?;
    let (runtime, handles) = (profiler.runtime(), profiler.tasks());
    // Guessed WCETs make overruns and misses, which are no news here.
    let is_failure =
        |event: &dagrt::Event| matches!(event.kind(), dagrt::EventKind::Failure { .. });
    ending::await_end(runtime, handles, Some(args.duration), &interrupt, is_failure);
    let failures: u64 = handles.iter().map(TaskHandle::stats).map(|stats| stats.failures()).sum();
    let profile = profiler.finish(Duration::ZERO).map_err(failure)?;
    let profile = profile.margin(args.margin).percentile(args.percentile);

    let unmeasured =
        |error| if failures > 0 { Failure::missed(error) } else { Failure::input(error) };
    let measured = profile.tasks().map_err(unmeasured)?;
    let yaml = profile.to_yaml(&file).map_err(Failure::input)?;
    match destination {
        Some(mut destination) => {
            destination.append(|out| out.write_all(yaml.as_bytes()));
            destination.commit()?;
        }
        None => output::raw(&yaml)?,
    }

    let label = profile.label().replace('\n', " ");
    output::note(format!("{label}\n\n{}", table(file.tasks(), &measured, &profile)));
    warn(&measured, &profile, failures);
    let verdict = admission.check(&measured);
    let advice = if verdict.admitted() { "" } else { "\n`dagrt check` says what to change" };
    output::note(format!("with these WCETs:\n{}{advice}", verdict::headline(&measured, &verdict)));
    Ok(if failures > 0 { Exit::Missed } else { Exit::Success })
}

fn failure(error: ProfileError) -> Failure {
    match error {
        ProfileError::Admit(error) => launch::failure(error),
        ProfileError::Stuck(_) => Failure::missed(format!("no WCETs were written: {error}")),
        _ => Failure::host(error),
    }
}

/// Makes the file mean the same once it has other WCETs and lies in `new_folder`.
fn prepare(file: TaskSetFile, new_folder: Option<&Path>) -> Result<TaskSetFile, Failure> {
    let old_folder = file.folder().and_then(|folder| folder.canonicalize().ok());
    let moved_from = old_folder.filter(|old| new_folder.is_some_and(|new| new != old));
    let make_explicit = |_, node: &Node| match (node.call(), &moved_from) {
        (Some(call), Some(folder)) => node.clone().with_call(
            Call::new(folder.join(call.library()), call.symbol())
                .with_config(call.config())
                .with_output_bytes(call.output_bytes()),
        ),
        // Without `work` it would burn its new WCET, margin and all.
        (None, _) if node.work().is_none() => node.clone().with_work(Work::fixed(node.wcet())),
        _ => node.clone(),
    };
    let task =
        |task: &Task| task.dag().map_nodes(make_explicit).map(|dag| task.clone().with_dag(dag));
    let tasks = file.tasks().iter().map(task).collect::<Result<_, _>>().map_err(Failure::input)?;
    Ok(file.with_tasks(tasks))
}

fn table(declared: &[Task], measured: &[Task], profile: &Profile) -> String {
    let mut table = Table::new(&["subtask", "runs", "p50", "p99", "max", "old WCET", "new WCET"]);
    let subtasks = || {
        measured
            .iter()
            .enumerate()
            .flat_map(|(index, task)| task.dag().ids().map(move |id| (index, id)))
    };
    for (index, id) in subtasks().take(SUBTASKS_SHOWN) {
        let (times, node) = (profile.execution_times(index, id), measured[index].dag().node(id));
        let wcets = [declared[index].dag().node(id).wcet(), node.wcet()];
        let figures = [50.0, 99.0, 100.0].map(|percent| times.percentile(percent));
        let name = format!("{}/{}", measured[index].name(), node.name());
        table.row(
            [name, times.count().to_string()]
                .into_iter()
                .chain(figures.into_iter().chain(wcets).map(rounded)),
        );
    }
    match subtasks().count().saturating_sub(SUBTASKS_SHOWN) {
        0 => table.to_string(),
        more => format!("{table}and {more} more\n"),
    }
}

fn warn(tasks: &[Task], profile: &Profile, failures: u64) {
    let own = profile.warnings();
    own.iter().take(WARNINGS_SHOWN).for_each(output::warning);
    if own.len() > WARNINGS_SHOWN {
        output::warning(format!("{} more subtasks have such warnings", own.len() - WARNINGS_SHOWN));
    }
    let mut rarely_run = tasks.iter().enumerate().flat_map(|(index, task)| {
        let is_rare =
            move |&id: &NodeId| (1..FEW_RUNS).contains(&profile.execution_times(index, id).count());
        task.dag().ids().filter(is_rare).map(|id| (task.name(), task.dag().node(id).name()))
    });
    if let Some((task, node)) = rarely_run.next() {
        let more =
            Some(rarely_run.count()).filter(|&it| it > 0).map(|it| format!(" and {it} more"));
        output::warning(format!(
            "`{}/{}`{} ran fewer than {FEW_RUNS} times; a longer --duration sees more",
            escaped(task),
            escaped(node),
            more.unwrap_or_default()
        ));
    }
    if failures > 0 {
        output::warning(format!("{} failed", output::count(failures as usize, "dag-job")));
    }
}
