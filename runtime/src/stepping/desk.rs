//! A stepper's releases, where triggers can reach them: from the test, or from a running subtask.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::code::{Fired, Lease, Link, Refusal, Releaser, Store};
use crate::metrics::Meters;
use crate::model::Nanos;
use crate::releases::Releases;

pub(super) struct Counter {
    pub(super) releases: Releases,
    pub(super) is_busy: bool,
    pub(super) payloads: Lease,
    pub(super) meters: Arc<Meters>,
}

/// It is not locked while a subtask runs.
pub(super) struct Desk(pub(super) Mutex<State>);

pub(super) struct State {
    pub(super) now: Nanos,
    /// By stage.
    pub(super) counters: Vec<Counter>,
}

impl Desk {
    pub(super) fn trigger(&self, stage: usize, store: Store) -> Result<Fired, Refusal> {
        let State { now, counters } = &mut *self.0.lock();
        let Counter { releases, is_busy, payloads, meters } = &mut counters[stage];
        let number = releases.next_number();
        let answer = releases.trigger(*now, *is_busy);
        meters.deferred.add(u64::from(answer == Ok(Fired::Deferred)));
        meters.refused.add(u64::from(answer == Err(Refusal::TooEarly)));
        meters.skipped.add(u64::from(answer == Err(Refusal::Busy)));
        answer.inspect(|_| store(payloads.bank, number))
    }

    /// Whether the stage is idle, and would accept a trigger.
    pub(super) fn is_free(&self, stage: usize) -> bool {
        let counter = &self.0.lock().counters[stage];
        !counter.is_busy && counter.releases.await_trigger()
    }
}

impl Releaser for Desk {
    fn fire_through(&self, link: &Link, store: Store) -> Result<Fired, Refusal> {
        self.trigger(link.slot().index(), store)
    }
}
