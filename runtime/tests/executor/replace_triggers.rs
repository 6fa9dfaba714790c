//! Replacing tasks that triggers, descriptors and other tasks' troubles release.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dagrt::model::{Trouble, Watch};
use dagrt::units::{ms, us};
use dagrt::{
    BoundTask, Early, Fired, Refusal, Replacement, Runtime, TaskBuilder, TaskHandle, Trigger,
};
use dagrt_testkit::{eventually, turn};

use crate::common::*;

/// The code that ran, the dag-job's number and release, and the payload.
type Seen = Arc<Mutex<Vec<(u32, u64, Instant, u64)>>>;

fn triggered(
    code: u32,
    wcet: Duration,
    period: Duration,
    seen: &Seen,
) -> (BoundTask, Trigger<u64>) {
    let (mut task, seen) = (TaskBuilder::new("t", period), seen.clone());
    let (trigger, payload) = task.backlog(4).trigger::<u64>(Early::Defer(4));
    task.subtask("step", wcet).input(&payload).run(move |job, &payload, _| {
        seen.lock().unwrap().push((code, job.number(), job.release(), payload));
    });
    (task.build().unwrap(), trigger)
}

#[test]
fn a_trigger_goes_on_working_through_changes_of_timing_and_each_payload_arrives_once() {
    let (_turn, seen, is_done) = (turn(), Seen::default(), AtomicBool::new(false));
    let runtime = best_effort(1);
    let (task, trigger) = triggered(0, us(100), us(500), &seen);
    let mut current = runtime.admit(task).unwrap();
    let accepted = std::thread::scope(|scope| {
        let firing = scope.spawn(|| {
            let mut next = 0;
            while !is_done.load(SeqCst) {
                match trigger.fire(next) {
                    Ok(_) => next += 1,
                    Err(refused) if refused.reason() == Refusal::NotRunning => return None,
                    Err(_) => std::thread::sleep(us(100)),
                }
            }
            Some(next)
        });
        for round in 0..40 {
            let task = current.task().clone().with_period(us(500 + round % 3 * 200)).unwrap();
            let task = task.with_backlog(round as usize % 7 * 3).unwrap();
            current = runtime.replace(Replacement::new().retime(task)).unwrap().tasks()[0].clone();
            eventually("it runs", || current.stats().jobs() > 0 || firing.is_finished());
        }
        is_done.store(true, SeqCst);
        firing.join().unwrap().expect("the task runs throughout")
    });
    runtime.shutdown(LONG).unwrap();

    let seen = seen.lock().unwrap();
    assert!(
        seen.iter()
            .map(|&(_, number, _, payload)| [number, payload])
            .eq((0..accepted).map(|n| [n; 2]))
    );
    assert!(seen.windows(2).all(|pair| pair[1].2 - pair[0].2 >= us(500)));
}

#[test]
fn deferred_triggers_run_the_code_that_accepted_them_and_come_back_with_it() {
    let (_turn, seen) = (turn(), Seen::default());
    let runtime = best_effort(1);
    let ((old, old_trigger), (new, new_trigger)) =
        (triggered(0, ms(1), ms(20), &seen), triggered(1, ms(1), ms(5), &seen));
    let old = runtime.admit(old).unwrap();
    (0..3).for_each(|payload| _ = old_trigger.fire(payload).unwrap());
    let replaced = runtime.replace(Replacement::new().swap(new)).unwrap();
    assert_eq!(old_trigger.fire(99).unwrap_err().reason(), Refusal::NotRunning);
    new_trigger.fire(3).unwrap();
    finishes(&replaced.tasks()[0], 1);

    let back = runtime.take_back(&old, LONG).unwrap().unwrap();
    let again = runtime.replace(Replacement::new().swap(back)).unwrap();
    old_trigger.fire(4).unwrap();
    finishes(&again.tasks()[0], 1);
    let seen = seen.lock().unwrap();
    let order =
        Vec::from_iter(seen.iter().map(|&(code, number, _, payload)| (code, number, payload)));
    assert_eq!(order, [(0, 0, 0), (0, 1, 1), (0, 2, 2), (1, 3, 3), (0, 4, 4)]);
    assert!(seen[3].2 - seen[2].2 >= ms(20));
}

/// Admits `task` and then `large`, whose dag-job is in progress until the count is raised.
fn admit_beside_large(runtime: &Runtime, task: BoundTask) -> (Vec<TaskHandle>, Count) {
    let (mut large, [begun, let_go]) = (TaskBuilder::new("large", HOUR), Count::many());
    large.subtask("step", HOUR / 10 * 8).run(move |_, (), _| {
        begun.raise();
        let_go.reaches(1);
    });
    let tasks = runtime.admit_all([task, large.build().unwrap()]).unwrap();
    begun.reaches(1);
    (tasks, let_go)
}

