//! What each core is doing, and the spans that come of it.

use super::Tracker;
use crate::model::Nanos;
use crate::trace::data::{Begin, End, Span};
use crate::trace::store::Record;

#[derive(Clone, Copy)]
pub(super) enum Core {
    /// Since when.
    Idle(Nanos),
    Busy(Span),
    /// Events were lost since the last one on this core.
    Unknown,
}

impl Tracker {
    /// Returns for how long the core was idle while a subtask was ready for it. The time before
    /// `nominal` is left out, for which a core is held by a release that is prepared in advance.
    pub(super) fn occupy(
        &mut self,
        core: usize,
        (task, job, node): (usize, u64, usize),
        begin: Begin,
        nominal: Nanos,
    ) -> Nanos {
        let (start_ns, end_ns, end, execution_ns) = (self.now.0, self.now.0, End::Cut, None);
        let span = Span { task, job, node, core, start_ns, end_ns, begin, end, execution_ns };
        let waiting = self.queues[self.queue_of(core)].waiting;
        match std::mem::replace(&mut self.cores[core], Core::Busy(span)) {
            Core::Idle(since) if waiting.count > 0 => {
                self.now - since.max(waiting.since).max(nominal)
            }
            _ => Nanos::ZERO,
        }
    }

    /// A job that is displaced before its thread woke leaves the core as idle as it was.
    pub(super) fn vacate(&mut self, core: usize, end: End, execution: Option<Nanos>) {
        match self.cores[core] {
            Core::Idle(_) => {}
            Core::Unknown => self.cores[core] = Core::Idle(self.now),
            Core::Busy(span) => {
                self.cores[core] = Core::Idle(self.now);
                let execution_ns = execution.map(|time| time.0);
                self.keep(Record::Span(Span { end_ns: self.now.0, end, execution_ns, ..span }));
            }
        }
    }

    /// Stores each running span as far as it has got, so that a block stands by itself.
    pub(super) fn cut_spans(&mut self) {
        for core in &mut self.cores {
            if let Core::Busy(span) = core {
                self.store.push(Record::Span(Span { end_ns: self.now.0, ..*span }));
                (span.start_ns, span.begin) = (self.now.0, Begin::Cut);
            }
        }
    }

    pub(super) fn lose_cores(&mut self) {
        for core in 0..self.cores.len() {
            self.vacate(core, End::Cut, None);
            self.cores[core] = Core::Unknown;
        }
    }
}
