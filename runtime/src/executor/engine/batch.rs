//! Running a [batch](crate::scheduler::Batch) of short subtasks without a turn in between.
//!
//! 1. A worker claims a batch in the turn in which it begins a job.
//! 2. It goes on to the next subtask by one atomic step on a word of its own, which says how far it is.
//!    It does so only after a subtask that kept to its WCET and did not fail, and only while the CPU
//!    clock's last reading is fresh and its core's timer would not interrupt the next.
//! 3. Any turn that needs to know a core's job *recalls* the batch first: it takes the word, after which
//!    the worker's step fails. That turn tells the scheduler and the budgets of the subtasks that have
//!    ended, and from then on the one in progress is the core's job like any other.
//! 4. While tracing, the worker notes when each subtask ended before its step, and the recalling turn
//!    passes those times on.
//!
//! The check that was planned for the first subtask is never late for a later one: along a chain
//! the budgets add up, and twins have the same.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::cpu_meter::FRESH;
use super::program::Program;
use super::sys::Stopwatch;
use super::turn::Turn;
use crate::budget::Begun;
use crate::executor::outbox::TracedBatch;
use crate::model::{CoreId, Nanos, NodeId};
use crate::scheduler::{Batch, JobId, Slot};

/// Each of a word's three fields has this many bits.
const BITS: u32 = 21;
const RECALLED: u64 = u64::MAX;
/// No subtask is taken to be shorter than this, which limits the length of a batch.
const SHORTEST: Nanos = Nanos(32);
/// The length of a batch while tracing, which limits what a recall has to copy.
const MOST_TRACED: usize = 256;

/// How far one worker has come.
#[derive(Default)]
pub(super) struct Cursor {
    word: AtomicU64,
    /// While tracing: when each subtask of its batch ended, counted from the start of the first.
    ends: OnceLock<Box<[AtomicU32]>>,
}

impl Cursor {
    /// Before its worker's first turn.
    pub(super) fn prepare_for_tracing(&self) {
        self.ends.get_or_init(|| (0..MOST_TRACED).map(|_| AtomicU32::new(0)).collect());
    }

    #[inline(always)]
    fn ends(&self) -> &[AtomicU32] {
        self.ends.get().map_or(&[], |ends| ends)
    }
}

fn encode(Begun { count, after, longest }: Begun) -> u64 {
    (count as u64) << (2 * BITS) | after.0 << BITS | longest.0
}

fn decode(word: u64) -> Begun {
    let field = |index| word >> (index * BITS) & ((1 << BITS) - 1);
    Begun { count: field(2) as usize, after: Nanos(field(1)), longest: Nanos(field(0)) }
}

/// A batch as its worker has it. Times count from the start of the job that claimed it.
#[derive(Clone, Copy)]
pub(super) struct Claimed {
    batch: Batch,
    begun: Begun,
    stopwatch: Stopwatch,
    /// Until when the wall clock stands in for the CPU clock. It fits in a word's field.
    fresh_for: Nanos,
    until_timer: Nanos,
}

impl Claimed {
    /// `node` has ended without a failure. Returns the subtask to go on with, unless it takes a turn.
    #[inline(always)]
    pub(super) fn go_on(&mut self, node: NodeId, it: &Program, cursor: &Cursor) -> Option<NodeId> {
        let Begun { count, after, longest } = self.begun;
        if count == self.batch.count {
            return None;
        }
        let (now, next, ended) =
            (self.stopwatch.elapsed(), self.batch.node(count), it.subtask(node));
        let took = now - after;
        if now > self.fresh_for
            || took > ended.wcet + it.allowance(ended)
            || now + it.subtask(next).wcet > self.until_timer
        {
            return None;
        }
        let begun = Begun { count: count + 1, after: now, longest: longest.max(took) };
        if let Some(end) = cursor.ends().get(count) {
            end.store(now.0 as u32, Relaxed);
        }
        cursor.word.compare_exchange(encode(self.begun), encode(begun), Release, Relaxed).ok()?;
        self.begun = begun;
        it.meters.execution.record(node.index(), took);
        Some(next)
    }

