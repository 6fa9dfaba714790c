//! One task's `call` nodes, from loading to unloading. It knows nothing of a runtime.
//!
//! 1. Every library is loaded.
//! 2. The set-ups run in topological order. If one fails, those before it are torn down.
//! 3. Steps are called by their index.
//! 4. The drop tears the nodes down in reverse order, and only then closes the libraries and lets go of
//!    the buffers.

use std::cell::UnsafeCell;
use std::ffi::{CString, c_char, c_int};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dagrt::model::{Call, NodeId, Task};

use super::buffer::Buffers;
use super::channels::{Arena, Wires};
use super::crash::{self, Site, Stage};
use super::error::within;
use super::growth::{Growth, Size};
use super::library::{self, Census, Functions, Use};
use super::log_line::log_line;
use super::{abi, doorbell, fence};
use crate::process::Failure;

pub struct Code {
    /// In topological order. None moves once its set-up has run.
    instances: Vec<Instance>,
    /// How many of the instances are set up.
    ready: usize,
    /// Each with the task's `library`, and the path that this leads to.
    libraries: Vec<(PathBuf, PathBuf, Use)>,
    buffers: Box<dyn Buffers>,
    /// What the instances' `const char *` fields point to.
    texts: Vec<CString>,
    growth: Growth,
    arenas: Vec<Arc<Arena>>,
    is_pipeline: bool,
}

// SAFETY: a shared `Code` has only `step`, whose caller keeps the calls of one node apart.
unsafe impl Sync for Code {}
// SAFETY: the pointers lead into the `Code` itself, and the header ties no function to a thread.
unsafe impl Send for Code {}

struct Instance {
    id: NodeId,
    site: Arc<Site>,
    node: UnsafeCell<abi::Node>,
    /// An index into `libraries`.
    library: usize,
    functions: Functions,
    predecessors: Vec<NodeId>,
    inputs: UnsafeCell<Vec<abi::Input>>,
    wires: UnsafeCell<Wires>,
}

/// What a step is told of its dag-job. Times are on `CLOCK_MONOTONIC`.
pub struct Step<'a> {
    pub job: u64,
    pub release_ns: u64,
    pub deadline_ns: u64,
    /// That of its frame, in a pipeline.
    pub place: usize,
    /// The node's [table](super::channels::table).
    pub words: &'a [AtomicU64],
    pub is_cancelled: &'a dyn Fn() -> bool,
    pub log: &'a dyn Fn(c_int, &[u8]),
}

impl Code {
    /// Loads the libraries, with relative ones counted from `folder`, and runs no set-up.
    pub fn load(
        task: &Task,
        folder: &Path,
        buffers: Box<dyn Buffers>,
        arenas: Vec<Arc<Arena>>,
    ) -> Result<Self, Failure> {
        let (instances, libraries, texts, growth) = Default::default();
        let is_pipeline = task.pipeline().is_some();
        let mut code =
            Self { instances, ready: 0, libraries, buffers, texts, growth, arenas, is_pipeline };
        for &id in task.dag().topological_order() {
            let node = task.dag().node(id);
            let Some(call) = node.call() else { continue };
            code.add(task, id, call, folder).map_err(|why| within(task, node, why))?;
        }
        Ok(code)
    }

    /// Call it once, with the task that was loaded, and its [doorbell] if it needs one.
    pub fn set_up(&mut self, task: &Task, doorbell: Option<BorrowedFd>) -> Result<(), Failure> {
        let mut before = None;
        for instance in &self.instances {
            if let Some(setup) = instance.functions.setup {
                let (size, census) = before.get_or_insert_with(|| (Size::now(), Census::take()));
                // SAFETY: nothing else can reach the instance yet.
                let status =
                    fence::around(&instance.site, Stage::SetUp, || unsafe { instance.call(setup) });
                self.libraries[instance.library].2.claim(&instance.site, census.advance());
                self.growth.charge(&instance.site, size);
                // SAFETY: as above.
                unsafe { instance.outcome(status) }.map_err(|cause| {
                    let cause = format!("its set-up failed: {}", dagrt::text::escaped(cause));
                    within(task, task.dag().node(instance.id), Failure::input(cause))
                })?;
            }
            self.ready += 1;
        }
        self.growth.warn();
        doorbell.map_or(Ok(()), |doorbell| self.hand_over_descriptors(task, doorbell))
    }

    fn hand_over_descriptors(&mut self, task: &Task, doorbell: BorrowedFd) -> Result<(), Failure> {
        let all = self.instances.iter_mut().map(|it| (it.id, it.node.get_mut().release_fd));
        let all: Vec<_> = all.filter(|&(_, descriptor)| descriptor >= 0).collect();
        if all.is_empty() {
            return Err(Failure::input(format!(
                "task `{}`: it has `release: descriptor`, but no set-up has put one in `release_fd`",
                dagrt::text::escaped(task.name())
            )));
        }
        all.into_iter().try_for_each(|(id, descriptor)| {
            doorbell::watch(doorbell, descriptor).map_err(|error| {
                let cause = format!("its `release_fd` cannot be waited on: {error}");
                within(task, task.dag().node(id), Failure::input(cause))
            })
        })
    }

