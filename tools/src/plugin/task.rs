//! A task whose plugins run in this process.
//!
//! Each node's closure holds all of the task's [`Code`], and calls its own step. The runtime drops
//! closures off the real-time path and never during their call, so one stuck step keeps all of its
//! task in place.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dagrt::model::{Call, Node, Task};
use dagrt::{BoundTask, TaskBuilder};

use super::buffer::Buffer;
use super::code::{Code, Step};
use super::error::within;
use crate::output::ns;
use crate::process::Failure;
use crate::process::plugin_thread::TornDownHere;

/// A task whose libraries are loaded and whose buffers are allocated, and that is not yet set up.
pub struct Loaded<'a> {
    task: &'a Task,
    code: Code,
}

impl<'a> Loaded<'a> {
    pub fn new(task: &'a Task, folder: &Path) -> Result<Self, Failure> {
        let allocate = |node: &Node| {
            let size = node.call().map_or(0, Call::output_bytes);
            Buffer::new(size).ok_or_else(|| {
                let cause = format!(
                    "cannot allocate its {size} `output_bytes`. Fix: raise RLIMIT_MEMLOCK, or \
                     free some memory"
                );
                within(task, node, Failure::host(cause))
            })
        };
        let buffers: Vec<_> = task.dag().nodes().iter().map(allocate).collect::<Result<_, _>>()?;
        Ok(Self { task, code: Code::load(task, folder, Box::new(buffers))? })
    }

    pub fn set_up(self) -> Result<BoundTask, Failure> {
        let Self { task, mut code } = self;
        code.set_up(task)?;
        let mut builder = TaskBuilder::from_task(task);
        if code.nodes().next().is_none() {
            // With nothing to tear down, it needs no plugin thread.
            return builder.build().map_err(Failure::input);
        }

        let (code, clock) = (Arc::new(TornDownHere::new(task.name(), code)), Clock::new());
        for (index, id) in code.nodes().enumerate() {
            let code = code.clone();
            builder.bind(task.dag().node(id).name()).try_run(move |job, (), _| {
                let step = Step {
                    job: job.number(),
                    release_ns: clock.monotonic_ns(job.release()),
                    deadline_ns: clock.monotonic_ns(job.deadline()),
                    is_cancelled: &|| job.is_cancelled(),
                };
                // SAFETY: the runtime calls a node's closure once at a time, after the node's
                // predecessors, and before any subtask of the next dag-job.
                Ok(unsafe { code.step(index, &step) }?)
            });
        }
        builder.build().map_err(Failure::input)
    }
}

/// The instant at which `CLOCK_MONOTONIC` read zero, since an `Instant` does not show its reading.
#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn new() -> Self {
        let estimate = |_| {
            // SAFETY: all zeroes is a valid `timespec`, and the call only writes to it.
            let now = unsafe {
                let mut now: libc::timespec = std::mem::zeroed();
                libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now);
                now
            };
            Instant::now() - Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
        };
        // A delay between the two readings makes an estimate late, never early.
        Self((0..8).map(estimate).fold(Instant::now(), Instant::min))
    }

    pub fn monotonic_ns(self, instant: Instant) -> u64 {
        ns(instant - self.0)
    }
}
