//! Why a request has changed nothing.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::verdict::OfferVerdict;
use crate::process::{Exit, Failure};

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
    /// One that a later release has added. It is never sent.
    #[serde(other)]
    Unknown,
}

impl Kind {
    pub fn because(self, message: impl Display) -> Refusal {
        Refusal { kind: self, message: message.to_string(), rejected: None }
    }
}

/// As the protocol spells it.
impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A request that has changed nothing.
#[derive(Debug)]
pub struct Refusal {
    pub kind: Kind,
    pub message: String,
    pub rejected: Option<Box<Rejected>>,
}

/// The further keys of a refusal by admission.
#[derive(Debug, Serialize)]
pub struct Rejected {
    #[serde(flatten)]
    pub verdict: OfferVerdict,
    /// The removed tasks without which the file would fit.
    pub waits_for: Vec<String>,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        if failure.exit() == Exit::Host { Kind::Host } else { Kind::BadInput }.because(failure)
    }
}
