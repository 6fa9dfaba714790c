//! What a task-set file says: what the reader makes, and the writer takes.

use std::time::Duration;

use crate::analysis::{Overheads, Test};
use crate::model::{Chain, Cores, Idle, OnOverrun, Order, Policy, Task};

/// The newest version of the format.
pub(super) const VERSION: usize = 1;

#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    pub(super) tasks: Vec<Task>,
    pub(super) chains: Vec<Chain>,
    pub(super) cores: Cores,
    pub(super) policy: Policy,
    pub(super) idle: Idle,
    pub(super) test: Test,
    pub(super) order: Order,
    pub(super) overheads: Overheads,
}

pub(super) fn on_overrun_name(on_overrun: OnOverrun) -> &'static str {
    match on_overrun {
        OnOverrun::Contain => "contain",
        OnOverrun::Observe => "observe",
    }
}

/// The hand-off of a file that states only the other overheads. With all at zero, the machine is ideal.
pub(super) fn implied_hand_off(others: Overheads) -> Duration {
    let times = [others.dispatch(), others.preemption(), others.migration()];
    let is_ideal = times.iter().all(Duration::is_zero) && others.release_jitter().is_zero();
    if is_ideal { Duration::ZERO } else { Overheads::default().hand_off() }
}
