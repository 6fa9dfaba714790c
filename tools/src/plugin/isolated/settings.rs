//! How this command starts and supervises children.

use std::sync::OnceLock;
use std::time::Duration;

use dagrt::model::{Isolation, Task};
use serde::{Deserialize, Serialize};

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// For a task that has plugins, and does not say.
    pub default: Isolation,
    pub cores: usize,
    pub stack_size: usize,
    pub locking: Locking,
    pub restarts: Restarts,
    /// How long a step may go on after its dag-job's deadline.
    pub step_timeout: Duration,
    /// A service has a log, and a client to refuse if a first set-up crashes or hangs. Any other
    /// command goes on with the other tasks.
    pub is_service: bool,
}

/// Whether a child locks its memory.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub enum Locking {
    Never,
    /// The runtime has yet to start, and may or may not get real-time mode.
    IfRealtimeIsAllowed,
    Always,
}

#[derive(Clone, Copy, Debug)]
pub struct Restarts {
    pub first_delay: Duration,
    pub longest_delay: Duration,
    /// The most in a row.
    pub limit: u32,
}

impl Settings {
    pub const DEFAULT: Self = Self {
        default: Isolation::None,
        cores: 1,
        stack_size: 256 << 10,
        locking: Locking::IfRealtimeIsAllowed,
        restarts: Restarts {
            first_delay: Duration::from_millis(10),
            longest_delay: Duration::from_secs(5),
            limit: 10,
        },
        step_timeout: Duration::from_secs(1),
        is_service: false,
    };

    pub(super) fn get() -> Self {
        SETTINGS.get().copied().unwrap_or(Self::DEFAULT)
    }
}

impl Restarts {
    /// The wait before a restart that follows `earlier` ones in a row. `None` beyond the limit.
    pub(super) fn delay(self, earlier: u32) -> Option<Duration> {
        let doubled = self.first_delay.saturating_mul(2_u32.saturating_pow(earlier));
        (earlier < self.limit).then(|| doubled.min(self.longest_delay.max(self.first_delay)))
    }
}

/// Call it once, before any task is loaded.
pub fn configure(settings: Settings) {
    let _ = SETTINGS.set(settings);
}

/// `task` with the command's default isolation.
pub fn with_default(task: Task) -> Task {
    task.with_default_isolation(Settings::get().default)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_the_longest_and_ends_at_the_limit() {
        let restarts = Restarts { limit: 100, ..Settings::DEFAULT.restarts };
        let delays = [0, 1, 8, 9, 99, 100].map(|earlier| restarts.delay(earlier));
        let expected = [Some(10), Some(20), Some(2560), Some(5000), Some(5000), None];
        assert_eq!(delays, expected.map(|millis| millis.map(Duration::from_millis)));
    }
}
