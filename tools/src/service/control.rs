//! Adding and removing tasks, one change at a time.
//!
//! 1. Everything that can refuse the change and leaves no trace: the test, then loading and set-up.
//! 2. The state file is written. If that fails, nothing has run and nothing has stopped.
//! 3. The runtime is changed. If the host refuses it threads or memory, the file is put back.
//! 4. The change is acknowledged.
//!
//! So a crash loses nothing that was acknowledged. One between 2 and 4 keeps a change that was not.

use std::time::{Duration, Instant};

use dagrt::TaskHandle;
use dagrt::model::Task;
use tracing::{error, info, warn};

use super::offer::Offer;
use super::protocol::{Added, Answer, Body, Change, Kind, Refusal, Removed, Unrestored};
use super::shared::{ChangeCounts, Service, Snapshot};
use super::socket::Peer;
use super::store::{Store, Stored};
use crate::plugin;

/// How long past their deadlines a removal waits for a task's dag-jobs, and the most in all.
const REMOVAL_GRACE: Duration = Duration::from_secs(2);
const REMOVAL_LIMIT: Duration = Duration::from_secs(10);
/// For removing a task again whose last step has returned.
const FREEING_LIMIT: Duration = Duration::from_secs(1);
const PERIODIC_WORK_INTERVAL: Duration = Duration::from_secs(1);

/// An acknowledged task: running, or with the reason why not.
pub struct Entry {
    pub stored: Stored,
    pub handle: Result<TaskHandle, String>,
}

pub struct Control<'a> {
    service: &'a Service,
    store: Store,
    entries: Vec<Entry>,
    /// Removed tasks with a step that has not returned.
    stuck: Vec<TaskHandle>,
    /// Why the state file holds a change that was refused, if it does.
    unsaved: Option<String>,
    warnings: Vec<String>,
    counts: ChangeCounts,
    published: Instant,
}

impl<'a> Control<'a> {
    pub fn new(service: &'a Service, store: Store, entries: Vec<Entry>) -> Self {
        let mut control = Self {
            service,
            store,
            entries,
            stuck: Vec::new(),
            unsaved: None,
            warnings: Vec::new(),
            counts: ChangeCounts::default(),
            published: Instant::now(),
        };
        control.publish();
        control
    }

    pub fn apply(&mut self, change: Change, peer: Peer) -> Answer {
        self.free_stuck();
        let is_offer = matches!(change, Change::Add { dry_run: false, .. });
        let answer = match change {
            Change::Add { text, folder, dry_run } => Offer::read(&text, folder, self.service)
                .and_then(|offer| self.add(&offer, dry_run, peer)),
            Change::Remove { name } => self.remove(&name, peer),
        };
        if let Err(Refusal { kind, message, rejected }) = &answer {
            // A rejection's whole message has a row for every task.
            let rejection = rejected.as_ref().and_then(|keys| keys.verdict.set.rejection.as_ref());
            let detail = rejection.map_or(message, |rejection| &rejection.message);
            info!(reason = kind.to_string(), detail, uid = peer.uid, pid = peer.pid, "refused");
            if is_offer {
                self.counts.refuse(*kind);
            }
        }
        self.publish();
        answer
    }

    /// What no request asks for. Call it often.
    pub fn do_periodic_work(&mut self) {
        if self.published.elapsed() >= PERIODIC_WORK_INTERVAL {
            self.free_stuck();
            if self.unsaved.is_some() {
                self.roll_back_state();
            }
            self.publish();
        }
    }

    fn add(&mut self, offer: &Offer, dry_run: bool, peer: Peer) -> Answer {
        let (service, tasks) = (self.service, offer.tasks());
        tasks.iter().try_for_each(|task| self.check_free(task.name()))?;
        let running: Vec<Task> = self.running().map(|handle| handle.task().clone()).collect();
        let refusal = |why: &_| offer.refusal(why, &running, service);
        let mut verdict = service.runtime.check(tasks).map_err(|why| refusal(&why))?;

        if dry_run {
            plugin::find_all(tasks, &offer.folder)?;
        } else {
            let runnable = plugin::load_all(tasks, &offer.folder)?;
            let stored: Vec<_> =
                tasks.iter().map(|task| Stored::new(task, &offer.folder)).collect();
            self.save(&stored, None)?;
            let handles = service.runtime.admit_all(runnable).map_err(|error| {
                self.roll_back_state();
                refusal(error.kind())
            })?;
            for (stored, handle) in stored.into_iter().zip(handles) {
                info!(task = stored.name, uid = peer.uid, pid = peer.pid, "added");
                self.entries.push(Entry { stored, handle: Ok(handle) });
            }
            self.counts.admissions += 1;
            verdict = service.runtime.verdict();
        }
        let mut verdict = offer.describe(&running, &verdict);
        verdict.warnings.extend(service.runtime.warnings());
        Ok(Body::Added(Box::new(Added {
            verdict,
            dry_run,
            mode: service.runtime.mode().name().into(),
            guaranteed: service.runtime.is_guaranteed(),
        })))
    }

