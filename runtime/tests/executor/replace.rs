//! Replacing periodic tasks, and getting closures back.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dagrt::model::{Dag, Node, Policy, Task, Watch};
use dagrt::trace::Recorder;
use dagrt::units::{ms, us};
use dagrt::{AdmitErrorKind, BoundTask, Mode, Replacement, Runtime, TaskBuilder, TaskHandle};
use dagrt_testkit::{eventually, realtime_turn, turn};

use crate::common::*;

#[derive(Clone, Copy, Debug)]
struct Call {
    code: u32,
    /// How many calls this closure had before.
    count: u64,
    number: u64,
    release: Instant,
}

#[derive(Clone, Default)]
struct Log {
    calls: Arc<Mutex<Vec<Call>>>,
    is_inside: Arc<AtomicBool>,
}

impl Log {
    /// With a backlog, so that a slow host skips nothing.
    fn task(&self, name: &str, code: u32, wcet: Duration, period: Duration) -> BoundTask {
        self.task_that(name, code, wcet, period, || {})
    }

    fn task_that(
        &self,
        name: &str,
        code: u32,
        wcet: Duration,
        period: Duration,
        act: impl Fn() + Send + 'static,
    ) -> BoundTask {
        let (mut task, log, mut count) = (TaskBuilder::new(name, period), self.clone(), 0);
        task.backlog(4096).subtask("step", wcet).run(move |job, (), _| {
            assert!(!log.is_inside.swap(true, SeqCst), "two versions run at once");
            let (number, release) = (job.number(), job.release());
            log.calls.lock().unwrap().push(Call { code, count, number, release });
            count += 1;
            act();
            log.is_inside.store(false, SeqCst);
        });
        task.build().unwrap()
    }

    /// All calls, once their numbers have been seen to have no gap.
    fn calls(&self) -> Vec<Call> {
        let calls = self.calls.lock().unwrap().clone();
        assert!(calls.iter().map(|call| call.number).eq(0..calls.len() as u64), "{calls:?}");
        calls
    }
}

fn with_wcet(task: &TaskHandle, wcet: Duration) -> Task {
    let mut dag = Dag::builder();
    dag.node(task.task().dag().nodes()[0].clone().with_wcet(wcet));
    task.task().clone().with_dag(dag.build().unwrap())
}

fn replace_one(runtime: &Runtime, replacement: Replacement) -> TaskHandle {
    runtime.replace(replacement).unwrap().tasks()[0].clone()
}

#[test]
fn a_new_period_keeps_the_state_and_begins_at_the_old_versions_next_release() {
    let (_turn, log, recorder) = (turn(), Log::default(), Recorder::new());
    let runtime = shared_cores(1, Mode::BestEffort).record(&recorder).start().unwrap();
    let old = runtime.admit(log.task("t", 0, ms(1), ms(7))).unwrap();
    finishes(&old, 2);
    let faster = old.task().clone().with_period(ms(3)).unwrap();
    let new = replace_one(&runtime, Replacement::new().retime(faster));
    finishes(&new, 3);
    assert!(runtime.take_back(&old, LONG).unwrap().is_none(), "the new version has the code");
    assert_eq!(Vec::from_iter(runtime.tasks().iter().map(TaskHandle::id)), [new.id()]);
    runtime.shutdown(LONG).unwrap();

    let (calls, first) = (log.calls(), old.stats().jobs() as usize);
    assert!(calls.iter().all(|call| call.count == call.number));
    assert_eq!(calls[first].release, new.start());
    for (index, pair) in calls.windows(2).enumerate() {
        assert_eq!(pair[1].release - pair[0].release, if index < first { ms(7) } else { ms(3) });
    }
    assert_eq!(calls.len() as u64, first as u64 + new.stats().jobs());
    let recording = recorder.recording(&runtime);
    let recorded = &dagrt::trace::internal::data(&recording).tasks;
    let recorded = Vec::from_iter(recorded.iter().map(|task| (task.period_ns, task.jobs)));
    assert_eq!(recorded, [(7_000_000, first as u64), (3_000_000, new.stats().jobs())]);
}

