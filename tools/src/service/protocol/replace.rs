//! What only `replace` asks and answers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::answer::Added;

/// What a replacement does besides swapping tasks for those of the same names.
#[derive(Debug)]
pub struct Others {
    /// Whether the file may have new names.
    pub add: bool,
    pub remove: Vec<String>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Replaced {
    #[serde(flatten)]
    pub added: Added,
    /// For each of the file's tasks.
    pub changes: Vec<TaskChange>,
    pub removed: Vec<String>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TaskChange {
    pub name: String,
    pub change: What,
    /// From the change to the earliest first release. A dry run gives the longest that this can be.
    /// Null if nothing changed.
    pub starts_in_ns: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum What {
    Unchanged,
    Timing,
    Code,
    Added,
    /// One that a later release has added. It is never sent.
    #[default]
    #[serde(other)]
    Unknown,
}

/// As the protocol spells it.
impl fmt::Display for What {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
