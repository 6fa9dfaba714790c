//! The ordinary thread that empties the rings, counts overdue dag-jobs and does one chore more.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;

use super::engine::{Engine, Parker};
use super::event::{Event, Events};
use super::guard::{Duty, Guard};
use super::outbox::Inbox;
use crate::linux::clock;
use crate::linux::spawn::{Spawned, spawn};
use crate::log::{Line, Ring};
use crate::model::Nanos;
use crate::trace::Recorder;
use crate::trace_event::TraceEvent;

/// Room in the ring of events, and for as many in the queue that the user reads.
pub(super) const EVENT_CAPACITY: usize = 1024;
pub(super) const STACK_SIZE: usize = 1 << 20;
const PERIOD: Nanos = Nanos::micros(50_000);
const PERIOD_WHILE_TRACING: Nanos = Nanos::micros(5000);
/// Well within a trace ring. If no more can come in a [`PERIOD`], a live recorder can wait that long.
const FEW_EVENTS: u64 = 8192;

pub(super) type TraceSink = Box<dyn FnMut(&[TraceEvent]) + Send>;
pub(super) type LogSink = Box<dyn FnMut(&Line) + Send>;

struct Work {
    log: (Arc<Ring>, LogSink),
    inbox: Inbox,
    events: Sender<Event>,
    guard: Arc<Guard>,
    recorder: Option<Recorder>,
    sink: Option<TraceSink>,
    batch: Vec<TraceEvent>,
}

#[derive(Default)]
struct Stop {
    requested: AtomicBool,
    parker: Parker,
}

pub(super) struct Monitor {
    thread: Spawned,
    stop: Arc<Stop>,
    chore: Arc<OnceLock<Box<dyn Fn() + Send + Sync>>>,
}

impl Monitor {
    pub(super) fn start(
        engine: Arc<Engine>,
        guard: Arc<Guard>,
        inbox: Inbox,
        recorder: Option<Recorder>,
        sink: Option<TraceSink>,
        log: (Arc<Ring>, LogSink),
    ) -> io::Result<(Self, Events)> {
        let (sender, receiver) = channel::bounded(2 * EVENT_CAPACITY);
        let events = Events::new(receiver, inbox.events_lost.clone());
        let work = Mutex::new(Work {
            log,
            inbox,
            events: sender,
            guard: guard.clone(),
            recorder,
            sink,
            batch: Vec::new(),
        });
        let stop = Arc::<Stop>::default();
        let chore = Arc::<OnceLock<Box<dyn Fn() + Send + Sync>>>::default();
        let (seen, given) = (stop.clone(), chore.clone());
        let thread = spawn("dagrt-monitor", STACK_SIZE, move || {
            let mut work = work.lock();
            let mut is_last = false;
            while !is_last {
                seen.parker.sleep(clock::now() + work.period());
                is_last = seen.requested.load(Acquire);
                work.pass(&engine, is_last);
                given.get().inspect(|chore| chore());
            }
        })?;
        // It inherits the caller's policy, which may be real-time. Lowering it needs no privilege.
        let _ = thread.thread().set_priority(0);
        guard.roster.lock().add(thread.thread(), Duty::Ordinary);
        Ok((Self { thread, stop, chore }, events))
    }

    /// Has `chore` called after each pass. Only the first counts.
    pub(super) fn also(&self, chore: impl Fn() + Send + Sync + 'static) {
        self.chore.get_or_init(|| Box::new(chore));
    }

    /// Returns once everything in the rings has been passed on.
    pub(super) fn finish(self) {
        self.stop.requested.store(true, Release);
        self.stop.parker.wake();
        self.thread.join();
    }
}

impl Work {
    fn period(&self) -> Nanos {
        let events = self.recorder.as_ref().and_then(|it| it.most_events(PERIOD.into()));
        let can_wait = self.sink.is_none() || events.is_some_and(|events| events <= FEW_EVENTS);
        if can_wait { PERIOD } else { PERIOD_WHILE_TRACING }
    }

    fn pass(&mut self, engine: &Engine, is_last: bool) {
        let now = clock::now() - engine.epoch;
        engine.audit();
        // What finds no room stays in the ring; once that is full too, the engine counts losses.
        // The queue's second half is kept for what the ring holds at the end.
        while (is_last || self.events.len() < EVENT_CAPACITY)
            && let Ok(event) = self.inbox.events.pop()
        {
            let _ = self.events.try_send(event);
        }
        for line in self.log.0.take() {
            // The panic has been printed. It costs that line, and not the tasks.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (self.log.1)(&line)));
        }
        let Some(sink) = &mut self.sink else { return };
        self.batch.clear();
        self.inbox.drain_trace(&engine.trace_marks(), &mut self.batch);
        // A change that made a dag-job late must be in the trace before the recorder seeks a cause.
        let shows_lateness = |recorder: &Recorder| recorder.shows_lateness(&self.batch);
        if self.recorder.as_ref().is_some_and(shows_lateness) && self.guard.inspect() {
            self.inbox.drain_trace(&engine.trace_marks(), &mut self.batch);
        }
        let deliver = std::panic::AssertUnwindSafe(|| sink(&self.batch));
        if !self.batch.is_empty() && std::panic::catch_unwind(deliver).is_err() {
            // The panic has been printed. It ends the trace, and not the tasks.
            self.sink = None;
        } else if let Some(recorder) = &self.recorder {
            recorder.advance(now);
        }
    }
}
