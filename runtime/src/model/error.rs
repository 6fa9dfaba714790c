//! Why a DAG or task is invalid.

use std::time::Duration;

use super::limits;
use crate::text::escaped;
use crate::units::exact;

/// Why a DAG or task could not be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ModelError {
    /// The DAG has no subtask.
    #[error("a task needs at least one subtask")]
    Empty,
    /// The edges form a cycle: these subtasks, with the first repeated at the end.
    #[error("{} is a cycle; remove one of its edges", cycle_text(.0))]
    Cycle(Vec<String>),
    /// Two subtasks share this name.
    #[error("two subtasks are named `{}`; rename one", escaped(.0))]
    DuplicateName(String),
    /// A name is empty or too long.
    #[error("a name must be 1 to {} bytes long", limits::NAME)]
    BadName,
    /// An edge names a subtask that this builder did not create.
    #[error("an edge names a subtask of another DAG")]
    ForeignNode,
    /// The named time is zero.
    #[error("the {0} must be above zero")]
    Zero(&'static str),
    /// A time exceeds its limit.
    #[error("{} is {}, above the limit of {}", escaped(what), exact(*.value), exact(*.limit))]
    #[non_exhaustive]
    TooLong {
        /// Which time.
        what: String,
        /// Its value.
        value: Duration,
        /// Its limit.
        limit: Duration,
    },
    /// A count exceeds its limit.
    #[error("{count} {what} are more than the limit of {limit}")]
    #[non_exhaustive]
    TooMany {
        /// What was counted.
        what: &'static str,
        /// The count.
        count: usize,
        /// Its limit.
        limit: usize,
    },
    /// The named subtask's range of work ends before it begins.
    #[error("the work of `{}` has its min above its max; swap them", escaped(.0))]
    WorkRange(String),
    /// A task is its own handler.
    #[error("a task cannot handle itself; make the handler a task of its own")]
    HandlesItself,
    /// A chain has this task twice.
    #[error("a chain has the task `{}` twice; end it before that", escaped(.0))]
    RepeatedTask(String),
}

/// The cycle with arrows, its middle left out if it is too long to read.
fn cycle_text(names: &[String]) -> String {
    const SHOWN: usize = 10;
    let mut parts: Vec<String> = names.iter().map(|name| format!("`{}`", escaped(name))).collect();
    if parts.len() > 2 * SHOWN + 1 {
        let hidden = parts.len() - 2 * SHOWN;
        parts.splice(SHOWN..SHOWN + hidden, [format!("({hidden} more)")]);
    }
    parts.join(" -> ")
}

pub(super) fn check_name(name: &str) -> Result<(), ModelError> {
    if name.is_empty() || name.len() > limits::NAME {
        return Err(ModelError::BadName);
    }
    Ok(())
}

pub(super) fn check_time(
    value: Duration,
    limit: Duration,
    what: impl FnOnce() -> String,
) -> Result<(), ModelError> {
    if value > limit {
        return Err(ModelError::TooLong { what: what(), value, limit });
    }
    Ok(())
}

pub(super) fn check_count(
    count: usize,
    limit: usize,
    what: &'static str,
) -> Result<(), ModelError> {
    if count > limit {
        return Err(ModelError::TooMany { what, count, limit });
    }
    Ok(())
}

pub(super) fn check_positive(time: Duration, what: &'static str) -> Result<Duration, ModelError> {
    if time.is_zero() {
        return Err(ModelError::Zero(what));
    }
    check_time(time, limits::DURATION, || format!("the {what}"))?;
    Ok(time)
}
