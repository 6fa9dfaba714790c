//! What the service's threads share. Reading it never waits for a change in progress.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use dagrt::file::TaskSetFile;
use dagrt::model::Policy;
use dagrt::text::escaped;
use dagrt::{Runtime, TaskHandle};

use super::core_load::CoreLoad;
use super::lineage::{Lineage, Reading};
use super::protocol::{Kind, Unrestored};
use crate::report::live::{Causes, Live};
use crate::results::placement;

pub struct Service {
    pub runtime: Runtime,
    /// It follows the runtime.
    pub live: Live,
    /// The operator's cores, policy, test, order and overheads.
    pub settings: TaskSetFile,
    pub started: Instant,
    pub start_time: SystemTime,
    pub metrics_address: Option<SocketAddr>,
    pub core_load: CoreLoad,
    snapshot: Mutex<Snapshot>,
}

/// The tasks as the last change left them.
#[derive(Clone, Default)]
pub struct Snapshot {
    /// Each task's newest version, in order of admission.
    pub running: Vec<TaskHandle>,
    /// In the same order, one for each stage.
    pub lineages: Vec<Arc<Lineage>>,
    pub unrestored: Vec<Unrestored>,
    /// The names of removed or replaced tasks with a step that has not returned, each once.
    pub stuck: Vec<String>,
    pub warnings: Vec<String>,
    pub counts: ChangeCounts,
}

impl Snapshot {
    pub fn read(&self, causes: &Causes) -> Vec<Reading> {
        self.lineages.iter().map(|lineage| lineage.read(causes)).collect()
    }

    pub fn utilization(&self) -> f64 {
        self.running.iter().fold(0.0, |sum, handle| sum + handle.task().utilization())
    }

    /// Under lanes, each CPU with the utilisation of the subtasks that are placed on it.
    pub fn utilizations(&self, runtime: &Runtime) -> Vec<(usize, f64)> {
        if runtime.policy() != Policy::Lanes {
            return Vec::new();
        }
        let placed = self
            .running
            .iter()
            .flat_map(TaskHandle::stages)
            .filter_map(|it| Some((it.task(), it.placement()?)));
        let cpus = runtime.cpus();
        cpus.iter().copied().zip(placement::utilizations(cpus.len(), placed)).collect()
    }
}

/// Changes since the start. Dry runs are none.
#[derive(Clone, Copy, Default)]
pub struct ChangeCounts {
    pub admissions: u64,
    pub removals: u64,
    pub replacements: u64,
    rejected: u64,
    bad_input: u64,
    host: u64,
}

impl ChangeCounts {
    pub fn refuse(&mut self, kind: Kind) {
        match kind {
            Kind::Rejected => self.rejected += 1,
            Kind::Host => self.host += 1,
            _ => self.bad_input += 1,
        }
    }

    pub fn refusals(self) -> [(Kind, u64); 3] {
        [(Kind::Rejected, self.rejected), (Kind::BadInput, self.bad_input), (Kind::Host, self.host)]
    }
}

impl Service {
    pub fn new(
        runtime: Runtime,
        live: Live,
        settings: TaskSetFile,
        metrics: Option<SocketAddr>,
    ) -> Self {
        Self {
            core_load: CoreLoad::new(runtime.cpus(), runtime.idle()),
            runtime,
            live,
            settings,
            started: Instant::now(),
            start_time: SystemTime::now(),
            metrics_address: metrics,
            snapshot: Mutex::default(),
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.snapshot.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether a stored task has this name, running or not.
    pub fn has_task(&self, name: &str) -> bool {
        let snapshot = self.snapshot.lock().unwrap_or_else(PoisonError::into_inner);
        snapshot.running.iter().any(|handle| handle.task().name() == name)
            || snapshot.unrestored.iter().any(|task| task.name == name)
    }

    /// What to try instead of a name that is not known.
    pub fn hint(&self, name: &str) -> String {
        let snapshot = self.snapshot();
        let mut stages = snapshot.running.iter().flat_map(TaskHandle::stages).map(TaskHandle::task);
        match stages
            .find(|it| it.stage().is_some() && [it.name(), it.whole().name()].contains(&name))
        {
            Some(stage) => format!(
                "the task `{}` is a pipeline, and goes by that name",
                escaped(stage.whole().name())
            ),
            None => "`status` lists them".into(),
        }
    }

    pub fn publish(&self, snapshot: Snapshot) {
        *self.snapshot.lock().unwrap_or_else(PoisonError::into_inner) = snapshot;
    }
}
