//! The keys that `run --json`, `report --json` and the service's status have beside their tasks.

use serde::{Deserialize, Serialize};

/// The first keys: what the tasks ran under.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RunConditions {
    /// `None` if nothing ran.
    pub mode: Option<String>,
    pub admitted: bool,
    pub forced: bool,
    pub guaranteed: bool,
    pub test: String,
    /// Empty from a service that knows only global EDF.
    pub policy: String,
    /// `None` if nothing ran.
    pub idle: Option<String>,
    pub cores: usize,
}

/// The last keys: what only a trace can tell. Without one, all are null.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TraceResults {
    pub simulated_until_ns: Option<u64>,
    pub incidents: Option<Vec<Incident>>,
    pub lost_events: Option<u64>,
    pub unlisted_incidents: Option<u64>,
}

/// A dag-job that missed its deadline or broke its bound.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Incident {
    pub task: String,
    pub job: u64,
    pub release_ns: u64,
    pub response_ns: Option<u64>,
    pub missed: bool,
    /// As text, since a later release's service may know more causes.
    pub cause: String,
    pub amount_ns: u64,
    pub culprit_task: Option<String>,
    pub culprit_node: Option<String>,
    pub explanation: String,
}

/// A task's late dag-jobs that have one cause.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CauseResults {
    pub cause: String,
    pub misses: u64,
    pub broken_bounds: u64,
}

impl CauseResults {
    pub fn counts_text(&self) -> String {
        let counts = [(self.misses, "missed"), (self.broken_bounds, "above the bound")];
        let counts = counts.iter().filter(|&&(count, _)| count > 0);
        counts.map(|(count, what)| format!("{count} {what}")).collect::<Vec<_>>().join(", ")
    }
}
