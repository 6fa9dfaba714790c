//! Showing that every dag-job with a deadline after some instant keeps a bound, given the versions
//! that there have been since a *cut* in the past. `docs/proofs/changes.md` has the arguments.

use std::collections::HashMap;

use super::History;
use super::peaks::Peaks;
use super::version::{Version, uncovered};
use crate::analysis::charged::{Charged, Crowd, Set, has_continuation, is_isolated};
use crate::analysis::decide::Decider;
use crate::analysis::exact::Ratio;
use crate::analysis::steps::Steps;
use crate::analysis::{Overheads, Test, rta};
use crate::model::{Nanos, Task, TaskId};

/// The most tasks for which the arguments that take a pass over the set for each task are tried.
const MOST_TASKS_SINGLY: usize = 500;
/// An argument that needs more of the past than this, about a year, is of no use with a cut.
const LONGEST_MEMORY: Nanos = Nanos(1 << 55);

pub(super) struct Proof {
    /// The new versions may have releases from here on.
    pub start: Nanos,
    /// For each version that can have a dag-job pending after that.
    pub bounds: HashMap<TaskId, Nanos>,
}

/// One way to bound a task's response, and how far before the start the argument looks.
#[derive(Clone, Copy)]
struct Argument {
    bound: u64,
    memory: Nanos,
}

/// The versions since a cut.
pub(super) struct Stretch<'a> {
    history: &'a History,
    /// `None` reaches back to the last quiet instant, before which nothing matters.
    cut: Option<Nanos>,
    /// Sorted by lineage.
    versions: Vec<&'a Version>,
    crowd: Crowd,
}

/// The tasks that stand for some versions: of each lineage, those that no other covers.
struct Seats {
    tasks: Vec<Task>,
    lineages: Vec<TaskId>,
    of_version: Vec<usize>,
}

impl<'a> Stretch<'a> {
    pub fn new(history: &'a History, all: &'a [Version], cut: Option<Nanos>) -> Self {
        let since = cut.unwrap_or_default();
        let mut versions: Vec<_> = all.iter().filter(|version| version.gone_at() > since).collect();
        versions.sort_by_key(|version| version.lineage);
        let counted = crowd(versions.iter().map(|version| (version.lineage, *version)));
        // One that is stuck delays nobody, but others have to displace it.
        let undrained = all.iter().filter(|version| version.forgotten_at.is_none());
        let present = crowd(undrained.map(|version| (version.runner, version)));
        Self { history, cut, versions, crowd: counted.max(present) }
    }

    /// The new versions are among these, and begin at `start`, which is not before the cut.
    pub fn prove(&self, start: Nanos) -> Option<Proof> {
        let victims: Vec<usize> =
            (0..self.versions.len()).filter(|&at| self.versions[at].gone_at() > start).collect();
        let mut arguments = vec![Vec::new(); victims.len()];
        let seats = self.history.has_every_version_since(self.cut).then(|| self.seats());
        let overheads = self.history.admission.overheads;
        let has_continuations = |it: &&Version| has_continuation(it.task.dag());
        let differs = overheads.continuation() < overheads.dispatch()
            && self.versions.iter().any(has_continuations);
        // Admission accepts a set under either charging, and an argument holds under either.
        let mut is_whole = false;
        for overheads in
            [overheads].into_iter().chain(differs.then(|| overheads.without_continuation()))
        {
            let seated = seats
                .as_ref()
                .map(|seats| (seats, self.charge(&seats.tasks, self.crowd, overheads)));
            if let (Some((seats, set)), None) = (&seated, self.cut) {
                is_whole |= self.as_one_set(set, seats, &victims, &mut arguments).is_some();
            }
            if self.history.is_forced && !is_whole {
                continue;
            }
            self.by_peaks(overheads, &victims, &mut arguments);
            if let Some((seats, set)) = &seated {
                self.by_recent_past(set, seats, &victims, &mut arguments);
            }
        }
        if self.history.is_forced && !is_whole {
            return None;
        }

        let ready = |it: &Argument| self.cut.map_or(Nanos::ZERO, |cut| cut + it.memory);
        let soonest = |each: &Vec<Argument>| each.iter().map(ready).min();
        let start = arguments.iter().try_fold(start, |start, it| Some(start.max(soonest(it)?)))?;
        let bound = |(&victim, each): (&usize, &Vec<Argument>)| {
            let least = each.iter().filter(|it| ready(it) <= start).map(|it| it.bound).min()?;
            Some((self.versions[victim].id, Nanos(least)))
        };
        Some(Proof { start, bounds: victims.iter().zip(&arguments).filter_map(bound).collect() })
    }

