//! Budgets on made-up readings. Times are microseconds.

mod grants;
mod handlers;
mod shares;
mod subtask;
mod task;

use crate::model::Nanos;

const fn micros(time: u64) -> Nanos {
    Nanos::micros(time)
}
