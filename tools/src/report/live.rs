//! The recorder of a service, and what it knows so far in the terms of the results.

use std::collections::BTreeMap;

use dagrt::model::TaskId;
use dagrt::trace::Recorder;

use super::data::{CAUSES, LiveRecorder, incident};
use crate::results::{CauseResults, Incident, TraceResults};

/// More than a recording takes for a record and for a subtask, as a copy and then as JSON.
const BYTES_PER_ITEM: u64 = 1000;

pub struct Live(LiveRecorder);

/// The late dag-jobs so far.
pub struct Causes {
    /// By task id.
    counts: BTreeMap<usize, Vec<CauseResults>>,
    pub trace: TraceResults,
}

/// Late dag-jobs of one task and one cause, which all missed or all only broke their bound.
pub struct News {
    pub task: String,
    pub count: CauseResults,
    /// `None` if their trace events were lost.
    pub latest: Option<Incident>,
}

impl Live {
    /// It keeps about this many records of the schedule.
    pub fn new(records: usize) -> Self {
        Self(LiveRecorder::with_capacity(records))
    }

    pub fn recorder(&self) -> &Recorder {
        self.0.recorder()
    }

    pub fn causes(&self) -> Causes {
        let causes = self.0.causes();
        let counts = causes.counts.into_iter();
        let incidents = causes.incidents.iter().map(|(task, record)| incident(task, record));
        Causes {
            counts: counts
                .map(|(id, all)| (id, all.into_iter().map(Into::into).collect()))
                .collect(),
            trace: TraceResults {
                simulated_until_ns: None,
                incidents: Some(incidents.collect()),
                lost_events: Some(causes.lost_events),
                unlisted_incidents: Some(causes.unlisted_incidents),
            },
        }
    }

    /// What has been judged since the last call.
    pub fn take_news(&self) -> impl Iterator<Item = News> {
        self.0.take_news().into_iter().map(|late| News {
            task: late.task.to_string(),
            count: late.count.into(),
            latest: late.latest.map(|record| incident(&late.task, &record)),
        })
    }

    /// Frees most of what it holds of the other tasks.
    pub fn keep_only(&self, present: impl Iterator<Item = TaskId>) {
        self.0.keep_only(present);
    }

    /// The memory that taking a recording and writing it out needs.
    pub fn recording_bytes(&self) -> u64 {
        let (subtasks, records) = self.0.size();
        (subtasks + records) as u64 * BYTES_PER_ITEM
    }
}

impl Causes {
    /// The causes that `task` has had.
    pub fn of(&self, task: TaskId) -> &[CauseResults] {
        self.counts.get(&task.index()).map_or(&[], Vec::as_slice)
    }
}

/// The name of every cause.
pub fn cause_names() -> impl Iterator<Item = &'static str> {
    CAUSES.iter().map(|cause| cause.name())
}
