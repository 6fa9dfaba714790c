use std::hint::black_box;
use std::sync::Mutex;

use dagrt::TaskBuilder;
use dagrt::model::Order;
use dagrt::units::ms;
use dagrt_testkit::realtime_turn;

use crate::common::*;

#[test]
fn a_closure_without_a_yield_point_makes_no_progress_while_an_earlier_deadline_runs() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(1));
    let [steps, done] = Count::many();
    let ((mut slow, go), (mut fast, urgent)) = (ranked("slow", 2), ranked("fast", 1));
    slow.subtask("spin", LONG).run(move |_, (), _| {
        urgent.fire(()).unwrap();
        while done.get() == 0 {
            steps.raise();
        }
    });
    fast.subtask("watch", LONG).run(move |_, (), _| {
        let before = steps.get();
        burn(20);
        let after = steps.get();
        done.raise();
        assert_eq!(before, after);
    });
    let [slow, _] = force(&runtime, [slow, fast]);
    go.fire(()).unwrap();
    finishes(&slow, 1);

    assert_eq!(events(&runtime), [""; 0]);
    let expected =
        ["start 0.0", "preempt 0.0", "start 1.0", "finish 1.0", "resume 0.0", "finish 0.0"];
    assert_eq!(*log.lock().unwrap(), expected);
    let (_, times) = slow.execution_times().next().unwrap();
    assert!(
        times.max() + ms(20) <= slow.stats().response().max(),
        "time preempted is not execution"
    );
}

#[test]
fn a_periodic_release_preempts_when_every_core_is_busy() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).start().unwrap();
    let [spinning, beside, done] = Count::many();
    let mut slow = TaskBuilder::new("slow", HOUR);
    slow.subtask("spin", LONG).split(2, move |_, _, (), _| {
        spinning.raise();
        done.spin();
    });
    let mut fast = TaskBuilder::new("fast", ms(2));
    fast.subtask("count", LONG).run(move |_, (), _| {
        if spinning.get() == 2 && beside.raise() == 10 {
            done.raise();
        }
    });
    let [slow, _] = force(&runtime, [slow, fast]);
    finishes(&slow, 1);
    assert!(slow.stats().preemptions() > 0);
}

#[test]
fn a_displaced_job_resumes_on_the_other_core_with_its_stack_and_thread_locals() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(2));
    let [holding, preempted, moved] = Count::many();
    let (mut middle, go) = ranked("middle", 2);
    let ((mut last, go_last), (mut first, go_first)) = (ranked("last", 3), ranked("first", 1));
    middle.subtask("hold", LONG).run(move |_, (), _| {
        go_last.fire(()).unwrap();
        holding.raise();
        preempted.spin();
    });
    last.subtask("move", LONG).run(move |_, (), _| {
        thread_local!(static MARK: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
        let home = own_cpu();
        MARK.set(home + 1);
        holding.spin();
        go_first.fire(()).unwrap();
        while own_cpu() == home {}
        moved.raise();
        assert_eq!(MARK.get(), home + 1);
    });
    first.subtask("stay", LONG).run(move |_, (), _| {
        preempted.raise();
        moved.spin();
    });
    let [_, last, _] = force(&runtime, [middle, last, first]);
    go.fire(()).unwrap();
    finishes(&last, 1);

    assert_eq!(events(&runtime), [""; 0]);
    let expected =
        ["start 0.0", "start 1.0", "preempt 1.0", "start 2.0", "finish 0.0", "migrate 1.0"];
    assert_eq!(log.lock().unwrap()[..6], expected);
    assert_eq!((last.stats().preemptions(), last.stats().migrations()), (1, 1));
}

/// The critical subtask 0 runs beside 1, which then readies 2 and 3.
fn siblings_meet_the_critical_path(order: Order) -> Vec<String> {
    let (runtime, log) = traced(realtime(2).order(order));
    let [critical_runs, siblings] = Count::many();
    let mut task = TaskBuilder::new("lazy", HOUR);
    task.subtask("critical", LONG * 3).run(move |_, (), _| {
        critical_runs.raise();
        while siblings.get() < 2 {}
    });
    let fork = task.subtask("fork", LONG).run(move |_, (), _| critical_runs.spin());
    task.subtask("sibling", LONG).after(&fork).split(2, move |_, _, (), _| _ = siblings.raise());
    let [task] = force(&runtime, [task]);
    finishes(&task, 1);
    runtime.shutdown(LONG).unwrap();
    log.lock().unwrap().clone()
}

