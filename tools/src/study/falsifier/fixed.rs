//! The attack on one set whose subtasks keep to their WCETs.
//!
//! One climb draws a small set, brings it to the edge of admission, and picks a victim. It then
//! changes the behaviour, or now and then the set, and keeps each change that brings the victim no
//! further from its limit. Every dag-job of every schedule is judged, and under lanes every step.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::NodeId;

use super::behaviour::{Behaviour, Script};
use super::edge::{BarelyAdmitted, Source};
use super::machine::Seen;
use super::{Climber, Counterexample};

/// A task's worst in one schedule.
#[derive(Clone, Copy, Debug, Default)]
struct Worst {
    response: Duration,
    /// Under lanes, the subtask that ended least before its step's close, and both times.
    step: Option<(NodeId, Duration, Duration)>,
}

impl Worst {
    fn of_each(set: &BarelyAdmitted, script: &Script) -> Vec<Self> {
        let mut all = vec![Self::default(); set.tasks.len()];
        set.machine.play(&set.tasks, script, |sight| {
            let (worst, time) = (&mut all[sight.task], sight.since_release());
            match sight.what {
                Seen::Complete => worst.response = worst.response.max(time),
                Seen::Finish(node, _) => {
                    let is_worse = |&close: &Duration| {
                        worst.step.is_none_or(|(_, end, its_close)| time + its_close > end + close)
                    };
                    let close = set.machine.close(sight.task, node).filter(is_worse);
                    worst.step = close.map(|close| (node, time, close)).or(worst.step);
                }
                _ => {}
            }
            ControlFlow::Continue(())
        });
        all
    }

    /// The subtask if it is a step that breaks its promise, the time taken and the time promised.
    fn breach(&self, promise: Duration) -> Option<(Option<NodeId>, Duration, Duration)> {
        let step = self.step.map(|(node, end, close)| (Some(node), end, close));
        [Some((None, self.response, promise)), step].into_iter().flatten().find(|it| it.1 > it.2)
    }
}

impl Climber<'_> {
    pub(super) fn climb(&mut self, schedules: u64) -> ControlFlow<Box<Counterexample>> {
        let mut edge = loop {
            let source = Source::random(&mut self.rng, self.criterion);
            if let Some(edge) = self.edge(source) {
                break edge;
            }
        };
        let victim = self.rng.usize(..edge.tasks.len());
        let aims_at_deadline = self.rng.bool();
        let mut behaviour = Behaviour::aimed_at(victim, edge.tasks.len(), &mut self.rng);
        let mut best = 0.0;
        for step in 0..schedules {
            let (mut reshaped, mut changed) = (None, behaviour.clone());
            if step > 0 && self.rng.u32(..edge.source.reshape_every()) == 0 {
                let source = edge.source.changed(&mut self.rng);
                reshaped = self.edge(source);
            }
            if step > 0 && reshaped.is_none() {
                changed.change(&mut self.rng);
            }
            let set = reshaped.as_ref().unwrap_or(&edge);
            let worst = self.check_schedule(set, &changed)?[victim];
            let score = match worst.step.filter(|_| aims_at_deadline) {
                Some((_, end, close)) => (end.as_secs_f64() - close.as_secs_f64()).exp2(),
                None if aims_at_deadline => {
                    slack_lost(set, victim, worst, set.tasks[victim].scheduling_deadline())
                }
                None => slack_lost(set, victim, worst, set.promises[victim]),
            };
            if score >= best {
                (best, behaviour, edge) = (score, changed, reshaped.unwrap_or(edge));
            }
        }
        ControlFlow::Continue(())
    }

    fn edge(&mut self, source: Source) -> Option<BarelyAdmitted> {
        let edge = source.at_edge(self.criterion)?;
        self.tally.count_set(&edge.tasks);
        Some(edge)
    }

    /// Each task's worst, unless one breaks its promise.
    fn check_schedule(
        &mut self,
        set: &BarelyAdmitted,
        behaviour: &Behaviour,
    ) -> ControlFlow<Box<Counterexample>, Vec<Worst>> {
        let all = Worst::of_each(set, &behaviour.script(&set.tasks, set.source.grid()));
        let tally = &mut *self.tally;
        tally.count_schedule(&set.machine);
        for ((worst, task), &promise) in all.iter().zip(&set.tasks).zip(&set.promises) {
            let of_deadline = worst.response.div_duration_f64(task.scheduling_deadline());
            tally.of_deadline = tally.of_deadline.max(of_deadline);
            tally.of_bound = tally.of_bound.max(worst.response.div_duration_f64(promise));
        }
        if all.iter().zip(&set.promises).all(|(worst, &promise)| worst.breach(promise).is_none()) {
            return ControlFlow::Continue(all);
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
        let script = behaviour.script(&set.tasks, set.source.grid());
        let all = Worst::of_each(set, &script);
        let breach = |task: usize| Some((task, all[task].breach(set.promises[task])?));
        let (task, (subtask, response, promise)) = (0..all.len()).find_map(breach)?;
        Some(Counterexample {
            criterion: self.criterion,
            machine: set.machine.clone(),
            tasks: set.tasks.clone(),
            script,
            task,
            subtask,
            chain: None,
            response,
            promise,
            notes: Vec::new(),
        })
    }
}

/// The share of its slack that the victim loses. A response over its limit would reward a long
/// critical path, which meets the limit with no interference at all.
fn slack_lost(set: &BarelyAdmitted, victim: usize, worst: Worst, limit: Duration) -> f64 {
    let path = set.tasks[victim].dag().critical_path_length();
    worst.response.saturating_sub(path).div_duration_f64(limit.saturating_sub(path) + limit / 20)
}

#[cfg(test)]
mod tests {
    use dagrt::analysis::Test;
    use fastrand::Rng;

    use super::*;
    use crate::study::criterion::Criterion;
    use crate::study::falsifier::Tally;

    #[test]
    fn a_bound_that_is_a_nanosecond_too_low_is_caught() {
        for criterion in [Criterion::Test(Test::Best), Criterion::Lanes(None)] {
            let mut tally = Tally::default();
            let mut climber = Climber { criterion, rng: Rng::with_seed(3), tally: &mut tally };
            let mut sources =
                std::iter::repeat_with(|| Source::random(&mut climber.rng, criterion));
            let mut edge = sources.find_map(|source| source.at_edge(criterion)).unwrap();
            let behaviour = Behaviour::aimed_at(0, edge.tasks.len(), &mut climber.rng);
            let worst = climber.check_schedule(&edge, &behaviour).continue_value().unwrap()[0];

            edge.promises[0] = worst.response - Duration::from_nanos(1);
            let example = climber.check_schedule(&edge, &behaviour).break_value().unwrap();
            assert_eq!((example.task, example.response), (0, worst.response));
        }
    }
}