    /// When the last subtask that it has begun began.
    #[inline]
    pub(super) fn last_start(&self) -> Nanos {
        self.begun.after
    }
}

impl Turn<'_> {
    /// For `core`'s job, which begins now. The worker's last subtask `took` this long.
    #[inline(always)]
    pub(super) fn claim_batch(
        &mut self,
        core: CoreId,
        job: JobId,
        fresh_for: Nanos,
        took: Nanos,
    ) -> Option<Claimed> {
        if fresh_for <= took || !self.state.task(job.slot).may_batch() {
            return None;
        }
        let mut limit = usize::MAX;
        if self.engine.config.tracing {
            // A batch gains nothing with long subtasks, whose trace should show their exact order.
            (self.state.task(job.slot).wcet(job.node) < FRESH).then_some(())?;
            limit = MOST_TRACED;
        }
        let most = || limit.min((fresh_for.0 / took.max(SHORTEST).0) as usize);
        let batch = self.state.scheduler.claim(core, most)?;
        let (state, timer) = (&self.state, self.state.wakeups.timer(core));
        // The turn for a release recalls the batch, and admission counts that interruption.
        let timer =
            if timer == state.next_release() { state.wakeups.check_at(core) } else { timer };
        self.engine.parkers.cursor(state.workers.active(core)).word.store(0, Relaxed);
        let (begun, stopwatch, until_timer) =
            (Begun::default(), Stopwatch::start(), timer - state.now);
        Some(Claimed { batch, begun, stopwatch, fresh_for, until_timer })
    }

    #[inline(always)]
    pub(super) fn recall(&mut self, core: CoreId) {
        if let Some(batch) = self.state.scheduler.batch(core) {
            self.take_back_batch(core, batch);
        }
    }

    /// Recalls every batch of the task in `slot`.
    pub(super) fn recall_task(&mut self, slot: Slot) {
        while let Some(core) = self.state.scheduler.batched_core(slot) {
            self.recall(core);
        }
    }

    #[inline(never)]
    fn take_back_batch(&mut self, core: CoreId, batch: Batch) {
        let id = self.state.workers.active(core);
        let cursor = self.engine.parkers.cursor(id);
        let begun = decode(cursor.word.swap(RECALLED, AcqRel));
        let first = self.state.scheduler.running(core).expect("a batch comes with a job");
        let job = self.state.scheduler.recall(core, begun.count);
        if job == first {
            return;
        }
        let program = self.state.task(job.slot).program();
        let allowance = program.allowance(program.subtask(job.node));
        let (budget, workers, shares) = self.state.budgets(job.slot);
        budget.settle_batch(first.node, batch, begun);
        let worker = workers.get(id);
        worker.take_next(job);
        let subtask = worker.subtask().expect("a worker with a batch is in a subtask");
        let began = subtask.begin_later(begun.after, allowance);
        let check_at = budget.start(job.node, core, began, shares);
        self.state.wakeups.plan_check(core, check_at);
        if self.engine.config.tracing {
            self.trace_batch(
                core,
                first,
                batch,
                began - begun.after,
                &cursor.ends()[..begun.count],
            );
        }
    }

    /// The batch's `first` subtask `began` then.
    fn trace_batch(
        &mut self,
        core: CoreId,
        first: JobId,
        batch: Batch,
        began: Nanos,
        ends: &[AtomicU32],
    ) {
        // The batch has run on since this turn's clock was read.
        self.took_time();
        self.refresh_clock();
        let (epoch, now, task) = (self.engine.epoch, self.state.now, self.state.task(first.slot));
        let traced = TracedBatch {
            dag_job: (task.id(), task.current().number),
            core,
            first: first.node,
            from: batch.from,
            began: began - epoch,
            recalled: now - epoch,
        };
        if let Some(trace) = &mut self.state.trace {
            trace.push_batch(traced, ends.iter().map(|end| end.load(Relaxed)));
        }
    }
}
