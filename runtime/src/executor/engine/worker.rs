//! A worker's loop: take a turn, then run a subtask or wait.

use std::sync::Arc;

use super::batch::Claimed;
use super::cpu_meter::{CpuMeter, SleepCounter};
use super::program::Program;
use super::stand_in::Lending;
use super::turn::{Caller, Turn};
use super::wake::{Deferred, Sleeper};
use super::workers::WorkerId;
use super::{Engine, sys};
use crate::code::{Outcome, Site, Ticket};
use crate::model::{Nanos, NodeId};
use crate::wakeups::Wait;

/// Work shorter than this takes less time than moving the shared state to another core. So after
/// it, a worker that finds the lock taken lets the holder go on with warm caches, for as long as
/// the executor may add to a subtask's time.
const TINY: Nanos = Nanos(500);

/// What a worker does between two turns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// Runs this subtask of `Local::program`, and perhaps a batch after it.
    Run(NodeId),
    /// Delivers its turn's wake-ups, and comes back to begin its job. So their time is neither
    /// taken from the subtask's budget nor left out of its latency.
    WakeOthers,
    /// Delivers them, and comes back to begin its job at this time, just before the release.
    Await(Nanos),
    /// Delivers them, and waits.
    Wait(Wait),
    Exit,
}

/// What a worker carries from one turn to the next.
pub(super) struct Local {
    pub(super) cpu: CpuMeter,
    /// What it is about to run, or has just run. It lets go of that in a turn in which the task is
    /// still there, so it never frees it.
    pub(super) program: Option<Arc<Program>>,
    pub(super) batch: Option<Claimed>,
    pub(super) ticket: Ticket,
    pub(super) began: Nanos,
    /// The wall time of its last subtask.
    pub(super) took: Nanos,
    pub(super) outcome: Outcome,
    pub(super) cpu_at_end: Nanos,
    /// `cpu_at_end` comes from the wall clock.
    pub(super) is_estimate: bool,
    pub(super) slept: bool,
    pub(super) last_step: Step,
    pub(super) check_priority_at: Nanos,
}

impl Engine {
    /// The life of worker `id`. It first sleeps, until it has been enlisted and is needed.
    pub(crate) fn work(&self, id: WorkerId) {
        sys::set_own_tag((self.address(), id.index()));
        let (domain, parker) = (self.domain_of_worker(id), self.parkers.of(Sleeper::Worker(id)));
        let after_tiny = self.config.continuing_allowance();
        let (mut sleeps, mut deferred) = (SleepCounter::new(&self.config), Deferred::new());
        let mut local = Local {
            cpu: CpuMeter::new(&self.config),
            program: None,
            batch: None,
            took: Nanos::ZERO,
            ticket: Ticket::default(),
            began: Nanos::ZERO,
            outcome: Outcome::default(),
            cpu_at_end: Nanos::ZERO,
            is_estimate: false,
            slept: false,
            last_step: Step::Exit,
            check_priority_at: Nanos::ZERO,
        };
        // A sleep can end early, and a turn before being enlisted would read as dismissal.
        while !parker.sleep(Nanos::NEVER) {}
        let mut step = Step::Wait(Wait::Spin(local.cpu.read()));
        loop {
            let mut hold_back = Nanos::ZERO;
            let now = match step {
                Step::Run(node) => {
                    let last_start = self.run(id, node, &mut local, &mut sleeps);
                    let now = sys::now();
                    if now - local.began < TINY {
                        hold_back = after_tiny;
                    }
                    local.took = now - local.began - last_start;
                    local.is_estimate = local.cpu.is_fresh(now);
                    local.cpu_at_end = local.cpu.at(now);
                    local.slept = sleeps.has_slept(&local.cpu);
                    now
                }
                Step::WakeOthers => {
                    deferred.deliver(&self.parkers);
                    // Its own timer thread may have had the CPU meanwhile.
                    local.cpu.read()
                }
                Step::Await(until) | Step::Wait(Wait::Spin(until)) => {
                    deferred.deliver(&self.parkers);
                    parker.spin(until);
                    sys::now()
                }
                Step::Wait(Wait::Sleep(until)) => {
                    deferred.deliver(&self.parkers);
                    parker.sleep(until);
                    local.cpu.read()
                }
                Step::Exit => return,
            };
            local.last_step = step;
            // The turn after a delivery begins the job whatever comes up, so it defers nothing.
            let deferred = (step != Step::WakeOthers).then_some(&mut deferred);
            let body = |turn: &mut Turn| turn.worker_turn(id, now, &mut local);
            step = self.turn(domain, Caller::Worker(id), now, hold_back, deferred, body);
        }
    }

    /// Runs `node` and what it can of its batch. Returns how long after the first the last began.
    #[inline(always)]
    fn run(
        &self,
        me: WorkerId,
        mut node: NodeId,
        local: &mut Local,
        sleeps: &mut SleepCounter,
    ) -> Nanos {
        let Local { program: Some(program), batch, ticket, outcome, cpu, .. } = local else {
            unreachable!("a turn gives a worker its program with its job")
        };
        let (program, cursor) = (&**program, self.parkers.cursor(me));
        let (bodies, lender) = (&*program.bodies, Lending(self, me));
        sleeps.begin(cpu, bodies.are_remote() && bodies.is_remote(program.subtask(node).body));
        loop {
            let subtask = program.subtask(node);
            ticket.work = subtask.work;
            bodies.run(
                subtask.body,
                Site { ticket, lender: &lender, ports: &program.ports, node },
                outcome,
            );
            let Some(batch) = batch else { return Nanos::ZERO };
            match outcome.failure.is_none().then(|| batch.go_on(node, program, cursor)).flatten() {
                Some(next) => (node, ticket.cpu_at_start) = (next, None),
                None => return batch.last_start(),
            }
        }
    }
}
