use std::time::Duration;

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{Task, limits};
use dagrt::simulator::Simulator;
use dagrt::units::{ms, us};
use fastrand::Rng;

use crate::sets::{ideal, ns, random, task};

#[test]
fn equality_admits_and_one_nanosecond_more_does_not() {
    // On one core these tests come down to U <= 1, and 1/2 + 1/3 + 1/6 is no sum of binary floats.
    let day = 86_400_000_000_000;
    let set = |extra| {
        [
            task(day / 7 * 2, &[day / 7], &[]),
            task(day, &[day / 3 + extra], &[]),
            task(day, &[day / 6], &[]),
        ]
    };
    for test in [Test::SigmaSearch, Test::WorkFunction, Test::Density, Test::Best] {
        assert!(ideal(1, test).admits(&set(0)), "{test}");
        assert!(!ideal(1, test).admits(&set(1)), "{test}");
    }
    // Three tasks of u = sigma = 1/2 on two cores: 3/2 <= 2 - 1/2.
    let set = |extra| {
        [task(day, &[day / 2], &[]), task(6, &[3], &[]), task(day, &[day / 2 + extra], &[])]
    };
    assert!(ideal(2, Test::Theorem1).admits(&set(0)));
    assert!(!ideal(2, Test::Theorem1).admits(&set(1)));
}

#[test]
fn the_capacity_bounds_admit_up_to_their_share_of_the_cores() {
    // On two cores, M / b is 2/3 for b = 3 and 0.76393 for b = 2.618.
    for (test, most) in [(Test::Capacity, 20_000), (Test::Capacity2014, 22_917)] {
        let set = |volume: u64| [task(30_000, &[7000, 7000, volume - 14_000], &[])];
        assert!(ideal(2, test).admits(&set(most)), "{test}");
        assert!(!ideal(2, test).admits(&set(most + 1)), "{test}");
        assert!(!ideal(2, test).admits(&[task(30_000, &[12_000], &[])]), "{test}");
    }
}

#[test]
fn a_set_within_the_2014_capacity_bound_misses_a_deadline_and_no_test_admits_it() {
    const CORES: usize = 48;
    let burst = |period, offset, head, each| {
        let wcets = [vec![head], vec![1; CORES * each]].concat();
        let edges: Vec<_> = (1..wcets.len()).map(|to| (0, to)).collect();
        task(period, &wcets, &edges).with_offset(ns(offset)).unwrap()
    };
    let victim = task(285, &[108], &[]).with_offset(ns(1715)).unwrap();
    let set = [burst(1000, 0, 380, 180), burst(1904, 95, 725, 335), victim];

    let b = (3.0 + 5f64.sqrt()) / 2.0;
    assert!(set.iter().map(Task::utilization).sum::<f64>() < CORES as f64 / b);
    assert!(
        set.iter().all(|t| t.dag().critical_path_length().div_duration_f64(t.period()) < 1.0 / b)
    );
    assert_eq!(Simulator::new(CORES).run(&set, ns(1716))[2].response().max(), ns(288));
    assert!(Test::ALL.iter().all(|&test| !ideal(CORES, test).admits(&set)));
}

#[test]
fn a_stronger_test_admits_all_that_a_weaker_one_does() {
    use Test::*;
    let mut rng = Rng::with_seed(1);
    let mut cheapest = std::collections::HashSet::new();
    for _ in 0..1000 {
        let (tasks, cores) = (random(&mut rng, 1_000_000), rng.usize(1..=4));
        let admission = |test| Admission::new(cores).test(test);
        let chain = [(Theorem1, SigmaSearch), (Density, SigmaSearch), (SigmaSearch, WorkFunction)];
        for (weak, strong) in chain.into_iter().chain(Test::ALL.iter().map(|&test| (test, Best))) {
            let holds = !admission(weak).admits(&tasks) || admission(strong).admits(&tasks);
            assert!(holds, "{weak} but not {strong} on {cores} cores: {tasks:?}");
        }
        cheapest.extend(admission(Best).check(&tasks).admitted_by());
    }
    assert!(
        [Theorem1, SigmaSearch, WorkFunction, Rta].iter().all(|test| cheapest.contains(test)),
        "{cheapest:?}"
    );
}

