//! A program with large thread-locals, which the C library takes out of every thread's stack.

use std::cell::UnsafeCell;
use std::hint::black_box;
use std::time::Duration;

use dagrt::{Runtime, TaskBuilder};

const LONG: Duration = Duration::from_secs(30);

thread_local!(static SCRATCH: UnsafeCell<[u8; 600 << 10]> = const { UnsafeCell::new([0; 600 << 10]) });

#[test]
fn a_runtime_starts_and_a_subtask_has_the_stack_that_was_asked_for() {
    let findings = dagrt::host::Host::inspect().findings(&[0]);
    assert!(!findings[0].detail().contains("Invalid argument"), "the probe's thread starts too");

    let _turn = dagrt_testkit::turn();
    let runtime = Runtime::builder().stack_size(128 << 10).allow_best_effort(true).start().unwrap();
    let mut task = TaskBuilder::new("deep", 2 * LONG);
    task.subtask("step", LONG).run(|_, (), _| {
        black_box(SCRATCH.with(UnsafeCell::get));
        black_box(&mut [1_u8; 100 << 10]);
    });
    let task = runtime.admit(task.build().unwrap().limit_releases(1)).unwrap();
    assert!(task.wait(LONG));
    assert_eq!((task.stats().jobs(), task.stats().failures()), (1, 0));
}
