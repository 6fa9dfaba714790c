//! What a dag-job keeps when it overruns a little, and when it loses the real-time class.

use std::time::{Duration, Instant};

use dagrt::analysis::Overheads;
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::{ms, us};
use dagrt::{EventKind, Runtime, RuntimeBuilder, TaskBuilder};
use dagrt_testkit::{in_own_process, realtime_turn, scaled, turn};

use crate::common::*;

/// Counts the demotions and the containments of the first task.
fn counting(builder: RuntimeBuilder) -> (Runtime, [Count; 2]) {
    let counts @ [demoted, contained] = Count::many();
    let count = move |events: &[TraceEvent]| {
        for event in events.iter().filter(|it| it.dag_job().is_some_and(|it| it.0.index() == 0)) {
            match event.kind() {
                TraceKind::Demote => _ = demoted.raise(),
                TraceKind::Contain => _ = contained.raise(),
                _ => {}
            }
        }
    };
    (builder.trace(count).start().unwrap(), counts)
}

fn own_thread_id() -> u64 {
    // SAFETY: the call takes no argument.
    unsafe { libc::gettid() as u64 }
}

#[test]
fn an_overrun_yields_to_a_later_deadline_and_stays_above_ordinary_threads() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, [demoted, contained]) = counting(realtime(1));
    let neighbour_ran = Count::new();
    let ((mut slow, go), (mut neighbour, go_neighbour)) = (ranked("slow", 1), ranked("next", 2));
    let first = slow.subtask("first", ms(1)).run(move |_, (), _| {
        go_neighbour.fire(()).unwrap();
        neighbour_ran.spin();
        burn(15);
        assert!(is_fifo());
    });
    slow.subtask("rest", ms(50)).after(&first).run(|_, (), _| assert!(is_fifo()));
    neighbour.subtask("step", ms(50)).run(move |_, (), _| _ = neighbour_ran.raise());
    let [slow, _] = force(&runtime, [slow, neighbour]);
    go.fire(()).unwrap();
    finishes(&slow, 1);
    assert_eq!(events(&runtime), ["task `slow`, dag-job 0: `first` overran its WCET"]);
    assert_eq!((demoted.get() > 0, contained.get()), (true, 0));
}

#[test]
fn an_overrun_leaves_the_real_time_class_at_its_deadline_and_no_sooner() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let (mut task, go) = ranked("endless", 1);
    task.deadline(ms(30)).subtask("loop", ms(1)).run(|job, (), _| {
        let start = cpu_time();
        while is_fifo() {}
        assert!(Instant::now() >= job.deadline());
        assert!(cpu_time() - start < ms(700), "the core's share was not what stopped it");
    });
    let [task] = force(&runtime, [task]);
    go.fire(()).unwrap();
    finishes(&task, 1);
    assert_eq!(task.stats().failures(), 0);
}

#[test]
fn an_overrun_that_has_no_core_at_its_deadline_leaves_the_real_time_class_too() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, thread) = (realtime(1).start().unwrap(), Count::new());
    let ((mut slow, go), (mut long, go_long)) = (ranked("slow", 1), ranked("long", 2));
    slow.deadline(scaled(ms(20))).subtask("loop", ms(1)).run(move |_, (), _| {
        thread.set(own_thread_id());
        go_long.fire(()).unwrap();
        while is_fifo() {}
    });
    long.subtask("step", LONG).run(move |_, (), _| {
        // SAFETY: the call takes no pointer.
        while unsafe { libc::sched_getscheduler(thread.get() as i32) } & libc::SCHED_FIFO != 0 {}
    });
    let [_, long] = force(&runtime, [slow, long]);
    go.fire(()).unwrap();
    finishes(&long, 1);
}

#[test]
fn a_backlog_leaves_the_real_time_class_before_it_fills_a_period_of_the_kernel() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let [real_time, left_after] = Count::many();
    let mut task = TaskBuilder::new("behind", ms(20));
    task.backlog(128).subtask("step", ms(18) - us(500)).run(move |job, (), _| {
        if job.number() == 0 {
            return std::thread::sleep(ms(400));
        }
        if left_after.get() == 0 {
            burn(17);
            _ = if is_fifo() { real_time.raise() } else { left_after.raise() };
        }
    });
    force(&runtime, [task]);
    left_after.reaches(1);
    assert!(real_time.get() * 17 < 950, "{} dag-jobs in a row", real_time.get());
}

#[test]
fn budget_that_a_chain_leaves_unused_keeps_a_later_overrun_at_full_rank() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, [demoted, _]) = counting(realtime(1));
    let mut task = TaskBuilder::new("chain", HOUR);
    let first = task.subtask("quick", LONG).run(|_, (), _| {});
    task.subtask("slow", ms(1)).after(&first).run(|_, (), _| burn(10));
    let [task] = force(&runtime, [task]);
    finishes(&task, 1);
    assert_eq!(events(&runtime), ["task `chain`, dag-job 0: `slow` overran its WCET"]);
    assert_eq!(demoted.get(), 0);
}

/// The subtask adds to its own CPU clock what a slow host would.
#[test]
fn what_admission_counts_for_a_preemption_is_credited_to_the_victim() {
    let Some(_turn) = realtime_turn() else { return };
    let overruns = |preemption: Duration| {
        let overheads = Overheads::ZERO.with_preemption(preemption);
        let runtime = realtime(1).overheads(overheads).start().unwrap();
        let mut fast = TaskBuilder::new("fast", us(1));
        let (go_fast, _) = fast.deadline(LONG).trigger::<()>(dagrt::Early::Defer(1));
        let preempted = Count::new();
        fast.subtask("step", LONG).run(move |_, (), _| _ = preempted.raise());
        let mut steady = TaskBuilder::new("steady", HOUR);
        steady.subtask("step", scaled(ms(60))).run(move |_, (), _| {
            for round in 1..=8 {
                go_fast.fire(()).unwrap();
                while preempted.get() < round {}
                burn(scaled(ms(9)).as_millis() as u64);
            }
        });
        let [_, steady] = force(&runtime, [fast, steady]);
        finishes(&steady, 1);
        steady.stats().overruns()
    };
    assert_eq!([overruns(scaled(ms(16))), overruns(Duration::ZERO)], [0, 1]);
}

#[test]
fn releases_that_a_stopped_process_skips_are_put_down_to_that_and_not_to_the_task() {
    in_own_process(
        || Some(turn()),
        || {
            let runtime = best_effort(1);
            let [task] = force(&runtime, [synthetic("quick", scaled(ms(5)), scaled(ms(20)))]);
            finishes(&task, 1);
            let (id, pause) = (std::process::id(), (scaled(ms(100)) + ms(100)).as_secs_f64());
            let script = format!("kill -STOP {id}; sleep {pause}; kill -CONT {id}");
            std::process::Command::new("sh").args(["-c", &script]).status().unwrap();
            let skip = runtime
                .events()
                .find(|event| matches!(event.kind(), EventKind::Skip { count: 3.., .. }))
                .unwrap();
            assert!(skip.to_string().contains("the process was stopped"), "{skip}");
        },
    );
}
