//! The wait-free rings that carry events and the trace off the real-time path.
//!
//! Each core's workers have a trace ring of their own. Every trace event takes a sequence number
//! under its domain's lock, so the reader can restore that domain's order and see what was lost. It
//! merges the domains by time.

use std::ops::Range;
use std::sync::Arc;

use rtrb::{Consumer, Producer, RingBuffer};

use super::event::Event;
use crate::metrics::Counter;
use crate::model::{CoreId, Nanos};
use crate::scheduler::PerCore;
use crate::trace_event::{TraceEvent, TraceKind};

type Numbered = (u64, TraceEvent);

/// The writing ends, each used only under a lock.
pub(crate) struct Outbox {
    pub(crate) events: EventWriter,
    /// By domain, or none without tracing.
    pub(crate) traces: Vec<TraceWriter>,
}

pub(crate) struct EventWriter {
    ring: Producer<Event>,
    lost: Arc<Counter>,
}

pub(crate) struct TraceWriter {
    rings: PerCore<Producer<Numbered>>,
    traced: u64,
}

/// A domain has made this many trace events, and will make none before this time.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) traced: u64,
    pub(crate) time: Nanos,
}

#[derive(Default)]
struct TraceReader {
    rings: Vec<Consumer<Numbered>>,
    next: u64,
    last_time: Nanos,
    unsorted: Vec<Numbered>,
}

/// The reading ends.
pub(crate) struct Inbox {
    pub(super) events: Consumer<Event>,
    pub(super) events_lost: Arc<Counter>,
    traces: Vec<TraceReader>,
    /// Read, and perhaps later than what another domain has yet to write.
    held_back: Vec<TraceEvent>,
}

/// `traced` has the cores of each domain, or nothing.
pub(crate) fn channel(
    event_capacity: usize,
    traced: impl Iterator<Item = Range<usize>>,
    ring_capacity: usize,
) -> (Outbox, Inbox) {
    let (ring, events) = RingBuffer::new(event_capacity);
    let ends = |cores| {
        let mut reader = TraceReader::default();
        let rings = PerCore::new(cores, |_| {
            let (ring, out) = RingBuffer::new(ring_capacity);
            reader.rings.push(out);
            ring
        });
        (TraceWriter { rings, traced: 0 }, reader)
    };
    let ((writers, traces), lost) = (traced.map(ends).unzip(), Arc::<Counter>::default());
    let outbox = Outbox { events: EventWriter { ring, lost: lost.clone() }, traces: writers };
    (outbox, Inbox { events, events_lost: lost, traces, held_back: Vec::new() })
}

impl EventWriter {
    /// `event` is called only if there is room, so that nothing is ever dropped here.
    pub(crate) fn push(&mut self, event: impl FnOnce() -> Event) {
        if self.ring.is_full() || self.ring.push(event()).is_err() {
            self.lost.add(1);
        }
    }
}

impl TraceWriter {
    #[inline]
    pub(crate) fn push(&mut self, core: CoreId, event: TraceEvent) {
        // A full ring leaves a gap in the numbers, which the reader counts.
        let _ = self.rings[core].push((self.traced, event));
        self.traced += 1;
    }

    pub(crate) fn traced(&self) -> u64 {
        self.traced
    }
}

impl TraceReader {
    /// Appends, in order, the events with numbers below `traced`.
    fn drain(&mut self, traced: u64, into: &mut Vec<TraceEvent>) {
        for ring in &mut self.rings {
            while ring.peek().is_ok_and(|&(number, _)| number < traced) {
                self.unsorted.extend(ring.pop());
            }
        }
        // The stable sort merges sorted runs in linear time.
        self.unsorted.sort_by_key(|&(number, _)| number);
        let lost = |time, count| {
            (count > 0).then(|| TraceEvent::new(time, None, TraceKind::Lost { count }))
        };
        for (number, event) in self.unsorted.drain(..) {
            into.extend(lost(self.last_time, number - self.next));
            into.push(event);
            (self.next, self.last_time) = (number + 1, event.time().into());
        }
        into.extend(lost(self.last_time, traced - self.next));
        self.next = traced;
    }
}

impl Inbox {
    /// Appends, in order, the trace events that no domain can still precede. `marks` are by domain.
    pub(super) fn drain_trace(&mut self, marks: &[Mark], into: &mut Vec<TraceEvent>) {
        let known_until = marks.iter().map(|mark| mark.time).min().unwrap_or_default();
        if let ([only], [mark]) = (&mut self.traces[..], marks) {
            return only.drain(mark.traced, into);
        }
        for (trace, mark) in self.traces.iter_mut().zip(marks) {
            trace.drain(mark.traced, &mut self.held_back);
            // So that a loss is not dated before what has been passed on.
            trace.last_time = trace.last_time.max(mark.time);
        }
        self.held_back.sort_by_key(TraceEvent::time);
        let known = self.held_back.partition_point(|event| event.time() <= known_until.into());
        into.extend(self.held_back.drain(..known));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn miss(time: u64) -> TraceEvent {
        TraceEvent::new(Nanos(time), None, TraceKind::Miss)
    }

    #[test]
    fn domains_merge_by_time_and_an_event_waits_until_no_other_can_come_before_it() {
        let (mut outbox, mut inbox) = channel(1, [0..1, 1..2].into_iter(), 8);
        let mut push = |core: usize, time| outbox.traces[core].push(CoreId::new(core), miss(time));
        let mut drain = |marks: [(u64, u64); 2]| {
            let mut events = Vec::new();
            inbox.drain_trace(
                &marks.map(|(traced, time)| Mark { traced, time: Nanos(time) }),
                &mut events,
            );
            events
        };
        [(0, 2), (1, 1), (1, 7)].into_iter().for_each(|(core, time)| push(core, time));
        assert_eq!(drain([(1, 5), (2, 8)]), [miss(1), miss(2)]);
        push(0, 6);
        assert_eq!(drain([(2, 9), (2, 9)]), [miss(6), miss(7)]);
    }

    #[test]
    fn rings_merge_in_order_and_each_lost_event_is_counted_where_it_was_lost() {
        let (mut outbox, mut inbox) = channel(1, std::iter::once(0..2), 2);
        for (time, core) in [0, 1, 0, 0, 0, 1, 1].into_iter().enumerate() {
            outbox.traces[0].push(CoreId::new(core), miss(time as u64));
        }
        let mut events = Vec::new();
        inbox.drain_trace(&[Mark { traced: 7, time: Nanos(6) }], &mut events);
        let seen: Vec<_> =
            events.iter().map(|event| (event.time().as_nanos(), event.kind())).collect();
        let (miss, lost) = (TraceKind::Miss, |count| TraceKind::Lost { count });
        assert_eq!(seen, [(0, miss), (1, miss), (2, miss), (2, lost(2)), (5, miss), (5, lost(1))]);
    }
}
