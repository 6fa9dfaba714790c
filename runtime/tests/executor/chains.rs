use std::time::Duration;

use dagrt::channel::Latest;
use dagrt::model::Chain;
use dagrt::units::ms;
use dagrt::{AdmitErrorKind, BoundTask, Replacement, TaskBuilder};
use dagrt_testkit::{eventually, turn};

use crate::common::{LONG, best_effort_admitting_most, synthetic};

fn sensor(channel: &Latest<u64>, period: Duration) -> BoundTask {
    let mut task = TaskBuilder::new("sensor", period);
    task.subtask("sense", ms(1)).writes(channel).run(|job, (), _, mut out| *out = job.number());
    task.build().unwrap()
}

fn actuator(channel: &Latest<u64>) -> BoundTask {
    let mut task = TaskBuilder::new("actuator", ms(20));
    task.release_on(channel).subtask("act", ms(1)).reads(channel).run(|job, sample, _| {
        assert!(sample.origin().unwrap() <= job.release());
    });
    task.build().unwrap()
}

fn chain() -> Chain {
    Chain::new("c", ["sensor", "actuator"]).unwrap()
}

#[test]
fn a_chain_is_measured_through_a_replacement_and_has_no_bound_while_a_task_is_missing() {
    let _turn = turn();
    let (runtime, channel) = (best_effort_admitting_most(1), Latest::new("x", 0).unwrap());
    let tasks = runtime.admit_all([sensor(&channel, ms(20)), actuator(&channel)]).unwrap();
    let chain = runtime.add_chain(chain()).unwrap();
    eventually("ages are measured", || chain.ages().count() >= 2);
    let (before, bounds) = (chain.ages().count(), chain.bounds());
    assert_eq!(bounds.reaction(), bounds.age().map(|age| age + ms(20)));

    runtime.replace(Replacement::new().swap(sensor(&channel, ms(30)))).unwrap();
    assert!(chain.bounds().reaction() > bounds.reaction());
    eventually("they go on", || chain.ages().count() >= before + 3);
    assert_eq!(tasks[1].stats().failures(), 0);

    runtime.remove(&tasks[1], LONG).unwrap();
    assert_eq!(chain.bounds().unbounded_because(), Some("`actuator` is not running"));
}

#[test]
fn a_chains_deadline_refuses_a_later_task_that_every_tasks_deadline_allows() {
    let _turn = turn();
    let (runtime, channel) = (best_effort_admitting_most(1), Latest::new("x", 0).unwrap());
    runtime.admit_all([sensor(&channel, ms(20)), actuator(&channel)]).unwrap();
    let reaction = runtime.add_chain(chain()).unwrap().bounds().reaction().unwrap();
    assert!(runtime.add_chain(chain().with_deadline(reaction - ms(1)).unwrap()).is_err());
    runtime.add_chain(chain().with_deadline(reaction).unwrap()).unwrap();

    let later = || synthetic("later", ms(3), ms(10)).build().unwrap();
    let error = runtime.admit(later()).unwrap_err();
    assert!(
        matches!(error.kind(), AdmitErrorKind::Rejected { .. })
            && error.to_string().contains("chain `c`"),
        "{error}"
    );
    assert!(runtime.replace(Replacement::new().swap(sensor(&channel, ms(40)))).is_err());
    assert!(runtime.remove_chain("c"));
    runtime.admit(later()).unwrap();
}

fn follower(name: &str, period: Duration, from: &Latest<u64>, to: &Latest<u64>) -> BoundTask {
    let mut task = TaskBuilder::new(name, period);
    task.release_on(from)
        .subtask("pass", ms(1))
        .reads(from)
        .writes(to)
        .run(|_, from, _, mut to| *to = *from);
    task.build().unwrap()
}

#[test]
fn tasks_that_start_later_than_their_head_each_count_a_deferral() {
    let _turn = turn();
    let (runtime, [x, y, z]) =
        (best_effort_admitting_most(1), ["x", "y", "z"].map(|it| Latest::new(it, 0).unwrap()));
    runtime.admit(sensor(&x, ms(100))).unwrap();
    runtime.admit_all([follower("b", ms(10), &x, &y), follower("c", ms(100), &y, &z)]).unwrap();
    let chain = runtime.add_chain(Chain::new("c", ["sensor", "b", "c"]).unwrap()).unwrap();
    assert!(chain.bounds().age().unwrap() > ms(95) + ms(9));
}

#[test]
fn a_sample_from_before_does_not_release_a_task_that_starts_with_its_writer() {
    let _turn = turn();
    let (runtime, [x, y]) =
        (best_effort_admitting_most(1), ["x", "y"].map(|it| Latest::new(it, 0).unwrap()));
    x.writer().unwrap().write(99);
    let mut late = TaskBuilder::new("late", ms(20));
    late.offset(ms(30)).subtask("sense", ms(1)).writes(&x).run(|_, (), _, mut out| *out = 1);
    let tasks = runtime
        .admit_all([late.build().unwrap(), follower("f", ms(20), &x, &y).limit_releases(1)])
        .unwrap();
    assert!(tasks[1].wait(LONG));
    assert_eq!(*y.reader().read(), 1);
}

#[test]
fn a_deadline_that_is_added_counts_misses_and_keeps_the_chain_on_its_channel() {
    let _turn = turn();
    let (runtime, [x, y]) =
        (best_effort_admitting_most(1), ["x", "y"].map(|it| Latest::new(it, 0).unwrap()));
    let mut slow = TaskBuilder::new("actuator", ms(20));
    slow.release_on(&x).subtask("act", ms(1)).reads(&x).run(|_, _, _| std::thread::sleep(ms(70)));
    runtime.admit_all([sensor(&x, ms(20)), slow.build().unwrap()]).unwrap();
    runtime.add_chain(chain()).unwrap();
    let chain = runtime.add_chain(chain().with_deadline(ms(65)).unwrap()).unwrap();
    eventually("a miss is counted", || chain.misses() > 0);

    let error = runtime
        .replace(Replacement::new().swap(sensor(&y, ms(20))).swap(actuator(&y)))
        .unwrap_err();
    assert!(error.to_string().contains("another channel"), "{error}");
}
