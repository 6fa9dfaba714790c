//! Plugins work unchanged in a process of their own, and their habits stay there.

use dagrt_testkit::{realtime_turn, turn};
use tempfile::tempdir;

use super::{counts, run};
use crate::common::dagrt;
use crate::libraries::{call, fixture, probe_lines, set_of};

#[test]
fn a_plugin_sees_the_same_calls_buffers_and_times_as_in_the_process() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "probe.c", &[]) else { return };
    let node = |name, after, symbol, bytes| {
        format!(
            "{{name: {name}, wcet: 1ms, after: [{after}], \
             call: {{library: libprobe.so, symbol: {symbol}, output_bytes: {bytes}}}}}"
        )
    };
    let nodes = [
        node("end", "a, b, idle", "show", 0),
        node("a", "first", "stamp", 3),
        node("b", "first", "stamp", 100_000),
        "{name: idle, wcet: 100us}".into(),
        node("first", "", "act", 0),
    ];
    let file = set_of(&dir, &[("t", &nodes)]);
    let _turn = turn();
    let (here, there) = (dagrt(["run", &file, "--duration", "60ms"]), run(&file, "60ms", &[]));
    assert_eq!(probe_lines(&there.err), probe_lines(&here.err));
    assert!(there.err.contains("a[3] a..2, b[100000] b..2, idle[0]"), "{there:?}");
}

#[test]
fn printing_floating_point_state_signal_handlers_and_forks_stay_in_their_process() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    fixture(&dir, "floats.c", &["-DAT_LOAD"]).unwrap();
    let habit = |symbol, config| [call("n", "habits", symbol, config)];
    let floats = [call("a", "floats", "spoil", "step"), call("b", "floats", "check", "")];
    let tasks: [(_, &[_]); 4] = [
        ("print", &habit("print", "")),
        ("floats", &floats),
        ("signals", &habit("handle", "setup")),
        ("fork", &habit("spawn", "abort")),
    ];
    let _turn = turn();
    let said = run(&set_of(&dir, &tasks), "40ms", &[]);
    for index in 0..tasks.len() {
        assert_eq!(counts(&said, index, ["jobs", "failures", "restarts"]), [2, 0, 0], "{said:?}");
    }
    assert_eq!(probe_lines(&said.err), ["printf in n", "write in a step", "printf after n"]);
    assert!(said.err.contains("task `signals`: node `n`: its set-up changed the handling"));
    assert!(!said.err.contains("error:"), "{said:?}");
}

#[test]
fn a_large_mapping_is_a_warning_and_a_new_thread_is_ordinary() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    fixture(&dir, "work.c", &[]).unwrap();
    let nodes = [call("n", "habits", "reserve", "130"), call("b", "work", "branch", "")];
    let Some(_turn) = realtime_turn() else { return };
    let said = run(&set_of(&dir, &[("big", &nodes)]), "1ms", &["--require-realtime"]);
    let warning = "warning: task `big`: node `n`: its library and set-up have mapped 130 MiB";
    assert!(said.err.contains(warning), "{said:?}");
    assert_eq!(probe_lines(&said.err), ["a new thread has priority 0"]);
}

#[test]
fn profile_measures_the_steps_in_their_process() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let nodes = [call("busy", "work", "burn", "3"), call("asleep", "work", "nap", "3")];
    let file = set_of(&dir, &[("t", &nodes)]);
    let _turn = turn();
    let flags = ["--isolation=process", "--duration=100ms", "--margin=0%", "--percentile=50"];
    let said = dagrt([&["profile", &file], &flags[..]].concat()).exits(0);
    let measured = dagrt::file::TaskSetFile::parse(&said.out).unwrap();
    let [busy, asleep] = [0, 1].map(|at| measured.tasks()[0].dag().nodes()[at].wcet().as_micros());
    assert!(busy >= 3000 && asleep < 3000, "{said:?}");
    assert!(said.err.contains("warning: `t/asleep` slept in the kernel"), "{said:?}");
}
