//! Two bad neighbours, one after the other, beside a task that keeps to its WCET.
//!
//! The first takes 50 times its WCET on both cores; the second loops for ever on both. Each is
//! found, demoted and taken out of the real-time class, and the steady task misses nothing.

use std::time::{Duration, Instant};

use dagrt::model::Cores;
use dagrt::units::ms;
use dagrt::{BoxError, Job, Runtime, TaskBuilder, TaskHandle};
use dagrt_examples::{duration, print_results};

fn compute(job: &Job, time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time && !job.is_cancelled() {}
}

/// Returns the steady task and the bad one, whose subtasks each take `time` for a WCET of 2 ms.
fn beside(name: &str, time: Duration, duration: Duration) -> Result<[TaskHandle; 2], BoxError> {
    // Admitted first and with the same period, the bad task outranks the steady one.
    let mut bad = TaskBuilder::new(name, ms(20));
    bad.subtask("half", ms(2)).split(2, move |_, job, (), _| compute(job, time));
    let mut steady = TaskBuilder::new("steady", ms(20));
    steady.subtask("step", ms(6)).run(|job, (), _| compute(job, ms(5)));

    let runtime = Runtime::builder().cores(Cores::Count(2)).start()?;
    let tasks = runtime.admit_all([bad.build()?, steady.build()?])?;
    std::thread::sleep(duration);
    if let Err(stuck) = runtime.shutdown(ms(500)) {
        println!("{stuck}");
    }
    print_results(&runtime, &tasks);
    Ok([tasks[1].clone(), tasks[0].clone()])
}

fn run(duration: Duration) -> Result<[[TaskHandle; 2]; 2], BoxError> {
    Ok([beside("fifty-fold", ms(100), duration)?, beside("endless", Duration::MAX, duration)?])
}

fn main() -> Result<(), BoxError> {
    match run(duration()?)?.iter().map(|[steady, _]| steady.stats().misses()).sum() {
        0_u64 => println!("the steady task missed nothing"),
        misses => return Err(format!("the steady task missed {misses} deadlines").into()),
    }
    Ok(())
}

/// Misses are left to the program, since a host that stalls can cause them.
#[test]
fn the_steady_task_goes_on_while_the_bad_ones_are_contained() {
    let Some(_turn) = dagrt_testkit::realtime_turn() else { return };
    let [[steady, fifty_fold], [beside_endless, endless]] = run(ms(500)).unwrap();
    assert!(fifty_fold.stats().overruns() > 0 && steady.stats().jobs() > fifty_fold.stats().jobs());
    assert_eq!((endless.stats().overruns(), endless.stats().misses()), (1, 1));
    assert!(beside_endless.stats().jobs() > 2);
}
