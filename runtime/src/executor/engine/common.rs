//! What all domains share. Its lock is taken inside a domain's or alone, and nothing is locked inside
//! it. A turn takes it only for a dag-job that is or was in trouble, for a handler, and for a change
//! by the host.

use std::io;

use super::claim::Claim;
use super::sys;
use crate::budget::Handlers;
use crate::executor::outbox::EventWriter;
use crate::model::Nanos;

pub(super) struct Common {
    pub(super) handlers: Handlers,
    pub(super) events: EventWriter,
    pub(super) claim: Claim,
    /// The thread that undoes the host's changes, and when the last inspection that found none began.
    pub(super) guard: Option<sys::Thread>,
    pub(super) inspected_at: Nanos,
    /// Under lanes: the number of the last [quiet instant](super::audit).
    pub(super) quiet_instants: u64,
}

impl Common {
    pub(super) fn new(slots: usize, events: EventWriter) -> Self {
        Self {
            handlers: Handlers::new(slots),
            events,
            claim: Claim::new(),
            guard: None,
            inspected_at: Nanos::ZERO,
            quiet_instants: 0,
        }
    }

    pub(super) fn set_guard_priority(&self, priority: u8) -> io::Result<()> {
        self.guard.map_or(Ok(()), |guard| guard.set_priority(priority))
    }
}
