//! Each core's helper thread, which does the two things that a turn needs and must not wait for.
//!
//! **Getting a thread out of the kernel.** Moving a thread waits while it is in a stretch of the
//! kernel in which it may not migrate. On `PREEMPT_RT` every spin lock is one, and a thread can be
//! displaced inside it. The mover would then wait, with the lock, for the subtask that displaced it.
//! So it wakes its core's helper first. They have one priority, so the helper runs only if the mover
//! sleeps, and it then puts the thread ahead of that subtask. A move that need not wait disturbs no
//! other core.
//!
//! **Asking `/proc` whether a thread is asleep.** That can wait for ordinary threads, so neither the
//! holder of the lock nor a timer thread does it. The answer is there for the next budget check.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::config::Level;
use super::turn::{Caller, Turn};
use super::wake::Sleeper;
use super::{Engine, sys};
use crate::budget::SleepState;
use crate::model::{CoreId, Nanos};

/// How often a thread is put ahead again, in case it slept on a lock of the kernel's meanwhile.
const PUSH_AGAIN_AFTER: Nanos = Nanos::micros(100);

/// A question is a thread's id, shifted left, with one of these.
const ASKED: u64 = 0;
const UNKNOWN: u64 = 1;
const AWAKE: u64 = 2;
const ASLEEP: u64 = 3;
const ANSWER_BITS: u32 = 2;
const NO_QUESTION: u64 = UNKNOWN;

/// What one core's helper has been asked for.
#[repr(align(64))]
pub(super) struct Requests {
    /// The thread that is being moved, and whether the helper has changed its priority. The lock
    /// keeps the helper from doing that once the move is over.
    moving: sys::PiMutex<Option<(sys::Thread, bool)>>,
    question: AtomicU64,
    exits: AtomicBool,
}

impl Requests {
    pub(super) fn new() -> Self {
        let (question, exits) = (AtomicU64::new(NO_QUESTION), AtomicBool::new(false));
        Self { moving: sys::PiMutex::new(None), question, exits }
    }

    pub(super) fn exit(&self) {
        self.exits.store(true, Release);
    }

    /// What the helper found, if it was last asked about `thread`.
    pub(super) fn take_answer(&self, thread: sys::Thread) -> SleepState {
        match self.question.swap(NO_QUESTION, AcqRel) ^ u64::from(thread.id()) << ANSWER_BITS {
            ASKED | UNKNOWN => SleepState::Unknown,
            AWAKE => SleepState::Awake,
            ASLEEP => SleepState::Asleep,
            _ => SleepState::NotAsked,
        }
    }

    fn answer(&self) {
        let question = self.question.load(Acquire);
        if question % (1 << ANSWER_BITS) == ASKED {
            let is_asleep = sys::Thread::is_asleep((question >> ANSWER_BITS) as u32);
            let answer =
                is_asleep.map_or(UNKNOWN, |is_asleep| if is_asleep { ASLEEP } else { AWAKE });
            let _ = self.question.compare_exchange(question, question | answer, AcqRel, Acquire);
        }
    }
}

impl Engine {
    /// The life of `core`'s helper.
    pub(crate) fn help(&self, core: CoreId) {
        sys::use_own_descriptor_table();
        let (requests, parker) =
            (&self.requests[core.index()], self.parkers.of(Sleeper::Helper(core)));
        while !requests.exits.load(Acquire) {
            let is_moving = self.push_ahead(requests);
            if !is_moving {
                requests.answer();
            }
            parker.sleep(if is_moving { sys::now() + PUSH_AGAIN_AFTER } else { Nanos::NEVER });
        }
    }

    /// Returns whether a thread is being moved.
    fn push_ahead(&self, requests: &Requests) -> bool {
        let mut moving = requests.moving.lock();
        let Some((thread, is_pushed)) = &mut *moving else { return false };
        // The kernel puts a thread whose priority is lowered first among its new equals. Left at
        // the timer priority, it would keep the mover off its CPU once it had arrived there.
        for level in [Level::Timer, Level::Active] {
            let _ = thread.set_priority(self.config.priority_at(level));
        }
        *is_pushed = true;
        true
    }
}

impl Turn<'_> {
    pub(super) fn ask_whether_asleep(&mut self, core: CoreId, thread: sys::Thread) {
        let question = u64::from(thread.id()) << ANSWER_BITS | ASKED;
        self.engine.requests[core.index()].question.store(question, Release);
        self.wake(Sleeper::Helper(core));
    }

    /// Pins another thread to `cpu`. Also returns whether that left it at the workers' priority.
    pub(super) fn move_thread(
        &mut self,
        thread: sys::Thread,
        cpu: usize,
    ) -> (io::Result<()>, bool) {
        self.made_blocking_call();
        // Ordinary threads all get their turn, so among them the wait is short.
        let Some(core) = self.own_core().filter(|_| self.engine.config.is_realtime()) else {
            return (thread.pin(cpu), false);
        };
        if let Caller::Worker(me) = self.caller()
            && self.state.workers.get(me).level() != Level::Timer
        {
            // So that it runs before the helper, and before the thread once that has arrived.
            self.set_level(me, Level::Timer);
        }
        let requests = &self.engine.requests[core.index()];
        *requests.moving.lock() = Some((thread, false));
        self.engine.parkers.of(Sleeper::Helper(core)).wake();
        let pinned = thread.pin(cpu);
        (pinned, requests.moving.lock().take().is_some_and(|(_, is_pushed)| is_pushed))
    }
}
