//! Searches the simulator for a schedule in which a set that passes a test breaks its promise.
//!
//! One climb draws a small set, shortens its periods to the edge of admission, and picks a victim.
//! It then changes the behaviour, or now and then the set, and keeps each change that brings the
//! victim's response no further from its limit. Every dag-job of every schedule is judged.
//! [`changes`] does the same to sets that change.

mod behaviour;
mod candidate;
mod changes;

use std::num::NonZeroUsize;
use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::Task;
use fastrand::Rng;

use super::criterion::Criterion;
use super::parallel;
use behaviour::Behaviour;
pub use behaviour::Script;
use candidate::CandidateSet;

/// The schedules of one climb.
const CLIMB: u64 = 250;
/// One change in this many is to the set, which must then be brought back to the edge.
const RESHAPE_EVERY: u32 = 3;

/// What the schedules of a climb have in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Attack {
    /// One set, whose subtasks keep to their WCETs
    Fixed,
    /// Removals, additions and replacements, budgets that are passed on, and a faulty task
    Changes,
    /// A control: changes, with a removed task's share freed at once
    #[value(name = "unsafe-free-at-once")]
    FreeAtOnce,
    /// A control: changes, with a faulty task that is not contained
    #[value(name = "unsafe-no-containment")]
    NoContainment,
}

#[derive(Debug)]
pub struct Search {
    pub criteria: Vec<Criterion>,
    /// Each criterion gets them in turn. One that admission does not offer gets only the first kind.
    pub attacks: Vec<Attack>,
    pub schedules: u64,
    pub seed: u64,
}

/// What the search did to one criterion.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub sets: u64,
    /// Sets with a deadline shorter than its period.
    pub constrained_sets: u64,
    pub schedules: u64,
    /// The changes that were made in them, and those of them with a faulty task.
    pub changes: u64,
    pub faulty_schedules: u64,
    /// The largest response over its deadline, in schedules without a faulty task.
    pub of_deadline: f64,
    /// The largest response over its bound.
    pub of_bound: f64,
}

/// A schedule in which a dag-job responds later than promised.
#[derive(Debug)]
pub struct Counterexample {
    pub criterion: Criterion,
    pub cores: usize,
    pub tasks: Vec<Task>,
    pub script: Script,
    pub task: usize,
    pub response: Duration,
    pub promise: Duration,
    /// What else happens in it, in sentences.
    pub notes: Vec<String>,
}

impl Search {
    /// A tally for each criterion, and the counterexample at which the search stopped.
    pub fn run(&self, threads: Option<NonZeroUsize>) -> (Vec<Tally>, Option<Counterexample>) {
        let count = self.criteria.len();
        let start = || (vec![Tally::default(); count], None);
        let work = |(tallies, found): &mut (Vec<Tally>, Option<_>), climb: u64| {
            let index = (climb % count as u64) as usize;
            let mut climber = Climber {
                criterion: self.criteria[index],
                rng: parallel::rng(self.seed, climb),
                tally: &mut tallies[index],
            };
            let schedules = CLIMB.min(self.schedules - climb * CLIMB);
            let attack = self.attacks[(climb / count as u64) as usize % self.attacks.len()];
            let outcome = match self.criteria[index] {
                Criterion::Test(test) if attack != Attack::Fixed => {
                    climber.climb_changes(test, attack, schedules)
                }
                _ => climber.climb(schedules),
            };
            *found = outcome.break_value().map(|example| (climb, example));
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let parts = parallel::fold(self.schedules.div_ceil(CLIMB), threads, start, work);

        let mut total = vec![Tally::default(); count];
        for (tallies, _) in &parts {
            total.iter_mut().zip(tallies).for_each(|(sum, tally)| sum.add(tally));
        }
        let first = parts.into_iter().filter_map(|(_, found)| found).min_by_key(|found| found.0);
        (total, first.map(|(_, example)| *example))
    }
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.sets += other.sets;
        self.constrained_sets += other.constrained_sets;
        self.schedules += other.schedules;
        self.changes += other.changes;
        self.faulty_schedules += other.faulty_schedules;
        self.of_deadline = self.of_deadline.max(other.of_deadline);
        self.of_bound = self.of_bound.max(other.of_bound);
    }
}

/// A set at the edge of admission.
struct BarelyAdmitted {
    candidate: CandidateSet,
    tasks: Vec<Task>,
    promises: Vec<Duration>,
}

struct Climber<'a> {
    criterion: Criterion,
    rng: Rng,
    tally: &'a mut Tally,
}

