//! `dagrt check`: the verdict on a task set, why, and what to change.

use dagrt::analysis::{Advice, Overheads};
use dagrt::model::{self, Task, limits};
use dagrt::units::rounded;
use serde::Serialize;

use crate::input::{Input, InputArgs};
use crate::output::{self, Table};
use crate::process::{Exit, Outcome};
use crate::results::placement::{self, CoreLoad};
use crate::results::{TaskTiming, VerdictJson, verdict};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
    /// How long to search for the fewest cores, the WCET factor and the shortest periods
    #[arg(long, value_enum, default_value_t = Effort::Quick)]
    advice: Effort,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Effort {
    /// Give the verdict alone
    None,
    /// Stop after a fixed number of steps, which large sets reach
    Quick,
    /// Search to the end
    Full,
}

#[derive(Serialize)]
struct Results {
    #[serde(flatten)]
    verdict: VerdictJson,
    tasks: Vec<CheckedTask>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    core_loads: Vec<CoreLoad>,
    rejected_for_overheads: bool,
    advice: Option<AdviceJson>,
}

#[derive(Serialize)]
struct CheckedTask {
    #[serde(flatten)]
    timing: TaskTiming,
    shortest_period_ns: Option<u64>,
}

#[derive(Serialize)]
struct AdviceJson {
    fewest_cores: Option<usize>,
    wcet_factor: Option<f64>,
    complete: bool,
}

pub fn run(args: Args) -> Outcome {
    let Input { file, admission, .. } = args.input.load()?;
    let tasks = file.tasks();
    let verdict = admission.check(tasks);
    let advice = match args.advice {
        Effort::None => None,
        Effort::Quick => Some(admission.advise(tasks)),
        Effort::Full => Some(admission.advise_fully(tasks)),
    };
    let overheads_decide = !verdict.admitted()
        && file.overheads() != Overheads::ZERO
        && admission.overheads(Overheads::ZERO).admits(tasks);

    if args.json {
        let timings = TaskTiming::all(tasks.iter().zip((0..).map(Some)), &verdict);
        let wholes =
            tasks.iter().enumerate().flat_map(|(index, task)| vec![index; task.stages().len()]);
        let task = |(index, timing)| CheckedTask {
            timing,
            shortest_period_ns: advice
                .as_ref()
                .and_then(|advice| advice.shortest_period(index))
                .map(output::ns),
        };
        output::json(&Results {
            verdict: VerdictJson::new(tasks, &verdict),
            tasks: wholes.zip(timings).map(task).collect(),
            core_loads: placement::core_loads(&model::stages(tasks), &verdict.of_stages()),
            rejected_for_overheads: overheads_decide,
            advice: advice.as_ref().map(|advice| AdviceJson {
                fewest_cores: advice.fewest_cores(),
                wcet_factor: advice.wcet_factor(),
                complete: advice.is_complete(),
            }),
        })?;
    } else {
        let mut text = verdict::text(tasks, &verdict);
        text.extend(verdict::placement_text(tasks, &verdict).map(|it| format!("\n\n{it}")));
        // The rejection says which, unless the set is too large for its search.
        if overheads_decide
            && verdict.rejection().is_some_and(|it| it.deciding_overheads().is_empty())
        {
            text += "\n\nIt passes without overheads: if this host's are lower, measure them with \
                     `dagrt calibrate` and state them in the file";
        }
        if let Some(advice) = &advice {
            text += &advice_text(tasks, advice, verdict.admitted());
        }
        output::text(text)?;
    }
    Ok(if verdict.admitted() { Exit::Success } else { Exit::Rejected })
}

fn advice_text(tasks: &[Task], advice: &Advice, admitted: bool) -> String {
    let mut lines = Vec::new();
    let complete = advice.is_complete();
    lines.extend(match advice.fewest_cores() {
        Some(cores) => Some(format!("the fewest cores that admit the set: {cores}")),
        None => {
            complete.then(|| format!("no number of cores up to {} was admitted", limits::CORES))
        }
    });
    lines.extend(match advice.wcet_factor() {
        Some(factor) if admitted => {
            Some(format!("all WCETs may grow to {factor} times their value"))
        }
        Some(factor) => Some(format!("all WCETs must shrink to {factor} times their value")),
        None => complete.then(|| "shorter WCETs alone are not enough".into()),
    });

    let periods = tasks.iter().enumerate();
    let periods: Vec<_> =
        periods.filter_map(|(index, task)| Some((task, advice.shortest_period(index)?))).collect();
    if !periods.is_empty() {
        let mut table = Table::new(&["task", "period", "shortest admissible period"]);
        for (task, period) in periods {
            table.row([task.name().to_owned(), rounded(task.period()), rounded(period)]);
        }
        lines.extend(table.to_string().lines().map(str::to_owned));
    } else if complete {
        lines.push("no one task's period is enough to change".into());
    }
    if !complete {
        lines.push("the search stopped early on a set this large; `--advice full` ends it".into());
    }
    let title = if admitted { "Room to spare" } else { "To get it admitted" };
    format!("\n\n{title} (each change alone):\n  {}", lines.join("\n  "))
}
