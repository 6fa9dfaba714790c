//! Where a task's plugins run.

/// Where a task's [calls](super::Call) run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// In the executor's own process.
    #[default]
    None,
    /// In a process of the task's own, which the `dagrt` command starts. Admission counts a
    /// [hand-off](crate::analysis::Overheads::hand_off) for each subtask. Closures cannot be moved to
    /// another process, so [`TaskBuilder::build`](crate::TaskBuilder::build) refuses to bind any.
    Process,
}

impl Isolation {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::None, Self::Process];

    /// As the task-set file has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Process => "process",
        }
    }
}
