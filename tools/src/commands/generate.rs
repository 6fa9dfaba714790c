//! `dagrt generate`: a seeded random task set, as a task-set file on standard output.

use std::str::FromStr;

use dagrt::file::{self, TaskSetFile};
use dagrt::model::{Cores, limits};
use dagrt::units;

use crate::input::cores_parser;
use crate::output;
use crate::process::{Exit, Failure, Outcome};
use crate::study::generator::{self, LOADS, PATHS, Recipe, Span};
use crate::study::parallel;
use crate::study::shapes::Shape;

/// The most subtasks of one task. Drawing edges takes their square in time.
const SUBTASKS: usize = 2000;
/// The least critical path over volume. The branches that fill the volume grow as its inverse.
const THINNEST_PATH: f64 = 0.002;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The number of cores that the file states
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = cores_parser())]
    cores: usize,
    /// The total utilisation [default: half the cores]
    #[arg(long, short, alias = "utilisation", value_name = "U", value_parser = total)]
    utilization: Option<f64>,
    /// Each task's utilisation: light (0.005..0.5), medium (0.5..1), heavy (1..1.5) or MIN..MAX
    #[arg(long, alias = "task-utilisation", value_name = "RANGE", default_value = "light", value_parser = load)]
    task_utilization: Span<f64>,
    /// Each task's period
    #[arg(long, value_name = "RANGE", default_value = "50ms..200ms", value_parser = period)]
    period: Span<u64>,
    /// Each task's deadline over its period
    #[arg(long, value_name = "RANGE", default_value = "1", value_parser = deadline)]
    deadline: Span<f64>,
    /// The shape of the DAGs
    #[arg(long, value_enum, default_value_t = Shape::Paper)]
    shape: Shape,
    /// Critical path over volume in the paper's shape: short (0.1..0.3), long (0.3..0.5) or
    /// MIN..MAX [default: short]
    #[arg(long, value_name = "RANGE", value_parser = path)]
    path: Option<Span<f64>>,
    /// Subtasks of a task in the other shapes [default: 10..30]
    #[arg(long, value_name = "RANGE", value_parser = subtasks)]
    subtasks: Option<Span<usize>>,
    /// The chance of each possible edge in the `layered` and `erdos-renyi` shapes [default: 0.2]
    #[arg(long, value_name = "P", value_parser = probability)]
    edge_probability: Option<f64>,
    /// The same seed and flags give the same set
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(args: Args) -> Outcome {
    let recipe = args.recipe()?;
    let total = args.utilization.unwrap_or(args.cores as f64 / 2.0);
    check_size(&recipe, total)?;
    let drawn = recipe.draw(&mut parallel::rng(args.seed, 0), total).map_err(|error| {
        Failure::input(format!("{error}; lower --period or --task-utilization"))
    })?;
    let tasks = generator::cut(&drawn, total);
    if tasks.is_empty() {
        return Err(Failure::input(format!("no period is long enough for --utilization {total}")));
    }
    let infeasible =
        tasks.iter().filter(|t| t.dag().critical_path_length() > t.scheduling_deadline());
    if let Some(task) = infeasible.into_iter().next() {
        output::warning(format!(
            "the critical path of `{}` is longer than its deadline, so no test admits this set",
            task.name()
        ));
    }
    let yaml = TaskSetFile::new(tasks).with_cores(Cores::Count(args.cores)).to_yaml();
    if yaml.len() > file::limits::BYTES {
        return Err(Failure::input(
            "the set is too large for a task-set file; lower --utilization",
        ));
    }
    output::raw(&yaml)?;
    Ok(Exit::Success)
}

