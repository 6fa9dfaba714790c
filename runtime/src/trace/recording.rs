//! A finished recording, as users see it.

use std::fmt;
use std::time::Duration;

use super::Cause;
use super::data::{Data, IncidentRecord, TaskRecord};
use crate::text::escaped;
use crate::units::rounded;

/// A run's verdict, statistics, late dag-jobs and kept schedule, from [`Recorder::recording`].
///
/// [`Recorder::recording`]: super::Recorder::recording
#[derive(Clone, PartialEq)]
pub struct Recording(pub(super) Data);

impl Recording {
    pub(crate) fn with_flows(
        self,
        chains: Vec<super::data::ChainRecord>,
        channels: Vec<super::data::ChannelRecord>,
    ) -> Self {
        Self(Data { chains, channels, ..self.0 })
    }

    /// The dag-jobs that missed their deadline or broke their bound, in order of release: the first
    /// 1,000, and each task's worst for each cause.
    pub fn incidents(&self) -> impl Iterator<Item = Incident<'_>> {
        self.0.incidents.iter().map(|record| Incident { record, task: &self.0.tasks[record.task] })
    }

    /// How many dag-jobs missed their deadline for this cause, listed or not.
    pub fn misses(&self, cause: Cause) -> u64 {
        let counts = self.0.tasks.iter().flat_map(|task| &task.causes);
        counts.filter(|count| count.cause == cause).map(|count| count.misses).sum()
    }

    /// How many trace events found their ring full.
    pub fn lost_events(&self) -> u64 {
        self.0.losses.events
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Recording");
        fields.field("tasks", &self.0.tasks.len()).field("incidents", &self.0.incidents.len());
        fields.finish_non_exhaustive()
    }
}

/// The contents.
pub fn data(recording: &Recording) -> &Data {
    &recording.0
}

/// The same, for what only the command knows.
pub fn data_mut(recording: &mut Recording) -> &mut Data {
    &mut recording.0
}

/// A dag-job that missed its deadline or broke its bound. Its `Display` says why, in a sentence.
#[derive(Clone, Copy)]
pub struct Incident<'a> {
    record: &'a IncidentRecord,
    task: &'a TaskRecord,
}

impl<'a> Incident<'a> {
    /// The task's name.
    pub fn task(&self) -> &'a str {
        &self.task.name
    }

    /// The dag-job's number.
    pub fn job(&self) -> u64 {
        self.record.job
    }

    /// The response time, unless the dag-job had not ended.
    pub fn response(&self) -> Option<Duration> {
        self.record.response_ns.map(Duration::from_nanos)
    }

    /// Whether it missed its deadline. If not, it broke only its bound.
    pub fn missed(&self) -> bool {
        self.record.missed
    }

    /// Why it was late.
    pub fn cause(&self) -> Cause {
        self.record.cause
    }

    /// The names of the task and the subtask that overran or blocked.
    pub fn culprit(&self) -> Option<(&'a str, &'a str)> {
        self.record.culprit_task.as_deref().zip(self.record.culprit_node.as_deref())
    }

    /// The size of the cause: the time beyond the WCET, or the length of the sleep or the stall.
    pub fn amount(&self) -> Duration {
        Duration::from_nanos(self.record.amount_ns)
    }
}

impl fmt::Display for Incident<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |ns| rounded(Duration::from_nanos(ns));
        let (limit, ns) = match self.task.response_bound_ns {
            Some(bound) if !self.missed() => ("bound", bound),
            _ => ("deadline", self.task.deadline_ns),
        };
        write!(f, "task `{}`, dag-job {}: ", escaped(self.task()), self.job())?;
        match self.record.response_ns {
            Some(response) => {
                write!(f, "took {} against a {limit} of {}", time(response), time(ns))
            }
            None => write!(f, "did not end within its {limit} of {}", time(ns)),
        }?;
        write!(f, " ({}): {}", self.cause(), self.record.explanation)
    }
}

impl fmt::Debug for Incident<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}
