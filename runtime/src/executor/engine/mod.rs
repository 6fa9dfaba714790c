//! The real-time side of the executor: threads that drive three pure state machines. The
//! [`Scheduler`](crate::scheduler::Scheduler) says what runs, the [budgets](crate::budget) what has
//! overrun, and the [`Wakeups`](crate::wakeups::Wakeups) who wakes when.
//!
//! # Threads
//!
//! | Thread | Priority | Does |
//! |---|---|---|
//! | one *timer* thread a core | P + 1 | releases while no core is idle; budget checks |
//! | one *helper* a core | P + 1 | keeps a migration from waiting |
//! | one *sampler* a core | P + 1 | asks the kernel whether a slow subtask is asleep |
//! | one *poller* a descriptor | P + 1 | releases the descriptor's task |
//! | one *active* worker a core | P | runs subtasks; while idle, sleeps until the next release |
//! | *standby* workers | P | sleep until a preemption needs one |
//! | *reserved* workers | P | each run one task's `same_thread` subtasks, and nothing else |
//! | *displaced* workers | P - 1 | hold a preempted job on their stack, and stay runnable |
//! | workers of a *contained* dag-job | `SCHED_OTHER` | finish it in spare time |
//! | a worker's [*stand-in*](stand_in) | the worker's | does its subtask's work, in another process |
//! | the *guard* | `SCHED_OTHER`, or P + 1 after a loss | undoes the host's changes to the others |
//!
//! # Protocol
//!
//! 1. The state of a [domain](domain) is behind one priority-inheriting lock. Holding it is a *turn*.
//!    No thread holds two of those. Domains meet through [mail], and in [`Common`].
//! 2. A turn applies its events, carries out every decision of the scheduler, and sees to it that
//!    some thread is due to wake for the next release.
//! 3. Every change of priority or affinity that a decision calls for happens inside its turn. A
//!    thread cannot be displaced inside its own turn, so no decision is left half carried out.
//! 4. A wake-up carries no data. The woken thread takes a turn and reads its role there, and
//!    [`Parker`] keeps a wake-up that comes before the sleep. So none is lost, and a stray one is
//!    harmless.
//! 5. A turn marks the threads to wake. Timer threads and active workers make the system calls
//!    after it, so that other cores do not wait for those. A worker can be displaced in between, so
//!    the turn that takes its core or its priority away makes its calls too.
//! 6. Every timer is a real-time thread's own timed sleep. On `PREEMPT_RT` any other expires in a
//!    kernel thread below the workers, and would not fire while they are busy.
//! 7. A worker that must sleep for the lock first takes the timer priority. At its own it could
//!    lend the holder only as much as the subtask running on the holder's core already has, and
//!    the holder would wait for that subtask to end.
//! 8. Only workers without a job and timer threads dispatch. Other threads change the queue of
//!    releases and wake one of those.
//! 9. A worker takes a turn after each subtask, except within a [batch]. It starts none
//!    [before its release](early).
//! 10. Nothing in a turn allocates, frees, runs user code, or makes a call that can be left waiting
//!     for an ordinary or a displaced thread. `docs/architecture.md` goes through them, and names
//!     the kernel's own locks that remain.
//!
//! # Shutdown
//!
//! 1. [`Engine::stop`] ends each task's releases, and the dag-jobs in progress drain.
//! 2. [`Engine::close`] takes every worker out of the real-time class and wakes all threads.
//! 3. A thread exits at its next turn. A worker inside a stuck subtask never takes one.

mod audit;
mod batch;
mod claim;
mod common;
mod config;
mod control;
mod cpu_meter;
mod dag_jobs;
mod dispatch;
mod domain;
mod early;
mod hand_over;
mod handlers;
mod helper;
mod host_changes;
mod joint;
mod lanes;
mod listening;
mod mail;
mod overruns;
mod parker;
mod parts;
mod pending;
mod program;
mod sampler;
mod stand_in;
mod start;
mod state;
mod task;
mod timer;
mod turn;
mod wake;
mod worker;
mod worker_turn;
mod workers;

pub(crate) use audit::Audit;
pub(crate) use claim::Loss;
pub(crate) use config::Config;
pub(crate) use host_changes::Found;
pub(crate) use parker::Parker;
pub(crate) use parts::Admitted;
pub(crate) use workers::WorkerId;

use std::sync::atomic::{AtomicBool, AtomicU32};

use super::sys;
use crate::executor::outbox::Outbox;
use crate::model::Nanos;
use common::Common;
use domain::Domain;
use helper::Move;
use host_changes::Expected;
use sampler::Question;
use wake::Parkers;

pub(crate) struct Engine {
    pub(crate) config: Config,
    /// The instant that trace times count from.
    pub(crate) epoch: Nanos,
    parkers: Parkers,
    /// By core.
    moves: Box<[Move]>,
    questions: Box<[Question]>,
    /// For the helpers and the samplers, which take no turns.
    is_closed: AtomicBool,
    /// So that a task in no trouble need not take the common lock to find out.
    has_handlers: AtomicBool,
    /// By worker.
    expected: Box<[Expected]>,
    /// By slot: the domain that has its releases.
    homes: Box<[AtomicU32]>,
    domains: Box<[Domain]>,
    common: sys::PiMutex<Common>,
}

impl Engine {
    pub(crate) fn new(config: Config, Outbox { events, traces }: Outbox) -> Self {
        let mut traces = traces.into_iter();
        let domain = |index| Domain::new(&config, index, traces.next());
        Self {
            epoch: sys::now(),
            parkers: Parkers::new(&config),
            moves: config.cpus.iter().map(|_| Move::new(None)).collect(),
            questions: config.cpus.iter().map(|_| Question::new()).collect(),
            is_closed: AtomicBool::new(false),
            has_handlers: AtomicBool::new(false),
            expected: (0..config.max_workers()).map(|_| Expected::default()).collect(),
            homes: (0..config.slots).map(|_| AtomicU32::new(0)).collect(),
            domains: (0..config.domains()).map(domain).collect(),
            common: sys::PiMutex::new(Common::new(config.slots, events)),
            config,
        }
    }
}
