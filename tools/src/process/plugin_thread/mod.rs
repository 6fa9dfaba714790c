//! The thread that loads, sets up, tears down and unloads plugins, so that no other waits for them
//! without a limit.
//!
//! 1. Calls are made one at a time, in order, so plugins need no locks of their own.
//! 2. A call that stays in one [`Place`] for the time limit is *hung*. No thread can be killed
//!    safely, so it keeps its thread, and a new one makes the later calls.
//! 3. If it returns after all, its result goes to whoever still waits, or is dropped.

mod call;
mod queue;
mod spawn;

use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub use call::{Call, Place, SLOW, Stage};
pub use queue::DEFAULT_LIMIT;

use dagrt::text::escaped;

use super::exit::Failure;

pub fn set_limit(limit: Duration) {
    queue::lock().limit = limit;
}

pub fn limit() -> Duration {
    queue::lock().limit
}

/// Has `work` done for `task` after the calls that wait already.
///
/// # Errors
///
/// If there is no thread for it.
pub fn submit<T: Send + 'static>(
    task: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Pending<T>, Failure> {
    let mut queue = queue::lock();
    queue.provide_thread().map_err(|error| {
        Failure::host(format!(
            "task `{}`: cannot create a thread for its set-up: {error}",
            escaped(task)
        ))
    })?;
    let result = Arc::new(Mutex::new(None));
    let slot = result.clone();
    let place = Place { task: task.into(), node: None, stage: Stage::SetUp };
    let work = move || {
        let value = work();
        *slot.lock().unwrap_or_else(PoisonError::into_inner) = Some(value);
    };
    Ok(Pending { id: Some(queue.push(place, Box::new(work))), result })
}

/// The result of a call, once it has returned.
pub struct Pending<T> {
    id: Option<u64>,
    result: Arc<Mutex<Option<T>>>,
}

pub enum Progress<T> {
    Returned(T),
    /// It is within its time limit, or waits for a call that is.
    Unfinished,
    /// This call, or the one that keeps it from beginning.
    Hung(Call),
}

impl<T> Pending<T> {
    /// A result that took no call.
    pub fn ready(value: T) -> Self {
        Self { id: None, result: Arc::new(Mutex::new(Some(value))) }
    }

    /// Waits until there is news, for `timeout` at most.
    pub fn wait(&self, timeout: Duration) -> Progress<T> {
        let waits = |queue: &queue::Queue| queue.waiting().any(|(id, _)| Some(id) == self.id);
        let own = |queue: &queue::Queue| {
            let own = queue.begun().iter().find(|call| Some(call.id) == self.id);
            own.or(queue.begun().last().filter(|_| waits(queue) && queue.is_blocked())).cloned()
        };
        queue::wait_until(timeout, |queue| own(queue).map_or(!waits(queue), |call| call.is_hung));
        let call = own(&queue::lock());
        match self.result.lock().unwrap_or_else(PoisonError::into_inner).take() {
            Some(value) => Progress::Returned(value),
            None => call.filter(|call| call.is_hung).map_or(Progress::Unfinished, Progress::Hung),
        }
    }
}

/// Says where the calling thread is about to go, and starts the time limit anew. On any other
/// thread than a plugin thread it does nothing.
pub fn enter(task: &str, node: &str, stage: Stage) {
    if let Some(call) = queue::lock().own() {
        call.place = Place { task: task.into(), node: Some(node.into()), stage };
        call.since = Instant::now();
    }
}

/// Treats the call in progress as hung, whatever time it has left.
pub fn give_up() {
    queue::lock().give_up();
}

/// Whether a call is in progress, and not hung.
pub fn is_in_call() -> bool {
    queue::lock().current().is_some()
}

/// Whether the call that this thread is making counts as hung.
pub fn is_given_up() -> bool {
    queue::lock().own().is_some_and(|call| call.is_hung)
}

/// The calls that are slow or hung, oldest first.
pub fn slow_calls() -> Vec<Call> {
    queue::lock().begun().iter().filter(|call| call.is_slow()).cloned().collect()
}

/// Another thread's hung call that keeps every library from being opened or closed.
pub fn loader_holder() -> Option<Call> {
    let mut queue = queue::lock();
    let own = queue.own().map(|call| call.id);
    let holds = |call: &&Call| call.is_hung && call.place.stage.holds_loader();
    queue.begun().iter().filter(holds).find(|call| Some(call.id) != own).cloned()
}

/// Whether a call for `task` waits, or has not returned.
pub fn has_call_for(task: &str) -> bool {
    let queue = queue::lock();
    let begun = queue.begun().iter().map(|call| &call.place);
    begun.chain(queue.waiting().map(|(_, place)| place)).any(|place| place.task == task)
}

/// Waits until every call has returned or is hung, and says whether that came within `timeout`.
pub fn settle(timeout: Duration) -> bool {
    queue::wait_until(timeout, |queue| {
        queue.is_blocked() || queue.current().is_none() && queue.waiting().next().is_none()
    })
}

/// A task's code, which is dropped on the plugin thread whichever thread lets go of it. That one
/// waits unless a call is [`SLOW`]: it may hold the runtime's list of tasks.
pub struct TornDownHere<T: Send + 'static> {
    task: String,
    code: Option<T>,
}

impl<T: Send> TornDownHere<T> {
    pub fn new(task: &str, code: T) -> Self {
        Self { task: task.into(), code: Some(code) }
    }
}

impl<T: Send> Deref for TornDownHere<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.code.as_ref().expect("only the drop takes it")
    }
}

impl<T: Send> Drop for TornDownHere<T> {
    fn drop(&mut self) {
        let (code, mut queue) = (self.code.take(), queue::lock());
        if queue.own().is_some_and(|call| !call.is_hung) {
            drop(queue);
            return drop(code);
        }
        let is_behind_slow_call = queue.current().is_some_and(Call::is_slow);
        // Without a thread it stays in the queue, and loaded.
        let _ = queue.provide_thread();
        let place = Place { task: self.task.clone(), node: None, stage: Stage::TearDown };
        queue.push(place, Box::new(|| drop(code)));
        drop(queue);
        if !is_behind_slow_call {
            settle(SLOW);
        }
    }
}
