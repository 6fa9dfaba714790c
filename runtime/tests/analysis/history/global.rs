//! Under global EDF.

use std::time::Duration;

use dagrt::analysis::history::{Arrival, Change, id};
use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{Dag, Node, Task};
use dagrt::units::{ms, us};

use super::system::{System, task};

/// The task with the longest WCET that is admitted beside `others`.
fn largest(admission: &Admission, others: &[Task], period: Duration) -> Task {
    let fits = |it: &Task| admission.admits(&[others, std::slice::from_ref(it)].concat());
    (1..200).rev().map(|share| task(period * share / 200, period)).find(fits).unwrap()
}

#[test]
fn under_every_test_a_removed_task_can_be_added_again_at_its_next_release_for_ever() {
    for &test in Test::ALL {
        let admission = Admission::new(2).test(test);
        let others = [task(ms(10), ms(90)), task(ms(5), ms(40)), task(ms(20), ms(130))];
        let full = largest(&admission, &others, ms(70));
        let mut system = System::new(admission, &others);
        let mut current = system.add(full.clone()).0;
        for round in 0..60 {
            system.pass(ms(75));
            system.remove(current);
            let wcet = full.dag().volume() - us(round % 3 * 100);
            let (new, delay) = system.add(task(wcet, ms(70)));
            assert!(delay <= ms(70), "{test}, round {round}: {delay:?}");
            system.pass(delay);
            current = new;
        }
    }
}

#[test]
fn a_thousand_changes_make_the_history_neither_larger_nor_stricter() {
    // The long deadline keeps any argument from forgetting the past.
    let others =
        [task(ms(100), Duration::from_secs(3600)), task(ms(36), ms(90)), task(ms(36), ms(90))];
    let tasks = [&others[..], &[task(ms(9), ms(30)), task(ms(3), ms(30))]].concat();
    let mut system = System::new(Admission::new(2).test(Test::SigmaSearch), &tasks);
    let (mut swapped, mut retimed) = (id(3), id(4));
    for round in 0..1000 {
        system.pass(ms(40));
        let period = us(20_000 + round * 37 % 10_000);
        let shares = if round % 2 == 0 { [10, 30] } else { [30, 10] };
        let [added, new] = shares.map(|percent| task(period * percent / 100, period));
        let (ids, delay) =
            system.change(&[swapped], vec![(added, None), (new, Some(retimed))]).unwrap();
        assert!(delay <= ms(30) && system.history.versions() < 50, "round {round}: {delay:?}");
        system.pass(delay);
        (swapped, retimed) = (ids[0], ids[1]);
    }
}

#[test]
fn a_task_that_needs_the_old_load_gone_is_put_off_and_only_once() {
    let admission = Admission::new(2).test(Test::Best).overheads(Overheads::ZERO);
    let light = vec![task(ms(10), ms(100)); 18];
    let mut system = System::new(admission, &light);
    system.pass(ms(1050));
    (6..18).for_each(|index| system.remove(id(index)));
    let (heavy, delay) = system.add(task(ms(60), ms(100)));
    assert!(delay > ms(50) && delay < ms(2000), "{delay:?}");

    system.pass(ms(5000));
    let (_, delay) = system.change(&[], vec![(task(ms(30), ms(50)), Some(heavy))]).unwrap();
    assert_eq!(delay, Duration::ZERO);
}

#[test]
fn bounds_return_after_a_disturbance_only_when_no_proof_looks_back_to_it() {
    let mut system =
        System::new(Admission::new(2).test(Test::Best), &vec![task(ms(36), ms(90)); 3]);
    assert!(system.history.recover(ms(1000), ms(1080), 1).is_none());
    let verdict = system.history.recover(ms(1000), ms(5000), 1).unwrap();
    assert!(verdict.response_bound(2).is_some_and(|bound| bound <= ms(90)));
    system.pass(ms(5000));
    assert_eq!(system.add(task(ms(5), ms(90))).1, Duration::ZERO);
}

