//! What a subtask knows of the dag-job that it runs in.

use std::cell::Cell;
use std::ops::Range;
use std::panic::UnwindSafe;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::remote::{Lender, Usage};
use crate::linux::clock;
use crate::model::Nanos;

#[derive(Debug, Default)]
pub(crate) struct Ticket {
    pub(crate) number: u64,
    pub(crate) release: Nanos,
    pub(crate) deadline: Nanos,
    /// The bank that has its payload.
    pub(crate) bank: usize,
    /// The least and the most that the subtask burns if it has no code.
    pub(crate) work: (Nanos, Nanos),
    /// The reading of its thread's CPU clock that its budget counts from, if that is known.
    pub(crate) cpu_at_start: Option<Nanos>,
}

/// The dag-job that a subtask runs in.
#[derive(Debug)]
pub struct Job<'a> {
    pub(super) ticket: &'a Ticket,
    pub(super) cancelled: &'a AtomicBool,
    /// The CPU time that the subtask knows it needed. Any more was charged to it by the host.
    pub(super) needed: Cell<Option<Nanos>>,
    pub(super) lender: &'a dyn Lender,
    pub(super) remote: Cell<Option<Usage>>,
}

// SAFETY: a job is only ever lent by shared reference and is not `Sync`, so none reaches another
// thread. Released versions had these two traits, which the lender would take away.
unsafe impl Send for Job<'_> {}
impl UnwindSafe for Job<'_> {}

impl Job<'_> {
    /// The dag-job's number, from zero. A skipped periodic release leaves a gap.
    pub fn number(&self) -> u64 {
        self.ticket.number
    }

    /// The nominal release.
    pub fn release(&self) -> Instant {
        clock::instant(self.ticket.release)
    }

    /// The absolute deadline.
    pub fn deadline(&self) -> Instant {
        clock::instant(self.ticket.deadline)
    }

    /// Whether a removal or a shutdown has run out of time for this dag-job. A long loop should
    /// look now and then, and return.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

/// One of the parts of a [`split`](crate::SubtaskBuilder::split) subtask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub(super) index: usize,
    pub(super) count: usize,
}

impl Part {
    /// Which part this is, from zero.
    pub fn index(self) -> usize {
        self.index
    }

    /// How many parts there are.
    pub fn count(self) -> usize {
        self.count
    }

    /// This part's share of `0..length`. The shares differ by at most one, and cover it in order.
    pub fn range(self, length: usize) -> Range<usize> {
        let start = |index: usize| index * (length / self.count) + index.min(length % self.count);
        start(self.index)..start(self.index + 1)
    }
}
