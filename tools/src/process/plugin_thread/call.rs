//! What a call on the plugin thread is doing.

use std::fmt::{self, Display};
use std::time::{Duration, Instant};

use dagrt::text::escaped;
use serde::{Deserialize, Serialize};

/// A call that has taken this long is reported, and nothing that can do without it waits any more.
pub const SLOW: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// Opening a library, which runs its constructors.
    Load,
    SetUp,
    TearDown,
    /// Closing a library, which runs its destructors.
    Unload,
    /// One that a later release has added.
    #[default]
    #[serde(other)]
    Unknown,
}

impl Stage {
    /// Whether no other library can be opened or closed meanwhile.
    pub fn holds_loader(self) -> bool {
        matches!(self, Self::Load | Self::Unload)
    }

    /// The code that runs, as the subject of a sentence about a node.
    pub fn subject(self) -> &'static str {
        match self {
            Self::Load => "a constructor of its library",
            Self::SetUp => "its set-up",
            Self::TearDown => "its tear-down",
            Self::Unload => "a destructor of its library",
            Self::Unknown => "its plugin",
        }
    }
}

/// A piece of a plugin's code, other than a step.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Place {
    pub task: String,
    pub node: Option<String>,
    pub stage: Stage,
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task `{}`: ", escaped(&self.task))?;
        self.node.iter().try_for_each(|node| write!(f, "node `{}`: ", escaped(node)))?;
        f.write_str(self.stage.subject())
    }
}

/// A call that has begun and not returned.
#[derive(Clone, Debug)]
pub struct Call {
    pub id: u64,
    pub place: Place,
    /// When it came to that place.
    pub since: Instant,
    /// Whether it has been given up, so that later calls no longer wait for it.
    pub is_hung: bool,
}

impl Call {
    pub fn is_slow(&self) -> bool {
        self.is_hung || self.since.elapsed() >= SLOW
    }
}

impl Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let waited = Duration::from_millis(self.since.elapsed().as_millis() as u64 / 100 * 100);
        write!(f, "{} has not returned in {}", self.place, dagrt::units::rounded(waited))
    }
}
