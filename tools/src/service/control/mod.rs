//! Changing the set of tasks, one change at a time. Each kind has a file, and takes these steps:
//!
//! 1. Everything that can refuse the change and leaves no trace: the test, then loading and set-up.
//! 2. The state file is written. If that fails, nothing has run and nothing has stopped.
//! 3. The runtime is changed. If the host refuses it threads or memory, the file is put back.
//! 4. Under lanes the [placements](super::placements) are written. The change is acknowledged.
//!
//! So a crash loses nothing that was acknowledged. One between 2 and 4 keeps a change that was not.
//!
//! While a change [waits](Control::wait_for) for a slow plugin, removals overtake it. So whatever it
//! has learnt about the other tasks before then may no longer be true.

mod add;
mod chains;
mod entries;
mod remove;
mod replace;
mod restore;
mod retire;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use dagrt::model::{Chain, Task};
use dagrt::text::escaped;
use dagrt::{BoundTask, TaskHandle};
use tracing::{info, warn};

use super::offer::Offer;
use super::placements::Placements;
use super::protocol::{Change, Kind, Refusal};
use super::queue::{ChangeQueue, Submitted};
use super::shared::{ChangeCounts, Service, Snapshot};
use super::store::Store;
use super::{log, systemd};
use crate::execution::loading::{self, Loading, POLL};
use crate::plugin;
use crate::plugin::crash::{Liabilities, Liability};
use crate::process::plugin_thread::{self, Progress};
use crate::process::{Failure, Interrupt};
use entries::Entries;
pub use restore::HeldBack;
use retire::Retiring;

const TICK: Duration = Duration::from_millis(100);
const PERIODIC_WORK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Control<'a> {
    service: &'a Service,
    queue: ChangeQueue,
    interrupt: &'a Interrupt,
    entries: Entries,
    placements: Placements,
    /// Removed or replaced tasks with a step that has not returned.
    stuck: Vec<TaskHandle>,
    retiring: Vec<Retiring>,
    /// Whether a change is waiting for a plugin, so that any other has overtaken it.
    is_waiting: bool,
    warnings: Vec<String>,
    counts: ChangeCounts,
    published: Instant,
}

impl<'a> Control<'a> {
    pub fn new(
        service: &'a Service,
        store: Store,
        chains: Vec<Chain>,
        queue: ChangeQueue,
        interrupt: &'a Interrupt,
    ) -> Self {
        Self {
            service,
            queue,
            interrupt,
            placements: Placements::open(store.folder()),
            entries: Entries::new(store, chains),
            stuck: Vec::new(),
            retiring: Vec::new(),
            is_waiting: false,
            warnings: Vec::new(),
            counts: ChangeCounts::default(),
            published: Instant::now(),
        }
    }

