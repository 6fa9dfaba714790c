use super::micros;
use crate::budget::SleepState::{Asleep, Awake, NotAsked, Unknown};
use crate::budget::subtask::Check;
use crate::budget::{ALLOWANCE, Reading, SleepState, SubtaskBudget};
use crate::model::Nanos;

const WCET: Nanos = micros(1000);
const LAG: Nanos = micros(250);

/// Checks a subtask as a driver would, for 100 ms. `cpu` is its CPU time at a wall time, and
/// `kernel` what the kernel says when asked. Returns when it was condemned, and if as blocked.
fn condemned(cpu: impl Fn(u64) -> u64, kernel: SleepState) -> Option<(u64, bool)> {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, micros(7000), ALLOWANCE);
    let (mut now, mut sleep) = (WCET + LAG, NotAsked);
    while now < micros(100_000) {
        let cpu = micros(7000 + cpu(now.0 / 1000));
        match budget.check(Reading { now, cpu, sleep, has_own_cpu: true }, WCET, LAG) {
            Check::Overrun { blocked, .. } => return Some((now.0 / 1000, blocked)),
            Check::Again { after, asks_kernel } => {
                (now, sleep) = (now + after, if asks_kernel { kernel } else { NotAsked });
            }
        }
    }
    None
}

#[test]
fn a_subtask_that_computes_on_is_condemned_at_its_second_check() {
    assert_eq!(condemned(|wall| wall, Awake), Some((1350, false)));
}

#[test]
fn one_jump_of_the_cpu_clock_condemns_nothing() {
    assert_eq!(condemned(|_| 5000, Awake), None);
}

#[test]
fn a_sleeper_is_condemned_once_three_checks_find_it_asleep_and_a_stalled_subtask_never() {
    assert_eq!(condemned(|_| 10, Asleep), Some((2750, true)));
    assert_eq!(condemned(|_| 10, Awake), None);
}

#[test]
fn without_the_kernels_answer_only_a_clock_that_stands_still_counts_as_sleep() {
    assert_eq!(condemned(|_| 10, Unknown), Some((2750, true)));
    assert_eq!(condemned(|wall| wall / 200, Unknown), None);
}

#[test]
fn a_subtask_that_runs_again_is_next_checked_when_its_wcet_could_be_used_up() {
    // It loses its first 1,200 us, so its budget is used up at 2,210.
    assert_eq!(condemned(|wall| wall - 1200, Awake), Some((2560, false)));
}

#[test]
fn time_spent_displaced_is_neither_lost_nor_taken_from_the_wait_for_the_next_check() {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    budget.check(reading(1250, 100, NotAsked), WCET, LAG);
    budget.pause(micros(1450), micros(1750));
    assert_eq!(budget.resume(micros(9450)), micros(300));
    let check = budget.check(reading(9800, 600, Asleep), WCET, LAG);
    assert_eq!(check, Check::Again { after: micros(660), asks_kernel: false });
}

#[test]
fn switches_are_credited_but_never_so_much_that_a_runaway_escapes() {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    (0..5).for_each(|_| budget.credit(micros(60)));
    assert_eq!(budget.allowed(WCET, LAG), micros(1310));
    (0..5000).for_each(|_| budget.credit(micros(60)));
    assert_eq!(budget.allowed(WCET, LAG), micros(2260));
}

/// Each check and its question keep the core for `cost`, as on a slow machine. Returns the wall time
/// and the CPU time at which a runaway with this `budget` is condemned.
fn condemned_by_costly_checks(budget: Nanos, cost: Nanos) -> (Nanos, Nanos) {
    let mut subtask = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    let (mut now, mut cpu, mut sleep) = (budget + LAG, Nanos(budget.0 / 2), NotAsked);
    while now < micros(10_000_000) {
        match subtask.check(Reading { now, cpu, sleep, has_own_cpu: true }, budget, LAG) {
            Check::Overrun { spent, blocked } => {
                assert!(!blocked);
                return (now, spent);
            }
            Check::Again { after, .. } => {
                (now, cpu, sleep) = (now + after.max(cost), cpu + (after - cost), Awake);
            }
        }
    }
    panic!("checks of {cost:?} have starved it");
}

#[test]
fn checks_that_take_longer_than_their_interval_do_not_keep_the_core() {
    for budget in [WCET, micros(60_000)] {
        for cost in [150, 300, 499, 700, 1300, 3000].map(micros) {
            let (now, spent) = condemned_by_costly_checks(budget, cost);
            assert!(now.0 <= budget.0 * 3 / 2 + 30 * cost.0, "{cost:?}: condemned at {now:?}");
            assert!(spent.0 <= budget.0 + 1_000_000 + 2 * cost.0, "{cost:?}: it took {spent:?}");
        }
    }
}

#[test]
fn one_stall_does_not_put_off_the_checks_after_it() {
    let stalled = |wall: u64| wall.min(900) + wall.saturating_sub(1750);
    let (at, _) = condemned(stalled, Awake).unwrap();
    assert!(stalled(at) <= 1360, "within its budget, the lag and the confirmation: {at}");
}

fn reading(now: u64, cpu: u64, sleep: SleepState) -> Reading {
    Reading { now: micros(now), cpu: micros(cpu), sleep, has_own_cpu: true }
}

fn wait(check: Check) -> u64 {
    let Check::Again { after, .. } = check else { panic!("{check:?}") };
    after.0 / 1000
}

#[test]
fn a_subtask_that_was_starved_and_then_runs_freely_is_confirmed_as_soon_as_any() {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    let mut check = |now, cpu| wait(budget.check(reading(now, cpu, Awake), WCET, LAG));
    assert_eq!([check(1250, 100), check(1750, 100), check(2250, 100)], [500, 500, 1000]);
    assert_eq!(check(3250, 1100), 100);
}

#[test]
fn checks_come_soon_again_once_a_subtask_stops_computing() {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    let mut check = |now, cpu| wait(budget.check(reading(now, cpu, Awake), micros(50_000), LAG));
    let slowed = [check(50_250, 100), check(50_750, 300), check(51_750, 700), check(53_750, 1500)];
    assert_eq!((slowed, check(57_750, 1500)), ([500, 1000, 2000, 4000], 500));
}

#[test]
fn an_answer_excuses_neither_the_time_before_the_first_check_nor_a_long_wait() {
    let mut budget = SubtaskBudget::new(Nanos::ZERO, Nanos::ZERO, ALLOWANCE);
    assert_eq!(budget.since_last_check(Asleep), NotAsked);
    budget.check(reading(50_250, 100, NotAsked), micros(50_000), LAG);
    assert_eq!(budget.since_last_check(Asleep), Asleep);
    budget.check(reading(50_750, 600, Awake), micros(50_000), LAG);
    assert_eq!(budget.since_last_check(Asleep), NotAsked);
}