#[test]
fn a_rejection_shows_an_inequality_that_fails_and_a_test_that_admits() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..500 {
        let (tasks, cores) = (random(&mut rng, 1_000_000), rng.usize(1..=4));
        for &test in Test::ALL {
            let verdict = Admission::new(cores).test(test).check(&tasks);
            let Some(rejection) = verdict.rejection() else {
                let within = |(k, task): (usize, &Task)| {
                    verdict.response_bound(k).unwrap() <= task.deadline()
                };
                assert!(tasks.iter().enumerate().all(within));
                continue;
            };
            assert!(rejection.demand() > rejection.supply(), "{rejection}");
            let parts: f64 = rejection.contributors().map(|(_, part)| part).sum();
            assert!((parts - rejection.demand().unwrap()).abs() < 1e-9, "{rejection}");
            let other = rejection.alternative();
            assert_eq!(
                Admission::new(cores).test(other.unwrap_or(Test::Best)).admits(&tasks),
                other.is_some()
            );
        }
    }
}

#[test]
fn a_subtask_without_work_still_needs_a_core() {
    let set = [task(10, &[10], &[]), task(10, &[0], &[])];
    assert!(Test::ALL.iter().all(|&test| !ideal(1, test).admits(&set)));
    assert_eq!(ideal(2, Test::Rta).check(&set).response_bound(1), Some(ns(1)));
}

#[test]
fn preemptions_and_migrations_cost_only_where_they_can_occur() {
    let pair = [task(10_000_000, &[1_000_000], &[]), task(10_000_000, &[1_000_000], &[])];
    let dear = Overheads::default().with_preemption(ms(20));
    let verdict = Admission::new(2).overheads(dear).check(&pair);
    assert_eq!(verdict.response_bound(0), Some(ms(1) + us(80) + us(150)));
    assert!(!Admission::new(1).overheads(dear).admits(&pair));

    let dear = Overheads::default().with_migration(ms(20));
    assert!(Admission::new(1).overheads(dear).admits(&pair));
    assert!(!Admission::new(2).overheads(dear).admits(&[&pair[..], &pair[..1]].concat()));
}

#[test]
fn extreme_inputs_get_a_verdict() {
    let day = limits::DURATION.as_nanos() as u64;
    let sets = [
        vec![],
        vec![task(1, &[0], &[]); 3],
        vec![task(day, &[day; 30], &[]); 40],
        vec![task(day, &[day / 3; 30], &[]), task(1000, &[1], &[]), task(day - 1, &[day / 2], &[])],
        vec![task(day, &[1; 2000], &[]).with_deadline(ns(3)).unwrap(); 2],
    ];
    let (zero, huge) = (Overheads::ZERO, Duration::MAX);
    let overheads = [
        zero,
        Overheads::default(),
        zero.with_dispatch(huge),
        zero.with_dispatch(limits::DURATION / 4),
        zero.with_preemption(huge).with_migration(huge),
        zero.with_release_jitter(huge),
    ];
    for (tasks, overheads) in sets.iter().flat_map(|tasks| overheads.map(|each| (tasks, each))) {
        for cores in [0, 1, 16, limits::CORES, usize::MAX] {
            for &test in Test::ALL {
                let verdict = Admission::new(cores).test(test).overheads(overheads).check(tasks);
                let text = verdict.rejection().map(ToString::to_string).unwrap_or_default();
                assert!(!text.contains("NaN") && !text.contains("inf"), "{text}");
                if !(1..=limits::CORES).contains(&cores) {
                    assert!(text.contains("1 to 1024 cores"), "{text}");
                } else if tasks.is_empty()
                    || overheads.dispatch().max(overheads.release_jitter()) == huge
                {
                    assert_eq!(verdict.admitted(), tasks.is_empty());
                }
            }
        }
    }
}

