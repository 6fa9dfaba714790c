//! Under lanes.

use std::time::Duration;

use dagrt::analysis::history::{Refused, id};
use dagrt::analysis::{Admission, Overheads, Verdict};
use dagrt::model::{Dag, Node, Placement, Policy, Task};
use dagrt::units::{ms, us};
use fastrand::Rng;

use super::system::{System, task};
use crate::sets::random;

fn lanes(cores: usize) -> Admission {
    Admission::new(cores).policy(Policy::Lanes)
}

fn ideal(cores: usize) -> Admission {
    lanes(cores).overheads(Overheads::ZERO)
}

fn chain(nodes: impl IntoIterator<Item = Node>, period: Duration) -> Task {
    let mut dag = Dag::builder();
    let ids: Vec<_> = nodes.into_iter().map(|node| dag.node(node)).collect();
    ids.windows(2).for_each(|pair| _ = dag.edge(pair[0], pair[1]));
    Task::new("chain", dag.build().unwrap(), period).unwrap()
}

fn placements(verdict: &Verdict) -> Vec<Placement> {
    (0..).map_while(|index| verdict.placement(index).cloned()).collect()
}

/// The core of each task's first step.
fn cores(verdict: &Verdict) -> Vec<usize> {
    placements(verdict).iter().map(|it| it.steps()[0].core().index()).collect()
}

fn reason(refused: Refused) -> String {
    refused.verdict.rejection().unwrap().to_string()
}

#[test]
fn the_first_tasks_get_the_verdict_and_the_placements_of_a_check_even_if_forced() {
    let (mut rng, mut admitted) = (Rng::with_seed(1), 0);
    for _ in 0..20 {
        let (admission, tasks) = (ideal(rng.usize(1..=2)), random(&mut rng, 20));
        let mut system = System::new(admission.clone(), &[]);
        system.forces = true;
        system.change(&[], tasks.iter().map(|task| (task.clone(), None)).collect()).unwrap();
        assert_eq!(format!("{:?}", system.verdict), format!("{:?}", admission.check(&tasks)));
        assert_eq!(placements(&system.verdict).len(), tasks.len());
        admitted += u32::from(system.verdict.admitted());
    }
    assert!((1..20).contains(&admitted), "{admitted}");
}

#[test]
fn additions_and_removals_move_nobody() {
    let mut system = System::new(lanes(3), &[]);
    let mut expected = Vec::new();
    for wcet in [5, 10, 15, 20, 25, 30, 35, 40] {
        assert_eq!(system.add(task(ms(wcet), ms(100))).1, Duration::ZERO);
        assert_eq!(placements(&system.verdict)[..expected.len()], expected);
        expected = placements(&system.verdict);
    }
    system.change(&[id(0)], Vec::new()).unwrap();
    assert_eq!(placements(&system.verdict), expected[1..]);
    system.pass(ms(100));
    assert_eq!(placements(&system.history.advance(ms(100), 1).unwrap()), expected[1..]);
}

#[test]
fn a_task_that_fits_only_if_others_move_is_refused_with_advice_that_works() {
    let (light, heavy) = (task(ms(40), ms(100)), task(ms(90), ms(100)));
    let mut system = System::new(lanes(2), &[light.clone(), light.clone()]);
    system.pass(ms(1010));
    let homes = |it: &Verdict| [0, 1].map(|index| it.placement(index).unwrap().home());
    let before = homes(&system.verdict);
    let why = reason(system.change(&[], vec![(heavy.clone(), None)]).unwrap_err());
    assert!(why.contains("not without moving running tasks. Replace those"), "{why}");

    let all = vec![(light.clone(), Some(id(0))), (light, Some(id(1))), (heavy.clone(), None)];
    let (_, delay) = system.change(&[], all).unwrap();
    let [a, b, c] = cores(&system.verdict)[..] else { panic!() };
    assert!(a == b && b != c && homes(&system.verdict) == before);
    assert!((ms(90)..ms(92)).contains(&delay), "{delay:?}");
    assert!(!reason(system.change(&[], vec![(heavy, None)]).unwrap_err()).contains("moving"));
}

