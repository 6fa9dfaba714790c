//! Moving a thread to another CPU, with a helper thread that keeps the move from waiting.
//!
//! The kernel makes a move wait while the thread is in a stretch in which it may not migrate. On
//! `PREEMPT_RT` every spin lock is one, and a thread can be displaced inside it. The mover would then
//! wait, with the lock, for the subtask that displaced it. So it wakes its core's helper first. They
//! have one priority, so the helper runs only if the mover sleeps, and it then puts the thread ahead
//! of that subtask. A move that need not wait disturbs no other core.

use std::io;
use std::sync::atomic::Ordering::Acquire;

use super::config::Level;
use super::turn::{Caller, Turn};
use super::wake::Sleeper;
use super::{Engine, sys};
use crate::model::{CoreId, Nanos};

/// How often a thread is put ahead again, in case it slept on a lock of the kernel's meanwhile.
const PUSH_AGAIN_AFTER: Nanos = Nanos::micros(100);

/// The thread that a core is moving, and whether the helper has changed its priority. The lock keeps
/// the helper from doing that once the move is over.
pub(super) type Move = sys::PiMutex<Option<(sys::Thread, bool)>>;

impl Engine {
    /// The life of `core`'s helper.
    pub(crate) fn help(&self, core: CoreId) {
        while !self.is_closed.load(Acquire) {
            let until =
                if self.push_ahead(core) { sys::now() + PUSH_AGAIN_AFTER } else { Nanos::NEVER };
            self.parkers.of(Sleeper::Helper(core)).sleep(until);
        }
    }

    /// Returns whether a thread is being moved.
    fn push_ahead(&self, core: CoreId) -> bool {
        let mut moving = self.moves[core.index()].lock();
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
        let moving = &self.engine.moves[core.index()];
        *moving.lock() = Some((thread, false));
        self.engine.parkers.of(Sleeper::Helper(core)).wake();
        let pinned = thread.pin(cpu);
        (pinned, moving.lock().take().is_some_and(|(_, is_pushed)| is_pushed))
    }
}
