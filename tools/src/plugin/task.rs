//! One task's `call` nodes, from loading to unloading.
//!
//! 1. Every library is loaded, and every buffer allocated.
//! 2. The set-ups run in topological order. If one fails, those before it are torn down.
//! 3. Each node's closure holds all of the task's code, and calls its own step.
//! 4. The last closure to be dropped tears the nodes down in reverse order, and only then frees the
//!    buffers and closes the libraries. The runtime drops closures off the real-time path and never
//!    during their call, so one stuck step keeps all of its task in place.

use std::cell::UnsafeCell;
use std::ffi::{CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dagrt::model::{Call, NodeId, Task};
use dagrt::{BoundTask, Job, TaskBuilder};

use super::abi;
use super::buffer::Buffer;
use super::error::within;
use super::library::Functions;
use crate::output::ns;
use crate::process::Failure;
use crate::process::plugin_thread::{self, Stage, TornDownHere};

/// A task whose libraries are loaded, and not yet set up.
pub struct Loaded<'a> {
    task: &'a Task,
    code: Code,
}

struct Code {
    task: String,
    /// In topological order. None moves once its set-up has run.
    instances: Vec<Instance>,
    /// How many of the instances are set up.
    ready: usize,
    /// By node id.
    buffers: Vec<Buffer>,
    /// What the instances' `const char *` fields point to.
    texts: Vec<CString>,
}

// SAFETY: only a node's own closure touches its instance and writes its buffer. The runtime calls
// that once at a time, after the node's predecessors, and before any subtask of the next dag-job.
unsafe impl Sync for Code {}
// SAFETY: the pointers lead into the `Code` itself, and the header ties no function to a thread.
unsafe impl Send for Code {}

struct Instance {
    id: NodeId,
    name: String,
    node: UnsafeCell<abi::Node>,
    functions: Functions,
    _inputs: Vec<abi::Input>,
}

impl<'a> Loaded<'a> {
    pub fn new(task: &'a Task, folder: &Path) -> Result<Self, Failure> {
        let dag = task.dag();
        let mut code = Code {
            task: task.name().into(),
            instances: Vec::new(),
            ready: 0,
            buffers: Vec::new(),
            texts: Vec::new(),
        };
        for node in dag.nodes() {
            let size = node.call().map_or(0, Call::output_bytes);
            code.buffers.push(Buffer::new(size).ok_or_else(|| {
                let cause = format!(
                    "cannot allocate its {size} `output_bytes`. Fix: raise RLIMIT_MEMLOCK, or \
                     free some memory"
                );
                within(task, node, Failure::host(cause))
            })?);
        }
        for &id in dag.topological_order() {
            let Some(call) = dag.node(id).call() else { continue };
            code.load(task, id, call, folder).map_err(|why| within(task, dag.node(id), why))?;
        }
        Ok(Self { task, code })
    }

    pub fn set_up(self) -> Result<BoundTask, Failure> {
        let Self { task, mut code } = self;
        for instance in &code.instances {
            if let Some(setup) = instance.functions.setup {
                plugin_thread::enter(task.name(), &instance.name, Stage::SetUp);
                // SAFETY: nothing else can reach the instance yet.
                unsafe { instance.call(setup) }.map_err(|cause| {
                    let failure = Failure::input(format!("its set-up failed: {cause}"));
                    within(task, task.dag().node(instance.id), failure)
                })?;
            }
            code.ready += 1;
        }

        let (code, clock) = (Arc::new(TornDownHere::new(task.name(), code)), Clock::new());
        let mut builder = TaskBuilder::from_task(task);
        for (index, instance) in code.instances.iter().enumerate() {
            let code = code.clone();
            builder.bind(task.dag().node(instance.id).name()).try_run(move |job, (), _| {
                // SAFETY: this is the node's own closure.
                Ok(unsafe { code.instances[index].step(job, clock) }?)
            });
        }
        builder.build().map_err(Failure::input)
    }
}

