use dagrt::analysis::{Admission, Test};
use dagrt::model::{Node, Task};
use fastrand::Rng;

use crate::lanes::lanes;
use crate::sets::{ideal, ns, random, task};

fn scaled(tasks: &[Task], factor: f64) -> Vec<Task> {
    let millionths = (factor * 1e6).round() as u64;
    let node = |_, node: &Node| {
        node.clone().with_wcet(ns((node.wcet().as_nanos() as u64 * millionths).div_ceil(1_000_000)))
    };
    tasks.iter().map(|task| task.clone().with_dag(task.dag().map_nodes(node).unwrap())).collect()
}

#[test]
fn every_answer_is_admitted_and_a_little_more_is_not() {
    let mut rng = Rng::with_seed(3);
    let mut answers = 0;
    for round in 0..160 {
        let (tasks, cores) = (random(&mut rng, 1_000_000), rng.usize(1..=4));
        let test = Test::ALL[round % Test::ALL.len()];
        let admission = |cores| Admission::new(cores).test(test);
        let advice = admission(cores).advise(&tasks);
        assert!(advice.is_complete());
        if let Some(fewest) = advice.fewest_cores() {
            assert!(admission(fewest).admits(&tasks));
            assert!((1..fewest).all(|fewer| !admission(fewer).admits(&tasks)));
        }
        if let Some(factor) = advice.wcet_factor().filter(|&factor| factor < 1e6) {
            assert!(admission(cores).admits(&scaled(&tasks, factor)));
            assert!(!admission(cores).admits(&scaled(&tasks, factor * 1.02)));
        }
        for (index, task) in tasks.iter().enumerate() {
            let Some(period) = advice.shortest_period(index) else { continue };
            let mut changed = tasks.clone();
            changed[index] = task.clone().with_period(period).unwrap();
            assert!(admission(cores).admits(&changed));
            changed[index] = task.clone().with_period(period.mul_f64(0.98)).unwrap();
            assert!(!admission(cores).admits(&changed));
            answers += 1;
        }
    }
    assert!(answers > 100);
}

#[test]
fn under_lanes_every_answer_is_admitted() {
    let mut rng = Rng::with_seed(8);
    for _ in 0..4 {
        let tasks = random(&mut rng, 1_000_000);
        let advice = lanes(2).advise(&tasks);
        assert!(advice.is_complete());
        assert!(advice.fewest_cores().is_none_or(|fewest| lanes(fewest).admits(&tasks)));
        assert!(lanes(2).admits(&scaled(&tasks, advice.wcet_factor().unwrap())));
        let Some(period) = advice.shortest_period(0) else { continue };
        let changed = [&[tasks[0].clone().with_period(period).unwrap()], &tasks[1..]].concat();
        assert!(lanes(2).admits(&changed));
    }
}

#[test]
fn no_number_of_cores_helps_a_critical_path_beyond_the_deadline() {
    let advice = ideal(2, Test::Best).advise(&[task(1000, &[1250], &[])]);
    assert_eq!((advice.fewest_cores(), advice.wcet_factor()), (None, Some(0.8)));
    assert_eq!(advice.shortest_period(0), Some(ns(1250)));
}

#[test]
fn a_search_that_runs_out_of_steps_says_so() {
    let tasks = vec![task(1_000_000, &[100], &[]); 2000];
    let advice = ideal(2, Test::Theorem1).advise(&tasks);
    assert!(!advice.is_complete());
    assert_eq!(advice.fewest_cores(), Some(1));
    assert_eq!(advice.shortest_period(1999), None);
}
