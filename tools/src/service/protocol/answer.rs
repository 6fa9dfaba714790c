//! What the service sends back.

use std::net::SocketAddr;

use dagrt::trace::Recording;
use serde::{Deserialize, Serialize};

use super::line::{VERSION, line};
use super::refusal::{Kind, Refusal};
use super::replace::Replaced;
use super::verdict::OfferVerdict;
use crate::plugin::isolated::Standing;
use crate::process::plugin_thread::Place;
use crate::results::{
    CauseResults, FlowResults, OverheadsJson, RunConditions, TaskResults, TaskRow, TraceResults,
};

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
    Fired(Fired),
    Removed(Removed),
    Replaced(Box<Replaced>),
    Status(Box<Status>),
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Added {
    #[serde(flatten)]
    pub verdict: OfferVerdict,
    pub dry_run: bool,
    /// The longest until the start from which the offsets count. A replacement has it for each task.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub starts_in_ns: Option<u64>,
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

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Fired {
    pub fired: String,
    /// Whether its release waits for the least gap to pass.
    pub deferred: bool,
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
    pub replacements: u64,
    /// How often the host has taken the guarantee away, whether or not it is back.
    pub host_changes: u64,
    pub metrics_address: Option<SocketAddr>,
    pub warnings: Vec<String>,
    pub unrestored: Vec<Unrestored>,
    pub stuck: Vec<String>,
    pub slow_calls: Vec<SlowCall>,
    pub dropped_log_lines: u64,
    pub tasks: Vec<StatusTask>,
    #[serde(flatten)]
    pub flows: FlowResults,
    #[serde(flatten)]
    pub trace: TraceResults,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct CpuLoad {
    pub cpu: usize,
    pub busy_ns: u64,
    /// Only under lanes: that of the subtasks which are placed on it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub utilization: Option<f64>,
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
    /// Only an isolated task has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub process: Option<Standing>,
    /// Only a handler has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handles: Option<Handles>,
    /// Until the newest version's first release can come. Null once it can.
    pub starts_in_ns: Option<u64>,
    /// Whether the timing is that of an old version, which the stored one has yet to succeed.
    pub replacing: bool,
    pub margin_ns: Option<i64>,
    /// Null: only a report simulates.
    pub simulated_max_ns: Option<u64>,
    /// Null from a service that keeps no trace, as is the next.
    pub broken_bounds: Option<u64>,
    pub causes: Option<Vec<CauseResults>>,
}

/// A handler's `handles`, with the keys of a task-set file.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Handles {
    pub task: String,
    pub when: Vec<String>,
    pub in_a_row: usize,
    /// Whether the watched task is not running.
    pub absent: bool,
}

impl StatusTask {
    /// The counts are of all versions, so the one that runs may have no response time yet.
    pub fn row(&self) -> TaskRow<'_> {
        let row = TaskRow::from(&self.results);
        TaskRow { response_ns: row.response_ns.filter(|times| times.max > 0), ..row }
    }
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

/// The answer to `report`, whose `recording` is the document that `--save` writes.
pub fn recording_line(recording: &Recording) -> Vec<u8> {
    let mut line = format!(r#"{{"version":{VERSION},"ok":true,"recording":"#).into_bytes();
    recording.write_to(&mut line).expect("a recording is JSON, and a vector takes every write");
    line.pop_if(|last| *last == b'\n');
    line.extend(b"}\n");
    line
}
