//! Counting each watched task's troubles in a row, and saying which handlers to release.
//!
//! A handler is tied to the name of the task that it watches, so it outlasts that task's removal
//! and replacement.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use crate::model::{Task, Trouble};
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

/// What has befallen a task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum News {
    /// Its dag-job in progress is in trouble.
    Trouble(Trouble),
    /// Releases have found that dag-job unfinished.
    HeldUp { skipped: u64, queued: u64 },
    /// That dag-job has ended, and perhaps one that was queued follows.
    Ended { is_followed: bool },
}

#[derive(Debug)]
struct Handler {
    watched: NameKey,
    slot: Slot,
    task: Arc<Task>,
    in_a_row: u64,
    /// The watched dag-job in progress is in trouble, and whether it has been counted.
    is_troubled: bool,
    is_counted: bool,
    /// The queued dag-jobs that were counted as they were held up.
    counted_ahead: u64,
    is_due: bool,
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
                is_troubled: false,
                is_counted: false,
                counted_ahead: 0,
                is_due: false,
            });
        }
    }

    /// A new version takes over from an old one, and keeps its count if it watches for the same.
    pub(crate) fn hand_over(&mut self, old: (Slot, &Arc<Task>), new: (Slot, &Arc<Task>)) {
        match self.0.iter_mut().find(|handler| handler.slot == old.0) {
            Some(handler) if old.1.handles() == new.1.handles() => {
                (handler.slot, handler.task) = (new.0, new.1.clone());
            }
            _ => {
                self.set(old.0, None);
                self.set(new.0, Some(new.1));
            }
        }
    }

    /// Whether a handler waits for a miss of the task with this name.
    pub(crate) fn await_miss(&self, key: NameKey, name: &str) -> bool {
        self.0.iter().any(|handler| handler.watches(key, name) && handler.counts(Trouble::Miss))
    }

    /// Returns whether a handler is [due](Self::take_due).
    pub(crate) fn note(&mut self, key: NameKey, name: &str, news: News) -> bool {
        let watching = self.0.iter_mut().filter(|handler| handler.watches(key, name));
        watching.fold(false, |is_any_due, handler| handler.note(news) | is_any_due)
    }

    /// A handler to release.
    pub(crate) fn take_due(&mut self) -> Option<Slot> {
        self.0
            .iter_mut()
            .find_map(|handler| std::mem::take(&mut handler.is_due).then_some(handler.slot))
    }
}

impl Handler {
    fn watches(&self, key: NameKey, name: &str) -> bool {
        self.watched == key && self.task.handles().is_some_and(|watch| watch.task() == name)
    }

    fn counts(&self, trouble: Trouble) -> bool {
        self.task.handles().is_some_and(|watch| watch.troubles().any(|each| each == trouble))
    }

    /// Returns whether it is due.
    fn note(&mut self, news: News) -> bool {
        match news {
            News::Trouble(trouble) if self.counts(trouble) => {
                self.is_troubled = true;
                self.in_a_row += u64::from(!std::mem::replace(&mut self.is_counted, true));
            }
            News::HeldUp { skipped, queued } if self.is_troubled => {
                self.in_a_row = self.in_a_row.saturating_add(skipped + queued);
                self.counted_ahead += queued;
            }
            News::Ended { is_followed } => {
                if !std::mem::take(&mut self.is_troubled) {
                    (self.in_a_row, self.counted_ahead) = (0, 0);
                }
                self.is_counted = is_followed && self.counted_ahead > 0;
                self.counted_ahead = if self.is_counted { self.counted_ahead - 1 } else { 0 };
            }
            News::Trouble(_) | News::HeldUp { .. } => {}
        }
        if self.task.handles().is_some_and(|watch| self.in_a_row >= watch.in_a_row() as u64) {
            (self.in_a_row, self.is_due) = (0, true);
        }
        self.is_due
    }
}
