//! Choosing how a runtime runs, and starting it.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use super::engine::{Config, Engine};
use super::error::HostError;
use super::guard::Guard;
use super::keep_awake::KeepAwake;
use super::monitor::{self, EVENT_CAPACITY, LogSink, Monitor, TraceSink};
use super::outbox;
use super::registry::{Registry, SLOTS_PER_TASK};
use super::runtime::Runtime;
use super::threads::{CORE_THREADS, SMALL_STACK, Threads};
use crate::analysis::{Admission, Overheads, Test};
use crate::budget::Throttle;
use crate::code::ports::Switchboard;
use crate::host::{Host, gate};
use crate::linux::fork::{Process, Relock};
use crate::linux::spawn::mapped_size;
use crate::linux::{clock, cpus, thread};
use crate::log::{Line, Ring};
use crate::model::{Chain, Cores, Idle, Order, Policy, limits};
use crate::trace::{Recorder, TraceEvent};

const DEFAULT_PRIORITY: u8 = 80;
const LEAST_STACK: usize = 64 * 1024;
/// Trace events that each core's ring holds: 2 MB.
const TRACE_RING: usize = 1 << 15;
/// The most worker threads, well beyond what a default kernel lets one process map.
const MAX_WORKERS: usize = 1 << 16;
/// More than the engine's tables take for each worker that there may be, than a further domain's
/// take for each slot, and than the first one's queues take.
const BYTES_PER_WORKER: usize = 96;
const BYTES_PER_SLOT: usize = 128;
const QUEUE_BYTES: usize = 2 << 20;

/// How the workers are scheduled by the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// `SCHED_FIFO`: the mode that the guarantee is for.
    Realtime,
    /// Ordinary threads, which need no privilege. The order is the same, but a preempted job keeps
    /// a share of its CPU, other processes interfere, and nothing is guaranteed.
    BestEffort,
}

impl Mode {
    /// The spelling in results: `realtime` or `best-effort`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Realtime => "realtime",
            Self::BestEffort => "best-effort",
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The settings of a [`Runtime`]. By default it is real-time, on every CPU that the process may
/// use, and admits by Theorem 1 with the default overheads.
#[must_use]
pub struct RuntimeBuilder {
    cores: Cores,
    policy: Policy,
    idle: Idle,
    test: Test,
    overheads: Overheads,
    order: Order,
    mode: Mode,
    falls_back: bool,
    priority: Option<u8>,
    locks_memory: bool,
    stack_size: usize,
    max_tasks: usize,
    shares_cpus: bool,
    exact_cpu_time: bool,
    sink: Option<TraceSink>,
    recorder: Option<Recorder>,
    chains: Vec<Chain>,
    on_log: LogSink,
}

impl RuntimeBuilder {
    pub(super) fn new() -> Self {
        Self {
            cores: Cores::All,
            policy: Policy::default(),
            idle: Idle::default(),
            test: Test::default(),
            overheads: Overheads::default(),
            order: Order::default(),
            mode: Mode::Realtime,
            falls_back: false,
            priority: None,
            locks_memory: true,
            stack_size: 256 * 1024,
            max_tasks: 1024,
            shares_cpus: false,
            exact_cpu_time: false,
            sink: None,
            recorder: None,
            chains: Vec::new(),
            on_log: Box::new(Line::emit),
        }
    }

    /// The cores to run on.
    pub fn cores(self, cores: Cores) -> Self {
        Self { cores, ..self }
    }

    /// How the cores are shared. A runtime keeps one policy for its life.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// What a core does while it has no subtask.
    pub fn idle(self, idle: Idle) -> Self {
        Self { idle, ..self }
    }

    /// The test that admits tasks under global EDF.
    pub fn test(self, test: Test) -> Self {
        Self { test, ..self }
    }

    /// The executor's costs, as the test counts them.
    pub fn overheads(self, overheads: Overheads) -> Self {
        Self { overheads, ..self }
    }

    /// The order among a dag-job's subtasks.
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// The chains that the runtime begins with. Each counts whenever all its tasks run, so the
    /// admission that completes one has to prove its deadline.
    pub fn chains(self, chains: impl IntoIterator<Item = Chain>) -> Self {
        Self { chains: chains.into_iter().collect(), ..self }
    }

    /// Has an ordinary thread call `sink` with each line that a subtask [logs](crate::log). By default
    /// they go to `tracing`. That thread also passes on events and the trace, so `sink` should not wait.
    pub fn on_log(self, sink: impl FnMut(&Line) + Send + 'static) -> Self {
        Self { on_log: Box::new(sink), ..self }
    }

