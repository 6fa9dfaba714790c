//! A step's CPU time and whether it slept, without a system call for each short step.
//!
//! The kernel is asked when its last answer is older than [`FRESH`]. A shorter step counts with its wall
//! time, and as awake.

use std::time::{Duration, Instant};

const FRESH: Duration = Duration::from_micros(200);

pub struct StepMeter {
    read_at: Instant,
    /// The CPU clock at that reading, and the wall time of the steps since.
    cpu: Duration,
    /// The sleeps at that reading, and one for each wait for a step since.
    sleeps: i64,
}

impl StepMeter {
    pub fn new() -> Self {
        // SAFETY: all zeroes is valid for both structures, which the calls only fill in.
        let (time, usage) = unsafe {
            let (mut time, mut usage): (libc::timespec, libc::rusage) = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
            (time, usage)
        };
        let cpu = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
        Self { read_at: Instant::now(), cpu, sleeps: usage.ru_nvcsw }
    }

    /// A step begins. Returns what [`end`](Self::end) needs.
    pub fn begin(&mut self) -> Instant {
        let now = Instant::now();
        if now - self.read_at <= FRESH {
            self.sleeps += 1;
            return now;
        }
        *self = Self::new();
        self.read_at
    }

    /// The step's CPU time, and whether it has slept.
    pub fn end(&mut self, began: Instant) -> (Duration, bool) {
        let wall = began.elapsed();
        if wall <= FRESH {
            self.cpu += wall;
            return (wall, false);
        }
        let before = std::mem::replace(self, Self::new());
        (self.cpu.saturating_sub(before.cpu).min(wall), self.sleeps > before.sleeps)
    }
}
