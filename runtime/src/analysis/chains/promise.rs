//! A chain's bounds while its tasks and their response bounds change.
//!
//! A sample can pass its first task under one timing and its last under another, and so take longer
//! than either allows. So each hop counts with the worst that it has had, until no sample from then is
//! under way and no deferral from then is left. It knows no clock.

use std::time::Duration;

use super::{Hop, Times};
use crate::model::Nanos;

/// More changes than this within a chain's memory are summed up.
const MOST_REMEMBERED: usize = 8;

#[derive(Clone, Debug)]
struct Era {
    hops: Vec<Hop>,
    deadline: Option<Duration>,
    /// Of these hops joined with those of all later eras.
    times: Times,
    ended: Nanos,
}

/// The eras, oldest first. The last is the present one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Promise(Vec<Era>);

impl Promise {
    /// The promise once `hops` stand for all versions that can have a dag-job from `now` on.
    pub(crate) fn then(&self, hops: Vec<Hop>, deadline: Option<Duration>, now: Nanos) -> Self {
        let mut eras: Vec<Era> = self.at(now).cloned().collect();
        if let Some(last) = eras.last_mut().filter(|last| last.hops == hops) {
            last.deadline = deadline;
            return Self(eras);
        }
        if eras.len() >= MOST_REMEMBERED {
            let oldest = eras.remove(0);
            eras[0].hops = joined(oldest.hops, &eras[0].hops);
            eras[0].deadline = looser(oldest.deadline, eras[0].deadline);
        }
        eras.iter_mut().for_each(|era| era.ended = era.ended.min(now));
        let mut all = hops.clone();
        eras.push(Era { hops, deadline, times: Times::default(), ended: Nanos::NEVER });
        for era in eras.iter_mut().rev() {
            all = joined(all, &era.hops);
            era.times = Times::of(&all);
        }
        Self(eras)
    }

    /// The deadline that was last given.
    pub(crate) fn last_deadline(&self) -> Option<Option<Duration>> {
        self.0.last().map(|era| era.deadline)
    }

    /// From when on only the present era counts.
    pub(crate) fn settles_at(&self) -> Nanos {
        let past = self.0.iter().filter(|era| era.ended != Nanos::NEVER);
        past.map(|era| era.ended + era.times.memory).max().unwrap_or_default()
    }

    pub(crate) fn times(&self, now: Nanos) -> Times {
        self.at(now).next().map(|era| era.times.clone()).unwrap_or_default()
    }

    /// The deadline that samples which are under way `now` have been given, if all have one.
    pub(crate) fn deadline(&self, now: Nanos) -> Option<Duration> {
        self.at(now).map(|era| era.deadline).reduce(looser)?
    }

    /// The eras that still count.
    fn at(&self, now: Nanos) -> impl Iterator<Item = &Era> {
        self.0.iter().skip_while(move |era| era.ended + era.times.memory <= now)
    }
}

fn joined(hops: Vec<Hop>, others: &[Hop]) -> Vec<Hop> {
    hops.into_iter().zip(others).map(|(own, other)| own.join(other)).collect()
}

pub(crate) fn looser(a: Option<Duration>, b: Option<Duration>) -> Option<Duration> {
    Some(a?.max(b?))
}
