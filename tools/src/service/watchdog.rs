//! Feeding systemd's watchdog for as long as the engine turns.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use dagrt::Runtime;
use tracing::{error, info};

use super::systemd;

/// Runs until `ended` loses its sender. systemd expects a sign of life within each `limit`.
pub fn feed(runtime: &Runtime, limit: Duration, ended: Receiver<()>) {
    // Twice as often as systemd advises, so that one stall of the host does not end the service.
    let interval = (limit / 4).max(Duration::from_millis(1));
    let mut was_turning = true;
    loop {
        // If the scheduler's lock is never released, this does not return.
        let is_turning = runtime.is_turning(interval);
        match (was_turning, is_turning) {
            (true, false) => error!("the engine has stopped; not feeding the watchdog"),
            (false, true) => info!("the engine turns again"),
            _ => {}
        }
        if is_turning {
            systemd::feed_watchdog();
        }
        was_turning = is_turning;
        if ended.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}
