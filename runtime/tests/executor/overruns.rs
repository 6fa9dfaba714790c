use std::sync::{Mutex, mpsc};
use std::time::Instant;

use dagrt::TaskBuilder;
use dagrt::model::OnOverrun;
use dagrt::trace::{TraceEvent, TraceKind};
use dagrt::units::{ms, us};
use dagrt_testkit::{eventually, realtime_turn, scaled, turn};

use crate::common::*;

#[test]
fn an_overrun_on_both_cores_yields_to_a_later_deadline_and_leaves_the_real_time_class() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).start().unwrap();
    let neighbour_ran = Count::new();
    let ((mut hog, go), (mut neighbour, go_neighbour)) = (ranked("hog", 1), ranked("neighbour", 2));
    let loops = hog.subtask("loop", ms(1)).split(2, move |part, _, (), _| {
        if part.index() == 0 {
            go_neighbour.fire(()).unwrap();
        }
        neighbour_ran.spin();
        while is_fifo() {}
    });
    hog.subtask("rest", LONG).after(&loops).run(|_, (), _| assert!(!is_fifo()));
    neighbour.subtask("step", LONG).run(move |_, (), _| {
        neighbour_ran.raise();
        assert!(is_fifo());
    });
    let [hog, neighbour] = force(&runtime, [hog, neighbour]);
    go.fire(()).unwrap();
    finishes(&hog, 1);
    finishes(&neighbour, 1);

    assert_eq!(hog.stats().overruns(), 1);
    let events = events(&runtime);
    assert!(events.len() == 1 && events[0].ends_with("overran its WCET"), "{events:?}");
}

#[test]
fn the_dag_job_after_an_overrun_is_real_time_again() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let recovered = Count::new();
    let mut task = TaskBuilder::new("once", ms(5));
    let mut overran = false;
    task.subtask("step", ms(1)).run(move |_, (), _| {
        if std::mem::replace(&mut overran, true) && is_fifo() {
            recovered.raise();
        }
        while recovered.get() == 0 && is_fifo() {}
    });
    let [task] = force(&runtime, [task]);
    recovered.reaches(1);
    assert!(task.stats().overruns() >= 1);
}

#[test]
fn an_observed_overrun_is_counted_and_keeps_its_rank() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(1));
    let ((mut hog, go), (mut neighbour, go_neighbour)) = (ranked("hog", 1), ranked("neighbour", 2));
    hog.on_overrun(OnOverrun::Observe).subtask("long", ms(1)).run(move |_, (), _| {
        go_neighbour.fire(()).unwrap();
        burn(20);
        assert!(is_fifo());
    });
    neighbour.subtask("step", LONG).run(|_, (), _| {});
    let [_, neighbour] = force(&runtime, [hog, neighbour]);
    go.fire(()).unwrap();
    finishes(&neighbour, 1);
    assert_eq!(events(&runtime), ["task `hog`, dag-job 0: `long` overran its WCET"]);
    assert_eq!(*log.lock().unwrap(), ["start 0.0", "finish 0.0", "start 1.0", "finish 1.0"]);
}

#[test]
fn many_small_overruns_add_up_to_containment() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).exact_cpu_time(true).start().unwrap();
    let mut task = TaskBuilder::new("creep", HOUR);
    task.deadline(ms(1));
    let steps = task.subtask("step", us(1)).split(100, |_, _, (), _| {
        let end = cpu_time() + us(60);
        while cpu_time() < end {}
    });
    task.subtask("last", us(1)).after(&steps).run(|_, (), _| assert!(!is_fifo()));
    let [task] = force(&runtime, [task]);
    finishes(&task, 1);
    assert_eq!((task.stats().overruns(), task.stats().failures()), (1, 0));
}

#[test]
fn an_overrun_is_found_although_it_is_preempted_more_often_than_it_is_looked_at() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let mut hog = TaskBuilder::new("hog", HOUR);
    hog.deadline(ms(6))
        .subtask("loop", ms(5))
        .run(|job, (), _| while is_fifo() && !job.is_cancelled() {});
    let [hog, _] = force(&runtime, [hog, synthetic("fast", us(100), us(500))]);
    finishes(&hog, 1);
    assert_eq!(hog.stats().overruns(), 1);
}

