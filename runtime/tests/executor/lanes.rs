//! Lanes: where subtasks run, and what crosses from core to core.

use std::cell::Cell;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use dagrt::analysis::Overheads;
use dagrt::model::{Cores, Policy, Trouble, Watch};
use dagrt::units::{ms, us};
use dagrt::{Early, Mode, Replacement, Runtime, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled, turn};

use crate::common::*;

fn lanes(cores: usize) -> Runtime {
    let builder = shared_cores(cores, Mode::BestEffort).overheads(Overheads::ZERO);
    builder.policy(Policy::Lanes).start().unwrap()
}

#[test]
fn data_passes_back_and_forth_and_each_subtask_runs_on_its_cores_cpu() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).policy(Policy::Lanes).start().unwrap();
    let cpus = Cores::Count(2).cpus().unwrap();
    let mut task = TaskBuilder::new("zigzag", us(1));
    let (go, seed) = task.deadline(HOUR).trigger::<u64>(Early::Defer(200));
    let mut last = task.subtask("0", LONG).input(&seed).output(0).run(|_, &seed, out| *out = seed);
    for index in 1..=6 {
        let (next, cpu) = (task.subtask(index.to_string(), LONG).core(index % 2), cpus[index % 2]);
        last = next.input((&last, &seed)).output(0).run(move |_, (&before, &seed), out| {
            assert_eq!((before + 1, own_cpu()), (seed + index as u64, cpu as u64));
            *out = before + 1;
        });
    }
    task.backlog(200);
    let [task] = force(&runtime, [task]);
    (0..200).for_each(|seed| _ = go.fire(100 * seed).unwrap());
    finishes(&task, 200);
    assert_eq!((task.stats().failures(), task.stats().migrations()), (0, 0));
    assert!(task.execution_times().all(|(_, times)| times.count() == 200));
    assert_eq!(task.stats().release_latency().count(), 200);
}

#[test]
fn a_subtask_waits_for_its_own_core_while_another_idles() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(2).policy(Policy::Lanes));
    let ((mut first, go), (mut second, queue)) = (ranked("first", 1), ranked("second", 2));
    first.core(1).subtask("burn", LONG).run(move |_, (), _| {
        queue.fire(()).unwrap();
        burn(5);
    });
    second.core(1).subtask("step", LONG).run(|_, (), _| {});
    let [_, second] = force(&runtime, [first, second]);
    assert!(runtime.is_guaranteed());
    go.fire(()).unwrap();
    finishes(&second, 1);
    assert_eq!(events(&runtime), [""; 0]);
    assert_eq!(*log.lock().unwrap(), ["start 0.0", "finish 0.0", "start 1.0", "finish 1.0"]);
}

/// A subtask on core 1 fires a task of core 0, whose second subtask is on core 1.
#[test]
fn an_edge_from_another_core_preempts_only_a_step_that_closes_later() {
    let Some(_turn) = realtime_turn() else { return };
    for (rank, expected) in [
        (
            1,
            &["start 0.0", "preempt 0.0", "start 1.1", "finish 1.1", "resume 0.0", "finish 0.0"][..],
        ),
        (20, &["start 0.0", "finish 0.0", "start 1.1", "finish 1.1"]),
    ] {
        let (runtime, log) = traced(realtime(2).policy(Policy::Lanes));
        let ((mut local, go), (mut split, fire)) = (ranked("local", 2), ranked("split", rank));
        let [sent, arrived] = Count::many();
        local.core(1).subtask("spin", LONG).run(move |_, (), _| {
            fire.fire(()).unwrap();
            if rank == 1 {
                arrived.spin()
            } else {
                sent.spin()
            }
            burn(5);
        });
        let there = split.subtask("there", LONG).core(0).run(move |_, (), _| _ = sent.raise());
        split.subtask("here", LONG).core(1).after(&there).run(move |_, (), _| _ = arrived.raise());
        let tasks = force(&runtime, [local, split]);
        go.fire(()).unwrap();
        tasks.iter().for_each(|task| finishes(task, 1));
        assert_eq!(events(&runtime), [""; 0]);
        let mut log = log.lock().unwrap().clone();
        log.retain(|step| !step.ends_with("1.0"));
        assert_eq!(log, expected);
    }
}

