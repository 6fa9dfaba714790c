//! Task sets for the tests. Times are nanoseconds.

use std::time::Duration;

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{Dag, Node, Task};
use fastrand::Rng;

pub fn ns(time: u64) -> Duration {
    Duration::from_nanos(time)
}

pub fn ideal(cores: usize, test: Test) -> Admission {
    Admission::new(cores).test(test).overheads(Overheads::ZERO)
}

pub fn task(period: u64, wcets: &[u64], edges: &[(usize, usize)]) -> Task {
    let mut dag = Dag::builder();
    let node = |(index, &wcet)| dag.node(Node::new(format!("n{index}"), ns(wcet)));
    let ids: Vec<_> = wcets.iter().enumerate().map(node).collect();
    for &(from, to) in edges {
        dag.edge(ids[from], ids[to]);
    }
    Task::new("task", dag.build().unwrap(), ns(period)).unwrap()
}

/// One to five tasks with WCETs up to `wcet`, a third of them with a constrained deadline.
pub fn random(rng: &mut Rng, wcet: u64) -> Vec<Task> {
    let one = |rng: &mut Rng| {
        let wcets: Vec<u64> = (0..rng.usize(1..=7)).map(|_| rng.u64(0..=wcet)).collect();
        let pairs = (0..wcets.len()).flat_map(|to| (0..to).map(move |from| (from, to)));
        let edges: Vec<_> = pairs.filter(|_| rng.u32(..3) == 0).collect();
        let period = rng.u64(2 * wcet..=16 * wcet);
        let deadline = if rng.u32(..3) == 0 { rng.u64(period / 2..=period) } else { period };
        let task = task(period, &wcets, &edges);
        if deadline < period { task.with_deadline(ns(deadline)).unwrap() } else { task }
    };
    (0..rng.usize(1..=5)).map(|_| one(rng)).collect()
}

/// The same with every time in microseconds, and no WCET of zero.
pub fn random_in_microseconds(rng: &mut Rng, wcet: u64) -> Vec<Task> {
    let longer = |task: Task| {
        let dag = task.dag().map_nodes(|_, it| it.clone().with_wcet(1000 * it.wcet().max(ns(1))));
        let longer = Task::new("task", dag.unwrap(), 1000 * task.period()).unwrap();
        longer.with_deadline(1000 * task.deadline()).unwrap()
    };
    random(rng, wcet).into_iter().map(longer).collect()
}

/// A time in microseconds.
pub fn ticks(time: Duration) -> u64 {
    time.as_micros() as u64
}
