//! The choice of who wakes when, on made-up instants. Times are microseconds.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const A: CoreId = CoreId::new(0);
const B: CoreId = CoreId::new(1);

fn at(micros: u64) -> Nanos {
    Nanos::micros(micros)
}

fn timer(core: CoreId, micros: u64) -> Option<SetTimer> {
    Some(SetTimer { core, at: at(micros) })
}

fn releases(times: [u64; 2]) -> [Option<Upcoming>; 2] {
    times.map(|time| Some(Upcoming { at: at(time), until_first_check: at(300), forks: false }))
}

#[test]
fn idle_cores_take_the_coming_releases_in_turn_with_their_timers_set_beforehand() {
    let mut wakeups = Wakeups::new(0..3);
    let plans =
        [0, 1, 2].map(|core| wakeups.sleep(CoreId::new(core), at(0), releases([5000, 9000])));
    let expected = [
        (Wait::Sleep(at(5000)), timer(A, 5300)),
        (Wait::Sleep(at(9000)), timer(B, 9300)),
        (Wait::Sleep(Nanos::NEVER), None),
    ];
    assert_eq!(plans, expected);

    assert_eq!(wakeups.worker_woke(A, at(5040)), Some(at(5000)));
    wakeups.plan_check(A, at(5340));
    assert!(wakeups.timer_suits(A, at(5140)), "so the release needs no system call");
}

#[test]
fn two_cores_wake_for_a_release_that_forks_at_once() {
    let (mut wakeups, at) = (Wakeups::new(0..3), Nanos::micros(90_000));
    let next = Some(Upcoming { at, until_first_check: Nanos::micros(300), forks: true });
    let waits = [0, 1, 2].map(|core| wakeups.sleep(CoreId::new(core), Nanos::ZERO, [next, None]).0);
    assert_eq!(waits, [at, at, Nanos::NEVER].map(Wait::Sleep));
}

#[test]
fn a_second_core_races_for_a_near_release_unless_it_has_been_busy_for_longer() {
    for (awake_since, wakes) in [(9500, 11_000), (8000, 12_000)] {
        let mut wakeups = Wakeups::new(0..2);
        let _ = wakeups.sleep(A, at(10_000), releases([11_000, 12_000]));
        wakeups.worker_woke(B, at(awake_since));
        assert_eq!(
            wakeups.sleep(B, at(10_000), releases([11_000, 12_000])).0,
            Wait::Sleep(at(wakes))
        );
    }
}

#[test]
fn one_busy_core_takes_the_release_on_its_timer_until_another_falls_idle() {
    let mut wakeups = Wakeups::new(0..2);
    wakeups.plan_check(A, at(9000));
    wakeups.plan_check(B, at(8000));
    assert_eq!(wakeups.aim_timer(A, at(4000)), timer(A, 4000));
    assert_eq!(wakeups.aim_timer(B, at(4000)), timer(B, 8000));
    assert_eq!(wakeups.cover(at(0), at(4000), None, || Some(B)), None);

    assert_eq!(wakeups.fall_idle(B, at(4000)), timer(A, 9000));
    assert_eq!(wakeups.timer_woke(A, at(4000)), None);
    assert_eq!(wakeups.cover(at(0), at(4000), Some(B), || None), Some(Cover::WakeWorker(B)));
    assert_eq!(wakeups.cover(at(0), at(4000), Some(B), || None), None, "once is enough");
}

#[test]
fn a_timer_is_moved_only_if_it_is_too_late_or_would_interrupt_the_job() {
    let mut wakeups = Wakeups::new(0..1);
    wakeups.plan_check(A, at(1250));
    let suits = [999, 1000, 1250, 1251].map(|due| {
        let _ = wakeups.set_timer(A, at(due));
        wakeups.timer_suits(A, at(1000))
    });
    assert_eq!(suits, [false, true, true, false]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(81),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The threads are followed through the decisions alone, as a driver would carry them out.
    #[test]
    fn some_thread_always_wakes_for_the_next_release_and_for_each_check(
        cores in 1..6usize,
        turns in vec((0..4u8, any::<usize>(), 1..4000u64, 1..4000u64), 1..100),
    ) {
        let mut wakeups = Wakeups::new(0..cores);
        let (mut timers, mut workers) = (vec![Nanos::NEVER; cores], vec![Nanos::NEVER; cores]);
        let mut checks: Vec<Option<Nanos>> = vec![None; cores];
        for (turn, (kind, pick, length, gap)) in turns.into_iter().enumerate() {
            let (index, now) = (pick % cores, at(100 * turn as u64));
            let (core, release) = (CoreId::new(index), now + at(gap));
            let mut changes = Vec::new();
            wakeups.worker_woke(core, now);
            workers[index] = Nanos::NEVER;
            checks[index] = (kind < 2).then(|| now + at(length + 200));
            let idle = checks.iter().position(Option::is_none).map(CoreId::new);
            if let Some(check_at) = checks[index] {
                wakeups.plan_check(core, check_at);
                if !wakeups.timer_suits(core, now + at(length)) {
                    changes.extend(wakeups.aim_timer(core, idle.map_or(release, |_| Nanos::NEVER)));
                }
            } else {
                let put_off = wakeups.fall_idle(core, release);
                prop_assert!(put_off.is_none_or(|set| set.at > timers[set.core.index()]));
                let next = releases([release.0 / 1000, release.0 / 1000 + length]);
                let (Wait::Spin(until) | Wait::Sleep(until), set) = match kind {
                    2 => (wakeups.spin(core, now + SPIN, release), None),
                    _ => wakeups.sleep(core, now, next),
                };
                changes.extend(put_off.into_iter().chain(set));
                workers[index] = until;
            }
            match wakeups.cover(now, release, idle, || Some(core)) {
                Some(Cover::WakeWorker(core)) => workers[core.index()] = now,
                Some(Cover::SetTimer(set)) => changes.push(set),
                None => {}
            }
            changes.into_iter().for_each(|set| timers[set.core.index()] = set.at);

            let wakers = if idle.is_some() { &workers } else { &timers };
            prop_assert!(wakers.iter().any(|&wakes| wakes <= release));
            prop_assert!(checks.iter().zip(&timers).all(|(check, &due)| check.is_none_or(|at| due <= at)));
        }
    }
}

#[test]
fn long_spins_are_only_tried_now_and_again_until_one_finds_work() {
    let (mut wakeups, core, never) = (Wakeups::new(0..1), CoreId::new(0), Nanos::NEVER);
    let mut wait = |finds_work: bool| {
        let _ = wakeups.fall_idle(core, never);
        let pays = wakeups.spinning_pays(core);
        wakeups.spin(core, SPIN, never);
        if !finds_work {
            let _ = (wakeups.fall_idle(core, never), wakeups.sleep(core, SPIN, [None; 2]));
        }
        wakeups.plan_check(core, never);
        pays
    };
    let tried: Vec<_> = (0..40).filter(|_| wait(false)).collect();
    assert_eq!(tried, [0, 1, 16, 32]);
    assert_eq!([true, true, false, true].map(wait), [false, true, true, true]);
}