    /// Takes cores, policy, idle, test, overheads, order and chains from a task-set file, and makes
    /// room for its tasks.
    #[cfg(feature = "file")]
    pub fn settings_from(self, file: &crate::file::TaskSetFile) -> Self {
        let max_tasks = self.max_tasks.max(crate::model::stages(file.tasks()).len());
        self.cores(file.cores().clone())
            .policy(file.policy())
            .idle(file.idle())
            .test(file.test())
            .overheads(file.overheads())
            .order(file.order())
            .chains(file.chains().iter().cloned())
            .max_tasks(max_tasks)
    }

    /// The mode to run in.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Starts in [`Mode::BestEffort`] if the host refuses real-time mode, with the reason in
    /// [`Runtime::warnings`]. Without this, such a start fails.
    pub fn allow_best_effort(self, allowed: bool) -> Self {
        Self { falls_back: allowed, ..self }
    }

    /// The workers' `SCHED_FIFO` priority, 2 to 98; the runtime also uses the one above and the one
    /// below. The default is 80, or as near to that as `RLIMIT_RTPRIO` allows.
    pub fn priority(self, priority: u8) -> Self {
        Self { priority: Some(priority), ..self }
    }

    /// Whether real-time mode locks all of the process's memory, for the rest of its life. Turn it
    /// off only if the application sees to page faults itself.
    pub fn lock_memory(self, locks_memory: bool) -> Self {
        Self { locks_memory, ..self }
    }