#[test]
fn bounds_allow_for_a_release_that_comes_between_the_plan_and_the_change() {
    let admission = Admission::new(1).test(Test::Best).overheads(Overheads::ZERO);
    let leaves = task(ms(16), ms(1000)).with_deadline(ms(40)).unwrap();
    let mut system = System::new(admission, &[leaves, task(ms(3), ms(5))]);
    let before = system.history.bounds()[&id(1)];
    system.pass(ms(999));
    let grows = Arrival { id: id(2), task: task(us(4900), ms(5)), replaces: Some(id(1)) };
    let change = Change { removed: vec![id(0)], arrivals: vec![grows] };
    let last_release = |id| system.clock.last_release(id, ms(999));
    let plan = system.history.plan(change, ms(999), &last_release, false).unwrap();
    assert_eq!(plan.delay(), Duration::ZERO);
    system.clock.grids.insert(id(2), (Duration::MAX, ms(5)));
    system.clock.now = ms(1001);
    system.history.carry_out(plan, &mut system.clock);
    assert!(before > Some(ms(3)) && system.history.bounds()[&id(1)] >= before);
    assert!(system.clock.grids[&id(2)].0 >= ms(1040));
}

#[test]
fn a_replacement_that_would_need_a_gap_is_refused_with_what_to_do() {
    let admission = Admission::new(2).test(Test::Best).overheads(Overheads::ZERO);
    let mut wide = Dag::builder();
    (0..16).for_each(|index| _ = wide.node(Node::new(format!("n{index}"), ms(10))));
    let wide = Task::new("task", wide.build().unwrap(), ms(100)).unwrap();
    let mut system = System::new(admission, &[wide, task(ms(1), ms(10)), task(ms(1), ms(10))]);
    system.pass(ms(1000));
    let refused = system.change(&[], vec![(task(ms(85), ms(100)), Some(id(0)))]).unwrap_err();
    assert!(
        refused.verdict.rejection().unwrap().to_string().contains("remove the old and then add")
    );
    system.remove(id(0));
    system.add(task(ms(85), ms(100)));
}

#[test]
fn a_task_that_fires_after_a_long_silence_moves_a_planned_start_only_by_the_lag() {
    let admission = Admission::new(1).test(Test::Best).overheads(Overheads::ZERO);
    let mut system = System::new(admission, &[task(ms(10), ms(100)), task(ms(40), ms(50))]);
    let now = Duration::from_secs(3600);
    system.pass(now);
    let added = Arrival { id: id(2), task: task(ms(300), ms(1000)), replaces: None };
    let change = Change { removed: vec![id(1)], arrivals: vec![added] };
    let plan = system.history.plan(change, now, &|_| Some(ms(1)), false).unwrap();
    let planned = now + plan.delay();
    system.clock.grids.insert(id(1), (now + us(50), ms(50)));
    system.clock.grids.insert(id(2), (Duration::MAX, ms(1000)));
    system.clock.now += us(60);
    system.history.carry_out(plan, &mut system.clock);
    assert_eq!(system.clock.grids[&id(2)].0, planned + us(50));
    assert!(planned <= now + ms(50) && system.history.bounds()[&id(0)] >= Some(ms(50)));
}

#[test]
fn a_start_waits_for_a_removed_tasks_deadline_only_while_its_dag_job_may_be_pending() {
    let hour = Duration::from_secs(3600);
    let tasks = [task(ms(900), ms(2000)), task(hour * 7 / 12, hour)];
    let mut system = System::new(Admission::new(2).test(Test::Best), &tasks);
    system.pass(ms(10));
    system.remove(id(1));
    let (added, delay) = system.add(task(ms(60), ms(100)));
    assert!(delay > hour / 2 && system.history.bring_forward(ms(10)).is_none());

    system.history.drain(id(1), 1);
    system.pass(ms(10));
    let sooner = system.history.bring_forward(ms(20)).unwrap();
    assert!(sooner.ids == [added] && sooner.start > ms(20) && sooner.start < ms(20_000));
    system.history.advance(ms(30), 1);
    assert_eq!(system.history.bring_forward(ms(30)).unwrap().start, ms(30));
}