impl Climber<'_> {
    fn climb(&mut self, schedules: u64) -> ControlFlow<Box<Counterexample>> {
        let mut edge = loop {
            let candidate = CandidateSet::random(&mut self.rng);
            if let Some(edge) = self.edge(candidate) {
                break edge;
            }
        };
        let victim = self.rng.usize(..edge.tasks.len());
        let aims_at_deadline = self.rng.bool();
        let mut behaviour = Behaviour::aimed_at(victim, edge.tasks.len(), &mut self.rng);
        let mut best = 0.0;
        for step in 0..schedules {
            let (mut reshaped, mut changed) = (None, behaviour.clone());
            if step > 0 && self.rng.u32(..RESHAPE_EVERY) == 0 {
                let candidate = edge.candidate.changed(&mut self.rng);
                reshaped = self.edge(candidate);
            }
            if step > 0 && reshaped.is_none() {
                changed.change(&mut self.rng);
            }
            let set = reshaped.as_ref().unwrap_or(&edge);
            let limit = if aims_at_deadline {
                set.tasks[victim].scheduling_deadline()
            } else {
                set.promises[victim]
            };
            // The share of its slack that the victim loses. A response over its limit would reward
            // a long critical path, which meets the limit with no interference at all.
            let path = set.tasks[victim].dag().critical_path_length();
            let delay = self.check_schedule(set, &changed)?[victim].saturating_sub(path);
            let score = delay.div_duration_f64(limit.saturating_sub(path) + limit / 20);
            if score >= best {
                (best, behaviour, edge) = (score, changed, reshaped.unwrap_or(edge));
            }
        }
        ControlFlow::Continue(())
    }

    fn edge(&mut self, candidate: CandidateSet) -> Option<BarelyAdmitted> {
        let tasks = candidate.at_edge(self.criterion)?;
        let promises = self.criterion.promises(&tasks, candidate.cores);
        self.tally.sets += 1;
        self.tally.constrained_sets += u64::from(tasks.iter().any(|t| t.deadline() < t.period()));
        Some(BarelyAdmitted { candidate, tasks, promises })
    }

    /// Each task's worst response, unless one breaks its promise.
    fn check_schedule(
        &mut self,
        set: &BarelyAdmitted,
        behaviour: &Behaviour,
    ) -> ControlFlow<Box<Counterexample>, Vec<Duration>> {
        let worst = behaviour.script(&set.tasks).play(&set.tasks, set.candidate.cores);
        let tally = &mut *self.tally;
        tally.schedules += 1;
        for ((response, task), &promise) in worst.iter().zip(&set.tasks).zip(&set.promises) {
            let of_deadline = response.div_duration_f64(task.scheduling_deadline());
            tally.of_deadline = tally.of_deadline.max(of_deadline);
            tally.of_bound = tally.of_bound.max(response.div_duration_f64(promise));
        }
        if worst.iter().zip(&set.promises).all(|(response, promise)| response <= promise) {
            return ControlFlow::Continue(worst);
        }
        let mut candidates = behaviour.simplest_first().into_iter();
        match candidates.find_map(|behaviour| self.counterexample(set, &behaviour)) {
            Some(example) => ControlFlow::Break(Box::new(example)),
            None => unreachable!("the last candidate is the behaviour that broke the promise"),
        }
    }

    fn counterexample(
        &self,
        set: &BarelyAdmitted,
        behaviour: &Behaviour,
    ) -> Option<Counterexample> {
        let script = behaviour.script(&set.tasks);
        let worst = script.play(&set.tasks, set.candidate.cores);
        let task = (0..worst.len()).find(|&task| worst[task] > set.promises[task])?;
        Some(Counterexample {
            criterion: self.criterion,
            cores: set.candidate.cores,
            tasks: set.tasks.clone(),
            script,
            task,
            response: worst[task],
            promise: set.promises[task],
            notes: Vec::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use dagrt::analysis::Test;

    use super::*;

    #[test]
    fn a_bound_that_is_a_nanosecond_too_low_is_caught() {
        let mut tally = Tally::default();
        let criterion = Criterion::Test(Test::Best);
        let mut climber = Climber { criterion, rng: Rng::with_seed(3), tally: &mut tally };
        let candidate = CandidateSet::random(&mut climber.rng);
        let mut edge = climber.edge(candidate).unwrap();
        let behaviour = Behaviour::aimed_at(0, edge.tasks.len(), &mut climber.rng);
        let worst = climber.check_schedule(&edge, &behaviour).continue_value().unwrap();

        edge.promises[0] = worst[0] - Duration::from_nanos(1);
        let example = climber.check_schedule(&edge, &behaviour).break_value().unwrap();
        assert_eq!((example.task, example.response), (0, worst[0]));
    }
}
