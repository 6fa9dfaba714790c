//! A plugin that ends the process is named.

use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};

use dagrt_testkit::turn;
use tempfile::{TempDir, tempdir};

use crate::common::{command, dagrt};
use crate::libraries::{call, fixture, forbid_core_dumps, set_of};

const ON_ANY_HOST: [&str; 3] = ["--duration", "30ms", "--best-effort"];

/// Runs `bad` between two nodes that do not crash, and after a task that does not. Returns how the
/// process ended, and its standard error.
fn crash(dir: &TempDir, verb: &str, bad: String, flags: &[&str]) -> (ExitStatus, String) {
    forbid_core_dumps();
    let good = |name| call(name, "crash", "act", "");
    let file = set_of(dir, &[("good", &[good("n")]), ("bad", &[good("a"), bad, good("z")])]);
    let output = command().args([verb, &file]).args(flags).output().unwrap();
    assert_eq!(output.stdout, b"");
    (output.status, String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn assert_names(said: &str, what: &str) {
    let errors: Vec<_> = said.lines().filter(|line| line.starts_with("error: ")).collect();
    let start = format!("error: task `bad`: node `n`: {what}");
    assert!(errors.len() == 1 && errors[0].starts_with(&start), "{start}\n{said}");
}

#[test]
fn every_kind_of_crash_at_every_stage_names_its_task_and_node_and_is_a_failure() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "crash.c", &[]) else { return };
    let kinds = [
        ("segfault", "crashed with SIGSEGV at address 0x0", Some(libc::SIGSEGV)),
        ("null-call", "crashed with SIGSEGV at address 0x0", Some(libc::SIGSEGV)),
        ("bus", "crashed with SIGBUS", Some(libc::SIGBUS)),
        ("raise", "crashed with SIGFPE", Some(libc::SIGFPE)),
        ("abort", "crashed with SIGABRT", Some(libc::SIGABRT)),
        ("overflow", "overflowed the stack", Some(libc::SIGSEGV)),
        ("exit", "called `exit`", None),
        ("quick_exit", "called `quick_exit`", None),
        ("_exit", "called `_exit`", None),
        ("pthread_exit", "called `pthread_exit`", None),
    ];
    let stages = [("setup", "set-up"), ("step", "step"), ("teardown", "tear-down")];
    let _turn = turn();
    for (index, (how, what, signal)) in kinds.into_iter().enumerate() {
        for (when, stage) in stages {
            let bad = call("n", "crash", "act", &format!("{when} {how}"));
            // Half of them in real-time mode, where that is to be had.
            let flags = &["--duration", "1ms", "--best-effort"][..2 + index % 2];
            let (status, said) =
                crash(&dir, if when == "step" { "profile" } else { "run" }, bad, flags);
            assert_names(&said, &format!("its {stage} {what}"));
            assert_eq!((status.signal(), status.code()), (signal, signal.is_none().then_some(3)));
        }
    }
}

#[test]
fn a_crash_in_a_constructor_or_a_destructor_is_named() {
    let dir = tempdir().unwrap();
    for (flag, what) in [
        ("-DAT_LOAD=\"segfault\"", "a constructor of its library crashed with SIGSEGV"),
        ("-DAT_LOAD=\"exit\"", "a constructor of its library called `exit`"),
        ("-DAT_UNLOAD=\"abort\"", "a destructor of its library crashed with SIGABRT"),
    ] {
        let Some(()) = fixture(&dir, "crash.c", &[flag]) else { return };
        std::fs::rename(dir.path().join("libcrash.so"), dir.path().join("libbad.so")).unwrap();
        fixture(&dir, "crash.c", &[]).unwrap();
        let _turn = turn();
        let (status, said) = crash(&dir, "run", call("n", "bad", "act", ""), &ON_ANY_HOST);
        assert_names(&said, what);
        assert!(!status.success());
    }
}

#[test]
fn a_crash_on_a_thread_of_a_plugin_names_the_node_that_started_it() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "crash.c", &[]) else { return };
    let _turn = turn();
    for (config, what) in [
        ("setup later-segfault", "a thread that it started crashed with SIGSEGV"),
        ("setup later-null-call", "a thread that it started crashed with SIGSEGV"),
        ("setup later-exit", "a thread that it started called `exit`"),
        ("setup later-_exit", "a thread that it started called `_exit`"),
        ("setup thread-abort", "a thread of its library crashed with SIGABRT"),
        ("step thread-_exit", "a thread of its library called `_exit`"),
        ("setup handler-exit", "a thread of its library called `exit`"),
        ("setup handler-_exit", "a thread of its library called `_exit`"),
        ("step thread-segfault", "a thread of its library crashed with SIGSEGV"),
    ] {
        let flags = ["--duration", "20s", "--best-effort"];
        let (status, said) = crash(&dir, "run", call("n", "crash", "act", config), &flags);
        assert_names(&said, what);
        assert!(!status.success());
    }
}

