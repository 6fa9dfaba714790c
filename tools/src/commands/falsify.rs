//! `dagrt falsify`: look for a schedule that refutes a test or a response bound.

use std::num::NonZeroUsize;
use std::time::Duration;

use dagrt::analysis::Test;
use dagrt::file::TaskSetFile;
use dagrt::model::{Cores, Policy, Step, Task};
use dagrt::units::exact;
use serde::Serialize;

use crate::input::policy_parser;
use crate::output::{self, Table, ns};
use crate::process::{Exit, Outcome};
use crate::study::criterion::Criterion;
use crate::study::falsifier::{Attack, Counterexample, Search, Tally};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The tests to attack, with commas between them [default: all of the policy]
    #[arg(long, alias = "test", value_name = "NAMES", value_delimiter = ',', value_parser = Criterion::parser(true))]
    tests: Vec<Criterion>,
    /// Attack all tests of this policy. Lanes have one, named lanes [default: global]
    #[arg(long, value_name = "NAME", conflicts_with = "tests", value_parser = policy_parser())]
    policy: Option<Policy>,
    /// What to try on them, with commas between
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        default_value = "fixed,changes,chains"
    )]
    attacks: Vec<Attack>,
    /// How many schedules to simulate in all
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    schedules: u64,
    /// The same seed gives the same search
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The most threads to use [default: one for each CPU]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    seed: u64,
    schedules: u64,
    tests: Vec<TallyJson>,
    counterexample: Option<ExampleJson<'a>>,
}

#[derive(Serialize)]
struct TallyJson {
    test: &'static str,
    sets: u64,
    constrained_sets: u64,
    schedules: u64,
    changes: u64,
    faulty_schedules: u64,
    split_schedules: u64,
    costly_schedules: u64,
    max_response_over_deadline: f64,
    max_response_over_bound: f64,
    chain_schedules: u64,
    pipeline_schedules: u64,
    exact_chain_schedules: u64,
    max_chain_over_bound: f64,
}

#[derive(Serialize)]
struct ExampleJson<'a> {
    test: &'static str,
    task: &'a str,
    subtask: Option<&'a str>,
    response_ns: u64,
    promised_ns: u64,
    file: String,
    releases_ns: Vec<Vec<u64>>,
    early_completions: Vec<Execution<'a>>,
    overruns: Vec<Execution<'a>>,
    notes: Vec<String>,
}

/// A subtask that runs for less or more than its WCET in one dag-job.
#[derive(Serialize)]
struct Execution<'a> {
    task: &'a str,
    job: u64,
    node: &'a str,
    execution_ns: u64,
}

pub fn run(args: Args) -> Outcome {
    let mut criteria = args.tests;
    if args.policy == Some(Policy::Lanes) {
        criteria.push(Criterion::Lanes(None));
    } else if criteria.is_empty() {
        criteria.extend(Test::ALL.iter().copied().map(Criterion::Test));
    }
    let search =
        Search { criteria, attacks: args.attacks, schedules: args.schedules, seed: args.seed };
    let (tallies, found) = search.run(args.threads);
    let schedules: u64 = tallies.iter().map(|tally| tally.schedules).sum();
    let rows = search.criteria.iter().zip(&tallies);
    if args.json {
        output::json(&Results {
            seed: search.seed,
            schedules,
            tests: rows.map(tally_json).collect(),
            counterexample: found.as_ref().map(example_json),
        })?;
    } else if let Some(example) = &found {
        output::text(example_text(example))?;
    } else {
        let mut table = Table::new(&[
            "test",
            "sets",
            "with D < T",
            "schedules",
            "with a fault",
            "changes",
            "response / deadline",
            "response / bound",
        ]);
        for (criterion, tally) in rows {
            let counts = [
                tally.sets,
                tally.constrained_sets,
                tally.schedules,
                tally.faulty_schedules,
                tally.changes,
            ]
            .map(|n| n.to_string());
            let ratios = [tally.of_deadline, tally.of_bound].map(|ratio| format!("{ratio:.4}"));
            table.row([criterion.name().to_owned()].into_iter().chain(counts).chain(ratios));
        }
        let lanes =
            search.criteria.iter().zip(&tallies).filter(|it| matches!(it.0, Criterion::Lanes(_)));
        let describe = |(criterion, tally): (&Criterion, &Tally)| {
            format!(
                "\n{}: no step after its close; {} schedules with a split task, {} with overheads",
                criterion.name(),
                tally.split_schedules,
                tally.costly_schedules
            )
        };
        output::text(format!(
            "No miss and no response above its bound in {schedules} schedules\n\n{table}{}{}",
            String::from_iter(lanes.map(describe)),
            chains_text(&tallies).unwrap_or_default()
        ))?;
    }
    Ok(if found.is_some() { Exit::Missed } else { Exit::Success })
}

fn chains_text(tallies: &[Tally]) -> Option<String> {
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    let (all, piped) = (sum(|it| it.chain_schedules), sum(|it| it.pipeline_schedules));
    (all > 0).then(|| {
        format!(
            "\nchains: no age, reaction or frame above its bound in {all} schedules, {piped} with a \
             pipeline; in {} a chain of several tasks reaches a bound exactly",
            sum(|it| it.exact_chain_schedules)
        )
    })
}