    /// Makes the clients' changes until a signal.
    pub fn run(&mut self) -> Result<(), Failure> {
        self.queue.take_all();
        while !self.interrupt.is_requested() {
            match self.queue.next_within(TICK) {
                Ok(submitted) => self.apply(submitted),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Failure::host("the thread that serves the socket has ended"));
                }
            }
            self.start_late_tasks();
            self.do_periodic_work();
        }
        Ok(())
    }

    /// Stops the server.
    pub fn into_store(self) -> Store {
        self.entries.into_store()
    }

    fn apply(&mut self, Submitted { change, peer, ticket }: Submitted) {
        self.free_stuck();
        let is_offer = matches!(
            change,
            Change::Add { dry_run: false, .. } | Change::Replace { dry_run: false, .. }
        );
        let answer = match change {
            Change::Add { text, folder, dry_run } => Offer::read(&text, folder, self.service)
                .and_then(|offer| self.add(&offer, dry_run, peer)),
            Change::Remove { name } => self.remove(&name, peer),
            Change::RemoveChain { name } => self.remove_chain(&name, peer),
            Change::Replace { text, folder, dry_run, others } => {
                Offer::read(&text, folder, self.service)
                    .and_then(|offer| self.replace(&offer, &others, dry_run, peer))
            }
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
        log::flush();
        self.queue.answer(ticket, answer);
    }

    /// Loads the tasks' libraries and runs their set-ups, each within the time limit.
    fn load(
        &mut self,
        tasks: &[Task],
        folder: &Path,
    ) -> Result<(Vec<BoundTask>, Liabilities), Refusal> {
        let liabilities: Liabilities =
            tasks.iter().map(|task| (task.name().into(), Liability::default())).collect();
        let mut loading = Loading::begin(tasks, folder, liabilities.clone())?;
        let loaded = self.wait_for(|control| match loading.wait(POLL, control.interrupt) {
            Progress::Returned(tasks) => Some(tasks.map_err(Refusal::from)),
            Progress::Hung(call) => {
                let kind =
                    if control.interrupt.is_requested() { Kind::Stopping } else { Kind::Host };
                Some(Err(kind.because(loading::hung(&call, control.interrupt))))
            }
            Progress::Unfinished => None,
        });
        Ok((loaded?, liabilities))
    }

    /// Waits for the tear-down of a task that has left the runtime, up to the time limit. Returns a
    /// warning if it has not ended.
    fn await_tear_down(&mut self, name: &str) -> Option<String> {
        if !self.is_waiting && plugin_thread::has_call_for(name) {
            self.publish();
            self.wait_for(|control| {
                (plugin_thread::settle(POLL) || control.interrupt.is_requested()).then_some(())
            });
        }
        let calls = plugin_thread::slow_calls();
        let own = calls.iter().rfind(|call| call.place.task == name);
        match (own, calls.last().filter(|_| plugin_thread::has_call_for(name))) {
            (Some(own), _) => Some(format!("{own}. It stays loaded until it does")),
            (None, other) => {
                other.map(|other| format!("`{}` is torn down later: {other}", escaped(name)))
            }
        }
    }

    /// Calls `poll`, which should wait a little, until it has a result. Once a plugin is slow, other
    /// tasks can be removed meanwhile.
    fn wait_for<T>(&mut self, mut poll: impl FnMut(&Self) -> Option<T>) -> T {
        loop {
            if let Some(result) = poll(self) {
                self.is_waiting = false;
                return result;
            }
            if !self.is_waiting && plugin_thread::slow_calls().iter().any(|call| !call.is_hung) {
                self.is_waiting = true;
                self.queue.take_removals();
                systemd::ask_for_time(2 * plugin_thread::limit());
            }
            if self.is_waiting
                && let Ok(removal) = self.queue.next_within(Duration::ZERO)
            {
                self.apply(removal);
            }
            self.do_periodic_work();
        }
    }

    /// What no request asks for. Call it often.
    fn do_periodic_work(&mut self) {
        if self.published.elapsed() >= PERIODIC_WORK_INTERVAL {
            self.free_stuck();
            self.free_retired();
            self.entries.retry_roll_back();
            self.publish();
        }
    }

    fn publish(&mut self) {
        let mut causes = None;
        for lineage in self.entries.lineages().filter(|lineage| lineage.has_old_versions()) {
            lineage.read(causes.get_or_insert_with(|| self.service.live.causes()));
        }
        let stuck: BTreeSet<&str> = self.stuck.iter().map(|handle| handle.task().name()).collect();
        let leaving = self.retiring.iter().map(|retiring| &retiring.handle).chain(&self.stuck);
        let present = self.entries.running().chain(leaving).flat_map(TaskHandle::stages);
        self.service.live.keep_only(present.map(TaskHandle::id));
        let cores = self.service.runtime.cpus().len();
        self.placements.save(cores, self.entries.running(), self.entries.names());
        let mut warnings = self.service.runtime.warnings();
        warnings.extend(self.entries.unsaved().into_iter().chain(self.placements.unsaved()));
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            warn!(detail = warning, "host");
        }
        for warning in plugin::warnings(self.service.runtime.mode()) {
            if !self.warnings.contains(&warning) {
                warn!(detail = warning, "plugin");
            }
            warnings.push(warning);
        }
        for warning in self.entries.handler_warnings() {
            if !self.warnings.contains(&warning) {
                warn!(detail = warning, "handler");
            }
            warnings.push(warning);
        }
        self.service.publish(Snapshot {
            running: self.entries.running().cloned().collect(),
            lineages: self.entries.lineages().cloned().collect(),
            unrestored: self.entries.unrestored().collect(),
            stuck: stuck.into_iter().map(String::from).collect(),
            warnings: warnings.clone(),
            counts: self.counts,
        });
        (self.warnings, self.published) = (warnings, Instant::now());
    }
}
