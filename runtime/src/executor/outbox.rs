//! The wait-free rings that carry events and the trace off the real-time path.
//!
//! Each core's workers have a trace ring of their own. Every trace event takes a sequence number
//! under its domain's lock, so the reader can restore that domain's order and see what was lost. It
//! merges the domains by time.
//!
//! The subtasks of a batch are reported together and late, as one entry and four bytes each. The
//! reader makes their events, and sorts them in by time.

use std::ops::Range;
use std::sync::Arc;

use rtrb::{Consumer, Producer, RingBuffer};

use super::event::Event;
use crate::metrics::Counter;
use crate::model::{CoreId, Nanos, NodeId, TaskId};
use crate::scheduler::PerCore;
use crate::trace_event::{TraceEvent, TraceKind};

/// What one place of a trace ring takes, in all.
pub(crate) const BYTES_PER_TRACED: usize = size_of::<Numbered>() + size_of::<u32>();

type Numbered = (u64, Entry);

#[derive(Clone, Copy)]
enum Entry {
    Event(TraceEvent),
    /// With how many of its subtasks have ended.
    Batch(TracedBatch, u32),
}

/// Subtasks that ran one after another on `core`: `first`, whose start has been traced, and those that
/// are declared `from` another on.
#[derive(Clone, Copy)]
pub(crate) struct TracedBatch {
    pub(crate) dag_job: (TaskId, u64),
    pub(crate) core: CoreId,
    pub(crate) first: NodeId,
    pub(crate) from: NodeId,
    pub(crate) began: Nanos,
    /// No event of it is later than this, so none follows what its recall has led to.
    pub(crate) recalled: Nanos,
}

impl TracedBatch {
    /// For each of `ends`, a subtask's end and the start of the next.
    fn events(self, ends: impl Iterator<Item = u32>) -> impl Iterator<Item = TraceEvent> {
        let (core, mut last) = (self.core, (self.first, 0));
        ends.enumerate().flat_map(move |(index, end)| {
            let next = NodeId::new(self.from.index() + index);
            let (node, start) = std::mem::replace(&mut last, (next, end));
            let execution = (Nanos(end.into()) - Nanos(start.into())).into();
            let time = self.recalled.min(self.began + Nanos(end.into()));
            [
                TraceKind::Finish {
                    node,
                    core: Some(core),
                    execution,
                    slept: false,
                    failed: false,
                },
                TraceKind::Start { node: next, core },
            ]
            .map(|kind| TraceEvent::new(time, Some(self.dag_job), kind))
        })
    }
}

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
    /// When the subtasks of the batches ended, in the order of the batches' numbers.
    ends: Producer<u32>,
    traced: u64,
}

/// A domain has made this many trace events, and will make none before this time.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) traced: u64,
    pub(crate) time: Nanos,
}

struct TraceReader {
    rings: Vec<Consumer<Numbered>>,
    ends: Consumer<u32>,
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
    let ends = |cores: Range<usize>| {
        let (ends, out) = RingBuffer::new(ring_capacity * cores.len());
        let (rings, next, last_time, unsorted) = Default::default();
        let mut reader = TraceReader { rings, ends: out, next, last_time, unsorted };
        let rings = PerCore::new(cores, |_| {
            let (ring, out) = RingBuffer::new(ring_capacity);
            reader.rings.push(out);
            ring
        });
        (TraceWriter { rings, ends, traced: 0 }, reader)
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
        let _ = self.rings[core].push((self.traced, Entry::Event(event)));
        self.traced += 1;
    }

    /// `ends` count from the batch's beginning.
    pub(crate) fn push_batch(
        &mut self,
        batch: TracedBatch,
        ends: impl ExactSizeIterator<Item = u32>,
    ) {
        let (ring, count) = (&mut self.rings[batch.core], ends.len());
        if !ring.is_full()
            && let Ok(room) = self.ends.write_chunk_uninit(count)
        {
            room.fill_from_iter(ends);
            let _ = ring.push((self.traced, Entry::Batch(batch, count as u32)));
        }
        self.traced += 2 * count as u64;
    }

    pub(crate) fn traced(&self) -> u64 {
        self.traced
    }
}

impl TraceReader {
    /// Appends the events with numbers below `traced`, in the order of those.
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
        for (number, entry) in self.unsorted.drain(..) {
            into.extend(lost(self.last_time, number - self.next));
            (self.next, self.last_time) = match entry {
                Entry::Event(event) => {
                    into.push(event);
                    (number + 1, event.time().into())
                }
                Entry::Batch(batch, count) => {
                    into.extend(batch.events((0..count).filter_map(|_| self.ends.pop().ok())));
                    (number + 2 * u64::from(count), batch.recalled)
                }
            };
        }
        into.extend(lost(self.last_time, traced - self.next));
        self.next = traced;
    }
}

impl Inbox {
    /// Appends, in order, the trace events that no domain can still precede. `marks` are by domain.
    pub(super) fn drain_trace(&mut self, marks: &[Mark], into: &mut Vec<TraceEvent>) {
        let known_until = marks.iter().map(|mark| mark.time).min().unwrap_or_default();
        for (trace, mark) in self.traces.iter_mut().zip(marks) {
            trace.drain(mark.traced, &mut self.held_back);
            // So that a loss is not dated before what has been passed on.
            trace.last_time = trace.last_time.max(mark.time);
        }
        // Stable, so the events of one instant keep their order.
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

    #[test]
    fn a_batch_is_sorted_in_by_time_and_one_that_finds_no_room_is_counted_whole() {
        let (mut outbox, mut inbox) = channel(1, std::iter::once(0..2), 2);
        let (trace, core, node) = (&mut outbox.traces[0], CoreId::new(0), NodeId::new);
        let dag_job = (TaskId::new(0), 0);
        let (began, recalled) = (Nanos(10), Nanos(19));
        let batch = TracedBatch { dag_job, core, first: node(1), from: node(4), began, recalled };
        trace.push(CoreId::new(1), miss(15));
        trace.push_batch(batch, [3, 10].into_iter());
        trace.push_batch(batch, [1, 2, 3].into_iter());
        let mut events = Vec::new();
        inbox.drain_trace(&[Mark { traced: trace.traced(), time: Nanos(20) }], &mut events);

        let finish = |index, time| TraceKind::Finish {
            node: node(index),
            core: Some(core),
            execution: Nanos(time).into(),
            slept: false,
            failed: false,
        };
        let start = |index| TraceKind::Start { node: node(index), core };
        let seen: Vec<_> = events.iter().map(|it| (it.time().as_nanos(), it.kind())).collect();
        let (miss, lost) = (TraceKind::Miss, TraceKind::Lost { count: 6 });
        let (first, second) = (finish(1, 3), finish(4, 7));
        assert_eq!(
            seen,
            [(13, first), (13, start(4)), (15, miss), (19, second), (19, start(5)), (19, lost)]
        );
    }
}