#[test]
fn ten_thousand_tasks_and_a_long_chain_get_bounds() {
    let many: Vec<Task> =
        (0..10_000).map(|i| task(10_000_000_000 + i * 7919, &[1_000_000], &[])).collect();
    let edges: Vec<_> = (1..50_000).map(|to| (to - 1, to)).collect();
    let chain = [task(10_000_000_000, &vec![1000; 50_000], &edges)];
    assert!(Admission::new(8).check(&many).response_bound(9999).unwrap() < ms(5000));
    let bound = Admission::new(8).check(&chain).response_bound(0);
    assert_eq!(bound, Some(us(81) + 49_999 * ns(25_200) + us(150)));
}

#[test]
fn a_very_wide_neighbour_lengthens_a_bound_by_its_hold_of_the_lock() {
    let bound = |width| {
        let tasks =
            [task(100_000_000, &[100_000], &[]), task(3_600_000_000_000, &vec![1; width], &[])];
        Admission::new(2).test(Test::Best).check(&tasks).response_bound(0).unwrap()
    };
    assert_eq!(bound(100), bound(4000));
    assert!(bound(50_000) > bound(4000) + us(900));
}

#[test]
fn a_fork_onto_many_cores_is_charged_for_waking_them_one_by_one() {
    // What the deadline must leave beyond the two WCETs and the jitter, for each of two dispatches.
    let dispatch = |cores: usize, overheads: Overheads| {
        let edges: Vec<_> = (1..=cores).map(|branch| (0, branch)).collect();
        let overheads = overheads.with_release_jitter(Duration::ZERO);
        let admission = Admission::new(cores).test(Test::Rta).overheads(overheads);
        let fits =
            |q: &u64| admission.admits(&[task(2000 + 2000 * q, &vec![1000; cores + 1], &edges)]);
        (1..1000).find(fits).unwrap()
    };
    assert_eq!(
        [2, 3, 8, 64].map(|cores| dispatch(cores, Overheads::default())),
        [80, 88, 128, 576]
    );
    let stated = |time| Overheads::default().with_dispatch(us(time));
    assert_eq!([10, 80, 600].map(|time| dispatch(64, stated(time))), [10, 80, 600]);
    assert_eq!(stated(80), Overheads::default());
}

#[test]
fn only_the_only_successor_of_an_only_predecessor_is_charged_a_continuation() {
    // A chain of two, a fork, a join, and one more.
    let edges = [(0, 1), (1, 2), (1, 3), (2, 4), (3, 4), (4, 5)];
    let verdict = Admission::new(2).check(&[task(100_000_000, &[1_000_000; 6], &edges)]);
    assert_eq!(verdict.charged_volume(0), Some(ms(6) + us(4 * 80 + 2 * 50)));
}

#[test]
fn a_continuation_pays_for_moving_the_timer_by_its_length_and_never_more_than_a_dispatch() {
    let start = |overheads, wcet| {
        let chain = task(100_000_000, &[0, wcet], &[(0, 1)]);
        let verdict = Admission::new(1).overheads(overheads).check(&[chain]);
        verdict.charged_volume(0).unwrap() - ns(wcet) - us(80)
    };
    let wcets = [0, 55_000, 130_000, 1_000_000];
    assert_eq!(wcets.map(|it| start(Overheads::default(), it)), [24, 35, 50, 50].map(us));
    let stated = Overheads::default().with_dispatch(us(80));
    assert_eq!(wcets.map(|it| start(stated, it)), [28, 50, 80, 80].map(us));
}

#[test]
fn a_cheaper_continuation_loses_no_set_and_gains_some() {
    let mut rng = Rng::with_seed(7);
    let (cheaper, mut gained) = (Overheads::default(), 0);
    for round in 0..1500 {
        let (tasks, cores) = (random(&mut rng, 200_000), rng.usize(4..=12));
        let test = [Test::Theorem1, Test::Rta][round % 2];
        let admission = |overheads| Admission::new(cores).test(test).overheads(overheads);
        let before = admission(cheaper.with_continuation(us(80))).admits(&tasks);
        let now = admission(cheaper).check(&tasks).admitted();
        assert!(now >= before && now == admission(cheaper).admits(&tasks), "{tasks:?}");
        gained += usize::from(now != before);
    }
    assert!(gained > 0, "{gained}");
}
