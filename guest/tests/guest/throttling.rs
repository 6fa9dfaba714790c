//! A core that stays busy, with the kernel's throttling on and off.

use std::time::{Duration, Instant};

use dagrt::TaskBuilder;
use dagrt::units::ms;
use dagrt_testkit::Count;

use crate::support::command::{Diagnosis, dagrt};
use crate::support::machine::{in_guest, last_cpu, turn_throttling_off};
use crate::support::tasks::{HOUR, PATIENCE, start};
use crate::support::threads::Thread;

struct Outcome {
    was_warned: bool,
    lost_the_core: bool,
}

/// Admits a subtask that keeps a core for up to `limit`, beside an ordinary thread that wants it.
fn fill_a_core(limit: Duration) -> Outcome {
    let cpu = last_cpu();
    let runtime = start(&[cpu]);
    let [steps, interrupted, done] = Count::many();
    let ordinary = std::thread::spawn(move || {
        Thread::current().set_cpus(&[cpu]);
        while done.get() == 0 {
            steps.raise();
        }
    });
    steps.reaches(1);
    let mut task = TaskBuilder::new("long", HOUR);
    task.subtask("spin", limit * 2).run(move |_, (), _| {
        let (start, before) = (Instant::now(), steps.get());
        while steps.get() == before && start.elapsed() < limit {}
        interrupted.set(steps.get() - before);
        done.raise();
    });
    runtime.admit(task.build().unwrap()).unwrap();
    let was_warned = runtime.warnings().iter().any(|line| line.contains("this set can run into"));
    ordinary.join().unwrap();
    Outcome { was_warned, lost_the_core: interrupted.get() > 0 }
}

#[test]
fn by_default_a_busy_core_is_taken_away_and_the_runtime_warns_of_that() {
    let _guest = in_guest();
    let outcome = fill_a_core(PATIENCE);
    assert_eq!((outcome.was_warned, outcome.lost_the_core), (true, true));
    Diagnosis::new(dagrt(), &[last_cpu()]).assert("throttling", "warning");
}

#[test]
fn with_throttling_off_a_busy_core_is_kept_and_nothing_warns() {
    let _guest = in_guest();
    let _off = turn_throttling_off();
    let outcome = fill_a_core(ms(2500));
    assert_eq!((outcome.was_warned, outcome.lost_the_core), (false, false));
    let diagnosis = Diagnosis::new(dagrt(), &[last_cpu()]);
    diagnosis.assert("throttling", "good");
    diagnosis.assert("fair-server", "good");
}

/// The kernel lets an ordinary thread run on a full core only by throttling it.
#[test]
fn demoted_work_gives_way_before_the_kernel_would_take_the_core() {
    let _guest = in_guest();
    let cpu = last_cpu();
    let runtime = start(&[cpu]);
    let [steps, throttled, contained, done] = Count::many();
    let ordinary = std::thread::spawn(move || {
        Thread::current().set_cpus(&[cpu]);
        while done.get() == 0 {
            steps.raise();
        }
    });
    steps.reaches(1);
    let mut task = TaskBuilder::new("behind", ms(100));
    task.backlog(64).subtask("step", ms(45)).run(move |job, (), _| {
        if job.number() == 0 {
            return std::thread::sleep(ms(4000));
        }
        let (start, before) = (Instant::now(), steps.get());
        while start.elapsed() < ms(35) {}
        match Thread::current().priority() {
            0 => _ = contained.raise(),
            _ => throttled.set(throttled.get() + steps.get() - before),
        }
    });
    let task = runtime.admit(task.build().unwrap().limit_releases(40)).unwrap();
    let is_over = task.wait(4 * PATIENCE);
    done.raise();
    ordinary.join().unwrap();
    assert!(is_over && (1..39).contains(&contained.get()), "{} contained", contained.get());
    assert_eq!(throttled.get(), 0);
}
