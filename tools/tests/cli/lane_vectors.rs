//! How much lanes admit of the shared vectors.

use dagrt::analysis::{Admission, Overheads};
use dagrt::file::TaskSetFile;
use dagrt::model::{Node, Policy, Task};
use serde_json::Value;

use crate::common::vector;

fn admission(file: &TaskSetFile) -> Admission {
    Admission::new(file.cores().count()).policy(Policy::Lanes)
}

fn lines(name: &str) -> Vec<String> {
    std::fs::read_to_string(vector(name)).unwrap().lines().map(String::from).collect()
}

#[test]
fn lanes_admit_every_vector_that_leaves_the_cores_any_room() {
    let mut admitted = 0;
    for (index, line) in lines("analysis.jsonl").iter().enumerate() {
        let case: Value = serde_json::from_str(line).unwrap();
        let file = TaskSetFile::parse(&case["taskset"].to_string()).unwrap();
        let load: f64 = file.tasks().iter().map(Task::utilization).sum();
        if load < 0.9995 * file.cores().count() as f64 {
            let ideal = admission(&file).overheads(Overheads::ZERO);
            assert!(ideal.admits(file.tasks()), "line {}", index + 1);
            admitted += 1;
        }
    }
    assert_eq!(admitted, 163);
}

#[test]
fn with_the_default_overheads_lanes_admit_most_robots_at_85_percent_and_all_at_70() {
    let robots: Vec<_> =
        lines("robots.jsonl").iter().map(|line| TaskSetFile::parse(line).unwrap()).collect();
    let admitted = |percent| {
        let node = |_, node: &Node| node.clone().with_wcet(node.wcet() * percent / 100);
        let scale = |task: &Task| task.clone().with_dag(task.dag().map_nodes(node).unwrap());
        let admits = |file: &&TaskSetFile| {
            admission(file).admits(&Vec::from_iter(file.tasks().iter().map(scale)))
        };
        robots.iter().filter(admits).count()
    };
    assert_eq!((robots.len(), admitted(70)), (30, 30));
    assert!(admitted(85) > 15);
}

#[test]
fn a_kilohertz_loop_beside_slow_tasks_needs_lanes_and_is_told_so() {
    let file = TaskSetFile::read(vector("khz-rejected.yaml")).unwrap();
    let global = Admission::new(2).check(file.tasks());
    assert_eq!(global.rejection().unwrap().alternative_policy(), Some(Policy::Lanes));
    let bound = admission(&file).check(file.tasks()).response_bound(0).unwrap();
    assert!(bound < file.tasks()[0].deadline());
}
