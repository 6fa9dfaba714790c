//! The only thread of the service that writes to standard error. When nobody reads that, lines wait
//! in a bounded queue, and then are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::output::printable_json;

const QUEUE_BYTES: usize = 256 * 1024;
const STACK_SIZE: usize = 64 * 1024;
/// The longest wait for the queue to empty. A write that has taken this long is not waited for.
const FLUSH_LIMIT: Duration = Duration::from_millis(250);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    dropped: u64,
    /// When the write in progress began.
    writing: Option<Instant>,
}

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { lines: VecDeque::new(), bytes: 0, dropped: 0, writing: None });
static CHANGED: Condvar = Condvar::new();

fn lock() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes one whole line in each write, and never waits.
pub struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // The text format has escaped all of these already.
        let safe = printable_json(&String::from_utf8_lossy(line)).into_bytes();
        let mut queue = lock();
        if queue.bytes < QUEUE_BYTES {
            queue.bytes += safe.len();
            queue.lines.push_back(safe);
            CHANGED.notify_all();
        } else {
            queue.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() -> io::Result<()> {
    let thread = std::thread::Builder::new().name("dagrt-stderr".into()).stack_size(STACK_SIZE);
    thread.spawn(write_lines).map(drop)
}

/// How many lines never reached standard error.
pub fn dropped_lines() -> u64 {
    lock().dropped
}

/// Whether all that was logged has been written, or dropped.
pub fn is_idle() -> bool {
    lock().is_idle()
}

/// Waits a moment for what has been logged to be written, unless standard error is blocked.
pub fn flush() {
    let queue = lock();
    if queue.writing.is_none_or(|began| began.elapsed() < FLUSH_LIMIT) {
        drop(CHANGED.wait_timeout_while(queue, FLUSH_LIMIT, |queue| !queue.is_idle()));
    }
}

impl Queue {
    fn is_idle(&self) -> bool {
        self.lines.is_empty() && self.writing.is_none()
    }
}

fn write_lines() {
    let mut queue = lock();
    loop {
        let Some(line) = queue.lines.pop_front() else {
            CHANGED.notify_all();
            queue = CHANGED.wait(queue).unwrap_or_else(PoisonError::into_inner);
            continue;
        };
        queue.bytes -= line.len();
        queue.writing = Some(Instant::now());
        drop(queue);
        let written = StandardError.write_all(&line);
        queue = lock();
        queue.dropped += u64::from(written.is_err());
        queue.writing = None;
    }
}

/// Without the standard library's lock, which other threads would then wait for.
struct StandardError;

impl Write for StandardError {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let fd = libc::STDERR_FILENO;
        loop {
            // SAFETY: the call is given the slice's own length.
            let count = unsafe { libc::write(fd, bytes.as_ptr().cast(), bytes.len()) };
            match usize::try_from(count).map_err(|_| io::Error::last_os_error()) {
                // Whoever shares the pipe may have made it non-blocking.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let mut polled = libc::pollfd { fd, events: libc::POLLOUT, revents: 0 };
                    // SAFETY: the call is given one entry.
                    unsafe { libc::poll(&mut polled, 1, -1) };
                }
                result => return result,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
