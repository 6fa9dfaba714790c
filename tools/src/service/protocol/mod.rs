//! What goes over the socket: one line of JSON each way. `docs/service.md` is the reference.
//!
//! A client and a service of different releases work together. So a key of an answer is only ever
//! added, and a reader takes a default for one that is missing and ignores one that it does not know.

mod answer;
mod line;
mod refusal;
mod replace;
mod request;
mod verdict;

pub use answer::{
    Added, Answer, AnswerHead, Body, CpuLoad, Fired, Handles, Removed, SlowCall, Status,
    StatusTask, Unrestored, answer_line, recording_line,
};
pub use line::VERSION;
pub use refusal::{Kind, Refusal, Rejected};
pub use replace::{Others, Replaced, TaskChange, What};
pub use request::{Change, REQUEST_BYTES, Request};
pub use verdict::OfferVerdict;
