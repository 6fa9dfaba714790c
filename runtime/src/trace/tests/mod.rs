//! The recorder on scripted and simulated traces, where every time is known.

mod causes;
mod keeping;
mod lanes;
mod live;

use super::data::{Data, Origin};
use super::recorder::tracker_for;
use super::summary::{self, Observed};
use super::tracker::Tracker;
use super::{Recording, TraceEvent};
use crate::analysis::Verdict;
use crate::model::{Dag, Node, Order, Task};
use crate::units::ms;

/// A chain of subtasks `n0`, `n1` and so on. Times are milliseconds.
fn chain(name: &str, wcets: &[u64], period: u64) -> Task {
    let mut dag = Dag::builder();
    let node = |(index, &wcet)| dag.node(Node::new(format!("n{index}"), ms(wcet)));
    let nodes: Vec<_> = wcets.iter().enumerate().map(node).collect();
    nodes.windows(2).for_each(|pair| _ = dag.edge(pair[0], pair[1]));
    Task::new(name, dag.build().unwrap(), ms(period)).unwrap()
}

fn feed(tracker: &mut Tracker, event: &TraceEvent) {
    tracker.apply(event, &mut |_, _| {});
}

fn finish(mut tracker: Tracker, verdict: &Verdict) -> Data {
    tracker.close(&mut |_, _| {});
    let observed = tracker.tasks.iter().map(|_| Observed::default()).collect();
    let setting = summary::setting(Origin::Run, verdict, Order::default());
    let Recording(data) = summary::recording(setting, tracker, observed, 0);
    data
}