#[test]
fn a_failure_skips_its_dependants_on_every_core_and_nothing_else() {
    let _turn = turn();
    let (runtime, [below, beside, braked]) = (lanes(3), Count::many());
    let mut task = TaskBuilder::new("control", us(1));
    let (go, fails) = task.deadline(HOUR).trigger::<bool>(Early::Defer(1));
    let root = task.subtask("root", LONG).core(0).run(|_, (), _| {});
    let flaky = task.subtask("flaky", LONG).core(1).after(&root).input(&fails);
    let flaky = flaky.try_run(|_, &fails, _| if fails { Err("no signal".into()) } else { Ok(()) });
    let other =
        task.subtask("beside", LONG).core(1).after(&root).run(move |_, (), _| _ = beside.raise());
    let next =
        task.subtask("next", LONG).core(2).after(&flaky).run(move |_, (), _| _ = below.raise());
    task.subtask("last", LONG)
        .core(0)
        .after((&next, &other))
        .run(move |_, (), _| _ = below.raise());
    let mut brake = TaskBuilder::new("brake", us(1));
    let watch = Watch::new("control").unwrap().with_troubles([Trouble::Failure]).unwrap();
    brake.core(2).deadline(HOUR).handles(watch.with_in_a_row(2).unwrap());
    brake.subtask("stop", LONG).run(move |_, (), _| _ = braked.raise());
    let [task, _] = force(&runtime, [task, brake]);
    for (done, fails) in [true, false, true, true].into_iter().enumerate() {
        assert_eq!(braked.get(), 0);
        go.fire(fails).unwrap();
        finishes(&task, done as u64 + 1);
    }
    braked.reaches(1);
    assert_eq!((below.get(), beside.get(), task.stats().failures()), (2, 4, 3));
}

#[test]
fn a_step_that_an_overrun_readies_late_does_not_come_at_full_rank() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, log) = traced(realtime(2).policy(Policy::Lanes));
    let ((mut faulty, fire), (mut steady, go)) = (ranked("faulty", 1), ranked("steady", 20));
    let overran = Count::new();
    let first = faulty.subtask("overrun", us(100)).core(0).run(move |_, (), _| {
        burn(scaled(ms(10)).as_millis() as u64);
        overran.raise();
    });
    faulty.subtask("late", us(100)).core(1).after(&first).run(|_, (), _| {});
    steady.core(1).subtask("spin", LONG).run(move |_, (), _| {
        fire.fire(()).unwrap();
        overran.spin();
        burn(scaled(ms(5)).as_millis() as u64);
    });
    let [faulty, steady] = force(&runtime, [faulty, steady]);
    go.fire(()).unwrap();
    finishes(&faulty, 1);
    runtime.shutdown(LONG).unwrap();
    assert_eq!((faulty.stats().overruns(), steady.stats().preemptions()), (1, 0));
    assert_eq!(log.lock().unwrap().last().unwrap(), "finish 0.1");
}

#[test]
fn an_endless_loop_away_from_home_is_contained_and_named_by_a_removal() {
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(2).policy(Policy::Lanes).start().unwrap();
    let [ordinary, ends] = Count::many();
    let mut faulty = TaskBuilder::new("faulty", scaled(ms(20)));
    let first = faulty.subtask("first", us(100)).core(0).run(|_, (), _| {});
    let endless = faulty.subtask("endless", us(100)).core(1).after(&first).run(move |_, (), _| {
        while is_fifo() {}
        ordinary.raise();
        ends.spin();
    });
    faulty.subtask("last", us(100)).core(0).after(&endless).run(|_, (), _| {});
    let mut steady = synthetic("steady", us(100), scaled(ms(5)));
    steady.core(1);
    let [faulty, steady] = force(&runtime, [faulty, steady]);
    ordinary.reaches(1);
    finishes(&steady, steady.stats().jobs() + 5);
    let stuck = runtime.remove(&faulty, ms(1)).unwrap_err().to_string();
    assert!(stuck.contains("endless") && faulty.stats().misses() == 1, "{stuck}");
    ends.raise();
    runtime.shutdown(LONG).unwrap();
}

