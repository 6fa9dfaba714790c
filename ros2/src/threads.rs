//! The node's threads, all of them ordinary, and how they are stopped.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle, Thread};

use crate::Error;

/// Starts a thread that is below every subtask, even if the caller is a real-time thread.
pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    let spawned = thread::Builder::new().name(name.into()).spawn(|| {
        // SAFETY: all zeroes is a valid `sched_param`, which is only read. Any thread may lower itself.
        unsafe {
            if matches!(libc::sched_getscheduler(0), libc::SCHED_FIFO | libc::SCHED_RR) {
                libc::sched_setscheduler(0, libc::SCHED_OTHER, &std::mem::zeroed());
            }
        }
        work()
    });
    spawned.map_err(|error| Error::host("start a thread", error))
}

/// Threads that end when this is dropped.
#[derive(Default)]
pub(crate) struct Threads {
    is_over: Arc<AtomicBool>,
    all: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(crate) fn start(
        &mut self,
        name: &str,
        work: impl FnOnce(&Stop) + Send + 'static,
    ) -> Result<(), Error> {
        let is_over = self.is_over.clone();
        let waker = || Arc::new(Unpark(thread::current())).into();
        self.all.push(spawn(name, move || work(&Stop { is_over, waker: waker() }))?);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.is_over.store(true, Release);
        self.all.iter().for_each(|it| it.thread().unpark());
        // One that panicked has said so already.
        self.all.drain(..).for_each(|it| _ = it.join());
    }
}

/// Tells a thread when to end, and unparks it then.
pub(crate) struct Stop {
    is_over: Arc<AtomicBool>,
    waker: Waker,
}

impl Stop {
    pub(crate) fn is_due(&self) -> bool {
        self.is_over.load(Acquire)
    }

    /// Sleeps until `future` is ready, or else until the thread is to end.
    pub(crate) fn unless_due<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let (mut future, mut context) = (pin!(future), Context::from_waker(&self.waker));
        while !self.is_due() {
            match future.as_mut().poll(&mut context) {
                Poll::Ready(value) => return Some(value),
                Poll::Pending => thread::park(),
            }
        }
        None
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
