//! Counting each watched task's troubles in a row, and saying which handlers to release.
//!
//! A handler is tied to the name of the task that it watches, so it outlasts that task's removal
//! and replacement.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use crate::model::{Nanos, Task, Trouble};
use crate::scheduler::Slot;

/// A digest of a task's name, so that most names are told apart without reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NameKey(u64);

impl NameKey {
    pub(crate) fn new(name: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        Self(hasher.finish())
    }
}

/// A dag-job as handlers see it. If it is in trouble it counts once for its deadline, and once more
/// for each whole period that it lasts beyond that.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watched {
    deadline: Nanos,
    period: Nanos,
    /// A bit for each [`Trouble`] so far.
    troubles: u8,
}

impl Watched {
    pub(crate) fn new(deadline: Nanos, period: Nanos) -> Self {
        Self { deadline, period, troubles: 0 }
    }

    pub(crate) fn add(&mut self, trouble: Trouble) {
        self.troubles |= trouble.bit();
    }

    pub(crate) fn has(&self, trouble: Trouble) -> bool {
        self.troubles & trouble.bit() != 0
    }

    pub(crate) fn is_troubled(&self) -> bool {
        self.troubles != 0
    }

    /// How many of the deadline and the periods after it are at or before `time`.
    fn instants_by(&self, time: Nanos) -> u64 {
        if time < self.deadline { 0 } else { (time - self.deadline).0 / self.period.0 + 1 }
    }

    /// The first of those that comes after `time`.
    pub(crate) fn instant_after(&self, time: Nanos) -> Nanos {
        self.deadline + Nanos(self.instants_by(time) * self.period.0)
    }
}

#[derive(Debug)]
struct Handler {
    watched: NameKey,
    slot: Slot,
    task: Arc<Task>,
    in_a_row: u64,
    /// No instant up to this counts again, as it would for a dag-job that waited in a backlog.
    counted_until: Nanos,
    is_due: bool,
    /// If it is due and that has been announced: whether it might be accepted then.
    announced: Option<bool>,
    refuses_until: Nanos,
}

#[derive(Debug)]
pub(crate) struct Handlers(Vec<Handler>);

impl Handlers {
    /// It allocates only here.
    pub(crate) fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Says which task has `slot` now, if any. The caller keeps the task that had it alive, so
    /// nothing is freed here.
    pub(crate) fn set(&mut self, slot: Slot, task: Option<&Arc<Task>>) {
        self.0.retain(|handler| handler.slot != slot);
        if let Some((task, watch)) = task.and_then(|task| Some((task, task.handles()?))) {
            self.0.push(Handler {
                watched: NameKey::new(watch.task()),
                slot,
                task: task.clone(),
                in_a_row: 0,
                counted_until: Nanos::ZERO,
                is_due: false,
                announced: None,
                refuses_until: Nanos::ZERO,
            });
        }
    }

    /// A new version takes over from an old one, and keeps its count if it watches for the same.
    pub(crate) fn hand_over(&mut self, old: (Slot, &Arc<Task>), new: (Slot, &Arc<Task>)) {
        match self.0.iter_mut().find(|handler| handler.slot == old.0) {
            Some(handler) if old.1.handles() == new.1.handles() => {
                (handler.slot, handler.task) = (new.0, new.1.clone());
                handler.refuses_until = Nanos::ZERO;
            }
            _ => {
                self.set(old.0, None);
                self.set(new.0, Some(new.1));
            }
        }
    }

    /// Whether a handler watches the task with this name.
    pub(crate) fn watch(&self, key: NameKey, name: &str) -> bool {
        self.0.iter().any(|handler| handler.watches(key, name))
    }

    /// The dag-job of the task with this name was unfinished at `time`, and perhaps `has_ended` just
    /// after. Handlers may be [due](Self::take_due) for that.
    pub(crate) fn note(
        &mut self,
        key: NameKey,
        name: &str,
        job: Watched,
        time: Nanos,
        has_ended: bool,
    ) {
        let watching = self.0.iter_mut().filter(|handler| handler.watches(key, name));
        watching.for_each(|handler| handler.note(job, time, has_ended));
    }

    /// A handler that has become due, and whether its release might be accepted `now`. It comes once,
    /// and again if that changes.
    pub(crate) fn announce_due(&mut self, now: Nanos) -> Option<(Slot, bool)> {
        self.0.iter_mut().find_map(|it| {
            let may_accept = now >= it.refuses_until;
            (it.is_due && it.announced < Some(may_accept)).then(|| {
                it.announced = Some(may_accept);
                (it.slot, may_accept)
            })
        })
    }

    /// Until then, the handler in `slot` is not worth an interruption.
    pub(crate) fn refuses_until(&mut self, slot: Slot, time: Nanos) {
        self.0.iter_mut().filter(|it| it.slot == slot).for_each(|it| it.refuses_until = time);
    }

    /// A handler to release, of those that the caller `may_release`.
    pub(crate) fn take_due(&mut self, may_release: impl Fn(Slot) -> bool) -> Option<Slot> {
        let handler = self.0.iter_mut().find(|it| it.is_due && may_release(it.slot))?;
        (handler.is_due, handler.announced) = (false, None);
        Some(handler.slot)
    }
}

impl Handler {
    fn watches(&self, key: NameKey, name: &str) -> bool {
        self.watched == key && self.task.handles().is_some_and(|watch| watch.task() == name)
    }

    fn note(&mut self, job: Watched, time: Nanos, has_ended: bool) {
        let Some(watch) = self.task.handles() else { return };
        if watch.troubles().any(|trouble| job.has(trouble)) {
            let until = self.counted_until.max(time).max(job.deadline);
            self.in_a_row += job.instants_by(until) - job.instants_by(self.counted_until);
            self.counted_until = until;
        } else if has_ended {
            self.in_a_row = 0;
        }
        if has_ended {
            // The next one may be another version's, with a shorter deadline.
            self.counted_until = self.counted_until.min(time);
        }
        if self.in_a_row >= watch.in_a_row() as u64 {
            (self.in_a_row, self.is_due) = (0, true);
        }
    }
}
