use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{PLAIN, TaskSetFile};
use crate::analysis::{Overheads, Test};
use crate::model::{Call, Cores, Dag, Idle, Node, Order, Policy, Task};
use crate::units::{ms, us};

#[test]
fn a_plain_file_is_written_as_it_was_typed() {
    assert_eq!(TaskSetFile::parse(PLAIN).unwrap().to_yaml(), PLAIN);
}

#[test]
fn settings_and_an_empty_set_read_back() {
    let overheads = Overheads::ZERO.with_preemption(us(2)).with_release_jitter(us(4));
    let test = *Test::ALL.last().unwrap();
    let file = TaskSetFile::new(Vec::new()).with_cores(Cores::Count(3)).with_test(test);
    let file = file.with_order(Order::CriticalFirst).with_overheads(overheads);
    let back = TaskSetFile::parse(&file.to_yaml()).unwrap();
    assert_eq!((back.cores(), back.test()), (&Cores::Count(3), test));
    assert_eq!((back.order(), back.overheads()), (Order::CriticalFirst, overheads));
}

#[test]
fn lanes_and_pins_are_read_and_written_as_they_were_typed() {
    let text = PLAIN
        .replace("tasks:", "policy: lanes\nidle: awake\ntasks:")
        .replace("    nodes:", "    core: 1\n    nodes:")
        .replace("[sense]", "[sense], core: 0, same_thread: true");
    let file = TaskSetFile::parse(&text).unwrap();
    let task = &file.tasks()[0];
    assert_eq!((file.policy(), file.idle(), task.core()), (Policy::Lanes, Idle::Awake, Some(1)));
    let nodes = task.dag().nodes().iter().map(|node| (node.core(), node.same_thread()));
    assert_eq!(nodes.collect::<Vec<_>>(), [(None, false), (Some(0), true)]);
    assert_eq!(file.to_yaml(), text);
}

#[test]
fn a_continuation_is_written_only_if_it_was_stated() {
    let unstated = Overheads::default().with_dispatch(us(200));
    let stated = [us(3), unstated.continuation()].map(|time| unstated.with_continuation(time));
    let ideal = Overheads::ZERO.with_continuation(us(0));
    for overheads in [unstated, stated[0], stated[1], ideal] {
        let text = TaskSetFile::new(Vec::new()).with_overheads(overheads).to_yaml();
        assert_eq!(text.contains("continuation"), overheads != unstated, "{text}");
        assert!(!text.contains("hand_off"), "{text}");
        assert_eq!(TaskSetFile::parse(&text).unwrap().overheads(), overheads);
    }
}

fn name() -> impl Strategy<Value = String> {
    prop_oneof![
        "(null|Null|~|<<|---|\\.\\.\\.|-|no|1e3|\\./a|/|a:|a #b|\u{feff}|\u{85}|\u{2028}|\u{ffff})",
        "[\u{1}-\u{ff}]{1,6}",
        "[^\0]{1,6}",
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn any_name_and_time_reads_back(name in name(), ns in 1..86_400_000_000_000u64) {
        let time = Duration::from_nanos(ns);
        let call = Call::new(&name, &name).with_config(&name);
        let mut dag = Dag::builder();
        let first = dag.node(Node::new(&name, time).with_call(call));
        let second = dag.node(Node::new(format!("{name}2"), ms(1)));
        dag.edge(first, second);
        let tasks = vec![Task::new(name, dag.build().unwrap(), time).unwrap()];
        let back = TaskSetFile::parse(&TaskSetFile::new(tasks.clone()).to_yaml()).unwrap();
        prop_assert_eq!(back.tasks(), tasks);
    }
}

#[test]
fn a_dispatch_is_written_only_if_it_was_stated_even_at_its_default() {
    let unstated = Overheads::default().with_migration(us(1));
    for overheads in [unstated, Overheads::default().with_dispatch(unstated.dispatch())] {
        let text = TaskSetFile::new(Vec::new()).with_overheads(overheads).to_yaml();
        let read = TaskSetFile::parse(&text).unwrap().overheads();
        assert_eq!((read, read.states_dispatch()), (overheads, overheads != unstated), "{text}");
    }
}