    /// Each worker's stack in bytes: 256 KiB by default, and at least 64 KiB. The program's
    /// thread-locals come on top, and all of it is locked. A subtask that overflows it ends the process.
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: bytes.max(LEAST_STACK), ..self }
    }

    /// The most tasks admitted at once, 1,024 by default. Their queues are allocated at the start.
    pub fn max_tasks(self, count: usize) -> Self {
        Self { max_tasks: count.min(limits::TASKS), ..self }
    }

    /// Lets [`Cores::Ids`] name a CPU more than once, to try a set for a larger machine on a small
    /// one. The order is kept; the timing and the guarantee are not.
    #[doc(hidden)]
    pub fn share_cpus(self, shares_cpus: bool) -> Self {
        Self { shares_cpus, ..self }
    }

    /// Reads the CPU clock around every subtask, at the cost of two system calls each. By default
    /// subtasks shorter than 200 us are mostly timed on the wall clock.
    pub fn exact_cpu_time(self, exact_cpu_time: bool) -> Self {
        Self { exact_cpu_time, ..self }
    }

    /// Turns tracing on. An ordinary thread calls `sink` with each batch of events, in order.
    pub fn trace(self, sink: impl FnMut(&[TraceEvent]) + Send + 'static) -> Self {
        Self { sink: Some(Box::new(sink)), ..self }
    }

    /// Turns tracing on, and has `recorder` follow this runtime. It can go with
    /// [`trace`](Self::trace). A recorder follows one runtime at a time.
    pub fn record(self, recorder: &Recorder) -> Self {
        Self { recorder: Some(recorder.clone()), ..self }
    }

    /// Starts the threads. The caller's own affinity and policy are left alone, and a start that
    /// fails leaves no thread behind. The threads take none of the process's signals.
    ///
    /// # Errors
    ///
    /// If the cores or the priority are not to be had, a thread cannot be created, or the host
    /// refuses real-time mode and [best effort](Self::allow_best_effort) is not allowed.
    pub fn start(mut self) -> Result<Runtime, HostError> {
        let cpus = self.choose_cpus()?;
        let cores = cpus.len();
        let is_shared = cpus.iter().collect::<HashSet<_>>().len() < cores;
        if is_shared && !self.shares_cpus {
            return Err(HostError::new(format!(
                "the cores {cpus:?} name a CPU twice; name each once"
            )));
        }
        if let Some(priority) = self.priority.filter(|priority| !(2..=98).contains(priority)) {
            return Err(HostError::new(format!(
                "the priority is {priority}; choose one from 2 to 98"
            )));
        }
        if let Some(recorder) = &self.recorder {
            // Before memory is locked, so that the check of the limit counts the recorder's.
            self.sink = Some(recorder.attach(cores, self.sink.take()));
        }
        let (priority, relock, refusal) = match self.mode {
            Mode::BestEffort => (None, None, None),
            Mode::Realtime => match self.obtain_realtime(cores) {
                Ok((priority, relock)) => (Some(priority), relock, None),
                Err(refusal) if self.falls_back => (None, None, Some(refusal)),
                Err(refusal) => return Err(refusal),
            },
        };

        // The first conversion takes a lock, which no subtask should meet.
        clock::instant(clock::now());
        crate::linux::ticks::calibrate();
        let tracing = self.sink.is_some();
        let config = Config {
            policy: self.policy,
            idle: self.idle,
            priority,
            exclusive: priority.is_some() && !is_shared,
            exact_cpu_time: self.exact_cpu_time,
            tracing,
            overheads: self.overheads,
            throttle: Throttle::tightest(Host::throttles(&cpus)),
            slots: SLOTS_PER_TASK * self.max_tasks,
            workers_per_domain: self.workers(cores).1,
            process: Process::current(),
            cpus,
        };
        let traced = (0..config.domains()).filter(|_| tracing).map(|it| config.cores_of(it));
        let (outbox, inbox) = outbox::channel(EVENT_CAPACITY, traced, TRACE_RING);
        let engine = Arc::new(Engine::new(config, outbox));
        let guard = Guard::new(engine.clone());
        let threads = Threads::start(engine.clone(), guard.clone(), self.stack_size)?;
        let awake =
            KeepAwake::start(if self.idle == Idle::Awake { &engine.config.cpus } else { &[] })?;
        let recorder = self.recorder.clone();
        let switchboard = Switchboard::new(Ring::new());
        let log = (switchboard.log.clone(), self.on_log);
        let monitor =
            Monitor::start(engine.clone(), guard.clone(), inbox, recorder, self.sink, log)
                .map_err(|error| HostError::system("create the monitor's thread", error))?;

        let admission =
            Admission::new(cores).policy(self.policy).test(self.test).overheads(self.overheads);
        let (order, recorder) = (self.order, self.recorder);
        let mut registry =
            Registry::new(engine.clone(), threads, admission, order, relock, recorder, switchboard);
        registry.expect_chains(&self.chains);
        Ok(Runtime::new(engine, guard, registry, monitor, awake, self.order, refusal))
    }

    /// The number of domains, and the most workers of each.
    fn workers(&self, cores: usize) -> (usize, usize) {
        let slots = SLOTS_PER_TASK * self.max_tasks;
        match self.policy {
            Policy::Global => (1, MAX_WORKERS.min(cores + slots * (cores + 1))),
            Policy::Lanes => (cores, (MAX_WORKERS / cores).min(1 + 2 * slots)),
        }
    }

    fn choose_cpus(&self) -> Result<Vec<usize>, HostError> {
        let cpus = self.cores.cpus().ok_or_else(|| {
            let (wanted, allowed) = (self.cores.count(), cpus::allowed_cpus());
            HostError::new(format!(
                "{wanted} cores were asked for, but this process may use only the CPUs {allowed:?}. \
                 Fix: ask for fewer, or name isolated CPUs by their ids"
            ))
        })?;
        if !(1..=limits::CORES).contains(&cpus.len()) {
            return Err(HostError::new(format!("a runtime needs 1 to {} cores", limits::CORES)));
        }
        Ok(cpus)
    }

    /// Checks the privileges and locks memory. Returns the workers' priority.
    fn obtain_realtime(&self, cores: usize) -> Result<(u8, Option<Relock>), HostError> {
        let within_limit = || gate::priority_limit(DEFAULT_PRIORITY + 1).max(3) - 1;
        let priority = self.priority.unwrap_or_else(within_limit);
        gate::realtime(priority + 1)?;
        thread::may_pin().map_err(|error| {
            HostError::new(format!(
                "threads may not be pinned to CPUs ({error}). Fix: allow sched_setaffinity in the \
                 seccomp filter, such as `SystemCallFilter=` in a systemd unit"
            ))
        })?;
        if self.locks_memory {
            let ring = if self.sink.is_some() { TRACE_RING * outbox::BYTES_PER_TRACED } else { 0 };
            let small = mapped_size(SMALL_STACK);
            let per_core =
                mapped_size(self.stack_size).saturating_add(CORE_THREADS.len() * small + ring);
            let (domains, workers) = self.workers(cores);
            let further = (domains - 1) * SLOTS_PER_TASK * self.max_tasks * BYTES_PER_SLOT;
            let tables = domains * workers * BYTES_PER_WORKER + QUEUE_BYTES + further;
            let shared = mapped_size(monitor::STACK_SIZE) + small + tables + Ring::BYTES;
            let per_core = per_core.saturating_add(usize::from(self.idle == Idle::Awake) * small);
            gate::lockable(per_core.saturating_mul(cores).saturating_add(shared) as u64)?;
        }
        let relock = self.locks_memory.then(Relock::lock_all).transpose();
        Ok((priority, relock.map_err(|error| HostError::system("lock memory", error))?))
    }
}

impl fmt::Debug for RuntimeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("RuntimeBuilder");
        fields
            .field("cores", &self.cores)
            .field("test", &self.test)
            .field("mode", &self.mode)
            .finish_non_exhaustive()
    }
}
