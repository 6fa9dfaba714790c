//! Admission through the public API.

mod advice;
mod chains;
mod costly_lanes;
mod costly_machine;
mod history;
mod lanes;
mod remedies;
mod sets;
mod verdicts;
