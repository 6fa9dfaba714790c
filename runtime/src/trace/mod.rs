//! What happened when, in a run or a simulation, and why each late dag-job was late.
//!
//! [`RuntimeBuilder::trace`](crate::RuntimeBuilder::trace) hands over every [`TraceEvent`]. A
//! [`Recorder`] digests them in bounded memory, and its [`Recording`] has the [`Cause`] of each
//! miss. With the cargo feature `recording` that can be saved, for `dagrt report`.
//!
//! ```
//! use dagrt::trace::Recorder;
//! use dagrt::units::ms;
//! use dagrt::{Mode, Runtime, TaskBuilder};
//!
//! let mut task = TaskBuilder::new("logger", ms(10));
//! task.subtask("flush", ms(1)).run(|_, (), ()| std::thread::sleep(ms(30)));
//!
//! let recorder = Recorder::new();
//! let runtime = Runtime::builder().mode(Mode::BestEffort).record(&recorder).start()?;
//! runtime.admit(task.build()?.limit_releases(1))?.wait(ms(5000));
//! runtime.shutdown(ms(5000))?;
//!
//! let recording = recorder.recording(&runtime);
//! assert_eq!(recording.incidents().count(), 1);
//! recording.incidents().for_each(|incident| println!("{incident}"));
//! # Ok::<(), dagrt::BoxError>(())
//! ```

#![forbid(unsafe_code)]

mod blame;
mod cause;
mod data;
mod disturbance;
mod flows;
mod host_changes;
mod journal;
mod ledger;
mod live;
mod recorder;
mod recording;
#[cfg(feature = "recording")]
mod saved;
mod store;
mod summary;
#[cfg(test)]
mod tests;
mod tracker;

pub use cause::Cause;

pub use crate::trace_event::{TraceEvent, TraceKind};
pub use recorder::Recorder;
pub(crate) use recorder::RunningTask;
pub use recording::{Incident, Recording};
#[cfg(feature = "recording")]
pub use saved::RecordingError;
pub(crate) use summary::Run;

/// The contents of a recording, for the reports of `dagrt-cli`. It may change in any release, so
/// that crate depends on this exact version. The saved format does not change.
///
/// It cannot be public: these are the recorder's own records, over a hundred open fields that grow
/// with each feature, and the saved format already offers them under a version. It cannot live in
/// the command: the recorder fills these records, and passing them through the saved format would
/// copy up to a gigabyte and could not stream dag-jobs as they end.
#[doc(hidden)]
pub mod internal {
    pub use super::data::{
        Begin, CauseCount, ChainRecord, ChannelRecord, Data, End, IncidentRecord, JobRecord, Mark,
        MarkKind, NodeRecord, Origin, Percentiles, Setting, Span, StepRecord, TaskRecord,
    };
    pub use super::flows::{add_flow, chain_records, channel_records};
    pub use super::journal::{Causes, Lateness};
    pub use super::live::LiveRecorder;
    pub use super::recorder::on_job;
    pub use super::recording::{data, data_mut};

    /// Every cause.
    pub const CAUSES: &[super::Cause] = &super::cause::ALL;
}
