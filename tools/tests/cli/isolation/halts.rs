//! A child can be stopped or killed at any instant, also between two steps of a dag-job.

use dagrt_testkit::{realtime_turn, turn};
use tempfile::{TempDir, tempdir};

use super::{counts, run};
use crate::common::write;
use crate::libraries::{fixture, probe_lines};

/// A node that calls the symbol of its own name.
fn node(symbol: &str, keys: &str) -> String {
    let call = format!("{{library: libhalt.so, symbol: {symbol}, output_bytes: 1}}");
    format!("{{name: {symbol}, {keys}, call: {call}}}")
}

/// Each task is its keys and its nodes.
fn set(dir: &TempDir, cores: usize, tasks: &[(&str, &[String])]) -> String {
    let task =
        |(keys, nodes): &(&str, &[String])| format!("{{{keys}, nodes: [{}]}}", nodes.join(", "));
    let tasks = tasks.iter().map(task).collect::<Vec<_>>().join(", ");
    write(dir, "set.yaml", format!("{{version: 1, cores: {cores}, tasks: [{tasks}]}}"))
}

#[test]
fn a_stopped_child_does_not_keep_its_core() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "halt.c", &[]) else { return };
    let (bad, good) = ([node("stop", "wcet: 1ms")], ["{name: n, wcet: 5ms, work: 10us}".into()]);
    let tasks: [(_, &[_]); 2] = [
        ("name: bad, period: 1s, deadline: 20ms", &bad),
        ("name: good, period: 1s, deadline: 200ms, offset: 5ms", &good),
    ];
    let Some(_turn) = realtime_turn() else { return };
    let said = run(&set(&dir, 1, &tasks), "10ms", &["--step-timeout", "300ms"]).exits(3);
    assert!(said.err.contains("`stop` blocked beyond its WCET"), "{said:?}");
    assert_eq!(counts(&said, 1, ["jobs", "misses"]), [1, 0], "{said:?}");
}

#[test]
fn a_child_that_is_stopped_in_the_middle_of_its_answer_is_killed_at_the_next_step() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "halt.c", &[]) else { return };
    let file = set(&dir, 1, &[("name: t, period: 50ms, backlog: 8", &[node("mute", "wcet: 1ms")])]);
    let _turn = turn();
    let said = run(&file, "60ms", &["--step-timeout", "200ms"]).exits(3);
    assert!(said.err.contains("its step had not returned 200ms after its deadline"), "{said:?}");
    assert_eq!(counts(&said, 0, ["jobs", "failures"]), [2, 1], "{said:?}");
}

#[test]
fn a_new_child_does_not_finish_the_dag_job_of_the_last() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "halt.c", &[]) else { return };
    let nodes = [
        node("put", "wcet: 20ms"),
        "{name: gap, wcet: 350ms, work: 300ms, after: [put]}".into(),
        node("get", "wcet: 20ms, after: [put, gap]"),
    ];
    let file = set(&dir, 1, &[("name: t, period: 1s", &nodes)]);
    let _turn = turn();
    // In real-time mode the gap would keep the child off its CPU.
    let said = run(&file, "1ms", &["--best-effort"]).exits(3);
    assert!(probe_lines(&said.err).is_empty(), "{said:?}");
    assert_eq!(counts(&said, 0, ["jobs", "failures"]), [1, 1], "{said:?}");
}

#[test]
fn no_step_thread_stays_real_time_after_a_dag_job_that_a_failure_has_cut_short() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "halt.c", &[]) else { return };
    let nodes = [
        node("linger", "wcet: 200ms"),
        node("fail", "wcet: 10ms"),
        node("get", "wcet: 1ms, after: [linger, fail]"),
    ];
    let later = ["{name: n, wcet: 1ms, work: 10us}".into()];
    let tasks: [(_, &[_]); 2] =
        [("name: t, period: 2s", &nodes), ("name: later, period: 2s, offset: 300ms", &later)];
    let Some(_turn) = realtime_turn() else { return };
    let said = run(&set(&dir, 2, &tasks), "301ms", &[]).exits(3);
    assert_eq!(probe_lines(&said.err), ["priority 0"], "{said:?}");
}
