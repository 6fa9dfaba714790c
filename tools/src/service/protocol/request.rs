//! What a client sends.

use std::fmt::Display;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::line::{VERSION, line};
use super::refusal::{Kind, Refusal};
use super::replace::Others;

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
    RemoveChain {
        name: String,
    },
    Fire {
        name: String,
    },
    Replace {
        task_set: Value,
        folder: Option<PathBuf>,
        #[serde(default)]
        dry_run: bool,
        #[serde(default)]
        add: bool,
        #[serde(default)]
        remove: Vec<String>,
    },
    Status {},
    Report {},
}

/// A request that has to wait for its turn.
#[derive(Debug)]
pub enum Change {
    Add { text: String, folder: Option<PathBuf>, dry_run: bool },
    Remove { name: String },
    RemoveChain { name: String },
    Replace { text: String, folder: Option<PathBuf>, dry_run: bool, others: Others },
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, Refusal> {
        let bad = |cause: &dyn Display| Kind::BadRequest.because(format!("bad request: {cause}"));
        let Value::Object(mut fields) = serde_json::from_slice(line).map_err(|e| bad(&e))? else {
            return Err(bad(&"it is not a JSON object"));
        };
        // The version comes first, since the other keys mean nothing without it.
        match fields.remove("version").as_ref().and_then(Value::as_u64) {
            Some(VERSION) => serde_json::from_value(fields.into()).map_err(|error| bad(&error)),
            Some(other) => Err(Kind::UnsupportedVersion.because(format!(
                "the request has version {other}, but this service speaks version {VERSION}"
            ))),
            None => Err(bad(&format!("it needs `\"version\": {VERSION}`"))),
        }
    }

    pub fn line(&self) -> Result<Vec<u8>, serde_json::Error> {
        line(self)
    }

    /// `None` for a request that changes nothing.
    pub fn into_change(self) -> Option<Change> {
        let text = |task_set| match task_set {
            Value::String(text) => text,
            document => document.to_string(),
        };
        match self {
            Self::Add { task_set, folder, dry_run } => {
                Some(Change::Add { text: text(task_set), folder, dry_run })
            }
            Self::Replace { task_set, folder, dry_run, add, remove } => {
                let others = Others { add, remove };
                Some(Change::Replace { text: text(task_set), folder, dry_run, others })
            }
            Self::Remove { name } => Some(Change::Remove { name }),
            Self::RemoveChain { name } => Some(Change::RemoveChain { name }),
            Self::Fire { .. } | Self::Status {} | Self::Report {} => None,
        }
    }
}
