use std::sync::{Arc, Mutex, mpsc};

use dagrt::channel::{Freshness, Latest, Queue};
use dagrt::log::Level;
use dagrt::model::{Policy, Release};
use dagrt::units::{ms, us};
use dagrt::{AdmitErrorKind, BoundTask, Mode, Refusal, Replacement, Runtime, TaskBuilder};
use dagrt_testkit::{eventually, realtime_turn, scaled, turn};

use crate::common::{HOUR, LONG, best_effort, finishes, realtime, shared_cores};

/// Every item of a sample is its number.
fn producer(frames: &Latest<Vec<u64>>, numbers: &Queue<u64>) -> BoundTask {
    let (mut task, written) = (TaskBuilder::new("producer", scaled(ms(2))), frames.clone());
    let number = task.subtask("count", us(100)).output(0).writes(numbers).run(
        move |_, (), own, mut numbers| {
            *own = written.written() + 1;
            numbers.push(*own);
        },
    );
    let parts = task.subtask("fill", us(100)).input(&number).writes(frames);
    parts.split(3, |_, _, &number, _, mut part| part.fill(number));
    task.build().unwrap()
}

fn consumer(
    frames: &Latest<Vec<u64>>,
    numbers: &Queue<u64>,
    seen: &Arc<Mutex<Vec<u64>>>,
) -> BoundTask {
    let (mut task, seen) = (TaskBuilder::new("consumer", scaled(ms(2))), seen.clone());
    task.release_on(numbers);
    task.subtask("drain", us(100)).reads(numbers).run(move |_, numbers, _| {
        assert!(!numbers.is_empty());
        seen.lock().unwrap().extend(numbers.iter().map(|it| *it));
    });
    let parts = task.subtask("check", us(100)).reads(frames);
    parts.split(2, |_, _, frame, _| assert!(frame.iter().all(|&it| it == frame.number())));
    task.build().unwrap()
}

fn nothing_is_torn_lost_or_misordered_through_replacements(runtime: &Runtime) {
    let (frames, numbers) =
        (Latest::new("frames", vec![0; 1000]).unwrap(), Queue::new("numbers", 4096, 0).unwrap());
    let seen = Arc::default();
    let mut versions = runtime
        .admit_all([producer(&frames, &numbers), consumer(&frames, &numbers, &seen)])
        .unwrap();
    let mut outside = frames.reader();
    for round in 0..6 {
        let goal = seen.lock().unwrap().len() + 5;
        eventually("samples arrive", || {
            let frame = outside.read();
            assert!(frame.iter().all(|&it| it == frame.number()));
            seen.lock().unwrap().len() >= goal
        });
        let next = if round % 2 == 0 {
            producer(&frames, &numbers)
        } else {
            consumer(&frames, &numbers, &seen)
        };
        versions.extend_from_slice(runtime.replace(Replacement::new().swap(next)).unwrap().tasks());
    }
    runtime.remove(&versions[versions.len() - 2], LONG).unwrap();
    eventually("the last sample is read", || {
        seen.lock().unwrap().len() as u64 == numbers.written()
    });
    assert!(seen.lock().unwrap().iter().copied().eq(1..=numbers.written()));
    assert_eq!(numbers.dropped() + frames.dropped(), 0);
    assert!(versions.iter().all(|it| it.stats().failures() == 0));
}

#[test]
fn samples_stay_whole_and_in_order_while_either_end_is_replaced() {
    let _turn = turn();
    nothing_is_torn_lost_or_misordered_through_replacements(&best_effort(2));
}

#[test]
fn the_same_holds_in_real_time_under_both_policies() {
    let Some(_turn) = realtime_turn() else { return };
    for policy in [Policy::Global, Policy::Lanes] {
        let builder = realtime(2).policy(policy).test(dagrt::analysis::Test::Best);
        nothing_is_torn_lost_or_misordered_through_replacements(&builder.start().unwrap());
    }
}

#[test]
fn a_threads_sample_releases_a_task_which_tells_fresh_from_stale_from_never_written() {
    let _turn = turn();
    let runtime = best_effort(1);
    let (go, other) = (Latest::new("go", ()).unwrap(), Latest::new("other", 7).unwrap());
    let (mut task, (tell, told)) = (TaskBuilder::new("t", ms(2)), mpsc::channel());
    task.release_on(&go).subtask("look", us(100)).reads((&go, &other)).run(
        move |_, (_, other), _| {
            tell.send((other.freshness(), *other, other.passed_over())).unwrap();
        },
    );
    runtime.admit(task.build().unwrap()).unwrap();
    let (mut go, mut writer) = (go.writer().unwrap(), other.writer().unwrap());
    let mut look = || go.write(()).then(|| told.recv_timeout(LONG).unwrap()).unwrap();

    assert_eq!(look(), (Freshness::NeverWritten, 7, 0));
    assert!(writer.write(1) && writer.write(2) && other.writer().is_err());
    assert_eq!([look(), look()], [(Freshness::Fresh, 2, 1), (Freshness::Stale, 2, 0)]);
}

#[test]
fn a_second_writer_and_another_channel_of_the_same_name_are_refused() {
    let _turn = turn();
    let (runtime, channel) = (best_effort(1), Latest::new("c", 0).unwrap());
    let writer = |name: &str| {
        let mut task = TaskBuilder::new(name, HOUR);
        task.subtask("write", ms(1)).writes(&channel).run(|_, (), _, _| {});
        task.build().unwrap()
    };
    runtime.admit(writer("first")).unwrap();
    let mut stranger = TaskBuilder::new("stranger", HOUR);
    stranger.subtask("read", ms(1)).reads(&Latest::new("c", "text").unwrap()).run(|_, _, _| {});
    for (task, cause) in
        [(writer("second"), "has one writer"), (stranger.build().unwrap(), "another channel")]
    {
        let error = runtime.admit(task).unwrap_err();
        assert!(
            matches!(error.kind(), AdmitErrorKind::Wiring(_)) && error.to_string().contains(cause),
            "{error}"
        );
    }
    assert!(channel.writer().is_err());
}

#[test]
fn a_task_is_fired_by_its_handle_and_its_lines_reach_the_sink_or_are_counted() {
    let _turn = turn();
    let (tell, told) = mpsc::channel();
    let builder = shared_cores(1, Mode::BestEffort).on_log(move |line| _ = tell.send(line.clone()));
    let (runtime, mut task) = (builder.start().unwrap(), TaskBuilder::new("t", HOUR));
    task.release(Release::Trigger).subtask("talk", ms(1000)).run(|job, (), _| {
        (0..5000).for_each(|line| job.log(Level::Info, format_args!("line {line}")));
    });
    let task = runtime.admit(task.build().unwrap()).unwrap();
    task.fire().unwrap();
    finishes(&task, 1);
    runtime.shutdown(LONG).unwrap();

    let lines: Vec<_> = told.try_iter().filter(|line| line.level() == Level::Info).collect();
    assert_eq!(lines[0].to_string(), "task `t`, dag-job 0: `talk`: line 0");
    assert_eq!(lines.len() as u64 + task.stats().dropped_lines(), 5000);
    assert_eq!(task.fire(), Err(Refusal::NotRunning));
}