#[test]
fn a_triggered_task_that_has_to_wait_for_room_is_released_as_it_was_until_then() {
    let (_turn, seen) = (turn(), Seen::default());
    let runtime = best_effort_admitting_most(1);
    let (task, trigger) = triggered(0, ms(1), ms(10), &seen);
    let (old, let_go) = admit_beside_large(&runtime, task);
    let faster = old[0].task().clone().with_period(ms(2)).unwrap();
    let new = runtime.replace(Replacement::new().retime(faster).remove("large")).unwrap();
    assert_eq!(new.tasks()[0].start(), old[1].start() + HOUR);

    assert_eq!(trigger.fire(7).unwrap(), Fired::Released);
    finishes(&old[0], 1);
    let back = runtime.take_back(&new.tasks()[0], LONG).unwrap();
    assert!(back.is_some() && old[0].wait(Duration::ZERO), "removing it ends both versions");
    assert_eq!(trigger.fire(8).unwrap_err().reason(), Refusal::NotRunning);
    let_go.raise();
}

#[test]
fn a_triggered_task_that_waits_for_room_gets_it_once_the_runtime_is_idle() {
    let (_turn, seen) = (turn(), Seen::default());
    let runtime = best_effort_admitting_most(1);
    let (task, trigger) = triggered(0, ms(1), ms(10), &seen);
    let large = synthetic("large", HOUR / 10 * 8, HOUR).build().unwrap();
    let old = runtime.admit_all([task, large]).unwrap();
    finishes(&old[1], 1);
    let faster = old[0].task().clone().with_period(ms(2)).unwrap();
    let new = runtime.replace(Replacement::new().retime(faster).remove("large")).unwrap();
    assert!(old[0].wait(LONG));
    trigger.fire(7).unwrap();
    finishes(&new.tasks()[0], 1);
    assert!(seen.lock().unwrap()[0].2 >= new.tasks()[0].start());
}

#[test]
fn a_version_that_replaces_one_that_is_put_off_starts_no_sooner_and_comes_forward_too() {
    let (_turn, seen) = (turn(), Seen::default());
    let runtime = best_effort_admitting_most(1);
    let (task, trigger) = triggered(0, ms(1), ms(10), &seen);
    let (old, let_go) = admit_beside_large(&runtime, task);
    let every =
        |period| Replacement::new().retime(old[0].task().clone().with_period(period).unwrap());
    let second = runtime.replace(every(ms(2)).remove("large")).unwrap().tasks()[0].clone();
    let third = runtime.replace(every(ms(3))).unwrap().tasks()[0].clone();
    let starts = [second.start(), third.start()];
    let_go.raise();
    assert!(starts[1] >= starts[0]);

    assert!(old[0].wait(LONG) && second.wait(LONG));
    trigger.fire(7).unwrap();
    finishes(&third, 1);
}

#[test]
fn a_descriptor_is_read_to_its_end_across_replacements() {
    let (_turn, seen) = (turn(), Arc::new(Mutex::new(Vec::new())));
    let runtime = best_effort(1);
    let (mut writer, reader) = UnixStream::pair().unwrap();
    reader.set_nonblocking(true).unwrap();
    let task = || {
        let (mut task, seen) = (TaskBuilder::new("t", us(500)), seen.clone());
        let mut own = reader.try_clone().unwrap();
        task.release_on_readable(reader.try_clone().unwrap());
        task.subtask("read", us(100)).run(move |job, (), _| {
            let mut byte = [0];
            seen.lock()
                .unwrap()
                .push((job.number(), own.read_exact(&mut byte).ok().map(|()| byte[0])));
        });
        task.build().unwrap()
    };
    let mut current = runtime.admit(task()).unwrap();
    for round in 0..20 {
        writer.write_all(&[3 * round, 3 * round + 1, 3 * round + 2]).unwrap();
        finishes(&current, 1);
        let replacement = match round % 2 {
            0 => Replacement::new().swap(task()),
            _ => Replacement::new().retime(current.task().clone().with_period(us(700)).unwrap()),
        };
        current = runtime.replace(replacement).unwrap().tasks()[0].clone();
    }
    eventually("all is read", || seen.lock().unwrap().len() >= 60);
    runtime.shutdown(LONG).unwrap();
    assert!(seen.lock().unwrap().iter().copied().eq((0..60).map(|n| (n.into(), Some(n)))));
}

#[test]
fn a_handler_keeps_its_task_and_its_count_when_either_is_replaced() {
    let (_turn, handled) = (turn(), Count::new());
    let runtime = best_effort(1);
    let failing = || {
        let mut task = TaskBuilder::new("control", ms(1));
        // A failed dag-job that outlasted its deadline would count again.
        let (trigger, _) = task.deadline(LONG).trigger::<()>(Early::Defer(4));
        task.subtask("step", us(100)).try_run(|_, (), _| Err("no sensor".into()));
        (task.build().unwrap(), trigger)
    };
    let brake = || {
        let mut task = TaskBuilder::new("brake", ms(1));
        let watch = Watch::new("control").unwrap().with_troubles([Trouble::Failure]).unwrap();
        task.handles(watch.with_in_a_row(2).unwrap());
        task.subtask("stop", us(100)).run(move |_, (), _| _ = handled.raise());
        task.build().unwrap()
    };
    let ((first, first_trigger), (second, second_trigger)) = (failing(), failing());
    let old = runtime.admit_all([first, brake()]).unwrap();
    first_trigger.fire(()).unwrap();
    finishes(&old[0], 1);
    let new = runtime.replace(Replacement::new().swap(second).swap(brake())).unwrap();
    second_trigger.fire(()).unwrap();
    finishes(&new.tasks()[1], 1);
    runtime.shutdown(LONG).unwrap();
    assert_eq!((handled.get(), old[1].stats().released()), (1, 0));
}