#[test]
fn siblings_preempt_the_critical_path_under_lazy_cpath_only() {
    let Some(_turn) = realtime_turn() else { return };
    let lazy = siblings_meet_the_critical_path(Order::LazyCpath);
    assert_eq!(lazy[2..4], ["finish 0.1", "preempt 0.0"], "{lazy:?}");
    let eager = siblings_meet_the_critical_path(Order::CriticalFirst);
    assert_eq!(eager[2..6], ["finish 0.1", "start 0.2", "finish 0.2", "start 0.3"], "{eager:?}");
}

#[test]
fn a_preemptor_gets_a_std_mutex_that_its_victim_holds() {
    let Some(_turn) = realtime_turn() else { return };
    static SHARED: Mutex<Vec<&str>> = Mutex::new(Vec::new());
    let (runtime, log) = traced(realtime(1));
    let [wanted, done] = Count::many();
    let ((mut slow, go), (mut fast, urgent)) = (ranked("slow", 2), ranked("fast", 1));
    slow.subtask("hold", LONG).run(move |_, (), _| {
        let mut held = SHARED.lock().unwrap();
        urgent.fire(()).unwrap();
        wanted.spin();
        held.push("slow");
    });
    fast.subtask("want", LONG).run(move |_, (), _| {
        wanted.raise();
        SHARED.lock().unwrap().push("fast");
        // Asleep, it lets the victim end while it is still displaced.
        while done.get() == 0 {
            std::thread::sleep(ms(1));
        }
    });
    let [slow, _] = force(&runtime, [slow, fast]);
    go.fire(()).unwrap();
    finishes(&slow, 1);
    done.raise();

    assert_eq!(events(&runtime), [""; 0]);
    assert_eq!(*SHARED.lock().unwrap(), ["slow", "fast"]);
    assert_eq!(
        *log.lock().unwrap(),
        ["start 0.0", "preempt 0.0", "start 1.0", "finish 0.0", "finish 1.0"]
    );
}

#[test]
fn subtasks_that_are_preempted_inside_the_allocator_all_end() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    static HANDED: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
    let rounds = Count::new();
    let mut slow = TaskBuilder::new("slow", HOUR);
    slow.subtask("allocate", LONG).run(move |_, (), _| {
        // Too large for the thread's cache, so each call takes the lock of this thread's arena.
        *HANDED.lock().unwrap() = (0..300).map(|_| vec![1; 5000]).collect();
        while rounds.get() < 300 {
            black_box(Vec::<u8>::with_capacity(5000));
        }
    });
    let mut fast = TaskBuilder::new("fast", ms(1));
    fast.subtask("free", LONG).run(move |_, (), _| {
        // Freeing the victim's block needs that same lock.
        let block = HANDED.lock().unwrap().pop();
        block.inspect(|_| _ = rounds.raise());
    });
    let [slow, _] = force(&runtime, [slow, fast]);
    finishes(&slow, 1);
    assert!(slow.stats().preemptions() > 100);
}

/// A thread above the workers stands in for a host that stalls the other core.
#[test]
fn a_subtask_does_not_wait_for_a_core_that_has_not_woken_while_another_is_idle() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).start().unwrap();
    let ([stalled, done], cpus) = (Count::many(), runtime.cpus().to_vec());
    let (stall, which) = std::sync::mpsc::sync_channel(1);
    let host = std::thread::spawn(move || {
        let mut mask = nix::sched::CpuSet::new();
        mask.set(which.recv().unwrap()).unwrap();
        nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &mask).unwrap();
        // SAFETY: the call only reads the parameter.
        unsafe {
            libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 90 })
        };
        stalled.raise();
        done.spin();
    });
    let (mut task, go) = ranked("fork", 1);
    let fork = task.subtask("fork", LONG).run(move |_, (), _| {
        // Until the other worker has gone back to sleep.
        std::thread::sleep(dagrt_testkit::scaled(ms(10)));
        stall.send(cpus[usize::from(own_cpu() == cpus[0] as u64)]).unwrap();
        stalled.reaches(1);
    });
    let parts = task.subtask("part", LONG).after(&fork).split(2, |_, _, (), _| {});
    task.subtask("join", LONG).after(&parts).run(move |_, (), _| _ = done.raise());
    let [task] = force(&runtime, [task]);
    go.fire(()).unwrap();
    host.join().unwrap();
    finishes(&task, 1);
}
