//! The wait-free rings that carry events and the trace off the real-time path.
//!
//! Each core's workers have a trace ring of their own. Every trace event takes a sequence number
//! under the scheduler's lock, so the reader can restore the one true order and see what was lost.

use std::sync::Arc;

use rtrb::{Consumer, Producer, RingBuffer};

use super::event::Event;
use crate::metrics::Counter;
use crate::model::{CoreId, Nanos};
use crate::trace_event::{TraceEvent, TraceKind};

type Numbered = (u64, TraceEvent);

/// The writing end, used only under the scheduler's lock.
pub(crate) struct Outbox {
    events: Producer<Event>,
    events_lost: Arc<Counter>,
    rings: Box<[Producer<Numbered>]>,
    traced: u64,
}

/// The reading end.
pub(crate) struct Inbox {
    pub(super) events: Consumer<Event>,
    pub(super) events_lost: Arc<Counter>,
    rings: Box<[Consumer<Numbered>]>,
    next: u64,
    last_time: Nanos,
    unsorted: Vec<Numbered>,
}

pub(crate) fn channel(
    event_capacity: usize,
    rings: usize,
    ring_capacity: usize,
) -> (Outbox, Inbox) {
    let (events, events_out) = RingBuffer::new(event_capacity);
    let (rings, rings_out): (Vec<_>, Vec<_>) =
        (0..rings).map(|_| RingBuffer::new(ring_capacity)).unzip();
    let events_lost = Arc::<Counter>::default();
    let outbox =
        Outbox { events, events_lost: events_lost.clone(), rings: rings.into(), traced: 0 };
    let rings = rings_out.into();
    (
        outbox,
        Inbox {
            events: events_out,
            events_lost,
            rings,
            next: 0,
            last_time: Nanos::ZERO,
            unsorted: Vec::new(),
        },
    )
}

impl Outbox {
    /// `event` is called only if there is room, so that nothing is ever dropped here.
    pub(crate) fn event(&mut self, event: impl FnOnce() -> Event) {
        if self.events.is_full() || self.events.push(event()).is_err() {
            self.events_lost.add(1);
        }
    }

    #[inline]
    pub(crate) fn trace(&mut self, core: CoreId, event: TraceEvent) {
        if let Some(ring) = self.rings.get_mut(core.index()) {
            // A full ring leaves a gap in the numbers, which the reader counts.
            let _ = ring.push((self.traced, event));
            self.traced += 1;
        }
    }

    pub(crate) fn traced(&self) -> u64 {
        self.traced
    }
}

impl Inbox {
    /// Appends, in order, the trace events with numbers below `traced`.
    pub(super) fn drain_trace(&mut self, traced: u64, into: &mut Vec<TraceEvent>) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rings_merge_in_order_and_each_lost_event_is_counted_where_it_was_lost() {
        let (mut outbox, mut inbox) = channel(1, 2, 2);
        for (time, core) in [0, 1, 0, 0, 0, 1, 1].into_iter().enumerate() {
            outbox.trace(
                CoreId::new(core),
                TraceEvent::new(Nanos(time as u64), None, TraceKind::Miss),
            );
        }
        let mut events = Vec::new();
        inbox.drain_trace(outbox.traced(), &mut events);
        let seen: Vec<_> =
            events.iter().map(|event| (event.time().as_nanos(), event.kind())).collect();
        let (miss, lost) = (TraceKind::Miss, |count| TraceKind::Lost { count });
        assert_eq!(seen, [(0, miss), (1, miss), (2, miss), (2, lost(2)), (5, miss), (5, lost(1))]);
    }
}