#[test]
fn a_subtask_that_blocks_for_ever_gives_up_its_core() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let (wake, asleep) = std::sync::mpsc::channel();
    let ((mut sleeper, go), (mut neighbour, go_neighbour)) =
        (ranked("sleeper", 1), ranked("neighbour", 2));
    sleeper.subtask("wait", ms(20)).run(move |_, (), _| {
        go_neighbour.fire(()).unwrap();
        asleep.recv().unwrap()
    });
    neighbour.subtask("step", LONG).run(move |_, (), _| wake.send(()).unwrap());
    let [sleeper, _] = force(&runtime, [sleeper, neighbour]);
    go.fire(()).unwrap();
    finishes(&sleeper, 1);
    assert_eq!(events(&runtime), ["task `sleeper`, dag-job 0: `wait` blocked beyond its WCET"]);
}

#[test]
fn a_subtask_that_polls_and_naps_is_found_although_it_is_preempted_between_looks() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let mut poller = TaskBuilder::new("poller", HOUR);
    poller.subtask("poll", ms(200)).run(|job, (), _| {
        let start = cpu_time();
        while is_fifo() && !job.is_cancelled() {
            let end = cpu_time() + scaled(us(50));
            while cpu_time() < end {}
            // Longer than a check takes, or the check would always find it awake.
            std::thread::sleep(scaled(ms(1)));
        }
        assert!(cpu_time() - start < ms(200), "it was found before its CPU time ran out");
    });
    let [poller, _] = force(&runtime, [poller, synthetic("fast", scaled(us(100)), scaled(ms(1)))]);
    finishes(&poller, 1);
    assert_eq!((poller.stats().overruns(), poller.stats().failures()), (1, 0));
}

#[test]
fn time_that_is_stolen_from_a_subtask_is_not_held_against_it() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).priority(10).start().unwrap();
    let (mut victim, go) = ranked("victim", 1);
    victim.subtask("step", ms(200)).run(|_, (), _| {
        // It wakes behind a thread of its own priority, so it stays runnable without running, and the
        // timer thread is on time. A hypervisor that takes a CPU in small bites looks the same.
        let ready = Count::new();
        std::thread::spawn(move || {
            // SAFETY: the call only reads the parameter.
            unsafe {
                libc::sched_setscheduler(
                    0,
                    libc::SCHED_FIFO,
                    &libc::sched_param { sched_priority: 10 },
                )
            };
            ready.raise();
            burn(400);
        });
        while ready.get() == 0 {
            std::thread::sleep(us(100));
        }
    });
    let [victim] = force(&runtime, [victim]);
    go.fire(()).unwrap();
    finishes(&victim, 1);
    assert_eq!(victim.stats().overruns(), 0);
}

/// When the core comes back, its timer thread runs first, for a budget check that was due much later.
#[test]
fn a_stall_of_an_idle_core_counts_from_the_release_that_it_holds_up() {
    let Some(_turn) = realtime_turn() else { return };
    let (longest, cpu) = (Count::new(), Count::new());
    let note = move |events: &[TraceEvent]| {
        for event in events {
            if let TraceKind::Stall { length, .. } = event.kind() {
                longest.set(longest.get().max(length.as_millis() as u64));
            }
        }
    };
    let runtime = realtime(1).trace(note).start().unwrap();
    let (mut task, (sender, releases)) = (TaskBuilder::new("held", ms(400)), mpsc::channel());
    task.subtask("step", ms(100)).run(move |job, (), _| {
        cpu.set(own_cpu());
        sender.send(job.release()).unwrap();
    });
    let task = runtime.admit(task.build().unwrap().limit_releases(2)).unwrap();
    let second = releases.recv().unwrap() + ms(400);
    std::thread::spawn(move || {
        outrank_all_on(cpu.get() as usize);
        std::thread::sleep((second - ms(150)).saturating_duration_since(Instant::now()));
        while Instant::now() < second + ms(150) {}
    });
    finishes(&task, 2);
    runtime.shutdown(LONG).unwrap();
    assert!(longest.get() >= 149, "{} ms", longest.get());
}

#[test]
fn overruns_too_short_to_be_caught_are_repaid_by_later_dag_jobs() {
    let Some(_turn) = realtime_turn() else { return };
    let demoted = Count::new();
    let count = move |events: &[TraceEvent]| {
        let demotions = events.iter().filter(|event| event.kind() == TraceKind::Demote).count();
        demoted.set(demoted.get() + demotions as u64);
    };
    let runtime = realtime(1).trace(count).start().unwrap();
    let mut task = TaskBuilder::new("nibble", ms(2));
    task.subtask("step", us(10)).run(|_, (), _| {
        let end = cpu_time() + us(150);
        while cpu_time() < end {}
    });
    let [task] = force(&runtime, [task]);
    finishes(&task, 100);
    runtime.shutdown(LONG).unwrap();
    assert!(demoted.get() > task.stats().jobs() * 3 / 4, "{} demoted", demoted.get());
}