    fn check_free(&self, name: &str) -> Result<(), Refusal> {
        let holder = match self.position(name).map(|index| &self.entries[index].handle) {
            Some(Ok(_)) => "is running already; remove it",
            Some(Err(_)) => "is stored, though not restored; remove it",
            None if self.stuck.iter().any(|handle| handle.task().name() == name) => {
                "was removed, but one of its steps has not returned; restart the service"
            }
            None => return Ok(()),
        };
        Err(Kind::BadInput
            .because(format!("a task named `{name}` {holder}, or choose another name")))
    }

    fn remove(&mut self, name: &str, peer: Peer) -> Answer {
        let index = self.position(name).ok_or_else(|| {
            Kind::BadInput.because(format!("there is no task named `{name}`; `status` lists them"))
        })?;
        self.save(&[], Some(name))?;
        let mut warnings = Vec::new();
        if let Ok(handle) = self.entries.remove(index).handle {
            let pending = handle.task().deadline() * (1 + handle.task().backlog() as u32);
            let limit = REMOVAL_LIMIT.min(pending + REMOVAL_GRACE);
            if let Err(stuck) = self.service.runtime.remove(&handle, limit) {
                warn!(task = name, detail = stuck.to_string(), "stuck");
                warnings.push(format!(
                    "{stuck}. It is cancelled, and stays loaded and counted until it returns"
                ));
                self.stuck.push(handle);
            }
        }
        info!(task = name, uid = peer.uid, pid = peer.pid, "removed");
        self.counts.removals += 1;
        Ok(Body::Removed(Removed { removed: name.into(), stuck: !warnings.is_empty(), warnings }))
    }

    /// Stores the tasks as they will be after a change.
    fn save(&mut self, added: &[Stored], removed: Option<&str>) -> Result<(), Refusal> {
        let written = self.store.write(self.to_store(added, removed));
        match &written {
            Ok(()) => self.unsaved = None,
            Err(error) if error.cause.is_replaced => self.roll_back_state(),
            Err(_) => {}
        }
        written.map_err(|error| Kind::Host.because(format!("{error}; nothing was changed")))
    }

    /// Takes a refused change out of the state file.
    fn roll_back_state(&mut self) {
        let failure = self.store.write(self.to_store(&[], None)).err();
        if let (Some(error), None) = (&failure, &self.unsaved) {
            error!(%error, "cannot take a refused change out of the state");
        }
        self.unsaved = failure.map(|error| {
            format!("a restart may make the last change that was refused, because dagrt {error}")
        });
    }

    /// Running tasks come first, so that at a restart no unrestored one takes their place.
    fn to_store<'s>(
        &'s self,
        added: &'s [Stored],
        removed: Option<&'s str>,
    ) -> impl Iterator<Item = &'s Stored> {
        let entries_that = |runs: bool| {
            let entries = self.entries.iter().filter(move |entry| entry.handle.is_ok() == runs);
            entries.map(|entry| &entry.stored)
        };
        let all = entries_that(true).chain(added).chain(entries_that(false));
        all.filter(move |stored| Some(&*stored.name) != removed)
    }

    /// Removing a task again tears it down, once its last step has returned.
    fn free_stuck(&mut self) {
        let runtime = &self.service.runtime;
        self.stuck.retain(|handle| {
            let is_freed =
                handle.wait(Duration::ZERO) && runtime.remove(handle, FREEING_LIMIT).is_ok();
            if is_freed {
                info!(task = handle.task().name(), "no longer stuck");
            }
            !is_freed
        });
    }

    fn publish(&mut self) {
        let mut warnings = self.service.runtime.warnings();
        warnings.extend(self.unsaved.clone());
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            warn!(detail = warning, "host");
        }
        let unrestored = |entry: &Entry| {
            let reason = entry.handle.as_ref().err()?.clone();
            Some(Unrestored { name: entry.stored.name.clone(), reason })
        };
        self.service.publish(Snapshot {
            running: self.running().cloned().collect(),
            unrestored: self.entries.iter().filter_map(unrestored).collect(),
            stuck: self.stuck.iter().map(|handle| handle.task().name().into()).collect(),
            warnings: warnings.clone(),
            counts: self.counts,
        });
        (self.warnings, self.published) = (warnings, Instant::now());
    }

    fn running(&self) -> impl Iterator<Item = &TaskHandle> {
        self.entries.iter().filter_map(|entry| entry.handle.as_ref().ok())
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.entries.iter().position(|entry| entry.stored.name == name)
    }
}
