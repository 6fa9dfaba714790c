//! Searches the simulator for a schedule in which a set that passes a test breaks its promise.
//!
//! The search is a row of *climbs*, each of which attacks a [fixed] set, one with [changes], or
//! one with [chains].

mod behaviour;
mod candidate;
mod chains;
mod changes;
mod edge;
mod fixed;
mod lanes;
mod machine;

use std::num::NonZeroUsize;
use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::analysis::Overheads;
use dagrt::model::{Chain, NodeId, Placement, Task};
use fastrand::Rng;

use super::criterion::Criterion;
use super::parallel;
pub use behaviour::Script;
pub use machine::Machine;

/// The schedules of one climb.
const CLIMB: u64 = 250;

/// What the schedules of a climb have in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Attack {
    /// One set, whose subtasks keep to their WCETs
    Fixed,
    /// Removals, additions and replacements, budgets that are passed on, and a faulty task
    Changes,
    /// The bounds of chains and pipelines, with queues, triggers and releases by channels
    Chains,
    /// A control: chains, with the sum of the response bounds taken as the age
    #[value(name = "unsafe-chain-sum")]
    ChainSum,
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
    /// Under lanes, those with a task on several cores, and those on a machine with overheads.
    pub split_schedules: u64,
    pub costly_schedules: u64,
    /// The largest response over its deadline, in schedules without a faulty task.
    pub of_deadline: f64,
    /// The largest response over its bound.
    pub of_bound: f64,
    /// Those with a chain, those of them with a pipeline, and those in which a chain of several tasks
    /// reaches a bound to the nanosecond.
    pub chain_schedules: u64,
    pub pipeline_schedules: u64,
    pub exact_chain_schedules: u64,
    /// The largest age or reaction over its bound, in chains of several tasks.
    pub of_chain_bound: f64,
}

/// A schedule in which a dag-job responds later than promised.
#[derive(Debug)]
pub struct Counterexample {
    pub criterion: Criterion,
    pub machine: Machine,
    pub tasks: Vec<Task>,
    pub script: Script,
    pub task: usize,
    /// If the promise is not for the dag-job, but the close of this subtask's step.
    pub subtask: Option<NodeId>,
    /// If the set has a chain, with what the promise is for.
    pub chain: Option<(Chain, String)>,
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
                Criterion::Test(_) | Criterion::Lanes(None) => match attack {
                    Attack::Fixed => climber.climb(schedules),
                    Attack::Chains | Attack::ChainSum => climber.climb_chains(attack, schedules),
                    _ => climber.climb_changes(attack, schedules),
                },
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
    fn count_set<'a>(&mut self, tasks: impl IntoIterator<Item = &'a Task>) {
        self.sets += 1;
        self.constrained_sets += u64::from(tasks.into_iter().any(|it| it.deadline() < it.period()));
    }

    fn count_schedule(&mut self, machine: &Machine) {
        let is_split =
            |it: &Placement| it.steps().windows(2).any(|it| it[0].core() != it[1].core());
        self.schedules += 1;
        self.split_schedules += u64::from(machine.placements.iter().flatten().any(is_split));
        self.costly_schedules += u64::from(machine.overheads != Overheads::ZERO);
    }

    fn add(&mut self, other: &Self) {
        self.sets += other.sets;
        self.constrained_sets += other.constrained_sets;
        self.schedules += other.schedules;
        self.changes += other.changes;
        self.faulty_schedules += other.faulty_schedules;
        self.split_schedules += other.split_schedules;
        self.costly_schedules += other.costly_schedules;
        self.chain_schedules += other.chain_schedules;
        self.pipeline_schedules += other.pipeline_schedules;
        self.exact_chain_schedules += other.exact_chain_schedules;
        self.of_chain_bound = self.of_chain_bound.max(other.of_chain_bound);
        self.of_deadline = self.of_deadline.max(other.of_deadline);
        self.of_bound = self.of_bound.max(other.of_bound);
    }
}

struct Climber<'a> {
    criterion: Criterion,
    rng: Rng,
    tally: &'a mut Tally,
}
