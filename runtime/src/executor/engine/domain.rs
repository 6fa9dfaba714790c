//! A *domain*: cores that share one queue and one lock. Global EDF has a single domain, and lanes
//! have one for each core.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::config::Config;
use super::mail::Mailbox;
use super::state::State;
use super::workers::WorkerId;
use super::{Engine, sys};
use crate::executor::outbox::TraceWriter;
use crate::model::CoreId;
use crate::scheduler::Slot;

pub(super) struct Domain {
    pub(super) index: usize,
    pub(super) cores: Range<usize>,
    pub(super) mailbox: Mailbox,
    pub(super) state: sys::PiMutex<State>,
}

impl Domain {
    pub(super) fn new(config: &Config, index: usize, trace: Option<TraceWriter>) -> Self {
        Self {
            index,
            cores: config.cores_of(index),
            mailbox: Mailbox::new(config.slots, WorkerId::new(config.workers_of(index).start)),
            state: sys::PiMutex::new(State::new(config, index, trace)),
        }
    }

    pub(super) fn cores(&self) -> impl Iterator<Item = CoreId> + use<> {
        self.cores.clone().map(CoreId::new)
    }

    #[inline]
    pub(super) fn first_core(&self) -> CoreId {
        CoreId::new(self.cores.start)
    }
}

impl Engine {
    #[inline]
    pub(super) fn domain_of(&self, core: CoreId) -> &Domain {
        &self.domains[self.config.domain_of(core)]
    }

    pub(super) fn domain_of_worker(&self, id: WorkerId) -> &Domain {
        &self.domains[id.index() / self.config.workers_per_domain]
    }

    /// The domain that has the releases of the task in `slot`, or of the last one there.
    pub(super) fn home(&self, slot: Slot) -> &Domain {
        &self.domains[self.homes[slot.index()].load(Acquire) as usize]
    }

    pub(super) fn set_home(&self, slot: Slot, domain: usize) {
        self.homes[slot.index()].store(domain as u32, Release);
    }
}
