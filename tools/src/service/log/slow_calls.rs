//! Logging the constructors, set-ups and tear-downs that take long.

use tracing::{error, info, warn};

use crate::process::plugin_thread::{self, Call};

/// The calls as they were last logged.
#[derive(Default)]
pub struct SlowCalls(Vec<Call>);

impl SlowCalls {
    pub fn log_changes(&mut self) {
        let now = plugin_thread::slow_calls();
        let is_same = |a: &Call, b: &Call| (a.id, a.since) == (b.id, b.since);
        for Call { place, .. } in
            self.0.iter().filter(|old| !now.iter().any(|new| is_same(old, new)))
        {
            let detail = format!("{place} has returned");
            info!(task = place.task, node = place.node, detail, "returned");
        }
        for call @ Call { place, is_hung, .. } in &now {
            if self.0.iter().any(|old| is_same(old, call) && old.is_hung == *is_hung) {
            } else if *is_hung {
                error!(task = place.task, node = place.node, detail = call.to_string(), "hung");
            } else {
                warn!(task = place.task, node = place.node, detail = call.to_string(), "slow");
            }
        }
        self.0 = now;
    }
}
