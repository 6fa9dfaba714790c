//! What releases a task.

/// What releases a task. For all but the clock, the period is the usual time between releases, and
/// one that comes sooner than the [least gap](super::Task::least_gap) is deferred.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Release {
    /// The clock, once a period. For a [handler](super::Task::with_handles), another task's trouble.
    #[default]
    Clock,
    /// [`TaskHandle::fire`](crate::TaskHandle::fire), a [`Trigger`](crate::Trigger) or
    /// `dagrt ctl fire`.
    Trigger,
    /// A [descriptor](crate::TaskBuilder::release_on_readable) that is readable. For a task without
    /// any code, the clock stands in.
    Descriptor,
    /// A sample that the task has not read yet, in the channel with this name.
    Channel(String),
    /// A frame from the [stage](super::Stage) before it.
    #[non_exhaustive]
    Stage,
}

impl Release {
    /// The word for its kind, as a task-set file has it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Clock => "clock",
            Self::Trigger => "trigger",
            Self::Descriptor => "descriptor",
            Self::Channel(_) => "channel",
            Self::Stage => "stage",
        }
    }

    /// The name of the channel, if it is one.
    pub fn channel(&self) -> Option<&str> {
        if let Self::Channel(name) = self { Some(name) } else { None }
    }
}
