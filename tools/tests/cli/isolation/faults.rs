//! A fault of an isolated task fails that task alone, and is named.

use dagrt_testkit::turn;
use tempfile::{TempDir, tempdir};

use super::{counts, run};
use crate::common::{Said, write};
use crate::libraries::{call, fixture, set_of};

/// Runs `bad` for two dag-jobs, beside a task that must not notice.
fn beside_a_good_task(dir: &TempDir, bad: String, flags: &[&str]) -> Said {
    let file = set_of(dir, &[("good", &[call("n", "crash", "act", "")]), ("bad", &[bad])]);
    let said = run(&file, "21ms", &[flags, &["--restart-limit", "0"]].concat());
    assert_eq!(counts(&said, 0, ["jobs", "failures", "restarts"]), [2, 0, 0], "{said:?}");
    said
}

#[track_caller]
fn assert_names(said: &Said, what: &str) {
    let errors: Vec<_> = said.err.lines().filter(|line| line.starts_with("error: ")).collect();
    let start = format!("error: task `bad`: node `n`: {what}");
    assert!(errors.len() == 1 && errors[0].starts_with(&start), "{start}\n{}", said.err);
}

#[test]
fn every_kind_of_crash_is_named_and_fails_its_task_alone() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "crash.c", &[]) else { return };
    let _turn = turn();
    for (config, what, failures) in [
        ("step segfault", "its step crashed with SIGSEGV at address 0x0", 2),
        ("step abort 1", "its step crashed with SIGABRT", 1),
        ("step overflow", "its step overflowed the stack", 2),
        ("step exit", "its step called `exit`", 2),
        ("step _exit", "its step called `_exit`", 2),
        ("step pthread_exit", "its step called `pthread_exit`", 2),
        ("step thread-segfault", "a thread of its library crashed with SIGSEGV", 2),
        ("setup bus", "its set-up crashed with SIGBUS", 2),
        ("setup exit", "its set-up called `exit`", 2),
        ("teardown segfault", "its tear-down crashed with SIGSEGV", 0),
    ] {
        let said = beside_a_good_task(&dir, call("n", "crash", "act", config), &[]);
        assert_names(&said, what);
        assert_eq!(counts(&said, 1, ["jobs", "failures"]), [2, failures], "{said:?}");
        assert!(failures == 0 || said.code == 3, "{said:?}");
    }
}

#[test]
fn an_exception_a_big_frame_and_a_hang_fail_their_task_alone() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "throw.cpp", &[]) else { return };
    fixture(&dir, "habits.c", &["-fno-stack-clash-protection"]).unwrap();
    ["crash.c", "hang.c"].into_iter().for_each(|source| fixture(&dir, source, &[]).unwrap());
    let _turn = turn();
    let said = beside_a_good_task(&dir, call("n", "throw", "bare", "step"), &[]).exits(3);
    assert_names(&said, "its step threw an exception that nothing caught");
    assert!(said.err.contains("no such gain"), "{said:?}");

    let big_frame = || call("n", "habits", "big_frame", "400");
    assert_names(&beside_a_good_task(&dir, big_frame(), &[]), "its step overflowed the stack");
    let said = beside_a_good_task(&dir, big_frame(), &["--stack-kib", "512"]);
    assert_eq!(counts(&said, 1, ["failures"]), [0]);

    for (stage, failures) in [("set-up", 2), ("tear-down", 0)] {
        let hang = call("n", "hang", "act", stage);
        let said = beside_a_good_task(&dir, hang, &["--setup-timeout", "500ms"]);
        assert_names(&said, &format!("its {stage} has not returned in 500ms, and was killed"));
        assert_eq!(counts(&said, 1, ["failures"]), [failures]);
    }
}

#[test]
fn a_step_that_never_returns_is_killed_and_the_next_process_goes_on() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "work.c", &[]) else { return };
    let file = set_of(&dir, &[("bad", &[call("n", "work", "spin", "")])]);
    let _turn = turn();
    let said = run(&file, "400ms", &["--step-timeout", "30ms"]).exits(3);
    assert_names(&said, "its step had not returned 30ms after its deadline");
    let [jobs, failures, restarts, overruns] =
        counts(&said, 0, ["jobs", "failures", "restarts", "overruns"]);
    assert!(jobs == 20 && (1..20).contains(&failures) && restarts == 1 && overruns > 0, "{said:?}");
}

#[test]
fn restarts_end_at_the_limit_and_the_failures_release_a_handler() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "crash.c", &[]) else { return };
    let set = format!(
        "{{version: 1, cores: 1, tasks: [{{name: bad, period: 20ms, backlog: 64, nodes: [{}]}}, \
         {{name: brake, period: 20ms, handles: {{task: bad, when: failure, in_a_row: 10}}, \
         nodes: [{{name: n, wcet: 1ms, work: 10us}}]}}]}}",
        call("n", "crash", "act", "step segfault")
    );
    let _turn = turn();
    let said = run(&write(&dir, "set.yaml", set), "500ms", &["--restart-limit", "2"]).exits(3);
    assert_eq!(counts(&said, 0, ["jobs", "failures", "restarts"]), [25, 25, 2], "{said:?}");
    let errors = said.err.lines().filter(|line| line.starts_with("error: "));
    let next: Vec<_> = errors.map(|line| line.rsplit("; ").next().unwrap()).collect();
    assert_eq!(
        next,
        ["restarting in 10ms", "restarting in 20ms", "not restarting (--restart-limit)"]
    );
    assert!(counts(&said, 1, ["jobs"]) > [0], "{said:?}");
}

#[test]
fn a_set_up_that_says_no_and_a_missing_symbol_are_bad_input_as_in_the_process() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "probe.c", &[]) else { return };
    let _turn = turn();
    let good = [call("n", "probe", "act", "")];
    let refused = set_of(&dir, &[("a", &good), ("b", &[call("n", "probe", "act", "refuse")])]);
    let said = run(&refused, "1ms", &[]).exits(2);
    assert!(said.err.contains("task `b`: node `n`: its set-up failed: no such device"), "{said:?}");
    assert!(said.err.contains("tore down a/n"), "{said:?}");
    let missing = set_of(&dir, &[("a", &good), ("b", &[call("n", "probe", "absent", "")])]);
    let said = run(&missing, "1ms", &[]).exits(2);
    assert!(said.err.contains("absent") && !said.err.contains("set up"), "{said:?}");
}
