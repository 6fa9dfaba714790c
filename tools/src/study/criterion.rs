//! What the experiment plots and the falsifier attacks: the tests, and two unsafe formulas.
//!
//! The formulas live here, outside the library, so that nothing can be admitted with them.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::Task;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Criterion {
    Test(Test),
    /// U <= M - (M - 1) * max sigma.
    Shortcut,
    /// U <= M / b and every sigma <= 1 / b for b = (3 + sqrt 5) / 2, with no further check.
    Bare2014,
}

impl Criterion {
    pub fn name(self) -> &'static str {
        match self {
            Self::Test(test) => test.name(),
            Self::Shortcut => "unsafe-shortcut",
            Self::Bare2014 => "unsafe-capacity-2014",
        }
    }

    pub fn parser() -> impl TypedValueParser<Value = Self> {
        let all =
            || Test::ALL.iter().copied().map(Self::Test).chain([Self::Shortcut, Self::Bare2014]);
        PossibleValuesParser::new(all().map(Self::name))
            .try_map(move |name| all().find(|each| each.name() == name).ok_or("no such test"))
    }

    /// Whether `tasks` pass on an ideal machine.
    pub fn passes(self, tasks: &[Task], cores: usize) -> bool {
        let over_deadline =
            |time: Duration, task: &Task| time.div_duration_f64(task.scheduling_deadline());
        let load =
            || tasks.iter().map(|task| over_deadline(task.dag().volume(), task)).sum::<f64>();
        let sigma = |task: &Task| over_deadline(task.dag().critical_path_length(), task);
        let sigma = || tasks.iter().map(sigma).fold(0.0, f64::max);
        let m = cores as f64;
        match self {
            Self::Test(test) => ideal(test, cores).admits(tasks),
            Self::Shortcut => sigma() <= 1.0 && load() <= m - (m - 1.0) * sigma(),
            Self::Bare2014 => {
                let b = (3.0 + 5f64.sqrt()) / 2.0;
                load() <= m / b && sigma() <= 1.0 / b
            }
        }
    }

    /// The response that is promised to each task of a set that passes.
    pub fn promises(self, tasks: &[Task], cores: usize) -> Vec<Duration> {
        let deadlines = tasks.iter().map(Task::scheduling_deadline);
        let Self::Test(test) = self else { return deadlines.collect() };
        let verdict = ideal(test, cores).check(tasks);
        let promise = |(index, deadline): (usize, Duration)| {
            verdict.response_bound(index).map_or(deadline, |bound| bound.min(deadline))
        };
        deadlines.enumerate().map(promise).collect()
    }
}

pub fn ideal(test: Test, cores: usize) -> Admission {
    Admission::new(cores).test(test).overheads(Overheads::ZERO)
}