#[test]
fn new_code_waits_for_a_late_dag_job_and_then_gets_the_releases_that_came_meanwhile() {
    let (_turn, log, let_go) = (turn(), Log::default(), Count::new());
    let runtime = best_effort(2);
    let hold = move || let_go.reaches(1);
    let old = runtime.admit(log.task_that("t", 0, ms(1), ms(4), hold)).unwrap();
    eventually("it begins", || log.is_inside.load(SeqCst));
    let middle = replace_one(&runtime, Replacement::new().swap(log.task("t", 1, ms(1), ms(4))));
    std::thread::sleep(middle.start().saturating_duration_since(Instant::now()) + ms(10));
    let replaced =
        runtime.replace(Replacement::new().swap(log.task("t", 2, ms(1), ms(4)))).unwrap();
    assert_eq!((log.calls().len(), middle.stats().released()), (1, 0));
    let_go.raise();
    finishes(&replaced.tasks()[0], 2);
    runtime.shutdown(LONG).unwrap();

    let calls = log.calls();
    assert!(calls.is_sorted_by_key(|call| call.code) && middle.stats().jobs() >= 2);
    assert!(calls.windows(2).all(|pair| pair[1].release - pair[0].release == ms(4)));
    assert!([&old, &middle].iter().all(|task| task.stats().failures() == 0));
}

#[test]
fn a_refused_replacement_leaves_the_old_tasks_and_hands_the_new_ones_back() {
    let (_turn, log) = (turn(), Log::default());
    let runtime = best_effort(1);
    let task = |name, wcet| log.task(name, 0, ms(wcet), ms(10));
    let old =
        runtime.admit_all([task("a", 4), Log::default().task("b", 0, ms(4), ms(10))]).unwrap();
    let mut renamed = Dag::builder();
    renamed.node(Node::new("other", ms(1)));
    let renamed = old[0].task().clone().with_dag(renamed.build().unwrap());
    let mut handler = synthetic("brake", ms(1), ms(10));
    handler.handles(Watch::new("b").unwrap());

    let without_b = || Replacement::new().remove("b");
    for (replacement, returned, words) in [
        (without_b().swap(task("a", 6)).admit(task("c", 6)), 2, "theorem1 rejects the set"),
        (without_b().swap(task("c", 1)), 1, "no task named `c`"),
        (without_b().admit(task("a", 1)), 1, "`a` is admitted already"),
        (without_b().swap(task("b", 1)), 1, "names the task `b` twice"),
        (without_b().retime(renamed), 0, "has other subtasks"),
        (without_b().admit(handler.build().unwrap()), 1, "`brake` handles `b`"),
    ] {
        assert!(runtime.check_replacement(&replacement).unwrap_err().to_string().contains(words));
        let refusal = runtime.replace(replacement).unwrap_err();
        assert!(refusal.to_string().contains(words), "{refusal}");
        assert_eq!(refusal.into_tasks().len(), returned);
    }
    assert!(runtime.check_replacement(&without_b().swap(task("a", 9))).unwrap().admitted());
    assert!(runtime.tasks().iter().map(TaskHandle::id).eq(old.iter().map(TaskHandle::id)));
    old.iter().for_each(|task| finishes(task, task.stats().jobs() + 2));
}

#[test]
fn a_task_that_grows_at_anothers_cost_goes_on_as_it_was_until_that_ones_last_deadline_at_most() {
    let (_turn, grows, shrinks) = (turn(), Log::default(), Log::default());
    let runtime = best_effort_admitting_most(1);
    let tasks = [grows.task("grows", 0, ms(1), ms(5)), shrinks.task("shrinks", 0, ms(70), ms(100))];
    let old = runtime.admit_all(tasks).unwrap();
    finishes(&old[1], 1);
    let change =
        Replacement::new().retime(with_wcet(&old[0], ms(4))).retime(with_wcet(&old[1], ms(10)));
    let new = runtime.replace(change).unwrap().tasks().to_vec();
    assert!(new.iter().all(|task| task.response_bound().unwrap() <= task.task().deadline()));
    new.iter().for_each(|task| finishes(task, 1));
    runtime.shutdown(LONG).unwrap();

    let last_deadline = shrinks.calls()[old[1].stats().jobs() as usize - 1].release + ms(100);
    let calls = grows.calls();
    let first = calls[old[0].stats().jobs() as usize].release;
    assert!(first == new[0].start() && last_deadline - ms(100) < first && first <= last_deadline);
    assert!(calls.windows(2).all(|pair| pair[1].release - pair[0].release == ms(5)));
}

