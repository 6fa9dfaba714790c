//! Running one subtask's code. This is the one place where users' panics are caught.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::remote::{Lender, Usage};
use super::{Job, Ticket};
use crate::linux::float::reset_float_control;
use crate::model::Nanos;

/// Any error that a subtask returns.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(super) type Closure = Box<dyn FnMut(&Job) -> Result<(), BoxError> + Send>;

pub(crate) struct Body {
    pub(super) closure: Closure,
    pub(super) cancelled: Arc<AtomicBool>,
    /// Its worker sleeps while another process does the work.
    pub(crate) is_remote: bool,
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
    pub(super) fn run(&mut self, ticket: &Ticket, lender: &dyn Lender, outcome: &mut Outcome) {
        let (needed, remote) = (Cell::default(), Cell::default());
        let job = Job { ticket, cancelled: &self.cancelled, needed, lender, remote };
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
        (outcome.needed, outcome.remote) = (job.needed.get(), job.remote.get());
    }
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