#[test]
fn two_full_cores_cannot_swap_their_tasks_without_a_gap() {
    let on = |core| task(ms(80), ms(100)).with_core(core);
    let mut system = System::new(lanes(2), &[on(0), on(1)]);
    let swap = vec![(on(1), Some(id(0))), (on(0), Some(id(1)))];
    assert!(reason(system.change(&[], swap).unwrap_err()).contains("without a gap"));
}

#[test]
fn a_removed_rate_comes_back_at_the_last_deadline_and_a_free_core_is_taken_at_once() {
    for (cores, delay) in [(1, ms(30)), (2, ms(0))] {
        let tasks = [task(ms(30), ms(90)), task(ms(40), ms(100)).with_deadline(ms(60)).unwrap()];
        let mut system = System::new(ideal(cores), &tasks.map(|task| task.with_core(0)));
        system.pass(ms(1030));
        system.remove(id(1));
        assert_eq!(system.add(task(ms(14), ms(21))).1, delay);
    }
}

#[test]
fn new_releases_wait_until_a_full_core_has_had_time_to_spare_for_their_interruptions() {
    let admission = lanes(1).overheads(Overheads::ZERO.with_dispatch(ms(1)));
    let mut system = System::new(admission, &[task(ms(46), ms(100)), task(ms(47), ms(100))]);
    system.pass(ms(1050));
    system.remove(id(1));
    let (_, delay) = system.change(&[], vec![(task(ms(1), ms(100)), None); 10]).unwrap();
    // Ten releases at once take 10 ms, of which the old set left 3, and half the core is free.
    assert!((ms(50 + 14)..ms(100)).contains(&delay), "{delay:?}");
}

#[test]
fn a_covered_version_keeps_its_placement_and_every_bound() {
    let split =
        |wcet| chain([0, 1].map(|at| Node::new(format!("n{at}"), wcet).with_core(at)), ms(50));
    let mut system = System::new(lanes(2), &[task(ms(2), ms(10)), split(ms(15))]);
    let promises = |it: &Verdict| (placements(it), it.response_bound(0), it.response_bound(1));
    let before = promises(&system.verdict);
    system.pass(ms(70));
    let (_, delay) = system.change(&[], vec![(split(ms(3)), Some(id(1)))]).unwrap();
    assert_eq!((delay, promises(&system.verdict)), (Duration::ZERO, before));
}

#[test]
fn a_replacement_may_move_but_keeps_its_home_and_with_the_same_code_its_thread() {
    let own = |name, wcet| chain([Node::new(name, ms(wcet)).with_same_thread(true)], ms(100));
    let mut system = System::new(lanes(2), &[own("a", 20)]);
    let home = system.verdict.placement(0).unwrap().home();
    system.add(task(ms(60), ms(100)).with_core(home.index()));
    let why = reason(system.change(&[], vec![(own("a", 70), Some(id(0)))]).unwrap_err());
    assert!(why.contains("placed afresh"), "{why}");

    let (_, delay) = system.change(&[], vec![(own("b", 70), Some(id(0)))]).unwrap();
    assert_eq!((delay, system.verdict.placement(1).unwrap().home()), (Duration::ZERO, home));
    assert_eq!(cores(&system.verdict), [home.index(), 1 - home.index()]);
}

#[test]
fn a_replacement_goes_between_a_long_window_at_a_high_rate_and_a_short_one_at_once() {
    let (slow, fast) = (task(ms(85), ms(100)), task(us(300), ms(1)));
    let mut system = System::new(lanes(1), std::slice::from_ref(&slow));
    for (old, new) in [fast, slow].into_iter().enumerate() {
        system.pass(ms(500));
        assert_eq!(system.change(&[], vec![(new, Some(id(old)))]).unwrap().1, Duration::ZERO);
    }
}

