use std::time::Duration;

use dagrt::analysis::{Admission, ChainBounds, Overheads, Test};
use dagrt::model::{Arrivals, Chain, Channel, Dag, Node, Pipeline, Policy, Release, Task};
use dagrt::simulator::Simulator;
use dagrt::units::{ms, us};

/// A task of one subtask of 1 ms, which is alone on its core and so responds in that.
fn task(name: &str, period: u64, reads: Option<&Channel>, writes: Option<&Channel>) -> Task {
    let node = reads.into_iter().cloned().fold(Node::new("n", ms(1)), Node::with_reads);
    let mut dag = Dag::builder();
    dag.node(writes.into_iter().cloned().fold(node, Node::with_writes));
    Task::new(name, dag.build().unwrap(), ms(period)).unwrap()
}

fn pair(channel: &Channel) -> (Task, Task) {
    (task("a", 10, None, Some(channel)), task("b", 10, Some(channel), None))
}

fn admission() -> Admission {
    Admission::new(2).overheads(Overheads::ZERO).test(Test::Best)
}

fn chain() -> Chain {
    Chain::new("c", ["a", "b"]).unwrap()
}

fn bounds(a: &Task, b: Task) -> ChainBounds {
    admission().chains([chain()]).check(&[a.clone(), b]).chains()[0].clone()
}

fn times(bounds: &ChainBounds) -> [Option<Duration>; 2] {
    [bounds.reaction(), bounds.age()]
}

#[test]
fn phases_and_a_release_by_the_channel_tighten_the_bounds() {
    let (a, b) = pair(&Channel::new("x", 8).unwrap());
    let triggered = b.clone().with_release(Release::Trigger);
    let cases = [
        (triggered.clone().with_longest_gap(ms(10)).unwrap(), [22, 12]),
        (b.clone(), [21, 11]),
        (b.clone().with_offset(ms(1)).unwrap(), [12, 2]),
        (b.clone().with_release(Release::Channel("x".into())), [12, 2]),
    ];
    for (b, expected) in cases {
        assert_eq!(times(&bounds(&a, b)), expected.map(|it| Some(ms(it))));
    }
    let unbounded = bounds(&a, triggered);
    assert_eq!(times(&unbounded), [None, Some(ms(12))]);
    assert!(unbounded.unbounded_because().unwrap().contains("`longest_gap`"));
}

#[test]
fn arrivals_add_their_delay_and_either_a_least_gap_or_their_longest_gap() {
    let (inlet, link) = (Channel::new("in", 8).unwrap(), Channel::new("x", 8).unwrap());
    let fed = |task: Task, by: &str| task.with_release(Release::Channel(by.into()));
    let with = |a: Task, arrivals: &Arrivals| {
        let tasks = [a, fed(task("b", 5, Some(&link), None), "x")];
        admission().chains([chain().with_arrivals(arrivals.clone())]).check(&tasks).chains()[0]
            .clone()
    };
    let (a, any) = (task("a", 10, Some(&inlet), Some(&link)), Arrivals::new("in", ms(3)).unwrap());
    let steady = any.clone().with_longest_gap(ms(100)).unwrap();
    assert_eq!(times(&with(fed(a.clone(), "in"), &any)), [None, Some(us(14_500))]);
    assert_eq!(
        times(&with(fed(a.clone(), "in"), &steady)),
        [114_500, 14_500].map(|it| Some(us(it)))
    );
    assert_eq!(times(&with(a.clone(), &steady)), [115, 105].map(|it| Some(ms(it))));
    assert!(with(a, &any).unbounded_because().unwrap().contains("`longest_gap` of the arrivals"));
    let queued = task("a", 10, Some(&inlet.with_queue(4).unwrap()), Some(&link));
    assert!(with(queued, &steady).unbounded_because().unwrap().contains("overflow"));
}

