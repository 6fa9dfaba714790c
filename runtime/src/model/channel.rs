//! What the model knows of a channel between tasks.

use std::sync::Arc;

use super::error::{check_count, check_name};
use super::{ModelError, limits};

/// A channel, as a task-set file declares it. Tasks that name the same one are joined by it.
/// [`channel`](crate::channel) has those that carry Rust values.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Channel {
    name: Arc<str>,
    bytes: usize,
    queue: Option<usize>,
}

impl Channel {
    /// One that keeps the latest sample, of this size.
    ///
    /// # Errors
    ///
    /// [`ModelError::BadName`] if `name` is empty or longer than [`limits::NAME`].
    pub fn new(name: &str, bytes: usize) -> Result<Self, ModelError> {
        check_name(name)?;
        Ok(Self { name: name.into(), bytes, queue: None })
    }

    /// Makes it a queue, which keeps up to `capacity` samples until they are read.
    ///
    /// # Errors
    ///
    /// [`ModelError::Zero`] for zero, and [`ModelError::TooMany`] above [`limits::QUEUE`].
    pub fn with_queue(self, capacity: usize) -> Result<Self, ModelError> {
        check_count(capacity, limits::QUEUE, "queued samples")?;
        if capacity == 0 {
            return Err(ModelError::Zero("capacity of a queue"));
        }
        Ok(Self { queue: Some(capacity), ..self })
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The size of a sample.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Its capacity, if it is a queue.
    pub fn queue(&self) -> Option<usize> {
        self.queue
    }
}
