//! Measuring WCETs.

use dagrt::model::OnOverrun;
use dagrt::profile::{ProfileError, Profiler};
use dagrt::units::{ms, us};
use dagrt::{Early, Mode, TaskBuilder};
use dagrt_testkit::{eventually, turn};

use crate::common::{HOUR, LONG, burn, finishes, shared_cores};

#[test]
fn wrong_guesses_become_the_measured_cpu_time_with_its_margin() {
    let _turn = turn();
    let mut task = TaskBuilder::new("t", ms(1));
    let (trigger, _) = task.backlog(1).trigger::<()>(Early::Defer(1));
    task.subtask("low", us(1)).run(|job, (), ()| burn(if job.number() == 2 { 9 } else { 2 }));
    task.subtask("high", ms(60_000)).run(|_, (), ()| std::thread::sleep(ms(30)));
    let profiler =
        Profiler::start(shared_cores(2, Mode::BestEffort), [task.build().unwrap()]).unwrap();
    for round in 1..=5 {
        trigger.fire(()).unwrap();
        finishes(&profiler.tasks()[0], round);
    }

    let profile = profiler.finish(LONG).unwrap().margin(0.5);
    let measured = profile.tasks().unwrap().remove(0);
    let [low, high] = Vec::from_iter(measured.dag().ids())[..] else { panic!() };
    let times = profile.execution_times(0, low);
    assert!(times.count() == 5 && times.max() >= ms(9) && times.percentile(50.0) < times.max());
    assert!(measured.dag().node(low).wcet().abs_diff(times.max() * 3 / 2) <= us(1));
    assert!(profile.execution_times(0, high).min() < ms(30) && profile.sleeps(0, high) == 5);
    assert_eq!((measured.on_overrun(), measured.backlog()), (OnOverrun::Contain, 1));
    assert!(profile.label().contains("measurements, not proofs"));
    let median = profile.percentile(50.0).tasks().unwrap();
    assert!(median[0].dag().node(low).wcet() < measured.dag().node(low).wcet());
}

#[test]
fn a_subtask_that_never_succeeded_gets_no_wcet() {
    let _turn = turn();
    let mut task = TaskBuilder::new("t", ms(5));
    task.subtask("broken", ms(1)).try_run(|_, (), ()| Err("no camera".into()));
    let tasks = [task.build().unwrap().limit_releases(1)];
    let profiler = Profiler::start(shared_cores(1, Mode::BestEffort), tasks).unwrap();
    finishes(&profiler.tasks()[0], 1);
    let error = profiler.finish(LONG).unwrap().tasks().unwrap_err();
    assert!(matches!(&error, ProfileError::Unmeasured(why) if why.contains("`broken`")), "{error}");
}

/// Its first run is slow.
fn control() -> TaskBuilder {
    let mut task = TaskBuilder::new("control", ms(5));
    task.subtask("n", ms(500))
        .split(2, |_, job, (), _| burn(if job.number() == 0 { 300 } else { 0 }));
    task
}

#[test]
fn a_task_that_never_ran_keeps_its_guess_and_a_slow_first_run_is_named_or_left_out() {
    let _turn = turn();
    let profile = |warm_up| {
        let mut stop = TaskBuilder::new("stop", ms(10));
        let _unfired = stop.trigger::<u8>(Early::Refuse);
        stop.subtask("brake", us(123)).run(|_, (), _| {});
        let tasks = [control(), stop].map(|it| it.build().unwrap());
        let profiler =
            Profiler::start_with_warm_up(shared_cores(2, Mode::BestEffort), tasks, warm_up)
                .unwrap();
        eventually("it has run", || profiler.tasks()[0].stats().jobs() >= 5);
        profiler.finish(LONG).unwrap()
    };
    let (cold, warm) = (profile(0), profile(1));
    let [unmeasured, .., slow] = &cold.warnings()[..] else { panic!("{:?}", cold.warnings()) };
    assert!(unmeasured.starts_with("task `stop`: `brake` keeps its WCET of 123 us"));
    assert!(slow.contains("in dag-job 0, and usually"), "{slow}");
    assert!(
        warm.label().contains("a warm-up of 1")
            && warm.label().contains("as given, in task `stop`")
    );
    let [cold, warm] = [cold, warm].map(|it| it.tasks().unwrap());
    assert!(cold[0].dag().volume() > ms(600) && warm[0].dag().volume() < ms(300));
    assert_eq!(warm[1].dag().volume(), us(123));

    let mut again = control();
    again.wcets_from(&warm);
    assert_eq!(again.build().unwrap().task(), &warm[0]);
}

#[test]
fn measured_wcets_that_do_not_cover_the_code_fail_its_build() {
    let measured = [control().build().unwrap().task().clone()];
    let (mut grown, mut other) = (control(), TaskBuilder::new("other", ms(5)));
    grown.wcets_from(&measured).subtask("new", ms(1)).run(|_, (), _| {});
    other.wcets_from(&measured).subtask("n", ms(1)).run(|_, (), _| {});
    assert!(grown.build().unwrap_err().to_string().contains("`new` has no measured WCET"));
    assert!(other.build().unwrap_err().to_string().contains("none of that name"));
}

#[test]
fn a_forgotten_bind_is_a_warning_and_the_same_building_code_binds() {
    let _turn = turn();
    let timing = control().build().unwrap().task().clone();
    let mut again = TaskBuilder::from_task(&timing);
    again.subtask("n", us(1)).split(2, |_, _, (), _| {});
    let again = again.build().unwrap();
    assert_eq!((again.task(), again.warning()), (&timing, None));

    let mut half = TaskBuilder::from_task(&timing);
    half.offset(HOUR).bind("n[0]").run(|_, (), _| {});
    let runtime = shared_cores(1, Mode::BestEffort).start().unwrap();
    runtime.force_all([half.build().unwrap()]).unwrap();
    assert!(runtime.warnings().iter().any(|it| it.contains("no code is bound to `n[1]`, which")));
}

#[test]
fn a_run_that_fails_counts_towards_the_wcet_and_is_warned_of() {
    let _turn = turn();
    let mut task = TaskBuilder::new("t", ms(5));
    task.subtask("n", ms(1)).try_run(|job, (), ()| {
        (job.number() > 0).then_some(()).ok_or_else(|| (burn(40), "no".into()).1)
    });
    let profiler =
        Profiler::start(shared_cores(1, Mode::BestEffort), [task.build().unwrap()]).unwrap();
    eventually("it has run", || profiler.tasks()[0].stats().jobs() >= 2);
    let profile = profiler.finish(LONG).unwrap();
    assert!(profile.tasks().unwrap()[0].dag().volume() > ms(40));
    assert!(profile.warnings().iter().any(|it| it.contains("`t/n` failed in some runs")));
}
