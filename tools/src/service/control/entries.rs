//! The acknowledged tasks, and keeping the state file in step with them.

use std::collections::HashSet;
use std::sync::Arc;

use dagrt::TaskHandle;
use dagrt::model::{Chain, Task};
use dagrt::text::escaped;
use tracing::error;

use crate::execution::loading::Loading;
use crate::plugin::crash::Liability;
use crate::service::lineage::Lineage;
use crate::service::protocol::{Kind, Refusal, Unrestored};
use crate::service::store::{Store, Stored};

/// An acknowledged task: running, or with the reason why not.
pub struct Entry {
    pub stored: Stored,
    pub handle: Result<TaskHandle, String>,
    /// Its set-up, if that hung at the start. The task is started if it returns after all.
    pub late: Option<Loading>,
    /// That of its code.
    pub liability: Liability,
    /// One for each stage, once it runs.
    lineages: Vec<Arc<Lineage>>,
}

impl Entry {
    /// Gives it a first or a further version, or the reason why it has none.
    pub fn set_handle(&mut self, handle: Result<TaskHandle, String>) {
        for (index, stage) in handle.iter().flat_map(TaskHandle::stages).enumerate() {
            match self.lineages.get(index) {
                Some(lineage) => lineage.push(stage),
                None => self.lineages.push(Arc::new(Lineage::new(stage))),
            }
        }
        self.handle = handle;
    }
}

/// A task as a change stores it.
pub struct Incoming {
    pub stored: Stored,
    /// That of its code. `None` if it keeps the code that it has.
    pub liability: Option<Liability>,
}

pub struct Entries {
    store: Store,
    entries: Vec<Entry>,
    /// Those that the state file has, unless a change is under way.
    pub chains: Vec<Chain>,
    /// Why the state file holds a change that was refused, if it does.
    unsaved: Option<String>,
    /// The crashes that the last change has had forgotten, in case it is refused after all.
    forgiven: Vec<u8>,
}

impl Entries {
    pub fn new(store: Store, chains: Vec<Chain>) -> Self {
        Self { store, entries: Vec::new(), chains, unsaved: None, forgiven: Vec::new() }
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

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|entry| &*entry.stored.name)
    }

    pub fn running(&self) -> impl Iterator<Item = &TaskHandle> {
        self.entries.iter().filter_map(|entry| entry.handle.as_ref().ok())
    }

    pub fn lineages(&self) -> impl Iterator<Item = &Arc<Lineage>> {
        self.entries.iter().flat_map(|entry| &entry.lineages)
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

    pub fn handler_warnings(&self) -> Vec<String> {
        let running: HashSet<&str> = self.running().map(|handle| handle.task().name()).collect();
        let idle_handlers = self.running().map(TaskHandle::task).filter_map(|handler| {
            let watched = handler.handles()?.task();
            (!running.contains(watched)).then(|| {
                let (handler, watched) = (escaped(handler.name()), escaped(watched));
                format!(
                    "`{handler}` handles `{watched}`, which is not running, so nothing releases it"
                )
            })
        });
        idle_handlers.collect()
    }

    pub fn unsaved(&self) -> Option<String> {
        self.unsaved.clone()
    }

    /// In the place of the task with its name, if there is one.
    pub fn put(&mut self, new: Incoming, handle: Result<TaskHandle, String>) {
        let Incoming { stored, liability } = new;
        let known = self.entries.iter().position(|entry| entry.stored.name == stored.name);
        let entry = match known {
            Some(index) => {
                let entry = &mut self.entries[index];
                (entry.stored, entry.late) = (stored, None);
                entry
            }
            None => {
                let (late, liability, lineages) = Default::default();
                let handle = Err(String::new());
                self.entries.push_mut(Entry { stored, handle, late, liability, lineages })
            }
        };
        if let Some(liability) = liability {
            entry.liability = liability;
        }
        entry.set_handle(handle);
    }

    pub fn take(&mut self, name: &str) -> Option<Entry> {
        let index = self.entries.iter().position(|entry| entry.stored.name == name)?;
        Some(self.entries.remove(index))
    }

    /// Stores the tasks and all `chains` as they will be after a change. Each of `new` takes the place of the task
    /// with its name, if there is one.
    ///
    /// Code is liable only while the file has it. So a crash in the midst of this holds nothing back.
    pub fn save(
        &mut self,
        new: &[Incoming],
        removed: &[String],
        chains: &[Chain],
    ) -> Result<(), Refusal> {
        let with_code = new.iter().filter(|it| it.liability.is_some()).map(|it| &it.stored.name);
        let outgoing = with_code.chain(removed).filter_map(|name| self.get(name));
        outgoing.for_each(|entry| entry.liability.set(false));
        self.forgiven.clear();
        let written = self.store.write(self.to_store(new, removed), chains);
        match &written {
            Ok(()) => {
                self.unsaved = None;
                let is_changed = |task: &str| {
                    removed.iter().any(|it| it == task)
                        || new.iter().any(|it| it.stored.name == task)
                };
                self.forgiven = self.store.crashes().forget(is_changed);
                set_liable(new, true);
            }
            Err(error) if error.cause.is_replaced => self.roll_back(new),
            Err(_) => self.hold_all_liable(),
        }
        written.map_err(|error| Kind::Host.because(format!("{error}; nothing was changed")))
    }

    fn hold_all_liable(&self) {
        self.entries.iter().for_each(|entry| entry.liability.set(true));
    }

    /// Takes a refused change out of the state file.
    pub fn roll_back(&mut self, refused: &[Incoming]) {
        set_liable(refused, false);
        self.store.crashes().remember(&std::mem::take(&mut self.forgiven));
        let failure = self.store.write(self.to_store(&[], &[]), &self.chains).err();
        self.hold_all_liable();
        if let (Some(error), None) = (&failure, &self.unsaved) {
            error!(%error, "cannot take a refused change out of the state");
        }
        self.unsaved = failure.map(|error| {
            format!("a restart may make the last change that was refused, because dagrt {error}")
        });
    }

    pub fn retry_roll_back(&mut self) {
        if self.unsaved.is_some() {
            self.roll_back(&[]);
        }
    }

    /// Running tasks come first, so that at a restart no unrestored one takes their place.
    fn to_store<'s>(
        &'s self,
        new: &'s [Incoming],
        removed: &'s [String],
    ) -> impl Iterator<Item = &'s Stored> {
        let new = new.iter().map(|new| &new.stored);
        let replacing = new.clone();
        let entries_that = move |runs: bool| {
            let new = replacing.clone();
            self.entries.iter().filter_map(move |Entry { stored, handle, .. }| {
                let new = new.clone().find(|new| new.name == stored.name);
                ((handle.is_ok() || new.is_some()) == runs).then(|| new.unwrap_or(stored))
            })
        };
        let added = new.filter(|new| self.get(&new.name).is_none());
        let all = entries_that(true).chain(added).chain(entries_that(false));
        all.filter(move |stored| !removed.contains(&stored.name))
    }
}

fn set_liable(tasks: &[Incoming], is_liable: bool) {
    tasks.iter().filter_map(|task| task.liability.as_ref()).for_each(|it| it.set(is_liable));
}