#[test]
fn a_backlog_outranks_a_contained_dag_job() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(1));
    let [contained, done] = Count::many();
    let mut endless = TaskBuilder::new("endless", HOUR);
    endless.deadline(ms(1)).subtask("loop", ms(1)).run(move |_, (), _| {
        while is_fifo() {}
        contained.raise();
        done.spin();
    });
    force(&runtime, [endless]);
    contained.reaches(1);
    let mut late = TaskBuilder::new("late", scaled(ms(10)));
    late.backlog(3)
        .subtask("step", scaled(ms(3)))
        .run(|job, (), _| while job.number() == 0 && job.release().elapsed() < scaled(ms(40)) {});
    assert!(runtime.force_all([late.build().unwrap().limit_releases(4)]).unwrap()[0].wait(LONG));
    done.raise();
    runtime.shutdown(LONG).unwrap();
    let log = log.lock().unwrap();
    let backlog = log.iter().skip_while(|step| *step != "finish 1.0");
    let backlog = backlog.skip_while(|step| *step != "start 1.0").take(6);
    assert!(backlog.eq(["start 1.0", "finish 1.0"].repeat(3)), "{log:?}");
}

#[test]
fn an_endless_loop_does_not_starve_another_contained_dag_job() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).start().unwrap();
    let done = Count::new();
    let mut endless = TaskBuilder::new("endless", HOUR);
    endless.deadline(ms(1)).subtask("loop", ms(1)).run(move |_, (), _| done.spin());
    let mut slip = TaskBuilder::new("slip", HOUR * 2);
    slip.deadline(ms(2));
    let first = slip.subtask("first", ms(1)).run(|_, (), _| while is_fifo() {});
    slip.subtask("second", ms(1)).after(&first).run(move |_, (), _| _ = done.raise());
    let [endless, slip] = force(&runtime, [endless, slip]);
    finishes(&endless, 1);
    assert_eq!((endless.stats().overruns(), slip.stats().overruns()), (1, 1));
}

/// Dag-job 0 lasts until all ten releases have been dealt with. Returns the numbers that ran.
fn releases_behind_a_long_dag_job(backlog: usize) -> Vec<u64> {
    let runtime = best_effort(1);
    let let_go = Count::new();
    let ran: &Mutex<Vec<_>> = Box::leak(Box::default());
    let mut task = TaskBuilder::new("late", ms(2));
    task.backlog(backlog).subtask("step", LONG).run(move |job, (), _| {
        ran.lock().unwrap().push((job.number(), job.release(), job.deadline()));
        let_go.reaches(1);
    });
    let task = runtime.force_all([task.build().unwrap().limit_releases(10)]).unwrap().remove(0);
    eventually("the rest are skipped", || task.stats().skipped() == 9 - backlog as u64);
    let_go.raise();
    assert!(task.wait(LONG));
    let ran = ran.lock().unwrap();
    assert_eq!(task.stats().misses(), ran.len() as u64);
    for &(number, release, deadline) in ran.iter() {
        assert_eq!(
            (release, deadline),
            (task.start() + ms(2 * number), release + ms(2)),
            "no drift"
        );
    }
    ran.iter().map(|&(number, ..)| number).collect()
}

#[test]
fn releases_behind_a_running_dag_job_are_skipped_or_wait_in_a_bounded_queue() {
    let _turn = turn();
    assert_eq!(releases_behind_a_long_dag_job(0), [0]);
    assert_eq!(releases_behind_a_long_dag_job(3), [0, 1, 2, 3]);
}

#[test]
fn a_backlog_does_not_outrank_a_task_that_is_on_time() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(1));
    let (mut neighbour, go_neighbour) = ranked("neighbour", 1);
    neighbour.subtask("step", LONG).run(|_, (), _| {});
    let mut late = TaskBuilder::new("late", ms(1));
    late.backlog(1).subtask("step", LONG).run(move |job, (), _| {
        if job.number() == 0 {
            go_neighbour.fire(()).unwrap();
            burn(20);
        }
    });
    let tasks = runtime
        .force_all([neighbour.build().unwrap(), late.build().unwrap().limit_releases(2)])
        .unwrap();
    assert!(tasks[1].wait(LONG));
    runtime.shutdown(LONG).unwrap();
    let starts: Vec<_> =
        log.lock().unwrap().iter().filter(|step| step.starts_with("start")).cloned().collect();
    assert_eq!(starts, ["start 1.0", "start 0.0", "start 1.0"]);
}
