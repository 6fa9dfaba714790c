//! The keys that an answer to `add` has whether it admits or rejects.

use serde::{Deserialize, Serialize};

use crate::results::{TaskTiming, VerdictJson};

/// The verdict on the whole set, with the offered file's own tasks.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct OfferVerdict {
    #[serde(flatten)]
    pub set: VerdictJson,
    pub tasks: Vec<TaskTiming>,
    pub warnings: Vec<String>,
}
