//! Response bounds under lanes.

use std::time::Duration;

use super::{Lanes, Placed};

impl Lanes {
    /// Each task's response bound, for a list that has passed the test.
    pub(in crate::analysis) fn bounds(&self, placed: &[Placed]) -> Vec<Duration> {
        let last_close = |&(task, placement): &Placed| {
            let closes = placement.steps.iter().map(|step| step.close());
            closes.max().unwrap_or_default().min(task.scheduling_deadline())
        };
        placed.iter().map(last_close).collect()
    }
}