    fn charge<'t>(&self, tasks: &'t [Task], crowd: Crowd, overheads: Overheads) -> Set<'t> {
        Set::among(tasks, crowd, self.history.admission.cores, overheads, Ratio::ONE)
    }

    fn seats(&self) -> Seats {
        let mut seats = Seats { tasks: Vec::new(), lineages: Vec::new(), of_version: Vec::new() };
        for lineage in self.versions.chunk_by(|a, b| a.lineage == b.lineage) {
            let largest = uncovered(lineage);
            let seat = |it: &&Version| largest.iter().position(|seat| seat.covers(it));
            let first = seats.tasks.len();
            seats.of_version.extend(lineage.iter().filter_map(seat).map(|seat| first + seat));
            seats.lineages.extend(largest.iter().map(|_| lineage[0].lineage));
            seats.tasks.extend(largest.iter().map(|seat| seat.task.clone()));
        }
        seats
    }

    /// All that has happened since the last quiet instant is a behaviour of the seats as one set.
    fn as_one_set(
        &self,
        set: &Set,
        seats: &Seats,
        victims: &[usize],
        arguments: &mut [Vec<Argument>],
    ) -> Option<()> {
        let decider = Decider::new(set).ok()?;
        let by = decider.decide(self.history.admission.test);
        let bounds = decider.response_bounds(by.or_else(|_| decider.decide(Test::Best)).ok()?);
        for (&victim, found) in victims.iter().zip(arguments) {
            found.push(Argument { bound: bounds[seats.of_version[victim]], memory: Nanos::ZERO });
        }
        Some(())
    }

    fn by_peaks(
        &self,
        overheads: Overheads,
        victims: &[usize],
        arguments: &mut [Vec<Argument>],
    ) -> Option<()> {
        let tasks: Vec<Task> = self.versions.iter().map(|version| version.task.clone()).collect();
        let past = &self.history.past;
        let since = self.cut.unwrap_or_default();
        let is_summed_up = since < past.until();
        let set =
            self.charge(&tasks, if is_summed_up { Crowd::LARGEST } else { self.crowd }, overheads);
        is_feasible(&set).then_some(())?;
        let earlier = if is_summed_up { Some(past.envelope(since, &set)?) } else { None };
        let span = (since.max(past.until()), Nanos::NEVER);
        let peaks = Peaks::new(&set, &self.versions, span, earlier);

        let (lines, margin) = (peaks.lines(), margin(&set));
        for (&victim, found) in victims.iter().zip(arguments) {
            let task = &set.tasks[victim];
            let mut bounds: Vec<_> = lines.iter().filter_map(|&it| peaks.bound(it, task)).collect();
            if bounds.is_empty() && tasks.len() <= MOST_TASKS_SINGLY {
                // The lines lie just below the highest sigma, and equality admits.
                bounds.extend(peaks.line(task.sigma()).and_then(|line| peaks.bound(line, task)));
            }
            bounds.retain(|&(_, horizon)| self.cut.is_none() || horizon < LONGEST_MEMORY);
            found.extend(bounds.into_iter().map(|(bound, horizon)| Argument {
                bound: bound + set.jitter,
                memory: horizon.min(LONGEST_MEMORY) + margin,
            }));
        }
        Some(())
    }

    /// Response-time analysis that asks of others only their deadlines, and then the work function.
    fn by_recent_past(
        &self,
        set: &Set,
        seats: &Seats,
        victims: &[usize],
        arguments: &mut [Vec<Argument>],
    ) -> Option<()> {
        is_feasible(set).then_some(())?;
        if set.tasks.len() <= MOST_TASKS_SINGLY {
            let mut steps = Steps::for_search(set.tasks.len());
            for (&victim, found) in victims.iter().zip(&mut *arguments) {
                let seat = seats.of_version[victim];
                let memory = Nanos(set.tasks[seat].deadline + 2 * set.jitter + set.interruption);
                let bound = rta::bound_alone(set, &seats.lineages, seat, &mut steps);
                found.extend(bound.map(|bound| Argument { bound: bound + set.jitter, memory }));
            }
        }
        let open = victims.iter().zip(arguments).filter(|(_, found)| found.is_empty());
        let (open, found): (Vec<usize>, Vec<_>) =
            open.map(|(&victim, found)| (seats.of_version[victim], found)).unzip();
        let horizon = Decider::new(set).ok()?.work_function_horizon(open.clone()).ok()?;
        for (seat, found) in open.into_iter().zip(found) {
            let bound = set.tasks[seat].deadline + set.jitter;
            found.push(Argument { bound, memory: Nanos(horizon.max(bound)) + margin(set) });
        }
        Some(())
    }
}

/// Each group counts as one task, as wide as its widest version.
fn crowd<'a>(groups: impl Iterator<Item = (TaskId, &'a Version)>) -> Crowd {
    let (mut widths, mut has_isolated) = (HashMap::new(), false);
    for (group, version) in groups {
        has_isolated |= is_isolated(&version.task);
        let width = widths.entry(group).or_insert(0);
        *width = version.task.dag().width_bound().max(*width);
    }
    Crowd { tasks: widths.len(), widths: widths.values().sum(), has_isolated }
}

pub(super) fn is_feasible(set: &Set) -> bool {
    let fits = |it: &Charged| it.path <= it.deadline && it.demand() <= set.cores * it.deadline;
    set.tasks.iter().all(fits)
}

/// Beyond a horizon: one deadline for the dag-jobs that reach into the longest window, and one for
/// those that are pending at the start.
fn margin(set: &Set) -> Nanos {
    let longest = set.tasks.iter().map(|task| task.deadline).max().unwrap_or(0) + set.jitter;
    Nanos(2 * longest + set.jitter + set.interruption)
}
