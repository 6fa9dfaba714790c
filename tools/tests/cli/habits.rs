//! What a plugin does to the process that it shares does not reach dagrt or other tasks.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use dagrt_testkit::{realtime_turn, turn};
use tempfile::tempdir;

use crate::common::{Said, command, dagrt};
use crate::libraries::{call, fixture, probe_lines, set_of};

fn run(file: &str) -> Said {
    dagrt(["run", file, "--duration", "40ms", "--json"])
}

#[test]
fn what_a_plugin_prints_goes_to_standard_error() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let file = set_of(&dir, &[("t", &[call("n", "habits", "print", "")])]);
    let _turn = turn();
    let (ran, profiled) = (run(&file), dagrt(["profile", &file, "--duration", "20ms"]));
    assert_eq!(ran.json()["tasks"][0]["jobs"], 2);
    dagrt::file::TaskSetFile::parse(&profiled.out).unwrap();
    for said in [ran, profiled] {
        assert_eq!(probe_lines(&said.err), ["printf in n", "write in a step", "printf after n"]);
    }
    let piped = dagrt(["profile", &file, "--duration", "20ms", "--output", "/dev/stdout"]);
    assert_eq!(dagrt::file::TaskSetFile::parse(&piped.out).unwrap().tasks().len(), 1);
}

#[test]
fn a_tear_down_finds_error_empty_after_a_failed_step() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let _turn = turn();
    let said = run(&set_of(&dir, &[("t", &[call("n", "habits", "complain", "no sensor")])]));
    assert!(said.err.contains("failed: no sensor"), "{said:?}");
    assert_eq!(probe_lines(&said.err), ["error ``"]);
}

#[test]
fn floating_point_control_state_reaches_no_other_task_from_any_stage() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "floats.c", &["-DAT_LOAD"]) else { return };
    let spoil = |when| [call("n", "floats", "spoil", when)];
    let check = [call("n", "floats", "check", "")];
    let tasks: [(_, &[_]); 4] =
        [("first", &check), ("up", &spoil("setup")), ("step", &spoil("step")), ("last", &check)];
    let _turn = turn();
    let said = run(&set_of(&dir, &tasks));
    for task in said.json()["tasks"].as_array().unwrap() {
        assert_eq!([&task["jobs"], &task["failures"]], [2, 0], "{said:?}");
    }
}

#[test]
fn dagrt_keeps_its_signal_handlers_and_warns() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let _turn = turn();
    for (when, who) in [("setup", "task `t`: node `n`: its set-up"), ("step", "a plugin")] {
        let file = set_of(&dir, &[("t", &[call("n", "habits", "handle", when)])]);
        let mut run = command();
        run.args(["run", &file, "--json", "--duration", "30s"]);
        let mut child = run.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
        let warning = lines.find(|line| line.contains("changed the handling of")).unwrap();
        assert!(warning.starts_with(&format!("warning: {who} changed")), "{warning}");
        assert!(warning.contains("SIGTERM, SIGSEGV;"), "{warning}");
        // SAFETY: the child has not been waited for, so the id is still its own.
        unsafe { libc::kill(child.id() as i32, libc::SIGTERM) };
        let mut out = String::new();
        child.stdout.take().unwrap().read_to_string(&mut out).unwrap();
        assert!(child.wait().unwrap().code().is_some() && out.contains("\"interrupted\": true"));
    }
}

#[test]
fn a_set_up_may_borrow_signals_and_one_that_keeps_them_is_named_however_long_it_takes() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let nodes = [call("a", "habits", "borrow", ""), call("b", "habits", "linger", "")];
    let file = set_of(&dir, &[("t", &nodes)]);
    let _turn = turn();
    let said = dagrt(["run", &file, "--duration", "1ms", "--best-effort", "--json"]);
    assert_eq!(said.json()["tasks"][0]["jobs"], 1);
    let warnings: Vec<_> = said.err.lines().filter(|line| line.contains("handling")).collect();
    let named = "`b`: its set-up changed the handling of SIGHUP, SIGINT, SIGTERM, SIGSEGV;";
    assert!(matches!(warnings[..], [only] if only.contains(named)), "{said:?}");
}

#[test]
fn a_large_mapping_is_a_warning_where_it_becomes_resident() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    let reserve = |name, mib| call(name, "habits", "reserve", mib);
    let tasks: [(_, &[_]); 2] =
        [("small", &[reserve("n", "8")]), ("big", &[reserve("a", "2"), reserve("n", "130")])];
    let file = set_of(&dir, &tasks);
    let Some(_turn) = realtime_turn() else { return };
    let said = dagrt(["run", &file, "--duration", "1ms", "--require-realtime"]).err;
    let warnings: Vec<_> = said.lines().filter(|line| line.contains("resident")).collect();
    let start = "warning: task `big`: node `n`: its library and set-up have mapped 130 MiB";
    assert!(warnings.len() == 1 && warnings[0].starts_with(start), "{said}");
    let said = dagrt(["run", &file, "--duration", "1ms", "--best-effort"]).err;
    assert!(!said.contains("resident"), "{said}");
}