impl Code {
    fn load(&mut self, task: &Task, id: NodeId, call: &Call, folder: &Path) -> Result<(), Failure> {
        let dag = task.dag();
        plugin_thread::enter(task.name(), dag.node(id).name(), Stage::Load);
        let functions = Functions::load(call, folder)?;
        let mut text = |bytes: &[u8]| -> Result<*const c_char, Failure> {
            let text = CString::new(bytes)
                .map_err(|_| Failure::input("a name with `\\0` in it cannot be handed to C"))?;
            Ok(self.texts.push_mut(text).as_ptr())
        };
        let mut inputs = Vec::new();
        for &before in dag.predecessors(id) {
            let (name, buffer) = (dag.node(before).name(), &self.buffers[before.index()]);
            let name = text(name.as_bytes())?;
            inputs.push(abi::Input { name, data: buffer.start(), size: buffer.size() });
        }
        let output = &self.buffers[id.index()];
        let node = UnsafeCell::new(abi::Node {
            state: ptr::null_mut(),
            task: text(task.name().as_bytes())?,
            name: text(dag.node(id).name().as_bytes())?,
            config: text(call.config().as_bytes())?,
            folder: text(folder.as_os_str().as_bytes())?,
            inputs: inputs.as_ptr(),
            input_count: inputs.len(),
            output: output.start(),
            output_size: output.size(),
            job: 0,
            release_ns: 0,
            deadline_ns: 0,
            is_cancelled,
            reserved: ptr::null(),
            error: [0; abi::ERROR_BYTES],
        });
        self.instances.push(Instance {
            id,
            name: dag.node(id).name().into(),
            node,
            functions,
            _inputs: inputs,
        });
        Ok(())
    }
}

impl Drop for Code {
    fn drop(&mut self) {
        for instance in self.instances[..self.ready].iter().rev() {
            if let Some(teardown) = instance.functions.teardown {
                plugin_thread::enter(&self.task, &instance.name, Stage::TearDown);
                // SAFETY: the node is set up, and no closure is left to call a step of this task.
                unsafe { teardown(instance.node.get()) };
            }
        }
        for instance in self.instances.drain(..) {
            if plugin_thread::loader_holder().is_some() {
                // Closing its library would wait for the loader.
                std::mem::forget(instance);
            } else {
                plugin_thread::enter(&self.task, &instance.name, Stage::Unload);
            }
        }
    }
}

impl Instance {
    /// # Safety
    ///
    /// As for [`call`](Self::call).
    unsafe fn step(&self, job: &Job, clock: Clock) -> Result<(), String> {
        let node = self.node.get();
        // SAFETY: the caller has the node to itself, and the job outlives the pointer to it.
        unsafe {
            (*node).job = job.number();
            (*node).release_ns = clock.monotonic_ns(job.release());
            (*node).deadline_ns = clock.monotonic_ns(job.deadline());
            (*node).reserved = ptr::from_ref(job).cast();
            let result = self.call(self.functions.step);
            (*node).reserved = ptr::null();
            result
        }
    }

    /// Only a failure allocates.
    ///
    /// # Safety
    ///
    /// `function` is one of this node's, and no other call of them is in progress.
    unsafe fn call(&self, function: abi::Fallible) -> Result<(), String> {
        let node = self.node.get();
        // SAFETY: the caller has the node to itself.
        let (status, error) = unsafe {
            (*node).error[0] = 0;
            (function(node), &(*node).error)
        };
        if status == 0 {
            return Ok(());
        }
        Err(match error.split(|&byte| byte == 0).next().unwrap_or_default() {
            [] => format!("status {status}"),
            text => format!("{} (status {status})", String::from_utf8_lossy(text).trim_end()),
        })
    }
}

unsafe extern "C" fn is_cancelled(node: *const abi::Node) -> c_int {
    // SAFETY: the library passes the node that it was given, whose job is null or in progress.
    let job = unsafe { (*node).reserved.cast::<Job>().as_ref() };
    job.is_some_and(Job::is_cancelled).into()
}

/// The instant at which `CLOCK_MONOTONIC` read zero, since an `Instant` does not show its reading.
#[derive(Clone, Copy)]
struct Clock(Instant);

impl Clock {
    fn new() -> Self {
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

    fn monotonic_ns(self, instant: Instant) -> u64 {
        ns(instant - self.0)
    }
}
