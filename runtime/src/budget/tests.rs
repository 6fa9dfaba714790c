//! Budgets on made-up readings. Times are microseconds.

use super::SleepState::{Asleep, Awake, NotAsked, Unknown};
use super::*;
use crate::model::{Dag, Nanos, Node, OnOverrun, Task};
use crate::units::{ms, us};

const WCET: Nanos = Nanos::micros(1000);
const LAG: Nanos = Nanos::micros(250);
const NOTHING: Ruling = Ruling { reports: false, contains: false };
const REPORT: Ruling = Ruling { reports: true, contains: false };
const CONTAIN: Ruling = Ruling { reports: true, contains: true };

fn task(volume: u64, on_overrun: OnOverrun) -> TaskBudget {
    let mut dag = Dag::builder();
    dag.node(Node::new("n", us(volume)));
    let task = Task::new("t", dag.build().unwrap(), ms(100)).unwrap();
    TaskBudget::new(&task.with_on_overrun(on_overrun))
}

/// Checks a subtask as a driver would, for 100 ms. `cpu` is its CPU time at a wall time, and
/// `kernel` what the kernel says when asked. Returns when it was condemned, and if as blocked.
fn condemned(cpu: impl Fn(u64) -> u64, kernel: SleepState) -> Option<(u64, bool)> {
    let mut budget = SubtaskBudget::new(Nanos::micros(7000));
    let (mut now, mut sleep) = (WCET + LAG, NotAsked);
    while now < Nanos::micros(100_000) {
        let cpu = Nanos::micros(7000 + cpu(now.0 / 1000));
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
    let micros = Nanos::micros;
    let reading =
        |now, cpu, sleep| Reading { now: micros(now), cpu: micros(cpu), sleep, has_own_cpu: true };
    let mut budget = SubtaskBudget::new(Nanos::ZERO);
    budget.check(reading(1250, 100, NotAsked), WCET, LAG);
    budget.pause(micros(1450), micros(1750));
    assert_eq!(budget.resume(micros(9450)), micros(9800));
    let check = budget.check(reading(9800, 600, Asleep), WCET, LAG);
    assert_eq!(check, Check::Again { after: micros(660), asks_kernel: false });
}

#[test]
fn the_lag_is_a_quarter_of_the_volume_within_limits() {
    let lags = [100, 2000, 50_000].map(|volume| task(volume, OnOverrun::Contain).lag().0 / 1000);
    assert_eq!(lags, [200, 500, 1000]);
}

#[test]
fn an_overrun_is_reported_and_contained_once_and_the_next_dag_job_starts_afresh() {
    let mut budget = task(1000, OnOverrun::Contain);
    assert!(!budget.begin(false));
    let demoted_later = budget.demoted_rank(Nanos::micros(9_000_000));
    assert_eq!([budget.overrun(), budget.overrun()], [CONTAIN, NOTHING]);
    assert!(budget.demoted_rank(Nanos::ZERO) > demoted_later);
    assert_eq!(budget.until_first_check(WCET), budget.until_next_turn());
    budget.end();
    assert!(!budget.begin(false) && !budget.is_contained());
    assert_eq!(budget.until_first_check(WCET), WCET + LAG);
}

#[test]
fn an_observed_task_is_reported_and_never_demoted() {
    let mut budget = task(1000, OnOverrun::Observe);
    for _ in 0..3 {
        assert!(!budget.begin(true));
        assert_eq!(budget.overrun(), REPORT);
        assert_eq!(budget.settle(WCET, Nanos::micros(9000)), NOTHING);
        budget.end();
    }
    assert_eq!(budget.until_next_turn(), Nanos::NEVER);
}

#[test]
fn small_excesses_add_up_to_containment_and_one_large_one_does_not() {
    let mut budget = task(1000, OnOverrun::Contain);
    budget.begin(false);
    let rulings = [1010, 1100, 1100, 1100].map(|used| budget.settle(WCET, Nanos::micros(used)));
    assert_eq!(rulings, [NOTHING, NOTHING, NOTHING, CONTAIN]);

    let mut budget = task(1000, OnOverrun::Contain);
    budget.begin(false);
    assert_eq!(budget.settle(WCET, Nanos::micros(50_000)), REPORT);
}

#[test]
fn a_debt_beyond_the_lag_demotes_until_it_is_repaid_and_unused_budget_repays_it_too() {
    let began_demoted = |uses: &[u64]| {
        let mut budget = task(1000, OnOverrun::Contain);
        let dag_job = |&used| {
            let began_demoted = budget.begin(false);
            let _ = budget.settle(WCET, Nanos::micros(used));
            budget.end();
            began_demoted
        };
        uses.iter().map(dag_job).collect::<Vec<_>>()
    };
    assert_eq!(began_demoted(&[1200, 1200, 1200, 1200]), [false, false, true, false]);
    assert_eq!(began_demoted(&[1200, 800, 1200, 1000]), [false; 4]);
    assert!(task(1000, OnOverrun::Contain).begin(true), "so does waiting in a backlog");
}