#[test]
fn closures_come_back_with_their_state_from_a_swap_and_from_a_removal() {
    let (_turn, log) = (turn(), Log::default());
    let runtime = shared_cores(1, Mode::BestEffort).max_tasks(1).start().unwrap();
    let first = runtime.admit(log.task("t", 0, ms(1), ms(3))).unwrap();
    finishes(&first, 2);
    let replaced =
        runtime.replace(Replacement::new().swap(log.task("t", 1, ms(1), ms(3)))).unwrap();
    finishes(&replaced.tasks()[0], 1);
    // A change in between would drop the old closures, if `replaced` did not keep them.
    assert!(runtime.check(&[]).is_ok());
    let back = runtime.take_back(&replaced.retired()[0], LONG).unwrap().unwrap();
    let again = replace_one(&runtime, Replacement::new().swap(back));
    finishes(&again, 1);
    let back = runtime.take_back(&again, LONG).unwrap().unwrap();
    assert!(runtime.tasks().is_empty() && runtime.take_back(&again, LONG).unwrap().is_none());
    log.calls();

    let other = best_effort(1);
    finishes(&other.admit(back).unwrap(), 1);
    other.shutdown(LONG).unwrap();
    let calls = log.calls.lock().unwrap();
    let counts = Vec::from_iter(calls.iter().filter(|call| call.code == 0).map(|call| call.count));
    assert!(counts.len() >= 4 && counts.iter().copied().eq(0..counts.len() as u64));
}

#[test]
fn a_subtask_without_code_burns_its_new_work() {
    let _turn = turn();
    let runtime = best_effort(1);
    let mut dag = Dag::builder();
    dag.node(Node::new("burn", us(10)));
    let task = Task::new("t", dag.build().unwrap(), ms(10)).unwrap();
    let old = runtime.admit(TaskBuilder::from_task(&task).build().unwrap()).unwrap();
    let new = replace_one(&runtime, Replacement::new().retime(with_wcet(&old, ms(3))));
    finishes(&new, 1);
    assert!(new.execution_times().all(|(_, times)| times.min() >= ms(2)));
}

#[test]
fn bounds_are_those_of_the_new_set_again_after_a_quiet_instant() {
    let _turn = turn();
    let runtime = best_effort_admitting_most(1);
    let task = |name, wcet| synthetic(name, ms(wcet), ms(20)).build().unwrap();
    let old = runtime.admit_all([task("stays", 2), task("shrinks", 15)]).unwrap();
    let new = replace_one(&runtime, Replacement::new().retime(with_wcet(&old[1], ms(1))));
    assert!(old[0].response_bound() >= Some(ms(17)));
    finishes(&new, 1);
    eventually("the bound falls", || {
        runtime.check(&[]).is_ok() && old[0].response_bound() == Some(ms(3))
    });
}

/// `DAGRT_REPLACEMENTS=10000` makes it the long run of `docs/proofs/changes.md`.
#[test]
fn replacements_beside_a_set_that_is_never_idle_lose_no_release() {
    let count = std::env::var("DAGRT_REPLACEMENTS").map_or(150, |count| count.parse().unwrap());
    let (_turn, log, let_go) = (turn(), Log::default(), Count::new());
    let runtime = best_effort_admitting_most(2);
    // One dag-job that is pending throughout, and within its budget.
    let mut pending = TaskBuilder::new("pending", HOUR * 2);
    pending.subtask("hold", HOUR).run(move |_, (), _| {
        while let_go.get() == 0 {
            std::thread::sleep(ms(5));
        }
    });
    runtime.admit(pending.build().unwrap()).unwrap();
    let mut retiring = Vec::new();
    let mut current = runtime.admit(log.task("t", 0, us(400), ms(1))).unwrap();
    for round in 1..=count {
        let period = us(1000 + u64::from(round) * 37 % 500);
        let retimed = with_wcet(&current, period * 2 / 5).with_period(period).unwrap();
        let replacement = match round % 3 {
            0 => Replacement::new().swap(log.task("t", round, period * 2 / 5, period)),
            _ => Replacement::new().retime(retimed),
        };
        let old = std::mem::replace(&mut current, replace_one(&runtime, replacement));
        assert!(current.start() <= Instant::now() + ms(3), "round {round} is put off");
        // Some versions are replaced before their first release.
        if round % 4 > 0 {
            eventually("it is released", || current.start() <= Instant::now());
        }
        retiring.push(old);
        retiring.retain(|old| {
            assert_eq!((old.stats().skipped(), old.stats().failures()), (0, 0));
            !old.wait(Duration::ZERO)
        });
    }
    finishes(&current, 1);
    let_go.raise();
    runtime.shutdown(LONG).unwrap();

    let calls = log.calls();
    let gaps = || calls.windows(2).map(|pair| pair[1].release - pair[0].release);
    assert!(gaps().all(|gap| (ms(1)..us(1500)).contains(&gap)), "{:?}", gaps().max());
    assert!(calls.is_sorted_by_key(|call| call.code) && calls.len() as u32 >= count / 2);
    println!("{count} replacements, {} dag-jobs", calls.len());
}