impl Args {
    fn recipe(&self) -> Result<Recipe, Failure> {
        let paper = self.shape == Shape::Paper;
        let has_random_edges = matches!(self.shape, Shape::Layered | Shape::ErdosRenyi);
        let misplaced = [
            (self.path.is_some() && !paper, "--path needs --shape paper"),
            (self.subtasks.is_some() && paper, "--subtasks needs a --shape other than paper"),
            (
                self.edge_probability.is_some() && !has_random_edges,
                "--edge-probability needs --shape layered or erdos-renyi",
            ),
        ];
        if let Some((_, message)) = misplaced.into_iter().find(|&(is, _)| is) {
            return Err(Failure::input(message));
        }
        let usual = Recipe::paper(self.task_utilization, self.path.unwrap_or(PATHS[0].1));
        Ok(Recipe {
            period: self.period,
            deadline: self.deadline,
            shape: self.shape,
            subtasks: self.subtasks.unwrap_or(usual.subtasks),
            edge_probability: self.edge_probability.unwrap_or(usual.edge_probability),
            ..usual
        })
    }
}

/// Refuses, before drawing it, a set that would come near the limits of a file.
fn check_size(recipe: &Recipe, total: f64) -> Result<(), Failure> {
    let tasks = (total / recipe.load.0.midpoint(recipe.load.1)).ceil();
    let most = recipe.subtasks.1 as f64;
    let (subtasks, edges) = match recipe.shape {
        Shape::Paper => (6.0 + 3.0 / recipe.path.0, 0.0),
        Shape::ForkJoin => (most, 0.0),
        Shape::Layered => (most, most * most.sqrt() * recipe.edge_probability),
        Shape::ErdosRenyi => (most, most * most / 2.0 * recipe.edge_probability),
    };
    if tasks > 0.9 * limits::TASKS as f64
        || tasks * (subtasks + edges / 8.0) > 0.9 * file::limits::SUBTASKS as f64
    {
        return Err(Failure::input(format!(
            "about {tasks} tasks of up to {subtasks:.0} subtasks are too many for a task-set file; \
             lower --utilization or raise --task-utilization"
        )));
    }
    Ok(())
}

/// `MIN..MAX`, or one value for both.
fn span<T: PartialOrd>(
    text: &str,
    end: impl Fn(&str) -> Result<T, String>,
) -> Result<Span<T>, String> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let (low, high) = (end(low)?, end(high)?);
    if low > high {
        return Err("the lower end comes first".into());
    }
    Ok((low, high))
}

fn within<T: FromStr + PartialOrd + std::fmt::Display>(
    text: &str,
    low: T,
    high: T,
) -> Result<T, String> {
    let number = text.trim().parse().ok().filter(|number| low <= *number && *number <= high);
    number.ok_or_else(|| format!("`{text}` is not a number from {low} to {high}"))
}

fn named(
    text: &str,
    names: &[(&str, Span<f64>)],
    low: f64,
    high: f64,
) -> Result<Span<f64>, String> {
    if let Some(&(_, span)) = names.iter().find(|(name, _)| *name == text) {
        return Ok(span);
    }
    let names: Vec<&str> = names.iter().map(|&(name, _)| name).collect();
    span(text, |end| within(end, low, high))
        .map_err(|error| format!("{error}; the named ranges are {}", names.join(", ")))
}

fn total(text: &str) -> Result<f64, String> {
    within(text, 0.0001, 2.0 * limits::CORES as f64)
}

fn load(text: &str) -> Result<Span<f64>, String> {
    named(text, &LOADS, 0.00001, limits::CORES as f64)
}

fn path(text: &str) -> Result<Span<f64>, String> {
    named(text, &PATHS, THINNEST_PATH, 1.0)
}

fn deadline(text: &str) -> Result<Span<f64>, String> {
    span(text, |end| within(end, 0.001, 1.0))
}

fn subtasks(text: &str) -> Result<Span<usize>, String> {
    span(text, |end| within(end, 1, SUBTASKS))
}

fn probability(text: &str) -> Result<f64, String> {
    within(text, 0.0, 1.0)
}

fn period(text: &str) -> Result<Span<u64>, String> {
    span(text, |end| {
        let period = units::parse(end).map_err(|error| error.to_string())?;
        if !(units::us(1)..=limits::DURATION).contains(&period) {
            return Err(format!("`{end}` is not from 1us to {}", units::exact(limits::DURATION)));
        }
        Ok(period.as_micros() as u64)
    })
}
