//! What a task set runs on, and how its subtasks take the cores.

use std::fmt;

/// The cores that a task set runs on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cores {
    /// Every CPU that this process may use.
    #[default]
    All,
    /// This many of the CPUs that this process may use.
    Count(usize),
    /// These kernel CPU ids, isolated ones too.
    Ids(Vec<usize>),
}

/// Where the critical path ranks among a dag-job's ready subtasks. Both orders keep the guarantee.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// Last, as in Dong and Liu's paper.
    #[default]
    LazyCpath,
    /// First, which tends to respond sooner.
    CriticalFirst,
}

impl Order {
    /// Every order.
    pub const ALL: &[Self] = &[Self::LazyCpath, Self::CriticalFirst];

    /// The spelling in files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::LazyCpath => "lazy-cpath",
            Self::CriticalFirst => "critical-first",
        }
    }

    /// The order with this spelling.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|order| order.name() == name)
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// How the cores are shared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// Global EDF: the subtasks with the earliest deadlines run, on whichever cores are free.
    #[default]
    Global,
    /// Admission [places](super::Placement) each subtask on a core, and each core runs EDF by itself.
    Lanes,
}

impl Policy {
    /// Every policy.
    pub const ALL: &[Self] = &[Self::Global, Self::Lanes];

    /// The spelling in files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Global => "global",
            Self::Lanes => "lanes",
        }
    }

    /// The policy with this spelling.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.name() == name)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// What a core does while it has no subtask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Idle {
    /// It may halt, and a release starts as soon as the kernel has woken a thread.
    #[default]
    Sleep,
    /// It does not halt, and a periodic release is prepared in advance and starts on the instant.
    /// Ordinary threads keep the idle time, but each core draws full power.
    Awake,
}

impl Idle {
    /// Every way to idle.
    pub const ALL: &[Self] = &[Self::Sleep, Self::Awake];

    /// The spelling in files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sleep => "sleep",
            Self::Awake => "awake",
        }
    }

    /// The way to idle with this spelling.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.name() == name)
    }
}

impl fmt::Display for Idle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
