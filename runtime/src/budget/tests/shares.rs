use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::micros;
use crate::budget::{Activity, Shares, Throttle, Workload};
use crate::model::{CoreId, Dag, Nanos, Node, Task};
use crate::units::ms;

fn task(wcet: u64, period: u64) -> Task {
    let mut dag = Dag::builder();
    dag.node(Node::new("n", ms(wcet)));
    Task::new("t", dag.build().unwrap(), ms(period)).unwrap()
}

fn shares(tasks: &[Task], cores: usize, throttle: Throttle) -> Shares {
    let mut shares = Shares::new(0..cores, throttle);
    shares.expect(tasks.iter().map(|task| Workload::of(task, Nanos::ZERO)).sum());
    shares
}

/// Which milliseconds of five seconds one core spends in the real-time class. A task that keeps to
/// its WCET starts at `from`, and demoted work takes all the room that it is given.
fn busy(wcet: u64, period: u64, from: u64, throttle: Throttle) -> Vec<bool> {
    let (mut shares, core) = (shares(&[task(wcet, period)], 1, throttle), CoreId::new(0));
    let step = |at: u64| {
        let is_admitted = at >= from && (at - from) % period < wcet;
        let is_busy = is_admitted || shares.room(core, micros(1000 * at), false) >= micros(1000);
        shares.note(
            core,
            if is_busy { Activity::Extra } else { Activity::Nothing },
            micros(1000 * at),
        );
        is_busy
    };
    (0..5000).map(step).collect()
}

fn fullest(busy: &[bool], period: usize) -> usize {
    let mut sums = vec![0];
    busy.iter().for_each(|&is_busy| sums.push(sums[sums.len() - 1] + usize::from(is_busy)));
    sums.iter().zip(&sums[period..]).map(|(before, after)| after - before).max().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48, rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn no_period_of_the_kernel_is_filled_whenever_admitted_work_sets_in(
        period in 5..1500u64, percent in 1..=55u64, from in 0..2500u64,
    ) {
        let busy = busy((period * percent).div_ceil(100), period, from, Throttle::DEFAULT);
        prop_assert!(fullest(&busy, 1000) <= 903, "{}", fullest(&busy, 1000));
    }
}

#[test]
fn demoted_work_gets_nearly_all_that_the_limit_leaves() {
    let busy = busy(2, 10, 0, Throttle::DEFAULT);
    assert!(busy.iter().filter(|&&is_busy| is_busy).count() > 4300);
}

#[test]
fn a_tighter_limit_of_the_host_is_kept_to_and_a_looser_one_is_not_used() {
    let throttle = Throttle::tightest([(ms(990), ms(1000)), (ms(50), ms(100))]);
    assert!((40..=48).contains(&fullest(&busy(1, 10, 700, throttle), 100)));
    assert_eq!(Throttle::tightest([(ms(990), ms(1000))]), Throttle::DEFAULT);
    assert_eq!(Throttle::tightest([(ms(96), ms(100))]), Throttle::tightest([(ms(95), ms(100))]));
}

#[test]
fn all_of_a_light_set_is_expected_on_every_core() {
    let mut shares = shares(&[task(400, 10_000), task(400, 10_000)], 4, Throttle::DEFAULT);
    assert!(shares.room(CoreId::new(0), micros(5_000_000), false) < micros(100_000));
}

#[test]
fn a_set_that_needs_several_cores_leaves_a_ration_for_small_overruns_alone() {
    let (mut shares, core) = (shares(&vec![task(2, 10); 10], 4, Throttle::DEFAULT), CoreId::new(0));
    let mut room_after = |activity, from: u64, to: u64| {
        shares.note(core, activity, micros(1000 * from));
        shares.note(core, Activity::Nothing, micros(1000 * to));
        [false, true]
            .map(|is_far_behind| shares.room(core, micros(1000 * to), is_far_behind).0 / 1_000_000)
    };
    assert_eq!(room_after(Activity::Counted, 0, 500), [39, 0]);
    assert_eq!(room_after(Activity::Extra, 500, 530), [9, 0]);
    assert_eq!(room_after(Activity::Counted, 2000, 2900), [2, 0]);
}