#[test]
fn same_thread_subtasks_share_one_thread_that_runs_nothing_else() {
    thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });
    let Some(_turn) = realtime_turn() else { return };
    let runtime = realtime(1).policy(Policy::Lanes).start().unwrap();
    let foreign = |_: &dagrt::Job, (): (), _: &mut ()| assert_eq!(CALLS.get(), 0);
    let calls = Count::new();
    let own = move |_: &dagrt::Job, (): (), _: &mut ()| {
        burn(1);
        assert_eq!(CALLS.replace(CALLS.get() + 1), calls.raise());
    };
    let mut task = TaskBuilder::new("library", scaled(ms(8)));
    let open = task.subtask("open", scaled(ms(2))).same_thread().run(own);
    let between = task.subtask("between", scaled(us(100))).after(&open).run(foreign);
    task.subtask("close", scaled(ms(2))).same_thread().after(&between).run(own);
    let mut fast = TaskBuilder::new("fast", scaled(us(900)));
    fast.subtask("step", scaled(us(50))).run(foreign);
    let [old, fast] = force(&runtime, [task, fast]);
    eventually("it has been preempted", || {
        old.stats().preemptions() >= 5 && old.stats().jobs() >= 5
    });

    runtime.remove(&fast, LONG).unwrap();
    let slower = old.task().clone().with_period(scaled(ms(9))).unwrap();
    let new = runtime.replace(Replacement::new().retime(slower)).unwrap().tasks()[0].clone();
    finishes(&new, 3);
    runtime.shutdown(LONG).unwrap();
    assert_eq!([old, new, fast].map(|task| task.stats().failures()), [0; 3]);
}

#[test]
fn a_replacement_moves_a_task_to_another_core_with_its_state_and_loses_no_release() {
    let _turn = turn();
    let (runtime, seen) = (lanes(2), Arc::<Mutex<Vec<(u64, u64)>>>::default());
    let mut task = TaskBuilder::new("mover", scaled(ms(2)));
    let (log, mut calls) = (seen.clone(), 0);
    task.core(0).deadline(HOUR).backlog(4000).subtask("count", us(100)).run(move |job, (), _| {
        log.lock().unwrap().push((job.number(), calls));
        calls += 1;
    });
    let [mut task] = force(&runtime, [task]);
    for round in 1..=10 {
        finishes(&task, 2);
        let moved = task.task().clone().with_core(round % 2);
        task = runtime.replace(Replacement::new().retime(moved)).unwrap().tasks()[0].clone();
        let placement = task.placement().unwrap();
        assert_eq!((placement.home().index(), placement.steps()[0].core().index()), (0, round % 2));
    }
    runtime.shutdown(LONG).unwrap();
    let seen = seen.lock().unwrap();
    assert!((0..).zip(&*seen).all(|(count, &each)| each == (count, count)), "{seen:?}");
}

#[test]
fn a_descriptor_releases_a_split_task_once_for_each_message() {
    let _turn = turn();
    let (runtime, echoed) = (lanes(2), Count::new());
    let (mut readable, mut writable) = std::io::pipe().unwrap();
    let mut task = TaskBuilder::new("echo", us(1));
    task.deadline(HOUR).release_on_readable(readable.try_clone().unwrap());
    let read = task
        .subtask("read", LONG)
        .core(1)
        .run(move |_, (), _| readable.read_exact(&mut [0]).unwrap());
    for core in 0..2 {
        task.subtask(format!("side{core}"), LONG)
            .core(core)
            .after(&read)
            .run(move |_, (), _| _ = echoed.raise());
    }
    let [task] = force(&runtime, [task]);
    writable.write_all(&[0; 50]).unwrap();
    finishes(&task, 50);
    runtime.shutdown(LONG).unwrap();
    assert_eq!((task.stats().jobs(), echoed.get()), (50, 100));
}