#[test]
fn an_exception_is_a_crash_with_its_text_unless_dagrt_try_makes_it_a_failure() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "throw.cpp", &["-std=c++11", "-Wpedantic"]) else { return };
    fixture(&dir, "crash.c", &[]).unwrap();
    let _turn = turn();
    for (when, stage) in [("setup", "set-up"), ("step", "step"), ("teardown", "tear-down")] {
        let (status, said) = crash(&dir, "run", call("n", "throw", "bare", when), &ON_ANY_HOST);
        assert_names(&said, &format!("its {stage} threw an exception that nothing caught"));
        assert!(said.contains("dagrt_try") && said.contains("no such gain"), "{said}");
        assert_eq!(status.signal(), Some(libc::SIGABRT));
    }
    let wrapped = |when| {
        let file = set_of(&dir, &[("t", &[call("n", "throw", "wrapped", when)])]);
        dagrt(["run", &file, "--duration", "60ms", "--best-effort", "--json"])
    };
    assert!(wrapped("setup").exits(2).err.contains("set-up failed: no such gain (status -1)"));
    assert!(wrapped("number").exits(2).err.contains("no std::exception"));
    let step = wrapped("step").exits(3);
    assert_eq!([&step.json()["tasks"][0]["jobs"], &step.json()["tasks"][0]["failures"]], [3, 1]);
    assert_eq!(wrapped("teardown").json()["tasks"][0]["failures"], 0);
}

#[test]
fn a_frame_of_megabytes_cannot_jump_the_guard_and_fits_in_a_larger_stack() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &["-fno-stack-clash-protection"]) else { return };
    fixture(&dir, "crash.c", &[]).unwrap();
    let _turn = turn();
    for kib in ["400", "1500", "8000"] {
        let (status, said) =
            crash(&dir, "run", call("n", "habits", "big_frame", kib), &ON_ANY_HOST[..2]);
        assert_names(&said, "its step overflowed the stack");
        assert!(said.contains("--stack-kib") && status.signal() == Some(libc::SIGSEGV), "{said}");
    }
    let early = call("n", "habits", "early_frame", "8700");
    assert_names(&crash(&dir, "run", early, &ON_ANY_HOST).1, "its set-up overflowed the stack");
    let file = set_of(&dir, &[("t", &[call("n", "habits", "big_frame", "400")])]);
    let said = dagrt(["run", &file, "--duration", "1ms", "--stack-kib", "512", "--json"]);
    assert_eq!([&said.json()["tasks"][0]["jobs"], &said.json()["tasks"][0]["failures"]], [1, 0]);
}

#[test]
fn a_full_pipe_on_standard_error_does_not_keep_a_crashed_process_alive() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "crash.c", &[]) else { return };
    forbid_core_dumps();
    let (_unread, mut full) = std::io::pipe().unwrap();
    // SAFETY: the call takes no pointer.
    let size = unsafe { libc::fcntl(full.as_raw_fd(), libc::F_GETPIPE_SZ) };
    std::io::Write::write_all(&mut full, &vec![b'\n'; size as usize]).unwrap();
    let file = set_of(&dir, &[("t", &[call("n", "crash", "act", "setup segfault")])]);
    let _turn = turn();
    let status = command().args(["run", &file]).stdout(Stdio::null()).stderr(full).status();
    assert_eq!(status.unwrap().signal(), Some(libc::SIGSEGV));
}

#[test]
fn the_end_of_a_forked_child_is_no_crash() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "habits.c", &[]) else { return };
    forbid_core_dumps();
    let nodes = [call("a", "habits", "spawn", ""), call("b", "habits", "spawn", "abort")];
    let file = set_of(&dir, &[("t", &nodes)]);
    let _turn = turn();
    let said = dagrt(["run", &file, "--duration", "1ms", "--json"]);
    assert!(said.json()["tasks"][0]["jobs"] == 1 && !said.err.contains("error:"), "{said:?}");
}
