//! What a subtask knows of the dag-job that it runs in.

use std::cell::Cell;
use std::fmt;
use std::ops::Range;
use std::panic::UnwindSafe;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::ports::Ports;
use super::remote::{Lender, Usage};
use crate::channel::raw::{Reading, Writing};
use crate::linux::clock;
use crate::log::Level;
use crate::model::{Nanos, NodeId};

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
    /// The subtask ends later than its call, in virtual time, and its ports are finished then.
    pub(crate) ends_later: bool,
}

/// The dag-job that a subtask runs in. In a pipeline, the frame.
pub struct Job<'a> {
    pub(super) ticket: &'a Ticket,
    pub(super) cancelled: &'a AtomicBool,
    /// The CPU time that the subtask knows it needed. Any more was charged to it by the host.
    pub(super) needed: Cell<Option<Nanos>>,
    pub(super) lender: &'a dyn Lender,
    pub(super) remote: Cell<Option<Usage>>,
    pub(super) ports: &'a Ports,
    /// Its id in the task that is scheduled, and its frame's place.
    pub(super) node: NodeId,
    pub(super) place: usize,
    /// Its ports have been finished, or that is not for this call to do.
    pub(super) is_finished: Cell<bool>,
}

impl fmt::Debug for Job<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("number", &self.number()).finish_non_exhaustive()
    }
}

// SAFETY: a job is only ever lent by shared reference and is not `Sync`, so none reaches another
// thread. Released versions had these two traits, which the lender would take away.
unsafe impl Send for Job<'_> {}
impl UnwindSafe for Job<'_> {}

impl Job<'_> {
    /// The dag-job's number, from zero. A skipped periodic release leaves a gap.
    pub fn number(&self) -> u64 {
        self.ports.frame().map_or(self.ticket.number, |frame| frame.0)
    }

    /// The nominal release.
    pub fn release(&self) -> Instant {
        clock::instant(self.ports.frame().map_or(self.ticket.release, |frame| frame.1))
    }

    /// The absolute deadline.
    pub fn deadline(&self) -> Instant {
        clock::instant(self.ports.frame().map_or(self.ticket.deadline, |frame| frame.2))
    }

    /// Whether a removal or a shutdown has run out of time for this dag-job. A long loop should
    /// look now and then, and return.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    /// [Logs](crate::log) a line, such as `format_args!("speed {speed}")`. It neither allocates nor
    /// waits, unless formatting one of the arguments does.
    pub fn log(&self, level: Level, message: fmt::Arguments<'_>) {
        self.ports.log.write(self.node, self.number(), level, message);
    }

    /// Publishes what the subtask has written, once. It must write no more.
    pub(super) fn finish(&self) {
        if !self.is_finished.replace(true) {
            self.ports.finish(self.node);
        }
    }
}

/// For the `dagrt` command. These may change in any release.
#[doc(hidden)]
impl Job<'_> {
    /// The release and the deadline on `CLOCK_MONOTONIC`, exactly as samples have their origins.
    pub fn times_ns(&self) -> [u64; 2] {
        let own = [self.ticket.release, self.ticket.deadline];
        self.ports.frame().map_or(own, |frame| [frame.1, frame.2]).map(|time| time.0)
    }

    /// Which of a pipeline's buffers the frame has.
    pub fn place(&self) -> usize {
        self.place
    }

    /// Takes the samples of each channel that the subtask reads, in the order of its `reads`.
    pub fn readings(&self) -> impl Iterator<Item = Reading<'_>> {
        self.ports.inlets_of(self.node).map(|inlet| Reading(inlet.take()))
    }

    /// The drafts of each channel that it writes, in the order of its `writes`.
    pub fn writings(&self) -> impl Iterator<Item = Writing<'_>> {
        let outlets = self.ports.outlets_of(self.node);
        outlets.map(|outlet| Writing { end: &outlet.end, count: &outlet.count })
    }

    /// Counts lines that were dropped before they came here.
    pub fn count_dropped_lines(&self, count: u64) {
        self.ports.log.count_drops(count);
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