#[test]
fn a_queue_that_can_overflow_has_no_bound_until_it_has_the_room_that_is_named() {
    let with = |room| {
        let (a, b) = pair(&Channel::new("x", 8).unwrap().with_queue(room).unwrap());
        bounds(&a, b.with_period(ms(50)).unwrap())
    };
    assert!(
        with(5).unbounded_because().unwrap().ends_with("room for 6 samples")
            && with(5).age().is_none()
    );
    assert!(with(6).reaction().is_some());
}

#[test]
fn a_deadline_is_met_by_the_bound_itself_and_not_by_a_nanosecond_less() {
    let tasks: [Task; 2] = pair(&Channel::new("x", 8).unwrap()).into();
    for (deadline, admitted) in [(ms(21), true), (ms(21) - Duration::from_nanos(1), false)] {
        let admission = admission().chains([chain().with_deadline(deadline).unwrap()]);
        assert_eq!([admission.check(&tasks).admitted(), admission.admits(&tasks)], [admitted; 2]);
    }
}

#[test]
fn a_tolerance_is_analysed_as_the_shorter_period_under_every_test() {
    let other = task("o", 3, None, None);
    for period in (1400..2200).step_by(25) {
        let short = task("t", 1, None, None).with_period(us(period)).unwrap();
        let tolerant =
            short.clone().with_period(us(period + 500)).unwrap().with_release(Release::Trigger);
        let tolerant = tolerant.with_tolerance(us(500)).unwrap();
        let one = Admission::new(1);
        for admission in Test::ALL
            .iter()
            .map(|&test| one.clone().test(test))
            .chain([one.clone().policy(Policy::Lanes)])
        {
            let short = short.clone().with_release(Release::Trigger);
            let [own, theirs] =
                [&tolerant, &short].map(|it| admission.check(&[it.clone(), other.clone()]));
            assert_eq!(
                [0, 1].map(|at| own.response_bound(at)),
                [0, 1].map(|at| theirs.response_bound(at)),
                "{period}"
            );
        }
    }
}

#[test]
fn a_rejection_says_that_a_long_deadline_was_capped_whatever_condition_fails() {
    let long = task("long", 1, None, None).with_deadline(ms(60)).unwrap();
    let wide = [task("short", 2, None, None), long.clone().with_period(us(1500)).unwrap()];
    for admission in Test::ALL
        .iter()
        .map(|&it| Admission::new(1).test(it))
        .chain([Admission::new(1).policy(Policy::Lanes)])
    {
        for tasks in [std::slice::from_ref(&long), &wide] {
            let said = admission.check(tasks).rejection().unwrap().to_string();
            assert!(
                said.contains("`long`: its deadline of 60 ms is capped")
                    && said.contains("`pipeline: true`"),
                "{said}"
            );
        }
    }
}

#[test]
fn three_stages_of_14_ms_at_30_hz_are_admitted_only_as_a_pipeline() {
    let mut dag = Dag::builder();
    let [a, b, c] = ["a", "b", "c"].map(|name| dag.node(Node::new(name, ms(14))));
    dag.edge(a, b);
    dag.edge(b, c);
    let capped =
        Task::new("t", dag.build().unwrap(), us(33_333)).unwrap().with_deadline(ms(60)).unwrap();
    let pipeline = [capped.clone().with_pipeline(Pipeline::Automatic).unwrap()];
    for admission in [
        Admission::new(2).test(Test::Best),
        Admission::new(2).policy(Policy::Lanes),
        Admission::new(4),
    ] {
        assert!(!admission.admits(std::slice::from_ref(&capped)));
        let bound = admission.check(&pipeline).response_bound(0).unwrap();
        assert!(ms(42) < bound && bound <= ms(60));
    }
    let [stats] = &Simulator::new(2).run(&pipeline, ms(999))[..] else { panic!() };
    assert_eq!((stats.jobs(), stats.misses(), stats.response().max()), (30, 0, ms(42)));
}