#[test]
fn a_version_that_the_old_one_covers_takes_over_at_once_with_the_same_bounds() {
    let others = [task(us(2882), ms(16)), task(us(17_740), ms(58)), task(us(9251), ms(24))];
    let mut system = System::new(Admission::new(1).test(Test::Best), &others);
    let (passing, _) = system.add(task(us(50), ms(20)));
    system.pass(ms(30));
    system.remove(passing);
    system.pass(ms(100));
    system.pass(ms(600_000));
    let (mut current, _) = system.add(task(us(2346), ms(28)));
    let bound = system.history.bounds()[&current];
    for round in 0..60 {
        system.pass(ms(200));
        let new = task(us(2346 - round / 30), ms(28));
        let (ids, delay) = system.change(&[], vec![(new, Some(current))]).unwrap();
        current = ids[0];
        assert_eq!((delay, system.history.bounds()[&current]), (Duration::ZERO, bound));
    }
}

#[test]
fn a_longer_period_at_the_same_deadline_is_covered_and_a_shorter_one_or_another_deadline_is_not() {
    let admission = Admission::new(1).test(Test::Best).overheads(Overheads::ZERO);
    let timing = |period, deadline| task(ms(4), ms(period)).with_deadline(ms(deadline)).unwrap();
    let bounds_after = |new| {
        let mut system = System::new(admission.clone(), &[timing(50, 20), task(ms(30), ms(100))]);
        system.pass(ms(1000));
        let before = system.history.bounds();
        let (ids, _) = system.change(&[], vec![(new, Some(id(0)))]).unwrap();
        let after = system.history.bounds();
        ([before[&id(0)], before[&id(1)]], [after[&ids[0]], after[&id(1)]])
    };
    let (before, after) = bounds_after(timing(80, 20));
    assert_eq!(before, after);
    let (before, after) = bounds_after(timing(20, 20));
    assert!(after[1] > before[1], "{before:?} {after:?}");
    let (before, after) = bounds_after(timing(50, 5));
    assert!(after[0] <= Some(ms(5)), "{before:?} {after:?}");
}

#[test]
fn a_heavy_phase_still_counts_after_so_many_changes_that_it_is_summed_up() {
    let admission = Admission::new(1).test(Test::Best).overheads(Overheads::ZERO);
    let mut system = System::new(admission, &[task(ms(100), ms(1000)), task(ms(8), ms(10))]);
    system.pass(ms(399));
    system.remove(id(1));
    let (mut tiny, _) = system.add(task(us(1), us(400)));
    for round in 1..40 {
        system.pass(us(450));
        let next = task(us(1), us(400 + round));
        tiny = system.change(&[], vec![(next, Some(tiny))]).unwrap().0[0];
        // The first task's dag-job is still pending, and has been kept waiting for 320 ms.
        assert!(system.history.bounds()[&id(0)] >= Some(ms(420)), "round {round}");
    }
}

#[test]
fn a_later_verdict_has_the_versions_of_a_change_in_its_order_whichever_began_first() {
    let admission = Admission::new(1).test(Test::Best).overheads(Overheads::ZERO);
    let mut system = System::new(admission.clone(), &[task(ms(2), ms(10)), task(ms(70), ms(100))]);
    system.pass(ms(1000));
    let new = [task(ms(7), ms(10)), task(ms(20), ms(100))];
    let both = new.iter().cloned().zip([Some(id(0)), Some(id(1))]).collect();
    assert!(system.change(&[], both).unwrap().1 > Duration::ZERO);
    system.pass(ms(1000));
    let bounds = |it: dagrt::analysis::Verdict| [0, 1].map(|index| it.response_bound(index));
    assert_eq!(bounds(system.history.advance(ms(2000), 1).unwrap()), bounds(admission.check(&new)));
}

#[test]
fn a_pin_is_refused_in_an_addition_and_in_a_replacement_that_changes_nothing_else() {
    let plain = task(ms(1), ms(10));
    let mut system = System::new(Admission::new(2), std::slice::from_ref(&plain));
    for replaces in [None, Some(id(0))] {
        let refused = system.change(&[], vec![(plain.clone().with_core(1), replaces)]).unwrap_err();
        assert!(refused.verdict.rejection().unwrap().to_string().contains("policy: lanes"));
    }
}
