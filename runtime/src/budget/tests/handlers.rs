use std::sync::Arc;

use crate::budget::{Handlers, NameKey, News};
use crate::model::Trouble::{Failure, Miss, Overrun};
use crate::model::{Dag, Node, Task, Watch};
use crate::scheduler::Slot;
use crate::units::ms;

const END: News = News::Ended { is_followed: false };
const NEXT: News = News::Ended { is_followed: true };
const SKIP: News = News::HeldUp { skipped: 1, queued: 0 };
const QUEUE: News = News::HeldUp { skipped: 0, queued: 1 };
const MISS: News = News::Trouble(Miss);

/// The positions in `news` of `name` at which a handler of three misses or failures is released.
fn released(name: &str, news: &[News]) -> Vec<usize> {
    let mut dag = Dag::builder();
    dag.node(Node::new("stop", ms(1)));
    let watch = Watch::new("control").unwrap().with_in_a_row(3).unwrap();
    let task = Task::new("brake", dag.build().unwrap(), ms(10)).unwrap();
    let mut handlers = Handlers::new(1);
    handlers.set(Slot::new(7), Some(&Arc::new(task.with_handles(watch).unwrap())));
    let is_released = |&at: &usize| {
        let is_due = handlers.note(NameKey::new(name), name, news[at]);
        assert_eq!(handlers.take_due(), is_due.then_some(Slot::new(7)));
        is_due
    };
    (0..news.len()).filter(is_released).collect()
}

#[test]
fn every_third_troubled_dag_job_in_a_row_releases_the_handler() {
    assert_eq!(released("control", &[MISS, END].repeat(7)), [4, 10]);
    assert_eq!(released("another", &[MISS, END].repeat(7)), [0; 0]);
}

#[test]
fn a_dag_job_counts_once_and_one_without_a_chosen_trouble_starts_the_count_again() {
    let (fail, overrun) = (News::Trouble(Failure), News::Trouble(Overrun));
    assert_eq!(released("control", &[fail, MISS, END, fail, fail, END, MISS]), [6]);
    assert_eq!(released("control", &[MISS, END, MISS, END, overrun, END, MISS, END]), [0; 0]);
}

#[test]
fn a_dag_job_that_never_ends_counts_at_each_release_that_it_holds_up() {
    assert_eq!(released("control", &[MISS, SKIP, QUEUE, SKIP, SKIP, SKIP]), [2, 5]);
    assert_eq!(
        released("control", &[QUEUE, QUEUE, QUEUE]),
        [0; 0],
        "it is still within its deadline"
    );
}

#[test]
fn a_queued_dag_job_is_not_counted_again_when_it_misses() {
    assert_eq!(released("control", &[MISS, QUEUE, NEXT, MISS, END, MISS]), [5]);
}
