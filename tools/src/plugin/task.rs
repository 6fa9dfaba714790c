//! A task whose plugins run in this process.
//!
//! Each node's closure holds all of the task's [`Code`], and calls its own step. The runtime drops
//! closures off the real-time path and never during their call, so one stuck step keeps all of its
//! task in place.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dagrt::model::{Call, Node, Task};
use dagrt::{BoundTask, TaskBuilder};

use super::buffer::{self, Buffer};
use super::channels::Channels;
use super::channels::table::{self, Table};
use super::code::{Code, Step};
use super::error::within;
use super::{doorbell, log_line};
use crate::process::Failure;
use crate::process::plugin_thread::TornDownHere;

/// A task whose libraries are loaded and whose buffers are allocated, and that is not yet set up.
pub struct Loaded<'a> {
    task: &'a Task,
    code: Code,
    channels: Channels,
}

impl<'a> Loaded<'a> {
    pub fn new(task: &'a Task, folder: &Path) -> Result<Self, Failure> {
        let allocate = |(node, copies): (&Node, usize)| {
            let size = node.call().map_or(0, Call::output_bytes);
            (0..copies).map(|_| Buffer::new(size)).collect::<Option<Vec<_>>>().ok_or_else(|| {
                let cause = format!(
                    "cannot allocate its {size} `output_bytes`. Fix: raise RLIMIT_MEMLOCK, or \
                     free some memory"
                );
                within(task, node, Failure::host(cause))
            })
        };
        let buffers = task.dag().nodes().iter().zip(buffer::copies(task)).map(allocate);
        let (buffers, channels) = (buffers.collect::<Result<Vec<_>, _>>()?, Channels::open(task)?);
        let code = Code::load(task, folder, Box::new(buffers), channels.arenas())?;
        Ok(Self { task, code, channels })
    }

    pub fn set_up(self) -> Result<BoundTask, Failure> {
        let Self { task, mut code, channels } = self;
        let doorbell = doorbell::create(task)?;
        code.set_up(task, doorbell.as_ref().map(AsFd::as_fd))?;
        let (mut builder, arenas) = (TaskBuilder::from_task(task), channels.arenas());
        builder.expect_unbound();
        channels.connect(&mut builder);
        doorbell.into_iter().for_each(|doorbell| _ = builder.release_on_readable(doorbell));
        if code.nodes().next().is_none() {
            // With nothing to tear down, it needs no plugin thread.
            return builder.build().map_err(Failure::input);
        }

        let code = Arc::new(TornDownHere::new(task.name(), code));
        for (index, id) in code.nodes().enumerate() {
            let (code, node) = (code.clone(), task.dag().node(id));
            let words = Vec::from_iter((0..table::words(node)).map(|_| AtomicU64::new(0)));
            let table = Table::new(node, &arenas);
            builder.bind(node.name()).try_run(move |job, (), _| {
                table.offer(job, &words)?;
                let [release_ns, deadline_ns] = job.times_ns();
                let step = Step {
                    job: job.number(),
                    release_ns,
                    deadline_ns,
                    place: job.place(),
                    words: &words,
                    is_cancelled: &|| job.is_cancelled(),
                    log: &|level, text| log_line::forward(job, level, text),
                };
                // SAFETY: the runtime calls a node's closure once at a time, after the node's
                // predecessors, and before any subtask of the next frame that has this place.
                unsafe { code.step(index, &step) }?;
                table.collect(job, &words);
                Ok(())
            });
        }
        builder.build().map_err(Failure::input)
    }
}