    /// The nodes that have a step, in the order of their indices.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.instances.iter().map(|instance| instance.id)
    }

    /// Only a failure allocates.
    ///
    /// # Safety
    ///
    /// The set-up has succeeded, and no step of this node is in progress, nor one of its predecessors or
    /// successors for the same frame.
    pub unsafe fn step(&self, index: usize, step: &Step) -> Result<(), String> {
        let instance = &self.instances[index];
        let node = instance.node.get();
        // SAFETY: the caller has the node to itself, and the step outlives the pointer to it.
        unsafe {
            let wires = &mut *instance.wires.get();
            wires.fill(step.words)?;
            ((*node).reads, (*node).writes) = (wires.readers.as_ptr(), wires.writers.as_mut_ptr());
            if self.is_pipeline {
                let inputs = &mut *instance.inputs.get();
                for (input, &before) in inputs.iter_mut().zip(&instance.predecessors) {
                    input.data = self.buffers.output_of(before, step.place).0;
                }
                (*node).inputs = inputs.as_ptr();
                (*node).output = self.buffers.output_of(instance.id, step.place).0;
            }
            (*node).job = step.job;
            (*node).release_ns = step.release_ns;
            (*node).deadline_ns = step.deadline_ns;
            (*node).reserved = ptr::from_ref(step).cast();
            let status =
                instance.site.visit(Stage::Step, || instance.call(instance.functions.step));
            (*node).reserved = ptr::null();
            instance.outcome(status).and_then(|()| wires.report(step.words))
        }
    }

    fn add(&mut self, task: &Task, id: NodeId, call: &Call, folder: &Path) -> Result<(), Failure> {
        let dag = task.dag();
        let site = Site::new(task.name(), dag.node(id).name());
        let library = self.open(call, folder, &site)?;
        let (_, path, opened) = &self.libraries[library];
        let functions = Functions::find(opened, path, call.symbol(), &site)?;
        let mut text = |bytes: &[u8]| -> Result<*const c_char, Failure> {
            let text = CString::new(bytes)
                .map_err(|_| Failure::input("a name with `\\0` in it cannot be handed to C"))?;
            Ok(self.texts.push_mut(text).as_ptr())
        };
        let mut inputs = Vec::new();
        for &before in dag.predecessors(id) {
            let (data, size) = self.buffers.output_of(before, 0);
            inputs.push(abi::Input { name: text(dag.node(before).name().as_bytes())?, data, size });
        }
        let (output, output_size) = self.buffers.output_of(id, 0);
        let mut wires = Wires::new(dag.node(id), &self.arenas, &mut text)?;
        let node = UnsafeCell::new(abi::Node {
            state: ptr::null_mut(),
            task: text(task.name().as_bytes())?,
            name: text(dag.node(id).name().as_bytes())?,
            config: text(call.config().as_bytes())?,
            folder: text(folder.as_os_str().as_bytes())?,
            inputs: inputs.as_ptr(),
            input_count: inputs.len(),
            output,
            output_size,
            job: 0,
            release_ns: 0,
            deadline_ns: 0,
            is_cancelled,
            reserved: ptr::null(),
            error: [0; abi::ERROR_BYTES],
            reads: wires.readers.as_ptr(),
            read_count: wires.readers.len(),
            writes: wires.writers.as_mut_ptr(),
            write_count: wires.writers.len(),
            release_fd: -1,
            log_line,
        });
        let (predecessors, inputs, wires) =
            (dag.predecessors(id).into(), inputs.into(), wires.into());
        self.instances.push(Instance {
            id,
            site,
            node,
            library,
            functions,
            predecessors,
            inputs,
            wires,
        });
        Ok(())
    }

    /// The index of the library of `call`.
    fn open(&mut self, call: &Call, folder: &Path, site: &Arc<Site>) -> Result<usize, Failure> {
        if let Some(index) = self.libraries.iter().position(|(name, ..)| name == call.library()) {
            return Ok(index);
        }
        let (path, mut size) = (library::locate(call, folder)?, Size::now());
        let opened = library::open(&path, site)?;
        self.growth.charge(site, &mut size);
        self.libraries.push((call.library().into(), path, opened));
        Ok(self.libraries.len() - 1)
    }
}

impl Drop for Code {
    fn drop(&mut self) {
        for instance in self.instances[..self.ready].iter().rev() {
            if let Some(teardown) = instance.functions.teardown {
                // SAFETY: the node is set up, and no step of this task can be called any more.
                fence::around(&instance.site, Stage::TearDown, || unsafe {
                    instance.call(teardown)
                });
            }
        }
        // A destructor may still use what the nodes point to.
        self.libraries.clear();
    }
}

impl Instance {
    /// Returns the status, if the function has one.
    ///
    /// # Safety
    ///
    /// `function` is one of this node's, and no other call of them is in progress.
    unsafe fn call(&self, function: *const ()) -> c_int {
        let node = self.node.get();
        // SAFETY: the caller has the node to itself, and the library has declared this version's
        // signatures.
        unsafe {
            (*node).error[0] = 0;
            crash::call(node.cast(), 0, function) as c_int
        }
    }

    /// # Safety
    ///
    /// No call of the node's functions is in progress.
    unsafe fn outcome(&self, status: c_int) -> Result<(), String> {
        if status == 0 {
            return Ok(());
        }
        // SAFETY: nothing writes to the node.
        let error = unsafe { &(*self.node.get()).error };
        Err(match error.split(|&byte| byte == 0).next().unwrap_or_default() {
            [] => format!("status {status}"),
            text => format!("{} (status {status})", String::from_utf8_lossy(text).trim_end()),
        })
    }
}

unsafe extern "C" fn is_cancelled(node: *const abi::Node) -> c_int {
    // SAFETY: the library passes the node that it was given, whose step is null or in progress.
    let step = unsafe { (*node).reserved.cast::<Step>().as_ref() };
    step.is_some_and(|step| (step.is_cancelled)()).into()
}
