//! A task's subtasks on one core, and how they wait for those on other cores.
//!
//! Each [`Lane`] belongs to its core's scheduler. What the lanes of a task share is written by one
//! and read by the others, without a lock:
//!
//! 1. Each lane counts the subtasks that it has ended, over all dag-jobs. A step that follows other
//!    cores has a *gate*: the counts that those lanes must have reached.
//! 2. A lane publishes its count when that may open a gate, when it comes to a gate of its own, and
//!    at its end. Then it reads the others'. All of that is sequentially consistent, so of two lanes
//!    that meet at a gate at least one sees the other.
//! 3. One that sees another lane stand at an open gate leaves a [`Signal`], which the driver carries
//!    to that core. So does the last to end, for the home. A signal only says where to look.

mod course;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::model::{CoreId, Nanos, NodeId, Placement, Task};
use course::{Course, Entry, Place, courses};

/// The task's lane on `core` can go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signal {
    pub(crate) core: CoreId,
    /// When the step that has become ready closes. `None` tells the home that the dag-job has ended.
    pub(crate) close: Option<Nanos>,
}

#[derive(Debug)]
struct Shared {
    task: Task,
    /// The home's first.
    courses: Box<[Course]>,
    /// How many dag-jobs have begun, and the nominal release of the last.
    begun: AtomicU64,
    release: AtomicU64,
    /// The last dag-job in which a subtask failed, and for each subtask the last in which a
    /// predecessor failed or was skipped.
    failed_in: AtomicU64,
    doomed_in: Box<[AtomicU64]>,
}

/// One core's part of a task.
#[derive(Debug)]
pub(crate) struct Lane {
    shared: Arc<Shared>,
    index: usize,
    /// The dag-job that it is in or was last in, counted from one.
    serial: u64,
    release: Nanos,
    /// How many of its subtasks have ended in that.
    position: usize,
    /// It has not been through the gate of the subtask at `position`, or at the home's end has not
    /// seen the other lanes end.
    is_waiting: bool,
    signals: Vec<Signal>,
}

/// Where a lane stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// This subtask has become ready, and its step closes then.
    Ready(NodeId, Nanos),
    Unchanged,
    /// Its part has ended. At the home, all of the dag-job has.
    Done,
}

impl Lane {
    /// The task's lanes, in the order of [`Placement::cores`].
    pub(crate) fn all(task: &Task, placement: &Placement) -> Vec<Self> {
        let shared = Arc::new(Shared {
            task: task.clone(),
            courses: courses(task, placement),
            begun: AtomicU64::new(0),
            release: AtomicU64::new(0),
            failed_in: AtomicU64::new(0),
            doomed_in: task.dag().ids().map(|_| AtomicU64::new(0)).collect(),
        });
        let lane = |index| Self {
            shared: shared.clone(),
            index,
            serial: 0,
            release: Nanos::ZERO,
            position: 0,
            is_waiting: false,
            signals: Vec::with_capacity(shared.courses.len()),
        };
        (0..shared.courses.len()).map(lane).collect()
    }

    pub(crate) fn core(&self) -> CoreId {
        self.course().core
    }

    #[inline]
    fn course(&self) -> &Course {
        &self.shared.courses[self.index]
    }

    fn deadline(&self) -> Nanos {
        self.shared.task.scheduling_deadline().into()
    }

    /// Each subtask, with the one that follows it in its step if no other core waits in between.
    pub(super) fn followers(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        let pairs = self.course().entries.array_windows();
        let is_plain =
            |[a, b]: &&[Entry; 2]| a.close == b.close && a.opens.is_empty() && b.gate.is_empty();
        pairs.filter(is_plain).map(|[a, b]| (a.node, b.node))
    }

    /// The deadline of a dag-job that the home has begun and this lane has not.
    pub(super) fn unbegun(&self) -> Option<Nanos> {
        let is_new = self.shared.begun.load(SeqCst) > self.serial;
        is_new.then(|| Nanos(self.shared.release.load(Relaxed)) + self.deadline())
    }

    /// At the home this begins a dag-job, and elsewhere joins the [unbegun](Self::unbegun) one.
    pub(super) fn begin(&mut self, deadline: Nanos) -> Next {
        (self.serial, self.release) = (self.serial + 1, deadline - self.deadline());
        (self.position, self.is_waiting) = (0, true);
        if self.index == 0 && self.shared.courses.len() > 1 {
            self.shared.release.store(self.release.0, Relaxed);
            self.shared.begun.store(self.serial, SeqCst);
            for lane in 1..self.shared.courses.len() {
                // Otherwise the lane that opens its gate tells it.
                if self.shared.courses[lane].entries[0].gate.is_empty() {
                    self.signal_if_ready(Place { lane: lane as u32, position: 0 });
                }
            }
        }
        self.go_on()
    }

