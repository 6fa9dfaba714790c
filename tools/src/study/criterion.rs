//! What the experiment plots and the falsifier attacks: the tests, lanes, and unsafe controls.
//!
//! The formulas live here, outside the library, so that nothing can be admitted with them.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use dagrt::analysis::{Admission, Condition, Overheads, Test};
use dagrt::model::{Placement, Policy, Task};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Criterion {
    Test(Test),
    /// U <= M - (M - 1) * max sigma.
    Shortcut,
    /// U <= M / b and every sigma <= 1 / b for b = (3 + sqrt 5) / 2, with no further check.
    Bare2014,
    /// The test for lanes, whole or with something left out.
    Lanes(Option<Omission>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Omission {
    Condition(Condition),
    /// The test takes this overhead as zero, and the machine pays it.
    Preemption,
    Jitter,
}

impl Omission {
    /// The overhead without which it does no harm, if there is one.
    pub fn shown_by(self) -> Option<Overheads> {
        let (none, time) = (Overheads::ZERO, Duration::from_micros(100));
        match self {
            Self::Condition(Condition::Interruptions) => {
                Some(none.with_dispatch(time).with_continuation(time))
            }
            Self::Condition(Condition::Entry) | Self::Preemption => {
                Some(none.with_preemption(time))
            }
            Self::Jitter => Some(none.with_release_jitter(time)),
            Self::Condition(_) => None,
        }
    }
}

/// The controls for lanes, by name.
const OMISSIONS: [(&str, Omission); 8] = [
    ("unsafe-lanes-deadline", Omission::Condition(Condition::Deadline)),
    ("unsafe-lanes-overlap", Omission::Condition(Condition::Overlap)),
    ("unsafe-lanes-edges", Omission::Condition(Condition::Edges)),
    ("unsafe-lanes-entry", Omission::Condition(Condition::Entry)),
    ("unsafe-lanes-rates", Omission::Condition(Condition::Rates)),
    ("unsafe-lanes-interruptions", Omission::Condition(Condition::Interruptions)),
    ("unsafe-lanes-preemption", Omission::Preemption),
    ("unsafe-lanes-jitter", Omission::Jitter),
];

impl Criterion {
    pub fn name(self) -> &'static str {
        match self {
            Self::Test(test) => test.name(),
            Self::Shortcut => "unsafe-shortcut",
            Self::Bare2014 => "unsafe-capacity-2014",
            Self::Lanes(omission) => {
                OMISSIONS.iter().find(|it| Some(it.1) == omission).map_or("lanes", |it| it.0)
            }
        }
    }

    /// The controls for lanes are for the falsifier alone, which places the tasks itself.
    pub fn parser(has_lanes_controls: bool) -> impl TypedValueParser<Value = Self> {
        let all = move || {
            let controls = OMISSIONS.iter().filter(move |_| has_lanes_controls);
            let tests = Test::ALL.iter().copied().map(Self::Test);
            let others = [Self::Lanes(None), Self::Shortcut, Self::Bare2014];
            tests.chain(others).chain(controls.map(|it| Self::Lanes(Some(it.1))))
        };
        PossibleValuesParser::new(all().map(Self::name))
            .try_map(move |name| all().find(|each| each.name() == name).ok_or("no such test"))
    }

    /// What it counts of the overheads that a machine pays.
    pub fn charges(self, paid: Overheads) -> Overheads {
        match self {
            Self::Lanes(Some(Omission::Preemption)) => paid.with_preemption(Duration::ZERO),
            Self::Lanes(Some(Omission::Jitter)) => paid.with_release_jitter(Duration::ZERO),
            _ => paid,
        }
    }

    /// `None` for a formula.
    pub fn admission(self, cores: usize, paid: Overheads) -> Option<Admission> {
        let admission = Admission::new(cores).overheads(self.charges(paid));
        match self {
            Self::Test(test) => Some(admission.test(test)),
            Self::Lanes(_) => Some(admission.policy(Policy::Lanes)),
            Self::Shortcut | Self::Bare2014 => None,
        }
    }

    pub fn passes_placed(
        self,
        placed: &[(Task, Placement)],
        cores: usize,
        paid: Overheads,
    ) -> bool {
        self.admission(cores, paid).is_some_and(|it| it.passes_placed(placed, self.lacks()))
    }

    /// The response that is promised to each task, if they pass where they are.
    pub fn promises_placed(
        self,
        placed: &[(Task, Placement)],
        cores: usize,
        paid: Overheads,
    ) -> Option<Vec<Duration>> {
        self.admission(cores, paid)?.bounds_placed(placed, self.lacks())
    }

    fn lacks(self) -> Option<Condition> {
        match self {
            Self::Lanes(Some(Omission::Condition(condition))) => Some(condition),
            _ => None,
        }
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
            Self::Test(_) | Self::Lanes(_) => {
                self.admission(cores, Overheads::ZERO).is_some_and(|it| it.admits(tasks))
            }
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
        let Some(admission) = self.admission(cores, Overheads::ZERO) else {
            return deadlines.collect();
        };
        let verdict = admission.check(tasks);
        let promise = |(index, deadline): (usize, Duration)| {
            verdict.response_bound(index).map_or(deadline, |bound| bound.min(deadline))
        };
        deadlines.enumerate().map(promise).collect()
    }
}
