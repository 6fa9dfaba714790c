//! The code of a subtask that has none: it burns CPU time.

use std::hash::{BuildHasher, RandomState};

use super::Job;
use super::body::Closure;
use crate::linux::clock;
use crate::model::Nanos;

/// The longest that the loop goes without reading the CPU clock and looking for a cancellation.
const STRIDE: Nanos = Nanos::micros(100);
/// What is kept of its work for releasing another task, which has to fit into the WCET.
const RELEASING: Nanos = Nanos::micros(50);

/// It is told its work with each call, so that it follows a change of timing. It takes the samples of
/// its channels, and adds one to each that it writes.
pub(super) fn closure() -> Closure {
    let random = RandomState::new();
    Box::new(move |job| {
        let (min, max) = job.ticket.work;
        job.readings().for_each(drop);
        job.writings().for_each(|writing| writing.keep(1));
        burn(job, min + Nanos(random.hash_one(job.number()) % ((max - min).0 + 1)));
        Ok(())
    })
}

/// Follows the thread's CPU clock, so a preempted burn takes longer and a faster CPU changes nothing.
///
/// Whatever the host charges to that clock counts as part of the work, so a stall is never an overrun.
fn burn(job: &Job, work: Nanos) {
    job.needed.set(Some(work));
    if work == Nanos::ZERO {
        return;
    }
    let mut cpu = clock::own_cpu_time();
    let target = job.ticket.cpu_at_start.map_or(cpu, |start| start.min(cpu)) + work;
    if job.ports.may_release(job.node) {
        burn_until(job, cpu, target - RELEASING);
        job.finish();
        cpu = clock::own_cpu_time();
    }
    burn_until(job, cpu, target);
}

fn burn_until(job: &Job, mut cpu: Nanos, target: Nanos) {
    while cpu < target && !job.is_cancelled() {
        // CPU time passes no faster than wall time, so this cannot overshoot.
        let until = clock::now() + STRIDE.min(target - cpu);
        while clock::now() < until {}
        cpu = clock::own_cpu_time();
    }
}