#[test]
fn tasks_exchange_room_again_and_again_in_a_history_that_grows_neither_larger_nor_stricter() {
    let rounds = std::env::var("DAGRT_REPLACEMENTS").map_or(300, |count| count.parse().unwrap());
    let long = task(Duration::from_secs(1000), Duration::from_secs(3600));
    let mut system = System::new(lanes(1), &[long, task(ms(15), ms(30)), task(ms(3), ms(30))]);
    let mut pair = [id(1), id(2)];
    for round in 0..rounds {
        system.pass(ms(40));
        let period = us(20_000 + round * 37 % 10_000);
        let shares = if round % 2 == 0 { [10, 50] } else { [50, 10] };
        let [a, b] = shares.map(|percent| task(period * percent / 100, period));
        let (ids, delay) = match round % 3 {
            0 => system.change(&pair[..1], vec![(a, None), (b, Some(pair[1]))]).unwrap(),
            _ => system.change(&[], vec![(a, Some(pair[0])), (b, Some(pair[1]))]).unwrap(),
        };
        assert!(delay <= ms(35) && system.history.versions() < 50, "round {round}: {delay:?}");
        system.pass(delay);
        pair = [ids[0], ids[1]];
    }
}

#[test]
fn a_start_comes_forward_after_a_quiet_instant_and_not_when_the_old_task_has_only_drained() {
    let hour = Duration::from_secs(3600);
    let mut system = System::new(lanes(1), &[task(ms(500), ms(2000)), task(hour * 7 / 12, hour)]);
    system.pass(ms(10));
    system.remove(id(1));
    let (added, delay) = system.add(task(ms(60), ms(100)));
    let planned = placements(&system.verdict);
    system.history.drain(id(1), 1);
    system.pass(ms(10));
    assert!(delay > hour / 2 && system.history.bring_forward(ms(20)).is_none());

    system.history.advance(ms(30), 1);
    let sooner = system.history.bring_forward(ms(30)).unwrap();
    assert_eq!((sooner.ids, sooner.start), (vec![added], ms(30)));
    assert_eq!(placements(&sooner.verdict), planned);
}

#[test]
fn a_forced_set_is_guaranteed_again_only_once_its_own_placements_pass() {
    let mut system = System::new(lanes(2), &vec![task(ms(60), ms(100)); 2]);
    system.forces = true;
    system.add(task(ms(60), ms(100)));
    let at = cores(&system.verdict);
    assert!(!system.verdict.admitted() && system.history.bounds()[&id(0)].is_none());
    let (beside, alone) = if at[0] == at[2] { (0, 1) } else { (1, 0) };
    // The two that are left would pass if they were placed afresh.
    for (removed, is_guaranteed) in [(alone, false), (beside, true)] {
        system.pass(ms(10));
        system.remove(id(removed));
        assert!(system.history.advance(system.clock.now, 0).is_none());
        system.history.drain(id(removed), 1);
        assert_eq!(system.history.advance(system.clock.now, 1).is_some(), is_guaranteed);
        assert_eq!(system.history.bounds()[&id(2)].is_some(), is_guaranteed);
    }
}

#[test]
fn bounds_return_after_a_disturbance_once_each_core_can_have_made_up_a_dag_job_of_each_task() {
    let mut system = System::new(lanes(2), &[task(ms(20), ms(100)), task(ms(80), ms(100))]);
    let before = placements(&system.verdict);
    assert!(system.history.recover(ms(1000), ms(1450), 1).is_none());
    let verdict = system.history.recover(ms(1000), ms(1700), 1).unwrap();
    assert_eq!((verdict.response_bound(1), placements(&verdict)), (Some(ms(100)), before));
    system.pass(ms(1700));
    assert_eq!(system.add(task(ms(5), ms(90))).1, Duration::ZERO);
}