    /// Ends the subtask that was ready.
    #[inline]
    pub(super) fn end(&mut self, failed: bool) -> Next {
        self.pass(failed);
        self.go_on()
    }

    /// Ends subtasks that each had a [follower](Self::followers), which is ready in turn.
    pub(super) fn end_followed(&mut self, count: usize) {
        self.position += count;
    }

    /// Whether the dag-job has had a failure, so that some of its subtasks may be skipped.
    #[inline]
    pub(super) fn has_failed(&self) -> bool {
        self.shared.failed_in.load(Relaxed) == self.serial
    }

    /// When the step that it is in or waits for closes.
    #[inline]
    pub(super) fn close(&self) -> Option<Nanos> {
        self.course().entries.get(self.position).map(|entry| self.release + entry.close)
    }

    pub(super) fn have_all_ended(&self) -> bool {
        self.position == self.course().entries.len() && self.have_others_ended()
    }

    pub(super) fn take_signal(&mut self) -> Option<Signal> {
        self.signals.pop()
    }

    /// Goes through each gate that is open, and past the subtasks below a failure.
    #[inline]
    pub(super) fn go_on(&mut self) -> Next {
        while self.is_waiting {
            let course = self.course();
            let Some(entry) = course.entries.get(self.position) else {
                self.is_waiting = self.index == 0 && !self.have_others_ended();
                return if self.is_waiting { Next::Unchanged } else { Next::Done };
            };
            if !self.is_open(course, entry) {
                break;
            }
            let doomed_in = &self.shared.doomed_in[entry.node.index()];
            if !self.has_failed() || doomed_in.load(Relaxed) != self.serial {
                let ready = Next::Ready(entry.node, self.release + entry.close);
                self.is_waiting = false;
                return ready;
            }
            self.pass(true);
        }
        Next::Unchanged
    }

    #[inline]
    fn pass(&mut self, dooms: bool) {
        if dooms {
            self.doom_successors();
        }
        (self.position, self.is_waiting) = (self.position + 1, true);
        if self.shared.courses.len() > 1 {
            self.publish();
        }
    }

    /// Other lanes see this once they have been through the gate that comes after it.
    #[cold]
    fn doom_successors(&self) {
        let Shared { task, failed_in, doomed_in, .. } = &*self.shared;
        failed_in.store(self.serial, Relaxed);
        for successor in task.dag().successors(self.course().entries[self.position].node) {
            doomed_in[successor.index()].store(self.serial, Relaxed);
        }
    }

    fn publish(&mut self) {
        let course = self.course();
        let (opens, next) =
            (course.entries[self.position - 1].opens.clone(), course.entries.get(self.position));
        if opens.is_empty() && next.is_some_and(|next| next.gate.is_empty()) {
            return;
        }
        let (is_last, before) = (next.is_none(), (self.serial - 1) * course.entries.len() as u64);
        course.ended.0.store(before + self.position as u64, SeqCst);
        for at in opens {
            self.signal_if_ready(self.course().places[at as usize]);
        }
        let home = &self.shared.courses[0];
        if is_last && self.index > 0 && self.has_ended(home) && self.have_others_ended() {
            self.signal(Signal { core: home.core, close: None });
        }
    }

    fn signal_if_ready(&mut self, Place { lane, position }: Place) {
        let course = &self.shared.courses[lane as usize];
        let entry = &course.entries[position as usize];
        if course.reached(self.serial) == Some(position.into()) && self.is_open(course, entry) {
            self.signal(Signal { core: course.core, close: Some(self.release + entry.close) });
        }
    }

    /// It never allocates: a later signal for a core replaces an earlier one, which has been seen.
    fn signal(&mut self, signal: Signal) {
        self.signals.retain(|earlier| earlier.core != signal.core);
        self.signals.push(signal);
    }

    #[inline]
    fn is_open(&self, course: &Course, entry: &Entry) -> bool {
        course.places(&entry.gate).iter().all(|place| {
            self.shared.courses[place.lane as usize].reached(self.serial)
                > Some(place.position.into())
        })
    }

    fn has_ended(&self, course: &Course) -> bool {
        course.reached(self.serial) >= Some(course.entries.len() as u64)
    }

    fn have_others_ended(&self) -> bool {
        self.shared.courses[1..].iter().all(|course| self.has_ended(course))
    }
}
