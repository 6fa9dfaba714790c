//! Running one subtask's code. This is the one place where users' panics are caught.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::ports::Ports;
use super::remote::{Lender, Usage};
use super::{Job, Ticket};
use crate::linux::clock;
use crate::linux::float::reset_float_control;
use crate::model::{Nanos, NodeId};

const NO_PLACE: &str = "the frame was dropped, since a later stage is too far behind";

/// Any error that a subtask returns.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(super) type Closure = Box<dyn FnMut(&Job) -> Result<(), BoxError> + Send>;

pub(crate) struct Body {
    pub(super) closure: Closure,
    pub(super) cancelled: Arc<AtomicBool>,
    /// Its worker sleeps while another process does the work.
    pub(crate) is_remote: bool,
}

/// Where a subtask runs.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub(crate) ticket: &'a Ticket,
    pub(crate) lender: &'a dyn Lender,
    pub(crate) ports: &'a Ports,
    /// Its id in the task that is scheduled.
    pub(crate) node: NodeId,
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// The message of an error or a panic. Only a failure allocates.
    pub(crate) failure: Option<String>,
    pub(crate) needed: Option<Nanos>,
    /// What it took, if another process did the work.
    pub(crate) remote: Option<Usage>,
}

impl Body {
    /// A closure that has panicked is called again in the next dag-job, with whatever state it left.
    /// What it did to the floating-point control state ends with the call.
    #[inline(always)]
    pub(super) fn run(
        &mut self,
        Site { ticket, lender, ports, node }: Site,
        outcome: &mut Outcome,
    ) {
        let Some(place) = ports.place() else {
            return *outcome = Outcome { failure: Some(NO_PLACE.into()), ..Outcome::default() };
        };
        let (needed, remote, cancelled) = (Cell::default(), Cell::default(), &*self.cancelled);
        let is_finished = Cell::new(ticket.ends_later);
        let job =
            Job { ticket, cancelled, needed, lender, remote, ports, node, place, is_finished };
        outcome.failure = None;
        let call = AssertUnwindSafe(|| {
            if let Err(error) = (self.closure)(&job) {
                outcome.failure = Some(error.to_string());
            }
        });
        if let Err(payload) = catch_unwind(call) {
            outcome.failure = Some(describe(payload));
        }
        reset_float_control();
        if ports.has_any() && outcome.failure.is_none() {
            finish(&job);
        }
        (outcome.needed, outcome.remote) = (job.needed.get(), job.remote.get());
    }
}

/// Releasing another task is part of a subtask's work, also if the rest was in another process.
fn finish(job: &Job) {
    let Some(usage) = job.remote.get().filter(|_| job.ports.may_release(job.node)) else {
        return job.finish();
    };
    let before = clock::own_cpu_time();
    job.finish();
    let cpu = usage.cpu + (clock::own_cpu_time() - before).into();
    job.remote.set(Some(Usage { cpu, ..usage }));
}

#[cold]
fn describe(payload: Box<dyn Any + Send>) -> String {
    let text = payload
        .downcast_ref::<&str>()
        .copied()
        .or(payload.downcast_ref::<String>().map(String::as_str));
    let message = format!("panicked: {}", text.unwrap_or("(no message)"));
    // Dropping the payload is user code too.
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(second);
    }
    message
}
