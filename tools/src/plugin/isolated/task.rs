//! An isolated task, from its first child to closures that hand its steps off.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use dagrt::model::{NodeId, Task};
use dagrt::text::escaped;
use dagrt::{BoundTask, BoxError, Job, TaskBuilder};

use super::session::{Fault, Session, Waiter};
use super::settings::Settings;
use super::standing::Record;
use super::supervisor::Supervisor;
use crate::plugin::channels::Channels;
use crate::plugin::doorbell;
use crate::process::Failure;
use crate::process::plugin_thread::{self, Place, Stage, TornDownHere};

const SUPERVISOR_STACK: usize = 256 << 10;
const ON_PLUGIN_THREAD: Waiter =
    Waiter { on_place: &enter, has_given_up: &plugin_thread::is_given_up };

/// A task whose child has loaded the libraries, and run no set-up.
pub struct Loaded {
    record: Arc<Record>,
    folder: PathBuf,
    child: Result<Session, Fault>,
    channels: Channels,
}

/// A task with a supervisor. The drop waits for the tear-down.
pub struct Running {
    record: Arc<Record>,
    places: Mutex<mpsc::Receiver<Place>>,
    supervisor: Option<JoinHandle<()>>,
}

impl Loaded {
    /// The calling thread must never end, since the first child dies with it.
    pub fn new(task: &Task, folder: &Path) -> Result<Self, Failure> {
        let channels = Channels::open(task)?;
        let record = Record::new(task, channels.arenas(), doorbell::create(task)?);
        let child = tolerate(task, Session::load(&record, folder, &ON_PLUGIN_THREAD))?;
        Ok(Self { record, folder: folder.into(), child, channels })
    }

    /// Runs the set-ups, and binds each node that has a `call`.
    pub fn set_up(self) -> Result<BoundTask, Failure> {
        let task = self.record.task.clone();
        let (dag, mut builder) = (task.dag(), TaskBuilder::from_task(&task));
        builder.expect_unbound();
        let running = Arc::new(TornDownHere::new(task.name(), self.supervise(&mut builder)?));
        let mut leads_to_step = vec![false; dag.nodes().len()];
        let cut = task.cut().unwrap_or_else(|| vec![0; dag.nodes().len()]);
        for &id in dag.topological_order().iter().rev() {
            let follows =
                |next: &NodeId| leads_to_step[next.index()] && cut[next.index()] == cut[id.index()];
            let is_last = !dag.successors(id).iter().any(follows);
            let (node, running) = (dag.node(id), running.clone());
            leads_to_step[id.index()] = node.call().is_some() || !is_last;
            if node.call().is_some() {
                builder.bind(node.name()).try_run(move |job, (), _| running.step(job, id, is_last));
            }
        }
        builder.build().map_err(Failure::input)
    }

    /// Runs the set-ups, for a task that `builder` is to build.
    pub fn supervise(self, builder: &mut TaskBuilder) -> Result<Running, Failure> {
        let Self { record, folder, child, channels } = self;
        channels.connect(builder);
        if let Some(own) = &record.doorbell {
            builder.release_on_readable(
                own.try_clone().map_err(|why| doorbell::refused(&record.task, &why))?,
            );
        }
        let child = child.and_then(|session| session.set_up(&ON_PLUGIN_THREAD));
        let child = tolerate(&record.task, child)?;
        let ((asker, questions), (places, entered)) = (mpsc::channel(), mpsc::channel());
        let is_cancelled = builder.runs_remotely();
        let supervisor =
            Supervisor { record: record.clone(), folder, is_cancelled, questions, places };
        let thread = thread::Builder::new().name("dagrt-supervise".into());
        let thread = thread.stack_size(SUPERVISOR_STACK).spawn(move || supervisor.run(child));
        let thread = thread.map_err(|error| {
            let name = escaped(record.task.name());
            Failure::host(format!("task `{name}`: cannot create a thread to supervise it: {error}"))
        })?;
        record.publish(asker);
        Ok(Running { record, places: Mutex::new(entered), supervisor: Some(thread) })
    }
}

impl Running {
    /// Has the child run the step of `node`, or nothing for a node without a `call`. If it `is_last`,
    /// no other step follows it along an edge.
    pub fn step(&self, job: &Job, node: NodeId, is_last: bool) -> Result<(), BoxError> {
        Ok(self.record.hand_off.step(job, node, is_last)?)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.record.end();
        let places = self.places.get_mut().unwrap_or_else(PoisonError::into_inner);
        places.iter().for_each(|place| enter(&place));
        let _ = self.supervisor.take().map(JoinHandle::join);
    }
}

/// A first child that has crashed or hung is left to the supervisor, unless there is a client to tell.
fn tolerate(task: &Task, child: Result<Session, Fault>) -> Result<Result<Session, Fault>, Failure> {
    let is_refused = Settings::get().is_service || plugin_thread::is_given_up();
    let named = |text| format!("task `{}`: {text}", escaped(task.name()));
    match child {
        Err(Fault::Refused(failure)) => Err(failure),
        Err(Fault::Ended(text)) if is_refused => Err(Failure::input(named(text))),
        Err(Fault::Hung(text)) if is_refused => Err(Failure::host(named(text))),
        child => Ok(child),
    }
}

/// A child's constructors and destructors do not hold this process's loader, so they are not told apart.
fn enter(place: &Place) {
    let stage = match place.stage {
        Stage::TearDown | Stage::Unload => Stage::TearDown,
        _ => Stage::SetUp,
    };
    plugin_thread::enter(&place.task, place.node.as_deref().unwrap_or_default(), stage);
}
