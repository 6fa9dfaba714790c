//! Admitting the stored tasks again. One that cannot run is kept, with the reason.

use std::collections::BTreeMap;
use std::time::Duration;

use dagrt::model::{Task, Watch};
use dagrt::{BoundTask, Runtime, TaskHandle};
use tracing::{error, info};

use super::Control;
use super::entries::Incoming;
use crate::execution::loading::{self, Loading, POLL};
use crate::plugin::crash::Liability;
use crate::plugin::isolated;
use crate::process::plugin_thread::{self, Progress};
use crate::service::store::Stored;

/// The stored tasks that are not to be loaded, each with the reason.
pub type HeldBack = BTreeMap<String, String>;

impl Control<'_> {
    /// Earlier tasks come first where not all of them fit.
    ///
    /// # Errors
    ///
    /// If a task's library has hung the loader, which later tasks need. Nothing has been started, and
    /// the error is that task with the reason.
    pub fn restore(
        &mut self,
        stored: Vec<Stored>,
        held_back: &HeldBack,
    ) -> Result<(), (String, String)> {
        let runtime = &self.service.runtime;
        let mut tasks = Vec::new();
        for stored in stored {
            let (name, reason) = (stored.name.clone(), held_back.get(&stored.name).cloned());
            let task = reason.map_or_else(|| task_of(&stored), Err);
            let liability = Liability::default();
            liability.set(true);
            let new = Incoming { stored, liability: Some(liability) };
            self.entries.put(new, Err("the service is still starting".into()));
            match task {
                Ok(task) => tasks.push(task),
                Err(why) => self.conclude(&name, Err(why)),
            }
        }
        self.publish();

        // With another number of cores it is better to spread the tasks anew, if that succeeds.
        if self.placements.cores() == runtime.cpus().len() || runtime.check(&tasks).is_err() {
            tasks = tasks.into_iter().map(|task| self.placements.propose(task)).collect();
        }
        let all_fit = runtime.check(&tasks).is_ok();
        let (mut chosen, mut runnable) = (Vec::new(), Vec::new());
        for task in tasks {
            let name = task.name().to_owned();
            chosen.push(task);
            let fits = if all_fit { Ok(()) } else { runtime.check(&chosen).map(drop) };
            let task = &chosen[chosen.len() - 1];
            match fits.map_err(|why| why.to_string()).and_then(|()| self.load_stored(task)) {
                Ok(loaded) => runnable.extend(loaded),
                Err(why) => {
                    chosen.pop();
                    self.conclude(&name, Err(why));
                }
            }
            // An earlier set-up that is hung may be opening a library of its own.
            if plugin_thread::loader_holder().is_some()
                && let Some(call) = plugin_thread::slow_calls().into_iter().next()
                && !self.interrupt.is_requested()
            {
                let why = loading::hung(&call, self.interrupt).to_string();
                return Err((call.place.task, why));
            }
        }

        runnable.retain(|task| self.entries.get(task.task().name()).is_some());
        let names: Vec<String> = runnable.iter().map(|task| task.task().name().into()).collect();
        for (name, handle) in names.iter().zip(admit(runtime, runnable)) {
            self.conclude(name, handle);
        }
        self.publish();
        Ok(())
    }

    /// The task may be removed before or during this.
    fn load_stored(&mut self, task: &Task) -> Result<Vec<BoundTask>, String> {
        let (name, removed) = (task.name(), || "it was removed".to_owned());
        if self.interrupt.is_requested() {
            return Err("the service is stopping".into());
        }
        let entry = self.entries.get(name).ok_or_else(removed)?;
        let liabilities = [(name.to_owned(), entry.liability.clone())].into();
        let mut loading =
            Loading::begin(std::slice::from_ref(task), &entry.stored.folder, liabilities)
                .map_err(|why| why.to_string())?;
        let loaded = self.wait_for(|control| match loading.wait(POLL, control.interrupt) {
            Progress::Returned(tasks) => Some(Ok(tasks)),
            Progress::Hung(call) => Some(Err(loading::hung(&call, control.interrupt))),
            Progress::Unfinished => {
                if control.entries.get(name).is_none() {
                    plugin_thread::give_up();
                }
                None
            }
        });
        if let (Err(_), Some(entry)) = (&loaded, self.entries.get_mut(name)) {
            entry.late = Some(loading);
        }
        loaded.flatten().map_err(|why| why.to_string())
    }

    /// Starts the tasks whose set-up hung at the start, and has returned since.
    pub(super) fn start_late_tasks(&mut self) {
        let mut returned = Vec::new();
        for entry in self.entries.iter_mut() {
            let progress =
                entry.late.as_mut().map(|late| late.wait(Duration::ZERO, self.interrupt));
            if let Some(Progress::Returned(tasks)) = progress {
                entry.late = None;
                returned.push((entry.stored.name.clone(), tasks));
            }
        }
        for (name, tasks) in returned {
            let admit = |tasks| admit(&self.service.runtime, tasks).swap_remove(0);
            self.conclude(&name, tasks.map_err(|why| why.to_string()).and_then(admit));
            self.publish();
        }
    }

    fn conclude(&mut self, name: &str, handle: Result<TaskHandle, String>) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        match &handle {
            Ok(_) => info!(task = name, "restored"),
            Err(why) => error!(task = name, detail = why, "not restored"),
        }
        entry.set_handle(handle);
    }
}

/// A handler comes back whatever has become of the task that it watches, as it would have run on.
fn task_of(stored: &Stored) -> Result<Task, String> {
    let task = isolated::with_default(stored.task()?);
    let watch = task.handles().cloned().map(Watch::allow_absence);
    task.with_handles(watch).map_err(|why| why.to_string())
}

/// Together if the host allows, so that the offsets count from one start.
fn admit(runtime: &Runtime, tasks: Vec<BoundTask>) -> Vec<Result<TaskHandle, String>> {
    let singly = |task| runtime.admit(task).map_err(|why| why.to_string());
    match runtime.admit_all(tasks) {
        Ok(handles) => handles.into_iter().map(Ok).collect(),
        Err(refused) => refused.into_tasks().into_iter().map(singly).collect(),
    }
}
