//! Floating-point control state never passes between tasks.

#![cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]

use std::arch::asm;
use std::hint::black_box;

use dagrt::units::ms;
use dagrt::{BoundTask, TaskBuilder};
use dagrt_testkit::turn;

use crate::common::*;

fn flush_denormals_to_zero() {
    // SAFETY: until the state is reset, this thread's only arithmetic is that of the probe.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("ldmxcsr [{}]", in(reg) &0x9fc0_u32);
        #[cfg(target_arch = "aarch64")]
        asm!("msr fpcr, {}", in(reg) 1_u64 << 24);
    }
    assert!(!keeps_denormals());
}

fn keeps_denormals() -> bool {
    black_box(black_box(1e-310_f64) / black_box(2.0)).to_bits() != 0
}

fn task(name: &str, step: fn()) -> BoundTask {
    let mut task = TaskBuilder::new(name, ms(1));
    task.deadline(HOUR).backlog(8).subtask("step", LONG).run(move |_, (), _| step());
    task.build().unwrap().limit_releases(4)
}

#[test]
fn a_subtask_has_the_default_state_whatever_another_or_the_starting_thread_has_set() {
    let _turn = turn();
    let start = || {
        flush_denormals_to_zero();
        best_effort(1)
    };
    let runtime = std::thread::spawn(start).join().unwrap();
    let tasks = [
        task("first", || assert!(keeps_denormals())),
        task("audio", flush_denormals_to_zero),
        task("second", || assert!(keeps_denormals())),
        task("panics", || {
            flush_denormals_to_zero();
            std::panic::resume_unwind(Box::new(()))
        }),
        task("third", || assert!(keeps_denormals())),
    ];
    let outcome = |task: &dagrt::TaskHandle| (task.wait(LONG), task.stats().failures());
    let outcomes: Vec<_> = runtime.force_all(tasks).unwrap().iter().map(outcome).collect();
    assert_eq!(outcomes, [0, 0, 0, 4, 0].map(|failures| (true, failures)));
}
