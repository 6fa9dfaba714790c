//! The acknowledged tasks, and keeping the state file in step with them.

use dagrt::TaskHandle;
use dagrt::model::Task;
use tracing::error;

use crate::execution::loading::Loading;
use crate::service::crashes::Crashes;
use crate::service::protocol::{Kind, Refusal, Unrestored};
use crate::service::store::{Store, Stored};

/// An acknowledged task: running, or with the reason why not.
pub struct Entry {
    pub stored: Stored,
    pub handle: Result<TaskHandle, String>,
    /// Its set-up, if that hung at the start. The task is started if it returns after all.
    pub late: Option<Loading>,
}

pub struct Entries {
    store: Store,
    entries: Vec<Entry>,
    /// Why the state file holds a change that was refused, if it does.
    unsaved: Option<String>,
}

impl Entries {
    pub fn new(store: Store) -> Self {
        Self { store, entries: Vec::new(), unsaved: None }
    }

    pub fn into_store(self) -> Store {
        self.store
    }

    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.stored.name == name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.stored.name == name)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.iter_mut()
    }

    pub fn running(&self) -> impl Iterator<Item = &TaskHandle> {
        self.entries.iter().filter_map(|entry| entry.handle.as_ref().ok())
    }

    pub fn running_tasks(&self) -> Vec<Task> {
        self.running().map(|handle| handle.task().clone()).collect()
    }

    pub fn unrestored(&self) -> impl Iterator<Item = Unrestored> {
        self.entries.iter().filter_map(|entry| {
            let reason = entry.handle.as_ref().err()?.clone();
            Some(Unrestored { name: entry.stored.name.clone(), reason })
        })
    }

    pub fn warning(&self) -> Option<String> {
        self.unsaved.clone()
    }

    pub fn push(&mut self, stored: Stored, handle: Result<TaskHandle, String>) {
        self.entries.push(Entry { stored, handle, late: None });
    }

    /// In the place of the task with its name, if there is one.
    pub fn put(&mut self, stored: Stored, handle: TaskHandle) {
        match self.get_mut(&stored.name) {
            Some(entry) => *entry = Entry { stored, handle: Ok(handle), late: None },
            None => self.push(stored, Ok(handle)),
        }
    }

    pub fn crashes(&self) -> &Crashes {
        self.store.crashes()
    }

    pub fn take(&mut self, name: &str) -> Option<Entry> {
        let index = self.entries.iter().position(|entry| entry.stored.name == name)?;
        Some(self.entries.remove(index))
    }

    /// Stores the tasks as they will be after a change. Each of `new` takes the place of the task
    /// with its name, if there is one.
    pub fn save(&mut self, new: &[Stored], removed: &[String]) -> Result<(), Refusal> {
        let written = self.store.write(self.to_store(new, removed));
        match &written {
            Ok(()) => {
                self.unsaved = None;
                let is_changed = |task: &str| {
                    removed.iter().any(|it| it == task) || new.iter().any(|it| it.name == task)
                };
                self.store.crashes().forget(is_changed);
            }
            Err(error) if error.cause.is_replaced => self.roll_back(),
            Err(_) => {}
        }
        written.map_err(|error| Kind::Host.because(format!("{error}; nothing was changed")))
    }

    /// Takes a refused change out of the state file.
    pub fn roll_back(&mut self) {
        let failure = self.store.write(self.to_store(&[], &[])).err();
        if let (Some(error), None) = (&failure, &self.unsaved) {
            error!(%error, "cannot take a refused change out of the state");
        }
        self.unsaved = failure.map(|error| {
            format!("a restart may make the last change that was refused, because dagrt {error}")
        });
    }

    pub fn retry_roll_back(&mut self) {
        if self.unsaved.is_some() {
            self.roll_back();
        }
    }

    /// Running tasks come first, so that at a restart no unrestored one takes their place.
    fn to_store<'s>(
        &'s self,
        new: &'s [Stored],
        removed: &'s [String],
    ) -> impl Iterator<Item = &'s Stored> {
        let entries_that = move |runs: bool| {
            let entries = self.entries.iter().filter(move |entry| entry.handle.is_ok() == runs);
            entries.map(move |Entry { stored, .. }| {
                new.iter().find(|new| new.name == stored.name).unwrap_or(stored)
            })
        };
        let added = new.iter().filter(|new| self.get(&new.name).is_none());
        let all = entries_that(true).chain(added).chain(entries_that(false));
        all.filter(move |stored| !removed.contains(&stored.name))
    }
}
