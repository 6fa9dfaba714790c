//! What goes over the socket: one line of JSON each way. `docs/service.md` is the reference.

use std::fmt::Display;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::process::{Exit, Failure};

pub const VERSION: u64 = 1;
/// The longest request, without its line end.
pub const REQUEST_BYTES: usize = 1 << 20;

/// An unknown key is refused, so that a misspelt `dry_run` starts nothing.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Add {
        /// A task-set file: its text, or the document itself.
        task_set: Value,
        folder: Option<PathBuf>,
        #[serde(default)]
        dry_run: bool,
    },
    Remove {
        name: String,
    },
    Status {},
}

/// A request that has to wait for its turn.
#[derive(Debug)]
pub enum Change {
    Add { text: String, folder: Option<PathBuf>, dry_run: bool },
    Remove { name: String },
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, Refusal> {
        let bad = |cause: &dyn Display| Kind::BadRequest.because(format!("bad request: {cause}"));
        let Value::Object(mut fields) = serde_json::from_slice(line).map_err(|e| bad(&e))? else {
            return Err(bad(&"it is not a JSON object"));
        };
        match fields.remove("version").as_ref().and_then(Value::as_u64) {
            Some(VERSION) => serde_json::from_value(fields.into()).map_err(|error| bad(&error)),
            Some(other) => Err(Kind::UnsupportedVersion.because(format!(
                "the request has version {other}, but this service speaks version {VERSION}"
            ))),
            None => Err(bad(&format!("it needs `\"version\": {VERSION}`"))),
        }
    }

    pub fn line(&self) -> Result<Vec<u8>, serde_json::Error> {
        Ok(line(json!({"version": VERSION}), serde_json::to_value(self)?))
    }

    /// `None` for a request that changes nothing and is answered at once.
    pub fn into_change(self) -> Option<Change> {
        match self {
            Self::Add { task_set: Value::String(text), folder, dry_run } => {
                Some(Change::Add { text, folder, dry_run })
            }
            Self::Add { task_set, folder, dry_run } => {
                Some(Change::Add { text: task_set.to_string(), folder, dry_run })
            }
            Self::Remove { name } => Some(Change::Remove { name }),
            Self::Status {} => None,
        }
    }
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Rejected,
    BadInput,
    BadRequest,
    TooLarge,
    UnsupportedVersion,
    Forbidden,
    Timeout,
    Busy,
    Stopping,
    Host,
}

impl Kind {
    pub fn because(self, message: impl Display) -> Refusal {
        Refusal { kind: self, message: message.to_string(), details: Value::Null }
    }

    pub fn name(self) -> String {
        json!(self).as_str().unwrap_or_default().to_owned()
    }
}

/// A request that has changed nothing.
#[derive(Debug)]
pub struct Refusal {
    pub kind: Kind,
    pub message: String,
    /// More keys for the answer.
    pub details: Value,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        if failure.exit() == Exit::Host { Kind::Host } else { Kind::BadInput }.because(failure)
    }
}

pub type Answer = Result<Value, Refusal>;

pub fn answer_line(answer: Answer) -> Vec<u8> {
    match answer {
        Ok(body) => line(json!({"version": VERSION, "ok": true}), body),
        Err(Refusal { kind, message, details }) => {
            let error = json!({"kind": kind, "message": message});
            line(json!({"version": VERSION, "ok": false, "error": error}), details)
        }
    }
}

/// The keys of `head` and then those of `body`.
fn line(mut head: Value, body: Value) -> Vec<u8> {
    if let (Some(head), Value::Object(body)) = (head.as_object_mut(), body) {
        head.extend(body);
    }
    format!("{head}\n").into_bytes()
}
