//! How the control side waits for the engine.

use std::time::{Duration, Instant};

/// Polls until `done` or for `limit`, and returns whether it was done. The control side polls so
/// that no worker ever has to wake it.
pub(super) fn wait_until(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        let waited = start.elapsed();
        let Some(left) = limit.checked_sub(waited) else { return false };
        let pause = (waited / 8).clamp(Duration::from_micros(50), Duration::from_millis(20));
        std::thread::sleep(pause.min(left));
    }
    true
}
