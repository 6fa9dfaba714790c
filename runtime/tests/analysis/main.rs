//! Admission through the public API.

mod advice;
mod costly_machine;
mod history;
mod lanes;
mod sets;
mod verdicts;
