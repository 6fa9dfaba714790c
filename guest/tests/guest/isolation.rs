//! Isolated tasks, whose steps run in another process. Releases before 0.1.1 have none.

use serde_json::Value;

use crate::ordinary_user::dagrt_with_limits;
use crate::support::command::{
    PREEMPTION, RUNAWAY, assert_contains_runaway, assert_preempts, dagrt, json, spawn_run,
};
use crate::support::machine::in_guest;

const LIBRARY: &str = "/lib/libwork.so";
/// `urgent` displaces `long`, which resumes on the core that `short` leaves.
const MIGRATION: &str = "
version: 1
cores: 2
admission: best
tasks:
  - name: short
    period: 20s
    deadline: 10s
    nodes:
      - {name: step, wcet: 1s, work: 500ms}
  - name: urgent
    period: 20s
    deadline: 9s
    offset: 200ms
    nodes:
      - {name: step, wcet: 2s, work: 1200ms}
  - name: long
    period: 20s
    nodes:
      - {name: step, wcet: 1s, work: 500ms}
";

/// The set with every task isolated, and a plugin that burns each subtask's `work`.
fn isolated(set: &str) -> String {
    let line = |line: &str| match line.split_once("work: ") {
        Some((start, rest)) => {
            let millis = rest.strip_suffix("ms}").unwrap();
            format!("{start}call: {{library: {LIBRARY}, symbol: burn, config: '{millis}'}}}}\n")
        }
        None if line == "    nodes:" => format!("    isolation: process\n{line}\n"),
        None => format!("{line}\n"),
    };
    set.lines().map(line).collect()
}

/// The results, and the standard error.
fn run(set: &str, duration: &str) -> (Value, String) {
    let output = spawn_run(dagrt(), set, duration).wait_with_output().unwrap();
    (json(&output), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn an_isolated_step_is_preempted_and_nothing_is_missed() {
    let _guest = in_guest();
    assert_preempts(dagrt(), &isolated(PREEMPTION));
}

#[test]
fn an_isolated_step_resumes_on_another_core() {
    let _guest = in_guest();
    let (results, said) = run(&isolated(MIGRATION), "300ms");
    assert!(said.contains("probe: long: priority 80 to 80, moved"), "{said}");
    assert!(results["tasks"][2]["migrations"] == 1 && results["guaranteed"] == true, "{results}");
}

#[test]
fn an_isolated_runaway_is_contained_and_its_neighbour_misses_nothing() {
    let _guest = in_guest();
    assert_contains_runaway(dagrt(), &isolated(RUNAWAY));
}

#[test]
fn an_ordinary_user_with_the_two_limits_can_isolate() {
    let _guest = in_guest();
    assert_preempts(dagrt_with_limits(81, 256), &isolated(PREEMPTION));
    assert_contains_runaway(dagrt_with_limits(81, 256), &isolated(RUNAWAY));
}

#[test]
fn an_endless_and_a_crashing_step_cost_a_neighbour_nothing() {
    let _guest = in_guest();
    let task = |name, symbol| {
        format!(
            "{{name: {name}, period: 500ms, isolation: process, nodes: [{{name: n, wcet: 60ms, \
             call: {{library: {LIBRARY}, symbol: {symbol}}}}}]}}"
        )
    };
    let set = format!(
        "{{version: 1, cores: 1, tasks: [{}, {}, \
         {{name: steady, period: 500ms, nodes: [{{name: n, wcet: 150ms, work: 10ms}}]}}]}}",
        task("endless", "spin"),
        task("flaky", "flaky")
    );
    let (results, said) = run(&set, "4s");
    let [endless, flaky, steady] = [0, 1, 2].map(|index| &results["tasks"][index]);
    assert!(endless["restarts"] == 1 && flaky["restarts"].as_u64() >= Some(2), "{results}\n{said}");
    assert_eq!([&steady["jobs"], &steady["misses"]], [8, 0], "{results}");
    assert_eq!(results["guaranteed"], true, "{results}");
}