fn tally_json((criterion, tally): (&Criterion, &Tally)) -> TallyJson {
    TallyJson {
        test: criterion.name(),
        sets: tally.sets,
        constrained_sets: tally.constrained_sets,
        schedules: tally.schedules,
        changes: tally.changes,
        faulty_schedules: tally.faulty_schedules,
        split_schedules: tally.split_schedules,
        costly_schedules: tally.costly_schedules,
        max_response_over_deadline: tally.of_deadline,
        max_response_over_bound: tally.of_bound,
        chain_schedules: tally.chain_schedules,
        pipeline_schedules: tally.pipeline_schedules,
        exact_chain_schedules: tally.exact_chain_schedules,
        max_chain_over_bound: tally.of_chain_bound,
    }
}

fn example_json(example: &Counterexample) -> ExampleJson<'_> {
    let times = |releases: &Vec<Duration>| releases.iter().copied().map(ns).collect();
    ExampleJson {
        test: example.criterion.name(),
        task: example.tasks[example.task].name(),
        subtask: subtask(example),
        response_ns: ns(example.response),
        promised_ns: ns(example.promise),
        file: file(example).to_yaml(),
        releases_ns: example.script.releases.iter().map(times).collect(),
        early_completions: executions(example, Duration::lt),
        overruns: executions(example, Duration::gt),
        notes: notes(example),
    }
}

/// A task-set file whose comments hold what the format cannot: changes, gaps and execution times.
fn example_text(example: &Counterexample) -> String {
    let what = subtask(example).map_or("a response".into(), |name| format!("the end of `{name}`"));
    let what = format!("`{}` {what}", example.tasks[example.task].name());
    let mut lines = vec![format!(
        "This set passes {}, which promises {} within {}. It takes {}.",
        example.criterion.name(),
        example.chain.as_ref().map_or(&what, |(_, what)| what),
        exact(example.promise),
        exact(example.response),
    )];
    lines.extend(notes(example));
    for (task, releases) in example
        .tasks
        .iter()
        .zip(&example.script.releases)
        .filter(|it| it.0.release().channel().is_none())
    {
        let times: Vec<String> = releases.iter().copied().map(exact).collect();
        lines.push(format!("`{}` is released at {}.", task.name(), times.join(", ")));
    }
    for Execution { task, job, node, execution_ns } in executions(example, Duration::ne) {
        let time = Duration::from_nanos(execution_ns);
        lines.push(format!("In dag-job {job} of `{task}`, `{node}` runs for {}.", exact(time)));
    }
    format!("# {}\n{}", lines.join("\n# "), file(example).to_yaml())
}

fn subtask(example: &Counterexample) -> Option<&str> {
    example.subtask.map(|id| example.tasks[example.task].dag().node(id).name())
}

/// Under lanes they end with the placements, which a file cannot state.
fn notes(example: &Counterexample) -> Vec<String> {
    let placed = example.tasks.iter().zip(example.machine.placements.iter().flatten());
    let placements = placed.map(|(task, placement)| {
        let describe = |step: &Step| {
            let names = Vec::from_iter(step.nodes().iter().map(|&id| task.dag().node(id).name()));
            let (core, [open, close]) =
                (step.core().index(), [step.open(), step.close()].map(exact));
            format!("{} on core {core} from {open} to {close}", names.join(", "))
        };
        let steps = Vec::from_iter(placement.steps().iter().map(describe)).join("; ");
        format!(
            "`{}` is at home on core {}, and runs {steps}.",
            task.name(),
            placement.home().index()
        )
    });
    example.notes.iter().cloned().chain(placements).collect()
}

fn file(example: &Counterexample) -> TaskSetFile {
    let offset = |(task, releases): (&Task, &Vec<Duration>)| {
        let first = releases.first().copied().unwrap_or(task.offset());
        task.clone().with_offset(first).unwrap_or_else(|_| task.clone())
    };
    let file =
        TaskSetFile::new(example.tasks.iter().zip(&example.script.releases).map(offset).collect())
            .with_cores(Cores::Count(example.machine.cores))
            .with_chains(example.chain.iter().map(|(chain, _)| chain.clone()).collect())
            .with_order(example.script.order)
            .with_overheads(example.machine.overheads);
    match example.criterion {
        Criterion::Test(test) => file.with_test(test),
        Criterion::Lanes(_) => file.with_policy(Policy::Lanes),
        Criterion::Shortcut | Criterion::Bare2014 => file,
    }
}

/// Those whose time and WCET `differ` in the way that is asked for.
fn executions(
    example: &Counterexample,
    differ: fn(&Duration, &Duration) -> bool,
) -> Vec<Execution<'_>> {
    let mut found = Vec::new();
    for (index, task) in example.tasks.iter().enumerate() {
        for job in 0..example.script.releases[index].len() as u64 {
            let placement = example.machine.placement(index);
            let times = example.script.execution_times(index, job, task.dag(), placement);
            for (time, node) in times.into_iter().zip(task.dag().nodes()) {
                found.extend(differ(&time, &node.wcet()).then(|| Execution {
                    task: task.name(),
                    job,
                    node: node.name(),
                    execution_ns: ns(time),
                }));
            }
        }
    }
    found
}
