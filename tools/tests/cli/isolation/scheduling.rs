//! The engine schedules an isolated step as it does any other.

use std::process::Stdio;

use dagrt_testkit::{eventually, realtime_turn};
use tempfile::{TempDir, tempdir};

use super::{counts, run};
use crate::common::{Said, command, write};
use crate::libraries::{fixture, probe_lines};

/// Its WCET, symbol and `config`.
type Node<'a> = (&'a str, &'a str, &'a str);

/// Each task is its keys and its nodes.
fn set(dir: &TempDir, cores: usize, tasks: &[(&str, &[Node])]) -> String {
    let node = |(index, (wcet, symbol, config)): (usize, &Node)| {
        let call = format!("{{library: libwork.so, symbol: {symbol}, config: '{config}'}}");
        format!("{{name: n{index}, wcet: {wcet}, call: {call}}}")
    };
    let task = |(keys, nodes): &(&str, &[_])| {
        let nodes: Vec<_> = nodes.iter().enumerate().map(node).collect();
        format!("{{{keys}, nodes: [{}]}}", nodes.join(", "))
    };
    let tasks = tasks.iter().map(task).collect::<Vec<_>>().join(", ");
    write(
        dir,
        "set.yaml",
        format!("{{version: 1, cores: {cores}, admission: best, tasks: [{tasks}]}}"),
    )
}

#[test]
fn a_step_is_preempted_and_resumes_on_another_core() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let file = set(
        &dir,
        2,
        &[
            ("name: short, period: 6s, deadline: 3s", &[("600ms", "burn", "180")]),
            (
                "name: urgent, period: 6s, deadline: 2700ms, offset: 75ms",
                &[("900ms", "burn", "450")],
            ),
            ("name: long, period: 6s", &[("600ms", "burn", "180")]),
        ],
    );
    let Some(_turn) = realtime_turn() else { return };
    let said = run(&file, "90ms", &[]).exits(0);
    let order = ["short: priority 80 to 80, stayed", "long: priority 80 to 80, moved"];
    assert_eq!(probe_lines(&said.err)[..2], order, "{said:?}");
    assert_eq!(counts(&said, 2, ["preemptions", "migrations", "overruns"]), [1, 1, 0]);
    assert_eq!(said.json()["guaranteed"], true);
}

#[test]
fn parallel_steps_that_overrun_are_contained_and_charged_their_time() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let runaway = [("2ms", "burn", "100"); 2];
    let file = set(
        &dir,
        2,
        &[
            ("name: runaway, period: 1s, deadline: 20ms", &runaway),
            ("name: steady, period: 1s, offset: 5ms", &[("50ms", "burn", "1")]),
        ],
    );
    let Some(_turn) = realtime_turn() else { return };
    let said = run(&file, "10ms", &[]).exits(3);
    let lines = probe_lines(&said.err);
    assert!(lines[0].starts_with("steady: priority 80 to 80"), "{said:?}");
    assert!(lines[1..].iter().all(|line| line.contains("runaway") && line.contains(" to 0,")));
    assert_eq!(counts(&said, 0, ["overruns", "failures"]), [1, 0]);
    let used = said.json()["tasks"][0]["nodes"][1]["execution_ns"]["max"].as_u64().unwrap();
    assert!(used >= 100_000_000, "{said:?}");
}

#[test]
fn a_step_that_sleeps_is_found_asleep_even_while_its_sibling_computes() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let nodes = [("2ms", "nap", "60"), ("200ms", "burn", "60")];
    let Some(_turn) = realtime_turn() else { return };
    for nodes in [&nodes[..1], &nodes] {
        let said = run(&set(&dir, 2, &[("name: t, period: 1s", nodes)]), "1ms", &[]);
        assert_eq!(counts(&said, 0, ["overruns"]), [1], "{said:?}");
        assert!(said.err.contains("`n0` blocked beyond its WCET"), "{said:?}");
    }
}

#[test]
fn a_step_that_loses_its_priority_ends_the_guarantee_and_gets_it_back() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let keys = "name: t, period: 2s, isolation: process";
    let file = set(&dir, 1, &[(keys, &[("1s", "burn", "500")])]);
    let Some(_turn) = realtime_turn() else { return };
    let mut run = command();
    run.args(["run", &file, "--json", "--duration", "1ms"]);
    let run = run.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let threads = |pid: &str| std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten();
    // SAFETY: the calls only read the parameter. The thread belongs to a process that this test started.
    let lower = |tid| unsafe {
        let ordinary = libc::sched_param { sched_priority: 0 };
        libc::sched_getscheduler(tid) == libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK
            && libc::sched_setscheduler(tid, libc::SCHED_OTHER, &ordinary) == 0
    };
    eventually("the step has begun", || {
        let children = crate::libraries::children_of(run.id());
        let mut all = children.iter().flat_map(|pid| threads(&pid.to_string())).flatten();
        all.any(|thread| lower(thread.file_name().to_str().unwrap().parse().unwrap()))
    });
    let said = Said::from(run.wait_with_output().unwrap());
    assert_eq!(said.json()["guaranteed"], false, "{said:?}");
    assert!(probe_lines(&said.err)[0].contains(" to 80,"), "{said:?}");
}
