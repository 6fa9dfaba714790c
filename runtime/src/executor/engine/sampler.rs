//! Each core's sampler thread, which asks `/proc` whether a slow subtask's thread is asleep.
//!
//! That can wait for ordinary threads, so nothing else waits for it: a budget check leaves the
//! question, and the next one takes the answer if it is there.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::turn::Turn;
use super::wake::Sleeper;
use super::{Engine, sys};
use crate::budget::SleepState;
use crate::model::{CoreId, Nanos};

const ASKED: u64 = 0;
const UNKNOWN: u64 = 1;
const AWAKE: u64 = 2;
const ASLEEP: u64 = 3;
const ANSWER_BITS: u32 = 2;
/// No thread has the id zero.
const NONE: u64 = UNKNOWN;

pub(super) struct Question {
    /// A thread's id, shifted left, with `ASKED` or an answer.
    word: AtomicU64,
    /// The sampler is inside `/proc`, where it can be left waiting.
    is_reading: AtomicBool,
}

impl Question {
    pub(super) fn new() -> Self {
        Self { word: AtomicU64::new(NONE), is_reading: AtomicBool::new(false) }
    }

    /// What the sampler found, if it was last asked about `thread`.
    pub(super) fn take_answer(&self, thread: u32) -> SleepState {
        match self.word.swap(NONE, AcqRel) ^ u64::from(thread) << ANSWER_BITS {
            // A stall in the turn that asked makes the next check due before the sampler has run.
            ASKED if !self.is_reading.load(Acquire) => SleepState::NotAsked,
            ASKED | UNKNOWN => SleepState::Unknown,
            AWAKE => SleepState::Awake,
            ASLEEP => SleepState::Asleep,
            _ => SleepState::NotAsked,
        }
    }

    fn answer(&self) {
        let question = self.word.load(Acquire);
        if question % (1 << ANSWER_BITS) == ASKED {
            self.is_reading.store(true, Release);
            let answer = match sys::Thread::is_asleep((question >> ANSWER_BITS) as u32) {
                Some(true) => ASLEEP,
                Some(false) => AWAKE,
                None => UNKNOWN,
            };
            let _ = self.word.compare_exchange(question, question | answer, AcqRel, Acquire);
            self.is_reading.store(false, Release);
        }
    }
}

impl Engine {
    /// The life of `core`'s sampler.
    pub(crate) fn sample(&self, core: CoreId) {
        sys::use_own_descriptor_table();
        while !self.is_closed.load(Acquire) {
            self.questions[core.index()].answer();
            self.parkers.of(Sleeper::Sampler(core)).sleep(Nanos::NEVER);
        }
    }
}

impl Turn<'_> {
    pub(super) fn ask_whether_asleep(&mut self, core: CoreId, thread: u32) {
        let question = u64::from(thread) << ANSWER_BITS | ASKED;
        self.engine.questions[core.index()].word.store(question, Release);
        self.wake(Sleeper::Sampler(core));
    }
}
