//! The reasons for which a dag-job can be late.

use std::fmt;

/// What made a dag-job miss its deadline or break its bound: of several, the one that cost most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "recording", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "recording", serde(rename_all = "kebab-case"))]
#[non_exhaustive]
pub enum Cause {
    /// A subtask computed for longer than its WCET: one of its own, or one that outranked it.
    Overrun,
    /// A subtask slept in the kernel, which the analysis does not count.
    Blocking,
    /// The host withheld a core: a hypervisor, throttling, a stopped process, other threads.
    Stall,
    /// The release was noticed later than the release jitter allows.
    LateRelease,
    /// Dispatches and switches cost more than admission counted.
    Overheads,
    /// The set was not admitted, and asks for more than the cores give.
    Overload,
    /// Nothing in the trace accounts for it.
    Unknown,
    /// The host had [changed](crate::HostChange) the runtime's threads, or the process had forked.
    HostChange,
}

pub(super) const ALL: [Cause; 8] = {
    use Cause::*;
    [Overrun, Blocking, Stall, LateRelease, Overheads, Overload, Unknown, HostChange]
};

impl Cause {
    /// The spelling in results, such as `late-release`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Overrun => "overrun",
            Self::Blocking => "blocking",
            Self::Stall => "stall",
            Self::LateRelease => "late-release",
            Self::Overheads => "overheads",
            Self::Overload => "overload",
            Self::Unknown => "unknown",
            Self::HostChange => "host-change",
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
