//! A way that data takes through tasks.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::error::{check_count, check_name, check_positive, check_time};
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
    arrivals: Option<Arrivals>,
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
        Ok(Self { name: name.into(), tasks, deadline: None, arrivals: None })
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

    /// Has it begin at the origins of the samples that its first task reads, and not at that task's
    /// releases.
    #[must_use]
    pub fn with_arrivals(self, arrivals: Arrivals) -> Self {
        Self { arrivals: Some(arrivals), ..self }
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

    /// Where it begins, if that is before its first task.
    pub fn arrivals(&self) -> Option<&Arrivals> {
        self.arrivals.as_ref()
    }
}

/// Samples that come into a channel from outside a [`Chain`], such as a network's messages. Both of
/// its times are taken on trust. If one does not hold, the observed ages show that.
///
/// ```
/// use dagrt::{model::{Arrivals, Chain}, units::ms};
///
/// let scans = Arrivals::new("scan", ms(2))?.with_longest_gap(ms(150))?;
/// let chain = Chain::new("scan-to-brake", ["detect", "drive"])?.with_arrivals(scans);
/// assert_eq!(chain.arrivals().map(Arrivals::channel), Some("scan"));
/// # Ok::<(), dagrt::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrivals {
    channel: Arc<str>,
    delay: Duration,
    longest_gap: Option<Duration>,
}

impl Arrivals {
    /// The call that writes a sample to `channel` returns within `delay` of its
    /// [origin](crate::channel::Sample::origin). They may come at any rate.
    ///
    /// # Errors
    ///
    /// [`ModelError::BadName`], and [`ModelError::TooLong`] above [`limits::DURATION`].
    pub fn new(channel: &str, delay: Duration) -> Result<Self, ModelError> {
        check_name(channel)?;
        check_time(delay, limits::DURATION, || "delay".into())?;
        Ok(Self { channel: channel.into(), delay, longest_gap: None })
    }

    /// No two origins in a row are further apart than `gap`.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for zero, and [`ModelError::TooLong`] above [`limits::DURATION`].
    pub fn with_longest_gap(self, gap: Duration) -> Result<Self, ModelError> {
        Ok(Self { longest_gap: Some(check_positive(gap, "longest gap")?), ..self })
    }

    /// The name of the channel.
    pub fn channel(&self) -> &str {
        &self.channel
    }

    /// The longest from a sample's origin until the call that writes it has returned.
    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// The longest between two samples' origins.
    pub fn longest_gap(&self) -> Option<Duration> {
        self.longest_gap
    }
}
