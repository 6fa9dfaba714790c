use std::sync::Arc;

use super::micros;
use crate::budget::{Handlers, NameKey, Watched};
use crate::model::Trouble::{self, Failure, Miss, Overrun};
use crate::model::{Dag, Node, Task, Watch};
use crate::scheduler::Slot;
use crate::units::ms;

/// A dag-job's release, its troubles and its end. Its period and its deadline are 10.
type Job = (u64, &'static [Trouble], u64);

/// When a handler of three misses or failures of `control` is released. From `since` on it is told
/// of the task `name` at every instant, and a miss is known from the deadline on.
fn released(name: &str, since: u64, jobs: &[Job]) -> Vec<u64> {
    let mut dag = Dag::builder();
    dag.node(Node::new("stop", ms(1)));
    let watch = Watch::new("control").unwrap().with_in_a_row(3).unwrap();
    let task = Task::new("brake", dag.build().unwrap(), ms(10)).unwrap();
    let mut handlers = Handlers::new(1);
    handlers.set(Slot::new(7), Some(&Arc::new(task.with_handles(watch).unwrap())));
    let (mut times, mut now) = (Vec::new(), since);
    for &(release, troubles, end) in jobs {
        let mut job = Watched::new(micros(release + 10), micros(10));
        for time in now.max(release)..=end {
            let known = troubles.iter().filter(|&&it| it != Miss || time >= release + 10);
            known.for_each(|&trouble| job.add(trouble));
            handlers.note(NameKey::new(name), name, job, micros(time), time == end);
            times.extend(handlers.take_due(|_| true).map(|_| time));
        }
        now = end;
    }
    times
}

#[test]
fn every_third_troubled_dag_job_in_a_row_releases_the_handler() {
    let jobs: Vec<Job> = (0..7).map(|n| (10 * n, &[Failure][..], 10 * n + 2)).collect();
    assert_eq!(released("control", 0, &jobs), [20, 50]);
    assert!(released("another", 0, &jobs).is_empty());
}

#[test]
fn a_late_dag_job_counts_once_although_it_fails_too_and_the_next_release_is_skipped() {
    let jobs: [Job; 3] = [(0, &[Failure, Miss], 12), (20, &[Miss], 32), (40, &[Miss], 52)];
    assert_eq!(released("control", 0, &jobs), [50]);
}

#[test]
fn a_dag_job_without_a_chosen_trouble_starts_the_count_again() {
    let troubles: [&[Trouble]; 5] = [&[Failure], &[Failure], &[Overrun], &[Failure], &[Failure]];
    let jobs: Vec<Job> = (0..).zip(troubles).map(|(n, it)| (10 * n, it, 10 * n + 2)).collect();
    assert!(released("control", 0, &jobs).is_empty());
}

#[test]
fn a_dag_job_that_never_ends_counts_once_a_period_also_for_a_handler_that_comes_later() {
    assert_eq!(released("control", 0, &[(0, &[Miss], 75)]), [30, 60]);
    assert_eq!(released("control", 45, &[(0, &[Miss], 75)]), [45, 70]);
}

#[test]
fn a_period_is_not_counted_again_when_the_dag_job_that_waited_for_it_misses() {
    assert_eq!(
        released("control", 0, &[(0, &[Miss], 22), (10, &[Miss], 24), (20, &[Miss], 31)]),
        [30]
    );
}
