//! `diagnostic_msgs`.

use serde::{Deserialize, Serialize};

use super::Header;
use crate::Message;

/// One figure of a [`DiagnosticStatus`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct KeyValue {
    /// What it is.
    pub key: String,
    /// The figure, as text.
    pub value: String,
}

/// The health of one part of a robot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct DiagnosticStatus {
    /// One of the constants.
    pub level: u8,
    /// The part.
    pub name: String,
    /// Why it has that level.
    pub message: String,
    /// What the part belongs to.
    pub hardware_id: String,
    /// Its figures.
    pub values: Vec<KeyValue>,
}

impl DiagnosticStatus {
    /// All is well.
    pub const OK: u8 = 0;
    /// It works, and needs a look.
    pub const WARN: u8 = 1;
    /// It is failing.
    pub const ERROR: u8 = 2;
    /// Nothing recent is known of it.
    pub const STALE: u8 = 3;
}

/// What `/diagnostics` carries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct DiagnosticArray {
    /// When it was made.
    pub header: Header,
    /// One for each part.
    pub status: Vec<DiagnosticStatus>,
}

impl Message for DiagnosticArray {
    const TYPE: &str = "diagnostic_msgs/msg/DiagnosticArray";
    const MOST_BYTES: usize = 1 << 20;
}