#[test]
fn a_runtime_that_has_shut_down_replaces_nothing() {
    let _turn = turn();
    let runtime = best_effort(1);
    runtime.shutdown(LONG).unwrap();
    let refusal = runtime.replace(Replacement::new().remove("t")).unwrap_err();
    assert!(matches!(refusal.kind(), AdmitErrorKind::ShutDown));
}

/// A runtime whose second core is half taken for an hour by `slow`, until `let_go` counts one.
fn held_for_an_hour(let_go: Count) -> (Runtime, Log) {
    let (runtime, log) = (best_effort_admitting_most(2), Log::default());
    let (hour, hold) = (Duration::from_secs(3600), move || let_go.reaches(1));
    runtime.admit(log.task_that("slow", 0, hour * 7 / 12, hour, hold)).unwrap();
    runtime.admit(synthetic("other", ms(9), ms(20)).build().unwrap()).unwrap();
    eventually("it begins", || log.is_inside.load(SeqCst));
    (runtime, Log::default())
}

#[test]
fn a_start_that_was_put_off_comes_forward_once_the_removed_task_has_ended() {
    let (_turn, let_go) = (turn(), Count::new());
    let (runtime, log) = held_for_an_hour(let_go);
    let added = log.task("t", 0, ms(6), ms(10));
    let new = replace_one(&runtime, Replacement::new().remove("slow").admit(added));
    assert!(new.start() > Instant::now() + ms(600_000));
    let_go.raise();
    finishes(&new, 2);
    runtime.shutdown(LONG).unwrap();
    assert_eq!(log.calls()[0].release, new.start());
}

#[test]
fn triggers_that_wait_for_a_start_come_forward_with_it() {
    let (_turn, let_go) = (turn(), Count::new());
    let (runtime, _) = held_for_an_hour(let_go);
    let (mut task, seen) = (TaskBuilder::new("t", ms(10)), Arc::new(Mutex::new(Vec::new())));
    let ((trigger, payload), log) = (task.trigger::<u32>(dagrt::Early::Defer(2)), seen.clone());
    task.subtask("step", ms(6))
        .input(&payload)
        .run(move |job, &value, _| log.lock().unwrap().push((value, job.release())));
    let new = replace_one(&runtime, Replacement::new().remove("slow").admit(task.build().unwrap()));
    [7, 8].into_iter().for_each(|value| _ = trigger.fire(value).unwrap());
    assert!(new.start() > Instant::now() + ms(600_000));
    let_go.raise();
    finishes(&new, 2);
    runtime.shutdown(LONG).unwrap();
    assert_eq!(*seen.lock().unwrap(), [(7, new.start()), (8, new.start() + ms(10))]);
}

#[test]
fn a_hand_over_that_was_put_off_comes_forward_and_loses_no_release() {
    let (_turn, let_go) = (turn(), Count::new());
    let (runtime, log) = held_for_an_hour(let_go);
    let old = runtime.admit(log.task("t", 0, us(100), ms(10))).unwrap();
    finishes(&old, 1);
    let grows = Replacement::new().remove("slow").retime(with_wcet(&old, ms(6)));
    let new = replace_one(&runtime, grows);
    assert!(new.start() > Instant::now() + ms(600_000));
    let_go.raise();
    finishes(&new, 2);
    runtime.shutdown(LONG).unwrap();
    let calls = log.calls();
    assert_eq!(calls[old.stats().jobs() as usize].release, new.start());
    assert!(calls.windows(2).all(|pair| pair[1].release - pair[0].release == ms(10)));
}

#[test]
fn a_forced_set_can_always_shrink_and_is_no_longer_forced_after_a_quiet_instant() {
    let _turn = turn();
    let runtime = best_effort_admitting_most(1);
    let logs: [Log; 3] = Default::default();
    let tasks = logs.iter().zip(["a", "b", "c"]).map(|(log, it)| log.task(it, 0, ms(6), ms(10)));
    let tasks = runtime.force_all(tasks).unwrap();
    tasks.iter().for_each(|task| finishes(task, 1));
    runtime.replace(Replacement::new().remove("c")).unwrap();
    assert!(!runtime.verdict().admitted() && tasks[0].response_bound().is_none());
    runtime.replace(Replacement::new().remove("b")).unwrap();
    eventually("the set is admitted", || {
        runtime.tidy();
        runtime.verdict().admitted()
    });
    let slower = with_wcet(&tasks[0], ms(12)).with_period(ms(20)).unwrap();
    let new = replace_one(&runtime, Replacement::new().retime(slower));
    assert!(new.response_bound().is_some());
}

