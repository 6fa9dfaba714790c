//! The keys that no verdict or status shows, such as `backlog` and `work`, are still read.

use std::fs::read_to_string;

use dagrt::file::TaskSetFile;
use dagrt::model::{Call, Cores, Dag, Node, OnOverrun, Task, Work};
use dagrt::units::{ms, us};
use serde_json::Value;

use crate::releases::{self, fixture};

/// The first task of `every-key.yaml`.
fn steering() -> Task {
    let call = Call::new("./libwitness.so", "witness").with_config("gain: 2").with_output_bytes(24);
    let mut dag = Dag::builder();
    let drive = dag.node(Node::new("drive", us(200)));
    let read = dag.node(Node::new("read", us(400)).with_work(Work::fixed(us(100))));
    let filter = dag.node(Node::new("filter", us(1500)).with_work(Work::between(us(200), ms(1))));
    let predict = dag.node(Node::new("predict", ms(3)).with_call(call));
    dag.edge(predict, drive).edge(filter, drive).edge(read, filter).edge(read, predict);
    let task = Task::new("steering", dag.build().unwrap(), ms(40)).unwrap();
    let task = task.with_deadline(ms(30)).unwrap().with_offset(ms(1)).unwrap();
    task.with_backlog(3).unwrap().with_on_overrun(OnOverrun::Observe)
}

#[test]
fn every_key_of_a_task_set_file_keeps_its_meaning() {
    let text = read_to_string(fixture("compat/inputs/every-key.yaml")).unwrap();
    let file = TaskSetFile::parse(&text).unwrap();
    assert_eq!(file.tasks()[0], steering());
    assert_eq!(*file.cores(), Cores::Ids([2, 3].into()));
}

#[test]
fn every_key_of_a_task_in_a_releases_state_keeps_its_meaning() {
    for release in releases::all() {
        let text = read_to_string(release.join("stored/state/state.json")).unwrap();
        let state: Value = serde_json::from_str(&text).unwrap();
        let file = TaskSetFile::parse(state["tasks"][0]["task_set"].as_str().unwrap()).unwrap();
        assert_eq!(file.tasks(), [steering()], "{release:?}");
    }
}
