//! One line of a topic's file: what was done with the release, and what came of it.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Step {
    /// Without it the topic is skipped.
    Needs { need: Need },
    /// Runs a shell command, with `dagrt` on the `PATH`.
    Sh { command: String, exit: i32, output: Option<Output> },
    /// Starts the service, with its log in `log`, and waits until it is ready.
    Serve { command: String },
    /// Sends SIGTERM to the service.
    Terminate,
    /// Waits for the service to exit.
    Ended { exit: i32 },
    /// Connects to `socket`, as another user if there is a `uid`, and sends `text` that many times.
    Send { text: String, repeat: usize, uid: Option<u32> },
    /// Reads the answer on the newest connection that has had none.
    Receive { output: Output },
    /// Fetches the metrics from the address in the status that the step before printed.
    Scrape { output: Output },
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Need {
    Cc,
    Root,
    Realtime,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Output {
    pub format: Format,
    /// The keys, at any depth, whose values need not be the same.
    pub loose: HashMap<String, Loose>,
    /// What the release printed: the document if it is JSON, and otherwise the text.
    pub document: Value,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    Json,
    JsonLines,
    Csv,
    Help,
    Metrics,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Loose {
    /// Only the types count, and the keys within. Each element of a list is like the first recorded.
    Type,
    /// As `Type`, and either value may be null or an empty list.
    Optional,
    /// A list that keeps its elements, in any order, and may gain others.
    Grows,
    /// A list that may lose elements and gains none.
    Shrinks,
}