#[test]
fn tasks_with_different_homes_have_one_start() {
    let _turn = turn();
    let (runtime, releases) = (lanes(4), Arc::<Mutex<Vec<_>>>::default());
    let task = |core: usize| {
        let (mut task, releases) = (TaskBuilder::new(core.to_string(), HOUR), releases.clone());
        task.core(core)
            .subtask("note", LONG)
            .run(move |job, (), _| releases.lock().unwrap().push(job.release()));
        task
    };
    let tasks = force(&runtime, [0, 1, 2, 3].map(task));
    tasks.iter().for_each(|task| finishes(task, 1));
    assert_eq!(*releases.lock().unwrap(), [tasks[0].start(); 4]);
}

#[test]
fn global_edf_refuses_a_subtask_that_asks_for_the_same_thread_even_by_force() {
    let _turn = turn();
    let mut task = TaskBuilder::new("library", HOUR);
    task.subtask("call", LONG).same_thread().run(|_, (), _| {});
    let refusal = best_effort(1).force_all([task.build().unwrap()]).unwrap_err().to_string();
    assert!(refusal.contains("lanes"), "{refusal}");
}

#[test]
fn news_of_an_overrun_that_an_idle_core_never_reads_holds_up_no_later_admission() {
    let _turn = turn();
    let runtime = lanes(2);
    let run_once = |task: TaskBuilder, go: dagrt::Trigger| {
        let task = runtime.admit(task.build().unwrap()).unwrap();
        assert!(task.start() < std::time::Instant::now() + LONG, "its start is put off");
        eventually("it is accepted", || go.fire(()).is_ok());
        finishes(&task, 1);
        runtime.remove(&task, LONG).unwrap();
    };
    let (mut split, go) = ranked("split", 1);
    let away = split.subtask("away", us(100)).core(1).run(|_, (), _| {});
    split.subtask("overrun", us(100)).core(0).after(&away).run(|_, (), _| burn(10));
    run_once(split, go);
    for name in ["heavy", "as heavy"] {
        let (mut task, go) = ranked(name, 1);
        task.core(0).subtask("step", HOUR * 3 / 4).run(|_, (), _| {});
        run_once(task, go);
    }
}

#[test]
fn firings_that_a_handler_must_refuse_do_not_interrupt_its_core() {
    let Some(_turn) = realtime_turn() else { return };
    let (runtime, failures) = (realtime(2).policy(Policy::Lanes).start().unwrap(), Count::new());
    let (mut failing, is_mended) = (TaskBuilder::new("failing", scaled(ms(1))), Count::new());
    failing.core(0).subtask("step", scaled(us(100))).try_run(move |_, (), _| {
        if is_mended.get() == 0 { Err(failures.raise().to_string().into()) } else { Ok(()) }
    });
    let mut handler = synthetic("handler", scaled(ms(1)), HOUR);
    handler
        .core(1)
        .handles(Watch::new("failing").unwrap().with_troubles([Trouble::Failure]).unwrap());
    let (mut steady, go) = ranked("steady", 1);
    steady.core(1).subtask("spin", LONG).run(move |_, (), _| {
        let switches = || {
            let usage = nix::sys::resource::getrusage(nix::sys::resource::UsageWho::RUSAGE_THREAD);
            usage.unwrap().involuntary_context_switches()
        };
        let (began, before, goal) = (Instant::now(), switches(), failures.get() + 100);
        while failures.get() < goal {}
        // A long subtask is looked at now and then anyway, so the same time passes without failures.
        let (end, between) = (Instant::now() + began.elapsed(), switches());
        is_mended.raise();
        while Instant::now() < end {}
        let (with, without) = (between - before, switches() - between);
        assert!(with < without + 50, "{with} interruptions, and {without} without failures");
    });
    let [_, handler, steady] = force(&runtime, [failing, handler, steady]);
    eventually("a release is deferred", || handler.stats().deferred() == 1);
    go.fire(()).unwrap();
    finishes(&steady, 1);
    assert_eq!(steady.stats().failures(), 0);
    abandon(&runtime);
}
