//! What the service sends back.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::line::line;
use super::refusal::{Kind, Refusal};
use super::verdict::OfferVerdict;
use crate::process::plugin_thread::Place;
use crate::results::{OverheadsJson, RunConditions, TaskResults, TraceResults};

pub type Answer = Result<Body, Refusal>;

/// The keys that every answer has after `version`.
#[derive(Debug, Deserialize, Serialize)]
pub struct AnswerHead {
    pub ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<AnswerError>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct AnswerError {
    pub kind: Option<Kind>,
    pub message: Option<String>,
}

/// The further keys of a request that succeeded.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Body {
    Added(Box<Added>),
    Removed(Removed),
    Status(Box<Status>),
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Added {
    #[serde(flatten)]
    pub verdict: OfferVerdict,
    pub dry_run: bool,
    pub mode: String,
    pub guaranteed: bool,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Removed {
    pub removed: String,
    pub stuck: bool,
    pub warnings: Vec<String>,
}

/// The keys of `run --json`, and the service's own.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Status {
    #[serde(flatten)]
    pub conditions: RunConditions,
    pub cpus: Vec<usize>,
    pub order: String,
    pub overheads: OverheadsJson,
    pub duration_ns: u64,
    pub interrupted: bool,
    pub utilization: f64,
    pub load: Vec<CpuLoad>,
    pub admissions: u64,
    pub refusals: u64,
    pub removals: u64,
    /// How often the host has taken the guarantee away, whether or not it is back.
    pub host_changes: u64,
    pub metrics_address: Option<SocketAddr>,
    pub warnings: Vec<String>,
    pub unrestored: Vec<Unrestored>,
    pub stuck: Vec<String>,
    pub slow_calls: Vec<SlowCall>,
    pub dropped_log_lines: u64,
    pub tasks: Vec<StatusTask>,
    /// All null, since the service keeps no trace. A later release may fill them in.
    #[serde(flatten, skip_deserializing)]
    pub trace: TraceResults,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CpuLoad {
    pub cpu: usize,
    pub busy_ns: u64,
}

/// A plugin's constructor, set-up or tear-down that is taking long.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SlowCall {
    #[serde(flatten)]
    pub place: Place,
    pub duration_ns: u64,
    /// Whether it has been given up.
    pub hung: bool,
}

/// A stored task that is not running.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Unrestored {
    pub name: String,
    pub reason: String,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct StatusTask {
    #[serde(flatten)]
    pub results: TaskResults,
    pub margin_ns: Option<i64>,
    /// Null, as are the next two, for the same reason as [`Status::trace`].
    #[serde(skip_deserializing)]
    pub simulated_max_ns: (),
    #[serde(skip_deserializing)]
    pub broken_bounds: (),
    #[serde(skip_deserializing)]
    pub causes: (),
}

pub fn answer_line(answer: Answer) -> Vec<u8> {
    #[derive(Serialize)]
    struct Whole<T> {
        #[serde(flatten)]
        head: AnswerHead,
        #[serde(flatten)]
        body: T,
    }
    let line = match answer {
        Ok(body) => line(Whole { head: AnswerHead { ok: true, error: None }, body }),
        Err(Refusal { kind, message, rejected }) => {
            let error = Some(AnswerError { kind: Some(kind), message: Some(message) });
            line(Whole { head: AnswerHead { ok: false, error }, body: rejected })
        }
    };
    line.expect("an answer holds no path and no map, which alone can fail to be JSON")
}
