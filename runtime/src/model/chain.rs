//! A way that data takes through tasks.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::error::{check_count, check_name, check_positive};
use super::{ModelError, limits};

/// Tasks in a row, each of which reads a channel that the one before it writes. Admission
/// [bounds](crate::analysis::ChainBounds) the time that data takes from the first to the last.
///
/// ```
/// use dagrt::{model::Chain, units::ms};
///
/// let chain = Chain::new("see-to-act", ["camera", "planner", "control"])?.with_deadline(ms(250))?;
/// assert_eq!(chain.tasks().len(), 3);
/// # Ok::<(), dagrt::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    name: Arc<str>,
    tasks: Arc<[String]>,
    deadline: Option<Duration>,
}

impl Chain {
    /// A chain through the tasks with these names, from the sensor's to the actuator's.
    ///
    /// # Errors
    ///
    /// - [`ModelError::BadName`] for its name or a task's.
    /// - [`ModelError::Zero`] without a task, and [`ModelError::TooMany`] above [`limits::CHAIN`].
    /// - [`ModelError::RepeatedTask`] if it has a task twice.
    pub fn new(
        name: &str,
        tasks: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, ModelError> {
        let tasks: Arc<[String]> = tasks.into_iter().map(Into::into).collect();
        tasks.iter().map(String::as_str).chain([name]).try_for_each(check_name)?;
        check_count(tasks.len(), limits::CHAIN, "tasks in a chain")?;
        if tasks.is_empty() {
            return Err(ModelError::Zero("number of tasks in a chain"));
        }
        let mut seen = HashSet::new();
        if let Some(again) = tasks.iter().find(|&task| !seen.insert(task)) {
            return Err(ModelError::RepeatedTask(again.clone()));
        }
        Ok(Self { name: name.into(), tasks, deadline: None })
    }

    /// Has admission refuse any set, and any later change, in which the chain's reaction time is not
    /// proven to be within `deadline`. The age of its data is then within that too.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for zero, and [`ModelError::TooLong`] above [`limits::DURATION`].
    pub fn with_deadline(self, deadline: Duration) -> Result<Self, ModelError> {
        Ok(Self { deadline: Some(check_positive(deadline, "deadline")?), ..self })
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The names of its tasks, in order.
    pub fn tasks(&self) -> &[String] {
        &self.tasks
    }

    /// The deadline.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }
}
