//! What a task-set file says: what the reader makes, and the writer takes.

use std::time::Duration;

use crate::analysis::{Overheads, Test};
use crate::model::{Cores, OnOverrun, Order, Task};

/// The newest version of the format.
pub(super) const VERSION: usize = 1;

#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    pub(super) tasks: Vec<Task>,
    pub(super) cores: Cores,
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
    let is_ideal = others.with_hand_off(Duration::ZERO) == Overheads::ZERO;
    if is_ideal { Duration::ZERO } else { Overheads::default().hand_off() }
}
