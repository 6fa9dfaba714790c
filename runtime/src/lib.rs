//! A real-time executor for parallel DAG tasks on Linux multicore.
//!
//! Describe work as DAG tasks with periods and deadlines. dagrt admits a task only if it can show
//! that every deadline will hold, and runs it on pinned `SCHED_FIFO` workers under preemptive
//! global EDF with the Lazy-Cpath rule of Dong and Liu (arXiv 1808.00017). Subtasks are ordinary
//! closures: the kernel preempts and migrates them, so they need no yield points.
//!
//! ```
//! use dagrt::units::{ms, us};
//! use dagrt::{Runtime, TaskBuilder};
//!
//! let mut task = TaskBuilder::new("control", ms(10));
//! let speed = task.subtask("sense", us(500)).output(0.0).run(|job, (), speed| {
//!     *speed = (job.number() as f64).sin();
//! });
//! let torque = task.subtask("plan", ms(2)).input(&speed).output(0.0).run(|_, speed, torque| {
//!     *torque = 0.8 * (1.0 - speed);
//! });
//! task.subtask("act", us(300)).input(&torque).run(|_, torque, _| assert!(*torque >= 0.0));
//!
//! let runtime = Runtime::builder().allow_best_effort(true).start()?;
//! let control = runtime.admit(task.build()?)?;
//! std::thread::sleep(ms(100));
//! runtime.shutdown(ms(1000))?;
//!
//! let stats = control.stats();
//! println!("worst response {:?}, bound {:?}", stats.response().max(), control.response_bound());
//! # Ok::<(), dagrt::BoxError>(())
//! ```
//!
//! # Where to look
//!
//! | To | Use |
//! |---|---|
//! | build a task from closures, with typed data along its edges | [`TaskBuilder`], [`SubtaskBuilder`] |
//! | release it from a thread or a descriptor | [`TaskBuilder::trigger`], [`TaskBuilder::release_on_readable`] |
//! | pass data between tasks, and release one by another's | [`channel`], [`TaskBuilder::release_on`] |
//! | bound the time from a sensor to an actuator | [`model::Chain`], [`Runtime::add_chain`] |
//! | take longer than a period | [`TaskBuilder::pipeline`] |
//! | log from a subtask | [`log`] |
//! | test closures in virtual time | [`stepping`] |
//! | admit, replace, remove and shut down | [`Runtime`] |
//! | see how it went | [`TaskHandle`], [`Events`], [`trace`] |
//! | measure WCETs | [`profile`] |
//! | analyse or simulate without running | [`model`], [`analysis`], [`simulator`] |
//! | keep the timing in a file | `file`, with the cargo feature of that name |
//! | check the machine | [`host`] |
//!
//! # What the guarantee assumes
//!
//! Real-time mode; subtasks that keep to their WCETs and do not block; overheads no larger than
//! those that admission counted; and a host that gives the workers their cores. The analysis counts
//! no blocking, so subtasks should share data through edges, [`channel`]s and [`latest`] links, not
//! locks.
//!
//! # Principles
//!
//! - The guarantee comes first: a verdict is exact, and the executor does what the analysis assumes.
//! - There is one scheduler, a pure state machine that the simulator and the executor both drive.
//! - The real-time path does not allocate, fault, log or take a lock without priority inheritance.
//! - A bad task harms only itself: overruns are contained, and a panic fails one dag-job.

#![warn(clippy::missing_errors_doc)]

#[cfg(not(target_os = "linux"))]
compile_error!("dagrt runs only on Linux");

pub mod analysis;
mod budget;
pub mod channel;
mod code;
mod executor;
#[cfg(feature = "file")]
pub mod file;
mod grow_list;
pub mod latest;
mod linux;
pub mod log;
pub mod metrics;
pub mod model;
pub mod profile;
mod releases;
mod scheduler;
pub mod simulator;
mod split_mix;
pub mod stepping;
#[doc(hidden)]
pub mod text;
pub mod trace;
mod trace_event;
pub mod units;
mod wakeups;

#[doc(hidden)]
pub use code::remote;
pub use code::{
    BoundTask, BoxError, BuildError, Early, Fired, Input, Job, Output, Outputs, Part, Payload,
    Refusal, Refused, SubtaskBuilder, TaskBuilder, Trigger, Writable, WritingSubtaskBuilder,
};
pub use executor::{
    AdmitError, AdmitErrorKind, ChainHandle, Event, EventKind, Events, HostError, Mode, Replaced,
    Replacement, Runtime, RuntimeBuilder, Stuck, TaskHandle,
};
pub use linux::host;
pub use trace_event::HostChange;
