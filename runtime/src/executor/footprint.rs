//! The memory that admitting some tasks takes, and whether the host has it.

use super::error::HostError;
use super::threads::SMALL_STACK;
use crate::host::gate::{self, Demand};
use crate::linux::spawn::{mapped_size, margins_size};
use crate::metrics::ExecutionTimes;
use crate::model::Task;

/// More than a task, a subtask and an edge take in histograms, state, a placement and a recorder.
const BYTES_PER_TASK: u64 = 192 * 1024;
const BYTES_PER_SUBTASK: u64 = 3 * 1024;
const BYTES_PER_EDGE: u64 = 32;
const _: () = assert!(ExecutionTimes::BYTES_PER_SUBTASK as u64 + 1024 <= BYTES_PER_SUBTASK);

/// In bytes.
pub(super) struct Footprint {
    heap: u64,
    stacks: u64,
    /// The stacks with their guard pages.
    mapped_stacks: u64,
    /// Address space around workers' stacks, which is not locked.
    margins: u64,
}

impl Footprint {
    pub(super) fn new<'a>(
        tasks: impl Iterator<Item = &'a Task>,
        standbys: usize,
        stack_size: usize,
        pollers: usize,
    ) -> Self {
        let heap = |task: &Task| {
            let dag = task.dag();
            let each = |id| BYTES_PER_SUBTASK + dag.successors(id).len() as u64 * BYTES_PER_EDGE;
            BYTES_PER_TASK + dag.ids().map(each).sum::<u64>()
        };
        let total = |standby: usize, poller: usize| {
            standbys.saturating_mul(standby).saturating_add(pollers * poller) as u64
        };
        Self {
            heap: tasks.map(heap).sum(),
            stacks: total(stack_size, SMALL_STACK),
            mapped_stacks: total(mapped_size(stack_size), mapped_size(SMALL_STACK)),
            margins: total(margins_size(), 0),
        }
    }

    /// `is_locked` says whether the process locks all that it maps.
    pub(super) fn check(&self, is_locked: bool) -> Result<(), HostError> {
        if self.heap == 0 {
            return Ok(());
        }
        let mapped = self.heap.saturating_add(self.mapped_stacks);
        let writable = self.heap.saturating_add(self.stacks);
        if is_locked {
            gate::lockable(mapped)?;
        }
        let mapped = mapped.saturating_add(self.margins);
        let resident = if is_locked { writable } else { self.heap };
        Ok(gate::available(Demand { mapped, writable, resident })?)
    }
}
