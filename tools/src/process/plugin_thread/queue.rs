//! The calls that wait and those that have begun, and the threads that make them.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::call::{Call, Place};
use super::spawn::spawn;

pub const DEFAULT_LIMIT: Duration = Duration::from_secs(15);
/// Each call that hangs keeps a thread.
const MOST_THREADS: usize = 16;

pub(super) type Work = Box<dyn FnOnce() + Send>;

pub(super) struct Queue {
    pub(super) limit: Duration,
    waiting: VecDeque<(u64, Place, Work)>,
    /// Oldest first. All but the last are hung.
    begun: Vec<Call>,
    threads: usize,
    next_id: u64,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    limit: DEFAULT_LIMIT,
    waiting: VecDeque::new(),
    begun: Vec::new(),
    threads: 0,
    next_id: 0,
});
static CHANGED: Condvar = Condvar::new();

thread_local!(static OWN_CALL: Cell<Option<u64>> = const { Cell::new(None) });

/// The queue, with a call that has passed the limit given up.
pub(super) fn lock() -> MutexGuard<'static, Queue> {
    let mut queue = QUEUE.lock().unwrap_or_else(PoisonError::into_inner);
    if queue.current().is_some_and(|call| call.since.elapsed() >= queue.limit) {
        queue.give_up();
    }
    queue
}

/// Returns whether `is_done` came true within `timeout`.
pub(super) fn wait_until(timeout: Duration, is_done: impl Fn(&Queue) -> bool) -> bool {
    let began = Instant::now();
    loop {
        let queue = lock();
        let left = timeout.saturating_sub(began.elapsed());
        if is_done(&queue) {
            return true;
        } else if left.is_zero() {
            return false;
        }
        let used = queue.current().map_or(Duration::ZERO, |call| call.since.elapsed());
        let pause = left.min(queue.limit.saturating_sub(used));
        drop(CHANGED.wait_timeout(queue, pause));
    }
}

impl Queue {
    pub(super) fn begun(&self) -> &[Call] {
        &self.begun
    }

    /// The call that later ones wait for.
    pub(super) fn current(&self) -> Option<&Call> {
        self.begun.last().filter(|call| !call.is_hung)
    }

    /// The call that this thread is making.
    pub(super) fn own(&mut self) -> Option<&mut Call> {
        self.begun.iter_mut().find(|call| Some(call.id) == OWN_CALL.get())
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = (u64, &Place)> {
        self.waiting.iter().map(|(id, place, _)| (*id, place))
    }

    /// Whether no call can be made until a hung one returns.
    pub(super) fn is_blocked(&self) -> bool {
        self.current().is_none() && self.threads == self.begun.len()
    }

    pub(super) fn push(&mut self, place: Place, work: Work) -> u64 {
        self.next_id += 1;
        self.waiting.push_back((self.next_id, place, work));
        CHANGED.notify_all();
        self.next_id
    }

    pub(super) fn give_up(&mut self) {
        self.begun.iter_mut().for_each(|call| call.is_hung = true);
        if !self.waiting.is_empty() {
            // Without a thread they wait on, and `is_blocked` says so.
            let _ = self.provide_thread();
        }
        CHANGED.notify_all();
    }

    /// Sees to it that a thread is not hung.
    pub(super) fn provide_thread(&mut self) -> io::Result<()> {
        if !self.is_blocked() {
            return Ok(());
        } else if self.threads == MOST_THREADS {
            return Err(io::Error::other(format!(
                "{MOST_THREADS} earlier calls have not returned"
            )));
        }
        spawn(work)?;
        self.threads += 1;
        Ok(())
    }
}

/// The life of a thread. It never ends, since what a set-up has started may be tied to it.
fn work() -> ! {
    let mut queue = lock();
    loop {
        if queue.current().is_none()
            && let Some((id, place, work)) = queue.waiting.pop_front()
        {
            queue.begun.push(Call { id, place, since: Instant::now(), is_hung: false });
            drop(queue);
            OWN_CALL.set(Some(id));
            work();
            queue = lock();
            queue.begun.retain(|call| call.id != id);
            CHANGED.notify_all();
        } else {
            queue = CHANGED.wait(queue).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
