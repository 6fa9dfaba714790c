//! `dagrt import`: other tools' files, as one task-set file.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use dagrt::file::{TaskSetFile, limits};
use dagrt::model::Task;
use dagrt::text::{escaped, is_unprintable};

use crate::import::syntax::quoted;
use crate::import::{Settings, import};
use crate::input::load;
use crate::output;
use crate::process::{Exit, Failure, Outcome};

/// How many notes reach the terminal. The file's comments hold them all.
const SHOWN_NOTES: usize = 20;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Formats, told by content: DAG-scheduling YAML and DOT, DOT with `wcet` attributes, RD-Gen YAML and \
JSON, its Autoware variant, rtdag YAML, Standard Task Graph (STG), TGFF, DAGBench JSON.

Example:
  dagrt import robot.stg --unit us --period 5ms > robot.yaml")]
pub struct Args {
    /// The files; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

pub fn run(args: Args) -> Outcome {
    let mut tasks = Vec::new();
    let mut names = HashSet::new();
    let mut notes = Vec::new();
    for path in &args.files {
        let source = load::source(path).map_err(Failure::input)?;
        let imported = import(&source, &stem(path), &args.settings).map_err(Failure::input)?;
        notes.push(format!("imported {} as {}", escaped(path.display()), imported.format));
        for (task, remarks) in imported.tasks {
            let task = with_unique_name(task, tasks.len(), &mut names)?;
            notes
                .extend(remarks.iter().map(|note| format!("task {}: {note}", quoted(task.name()))));
            tasks.push(task);
        }
    }
    check_size(&tasks)?;
    let comments: String = notes.iter().map(|note| comment(note)).collect();
    let text = comments + &TaskSetFile::new(tasks).to_yaml();
    TaskSetFile::parse(&text).map_err(|error| {
        Failure::input(format!("the result would be no valid task-set file: {}", error.message()))
    })?;
    output::raw(&text)?;
    notes.iter().take(SHOWN_NOTES).for_each(output::note);
    if notes.len() > SHOWN_NOTES {
        output::note(format!(
            "{} more notes are in the file's comments",
            notes.len() - SHOWN_NOTES
        ));
    }
    Ok(Exit::Success)
}

/// Every edge repeats a name, so a small graph can stand for more text than memory holds.
fn check_size(tasks: &[Task]) -> Result<(), Failure> {
    let bytes = tasks.iter().map(Task::dag).flat_map(|dag| {
        dag.ids().map(|id| (dag.node(id).name().len() + ", ".len()) * dag.successors(id).len())
    });
    if bytes.sum::<usize>() > limits::BYTES {
        let limit = limits::BYTES >> 20;
        return Err(Failure::input(format!("the result would exceed the limit of {limit} MiB")));
    }
    Ok(())
}

fn stem(path: &Path) -> String {
    let stem = path.file_stem().filter(|_| !load::is_stdin(path));
    stem.map_or("task".into(), |stem| stem.to_string_lossy().into_owned())
}

/// Adds the task's `index` in the set to a name that is taken.
fn with_unique_name(
    task: Task,
    index: usize,
    names: &mut HashSet<String>,
) -> Result<Task, Failure> {
    let mut name = task.name().to_owned();
    while !names.insert(name.clone()) {
        name = format!("{name}-{index}");
    }
    if name == task.name() {
        return Ok(task);
    }
    let renamed = Task::new(name, task.dag().clone(), task.period())
        .and_then(|new| new.with_offset(task.offset()))
        .and_then(|new| match task.explicit_deadline() {
            Some(deadline) => new.with_deadline(deadline),
            None => Ok(new),
        });
    renamed.map_err(Failure::input)
}

/// One comment line, which no name in `note` can end early.
fn comment(note: &str) -> String {
    let breaks = |c: char| is_unprintable(c) || "\u{fffe}\u{ffff}".contains(c);
    format!("# {}\n", note.replace(breaks, " "))
}
