//! The time that data takes along a chain of tasks. `docs/proofs/chains.md` has the proofs.

mod hop;
mod phases;
mod promise;

use std::time::Duration;

use crate::model::{Chain, Nanos, Task};
use crate::text::escaped;
use crate::units::{round_up, rounded};
use hop::Feed;
pub(crate) use hop::{Hop, Member};
pub(crate) use promise::{Promise, looser};

/// What is proven of a [`Chain`], from when each of its tasks has had a release.
///
/// It assumes what the response bounds do, and that every dag-job writes the chain's channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainBounds {
    chain: Chain,
    times: Times,
}

impl ChainBounds {
    pub(crate) fn new(chain: &Chain, times: Times) -> Self {
        Self { chain: chain.clone(), times }
    }

    /// The chain.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The longest *reaction time*: from a change in the world, which the first task has just missed,
    /// to the end of the first dag-job of the last task that has seen it.
    pub fn reaction(&self) -> Option<Duration> {
        self.times.reaction.map(Into::into)
    }

    /// The greatest *age*: from the nominal release of a dag-job of the first task, to the end of any
    /// dag-job of the last task that uses its data. With [arrivals](Chain::with_arrivals) it is from
    /// a sample's origin.
    pub fn age(&self) -> Option<Duration> {
        self.times.age.map(Into::into)
    }

    /// Why the reaction time has no bound in a set that is admitted, and what would give it one.
    pub fn unbounded_because(&self) -> Option<&str> {
        self.times.obstacle.as_deref()
    }
}

/// The bounds of some hops.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Times {
    pub(crate) reaction: Option<Nanos>,
    pub(crate) age: Option<Nanos>,
    obstacle: Option<String>,
    /// For how long a hop's timing can still show in the chain once it has changed.
    memory: Nanos,
}

/// A task that is released in its own way, with the tasks that its samples release in turn.
#[derive(Clone, Copy)]
struct Unit<'a> {
    first: &'a Hop,
    /// From a release of the first to the end of the last.
    response: Nanos,
    /// All have begun together, so that none has met a sample that had been waiting.
    is_from_start: bool,
}

impl Times {
    pub(crate) fn of(hops: &[Hop]) -> Self {
        let (mut units, mut memory) = (Vec::<Unit>::new(), Nanos::ZERO);
        for hop in hops {
            memory += hop.longest_wait().unwrap_or(hop.least_gaps.1) + hop.response;
            let (Feed::Sample { .. } | Feed::Frame, Some(unit)) = (hop.feed, units.last_mut())
            else {
                units.push(Unit { first: hop, response: hop.response, is_from_start: true });
                continue;
            };
            // With a shorter gap than its samples have, a task builds up no deferral, and works off any.
            let (gap, apart) = (hop.least_gaps.1, unit.first.least_gaps.0);
            unit.is_from_start &= hop.feed != Feed::Sample { is_from_start: false };
            let periods = match hop.feed {
                Feed::Frame => Some(Task::PERIODS_TO_CATCH_UP.into()),
                Feed::Sample { .. } if unit.is_from_start && gap < apart => {
                    Some(gap.0.div_ceil((apart - gap).0))
                }
                _ => None,
            };
            memory += Nanos(unit.first.least_gaps.1.0.saturating_mul(periods.unwrap_or(0)));
            unit.response +=
                hop.response + if periods.is_some() { Nanos::ZERO } else { gap.max(hop.offset) };
        }
        let overflow = hops.windows(2).find_map(|pair| pair[1].overflow(&pair[0]));
        let lead = hops.first().map_or(Ok(Nanos::ZERO), |first| first.lead.clone());
        let lead = match overflow.map_or(lead, Err) {
            Ok(lead) => lead,
            Err(obstacle) => return Self { obstacle: Some(obstacle), memory, ..Self::default() },
        };
        memory += lead;

        let (mut reaction, mut age) = (Some(lead), Some(lead));
        let runs: Vec<_> = units.chunk_by(|a, b| a.first.is_in_phase_with(b.first)).collect();
        let each = runs.iter().flat_map(|&run| match phases::follow(run) {
            Some((reaction, age)) => vec![(Some(reaction), age, run[run.len() - 1].first)],
            None => run.iter().map(Unit::alone).collect(),
        });
        // A task's output stays in use until its next.
        let mut in_use = Some(Nanos::ZERO);
        for (own_reaction, own_age, last) in each {
            reaction = reaction.zip(own_reaction).map(|(sum, own)| sum + own);
            age = age.zip(in_use).map(|(sum, in_use)| sum + in_use + own_age);
            in_use = last.longest_gap;
        }
        let obstacle = units.iter().find_map(|unit| unit.first.unknown_gap());
        Self { reaction, age, obstacle, memory }
    }

    /// For a chain whose `task` is not running.
    pub(crate) fn without(task: &str) -> Self {
        Self { obstacle: Some(format!("`{}` is not running", escaped(task))), ..Self::default() }
    }

    /// Why `deadline` is not proven for the chain with this name, if it is not.
    pub(crate) fn breach(&self, name: &str, deadline: Duration) -> Option<String> {
        let (name, limit) = (escaped(name), rounded(deadline));
        match self
            .reaction
            .map(|reaction| Duration::from(reaction.max(self.age.unwrap_or(reaction))))
        {
            Some(time) if time <= deadline => None,
            Some(time) => Some(format!(
                "the chain `{name}` can take {} to react, which is above its deadline of {limit}. \
                 Shorten its tasks' periods or deadlines, or have each that the clock releases \
                 follow the one before it, by an offset or by its channel",
                rounded(round_up(time))
            )),
            None => Some(format!(
                "the chain `{name}` has a deadline of {limit}, but no bound: {}",
                self.obstacle.as_deref().unwrap_or("its tasks have none")
            )),
        }
    }
}

impl<'a> Unit<'a> {
    /// Its reaction time and its age, whatever the phases.
    fn alone(&self) -> (Option<Nanos>, Nanos, &'a Hop) {
        (self.first.longest_gap.map(|gap| gap + self.response), self.response, self.first)
    }
}
