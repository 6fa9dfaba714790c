//! What a rejection says would get the set admitted as it stands.

use std::time::Duration;

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{Policy, Task};
use dagrt::units::us;
use fastrand::Rng;

use crate::lanes::lanes;
use crate::sets::{ideal, random, task};

fn with(overheads: Overheads, &(key, time): &(&str, Duration)) -> Overheads {
    match key {
        "dispatch" => overheads.with_dispatch(time),
        "continuation" => overheads.with_continuation(time),
        "preemption" => overheads.with_preemption(time),
        "migration" => overheads.with_migration(time),
        "release_jitter" => overheads.with_release_jitter(time),
        _ => panic!("{key} is not charged here"),
    }
}

#[test]
fn every_remedy_gets_the_set_admitted() {
    let mut rng = Rng::with_seed(6);
    let (mut policies, mut alone, mut together) = (0, 0, 0);
    for round in 0..120 {
        let (tasks, cores) = (random(&mut rng, 300_000), rng.usize(1..=3));
        let admission = if round % 4 == 0 { lanes(cores) } else { Admission::new(cores) };
        let verdict = admission.check(&tasks);
        let Some(rejection) = verdict.rejection() else { continue };
        if let Some(policy) = rejection.alternative_policy() {
            let test = rejection.alternative().unwrap_or_default();
            assert!(Admission::new(cores).policy(policy).test(test).admits(&tasks));
            policies += 1;
        }
        let admits = |overheads| admission.clone().overheads(overheads).admits(&tasks);
        let (deciding, given) = (rejection.deciding_overheads(), Overheads::default());
        if rejection.needs_all_overheads() {
            assert!(admits(deciding.iter().fold(given, with)), "{rejection}");
            assert!(!admits(with(given, &deciding[0])), "{rejection}");
            together += 1;
        } else {
            assert!(deciding.iter().all(|it| admits(with(given, it))), "{rejection}");
            alone += deciding.len();
        }
        if verdict.policy() == Policy::Global {
            assert_eq!(deciding.is_empty(), !admits(Overheads::ZERO), "{rejection}");
        }
    }
    assert!(policies > 5 && alone > 5 && together > 5, "{policies} {alone} {together}");
}

fn lines(admission: Admission, tasks: &[Task]) -> Vec<String> {
    let rejection = admission.check(tasks).rejection().unwrap().clone();
    let plain = rejection.to_string();
    assert!(plain.lines().next().unwrap().contains(" reject"), "the reason comes first: {plain}");
    format!("{rejection:#}").lines().map(String::from).collect()
}

#[test]
fn the_remedies_come_before_the_reason() {
    let tasks = [task(1000, &[100], &[]), task(100_000, &[60_000], &[])];
    let lines = lines(ideal(2, Test::Theorem1), &tasks);
    let starts =
        ["sigma-search admits this set", "lanes admit this set", "theorem1 rejects the set"];
    assert!(lines.iter().zip(starts).all(|(line, start)| line.starts_with(start)), "{lines:?}");
}

#[test]
fn under_lanes_a_global_test_and_the_overhead_that_decides_are_named() {
    // Alone on a core, global EDF charges no preemption.
    let overheads = Overheads::ZERO.with_preemption(us(100));
    let lines = lines(lanes(1).overheads(overheads), &[task(1_000_000, &[958_000], &[])]);
    assert!(lines[0].starts_with("theorem1 admits this set under global EDF"), "{lines:?}");
    assert!(lines[1].contains("admitted with `preemption` at 42us;"), "{lines:?}");
    assert!(lines[2].starts_with("lanes reject the set at task `task`"), "{lines:?}");
}
