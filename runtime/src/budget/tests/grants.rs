//! An attack on the argument for passing budget on.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::budget::grants::Grants;
use crate::model::{Dag, Nanos, Node, NodeId};

/// For each subtask its WCET, a bit for each earlier one that it follows, and the share in quarters
/// of its budget that it takes.
type Case = Vec<(u64, u8, u64)>;

fn dag(case: &Case) -> Dag {
    let mut dag = Dag::builder();
    for (index, &(wcet, after, _)) in case.iter().enumerate() {
        let id = dag.node(Node::new(format!("n{index}"), Nanos(wcet).into()));
        for before in (0..index).filter(|before| after >> before & 1 == 1) {
            dag.edge(NodeId::new(before), id);
        }
    }
    dag.build().unwrap()
}

/// When each subtask starts and ends on unlimited cores.
fn spans(dag: &Dag, times: &[u64]) -> Vec<(u64, u64)> {
    let mut spans: Vec<(u64, u64)> = Vec::new();
    for id in dag.ids() {
        let start = dag.predecessors(id).iter().map(|p| spans[p.index()].1).max().unwrap_or(0);
        spans.push((start, start + times[id.index()]));
    }
    spans
}

/// Whether the work that is left at some instant is more than with the WCETs. `inflate` is given
/// what a subtask left and its number of successors.
fn leaves_more_work(case: &Case, inflate: fn(u64, u64) -> u64) -> bool {
    let dag = dag(case);
    let mut grants = Grants::new(&dag);
    grants.begin_dag_job();
    let take = |id: NodeId| {
        let budget = grants.grant(&dag, id, false).budget.0;
        let time = budget * case[id.index()].2.min(4) / 4;
        grants.pass_on(id, Nanos(inflate(budget - time, dag.successors(id).len() as u64)));
        time
    };
    let actual = spans(&dag, &dag.ids().map(take).collect::<Vec<_>>());
    let planned = spans(&dag, &case.iter().map(|&(wcet, ..)| wcet).collect::<Vec<_>>());
    let rest = |spans: &[(u64, u64)], x: u64| -> u64 {
        spans.iter().map(|&(start, end)| end.saturating_sub(start.max(x))).sum()
    };
    let mut instants = actual.iter().chain(&planned).flat_map(|&(start, end)| [start, end]);
    instants.any(|x| rest(&actual, x) > rest(&planned, x))
}

fn is_refuted(inflate: fn(u64, u64) -> u64) -> bool {
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(13), None);
    let config =
        ProptestConfig { cases: 20_000, rng_seed, failure_persistence, ..Default::default() };
    let cases = prop::collection::vec((1..60u64, any::<u8>(), 0..8u64), 2..=8);
    let holds = |case: Case| match leaves_more_work(&case, inflate) {
        true => Err(TestCaseError::fail("more work is left")),
        false => Ok(()),
    };
    TestRunner::new(config).run(&cases, holds).is_err()
}

#[test]
fn no_use_of_the_budgets_leaves_more_work_at_any_instant_than_the_wcets_do() {
    assert!(!is_refuted(|left, _| left));
}

#[test]
fn giving_every_successor_all_that_is_left_would() {
    assert!(is_refuted(|left, successors| left * successors));
}