#[test]
fn a_forced_set_has_no_guarantee_while_the_work_of_its_removed_tasks_is_pending() {
    let _turn = turn();
    for &policy in Policy::ALL {
        for removed in [&["b"][..], &["a", "b"]] {
            let runtime = shared_cores(1, Mode::BestEffort).policy(policy).start().unwrap();
            let (log, let_go) = (Log::default(), Count::new());
            let a = Log::default().task("a", 0, HOUR / 10 * 6, HOUR);
            let b = log.task_that("b", 0, HOUR / 10 * 6, HOUR, move || let_go.reaches(1));
            let tasks = runtime.force_all([a, b]).unwrap();
            eventually("it begins", || log.is_inside.load(SeqCst));
            let removal = removed.iter().fold(Replacement::new(), |all, &name| all.remove(name));
            runtime.replace(removal).unwrap();
            let is_proven = runtime.verdict().admitted() || tasks[0].response_bound().is_some();
            let takes_more =
                runtime.check(&[log.task("c", 0, us(100), HOUR).task().clone()]).is_ok();
            let_go.raise();
            assert!(!is_proven && !takes_more, "{policy} without {removed:?}");
        }
    }
}

#[test]
fn versions_without_a_release_do_not_pile_up_behind_one_that_is_stuck() {
    let (_turn, log, let_go) = (turn(), Log::default(), Count::new());
    let runtime = shared_cores(1, Mode::BestEffort).max_tasks(2).start().unwrap();
    let hold = move || let_go.reaches(1);
    let stuck = |code| {
        let (mut task, log) = (TaskBuilder::new("t", ms(5)), log.clone());
        task.subtask("step", us(100)).run(move |job, (), _| {
            let (number, release) = (job.number(), job.release());
            log.calls.lock().unwrap().push(Call { code, count: 0, number, release });
            hold();
        });
        task.build().unwrap()
    };
    let mut newest = runtime.admit(stuck(0)).unwrap();
    eventually("it begins", || !log.calls.lock().unwrap().is_empty());
    for round in 0..20 {
        let replacement = match round {
            5 => Replacement::new().swap(stuck(1)),
            _ => Replacement::new().retime(with_wcet(&newest, us(100 + round))),
        };
        newest = replace_one(&runtime, replacement);
    }
    let_go.raise();
    finishes(&newest, 1);
    runtime.shutdown(LONG).unwrap();
    let calls = log.calls.lock().unwrap();
    assert!(calls[0].code == 0 && calls[1..].iter().all(|call| call.code == 1), "{calls:?}");
}

/// A task whose first dag-job has begun, and sleeps until it is let go.
fn stuck_for(runtime: &Runtime, period: Duration, let_go: Count) -> TaskHandle {
    let (mut task, begun) = (TaskBuilder::new("t", period), Count::new());
    task.subtask("step", us(100)).run(move |_, (), _| {
        begun.raise();
        let_go.reaches(1);
    });
    let task = runtime.admit(task.build().unwrap()).unwrap();
    begun.reaches(1);
    task
}

#[test]
fn nor_do_versions_pile_up_whose_releases_a_withheld_core_has_not_seen() {
    let Some(_turn) = realtime_turn() else { return };
    let [let_go, is_withheld, is_over] = Count::many();
    let runtime = shared_cores(1, Mode::BestEffort).max_tasks(2).start().unwrap();
    let (mut newest, cpu) = (stuck_for(&runtime, ms(5), let_go), runtime.cpus()[0]);
    let thief = std::thread::spawn(move || {
        outrank_all_on(cpu);
        let end = Instant::now() + ms(700);
        is_withheld.raise();
        while is_over.get() == 0 && Instant::now() < end {}
    });
    is_withheld.reaches(1);
    for round in 0..8 {
        std::thread::sleep(ms(6));
        let retimed = with_wcet(&newest, us(101 + round));
        newest = replace_one(&runtime, Replacement::new().retime(retimed));
    }
    is_over.raise();
    thief.join().unwrap();
    let_go.raise();
    finishes(&newest, 1);
}

#[test]
fn a_shutdown_frees_the_versions_that_wait_behind_one_that_is_stuck() {
    let (_turn, let_go) = (turn(), Count::new());
    let runtime = best_effort(1);
    let mut newest = stuck_for(&runtime, HOUR, let_go);
    for round in 0..2 {
        let retimed = with_wcet(&newest, us(101 + round));
        newest = replace_one(&runtime, Replacement::new().retime(retimed));
    }
    let stuck = runtime.shutdown(Duration::ZERO).unwrap_err();
    let_go.raise();
    assert!(stuck.to_string().contains("step"), "{stuck}");
}
