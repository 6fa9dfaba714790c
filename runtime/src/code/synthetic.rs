//! The code of a subtask that has none: it burns CPU time.

use std::hash::{BuildHasher, RandomState};

use super::Job;
use super::body::Closure;
use crate::linux::clock;
use crate::model::{Nanos, Node, Work};

/// The longest that the loop goes without reading the CPU clock and looking for a cancellation.
const STRIDE: Nanos = Nanos::micros(100);

pub(super) fn closure(node: &Node) -> Closure {
    let work = node.work().unwrap_or(Work::fixed(node.wcet()));
    let (min, max) = (Nanos::from(work.min()), Nanos::from(work.max()));
    let random = RandomState::new();
    Box::new(move |job| {
        burn(job, min + Nanos(random.hash_one(job.number()) % ((max - min).0 + 1)));
        Ok(())
    })
}

/// Follows the thread's CPU clock, so a preempted burn takes longer and a faster CPU changes nothing.
fn burn(job: &Job, work: Nanos) {
    if work == Nanos::ZERO {
        return;
    }
    let mut cpu = clock::own_cpu_time();
    let target = cpu + work;
    while cpu < target && !job.is_cancelled() {
        // CPU time passes no faster than wall time, so this cannot overshoot.
        let until = clock::now() + STRIDE.min(target - cpu);
        while clock::now() < until {}
        cpu = clock::own_cpu_time();
    }
    // Any overshoot is an interrupt that the kernel charged to this thread.
    job.interrupted.set(cpu - target);
}
