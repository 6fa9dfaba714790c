use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use dagrt_testkit::{realtime_turn, turn};
use serde_json::{Value, json};

use crate::common::{Said, command, dagrt, vector, write};

/// Its deadline is far off, so no stall of the host can make it miss.
const RELAXED: &str = "version: 1\ncores: 1\ntasks:
  - {name: calm, period: 30s, nodes: [{name: a, wcet: 20ms, work: 1ms}, {name: b, wcet: 20ms, work: 1ms, after: a}]}";

/// A real run may miss a deadline on a host that stalls.
fn ran(said: Said) -> Value {
    assert!(matches!(said.code, 0 | 3), "{said:?}");
    said.json()
}

/// The command with a soft and hard limit, and without the capabilities that would override it.
fn limited(resource: libc::__rlimit_resource_t, limit: u64, capability: i32) -> Command {
    let mut command = command();
    // SAFETY: between fork and exec the closure makes only system calls.
    unsafe {
        command.pre_exec(move || {
            libc::prctl(libc::PR_CAPBSET_DROP, capability);
            libc::setrlimit(resource, &libc::rlimit { rlim_cur: limit, rlim_max: limit });
            Ok(())
        })
    };
    command
}

const CAP_IPC_LOCK: i32 = 14;
const CAP_SYS_NICE: i32 = 23;
const CAP_SYS_RESOURCE: i32 = 24;

#[test]
fn every_release_before_the_duration_is_run_or_counted_and_fast_preempts_slow() {
    let Some(_turn) = realtime_turn() else { return };
    let result =
        ran(dagrt(["run", &vector("needs-preemption.yaml"), "--duration", "1s", "--json"]));
    assert_eq!((&result["mode"], &result["guaranteed"]), (&json!("realtime"), &json!(true)));
    let count = |task: usize, key: &str| result["tasks"][task][key].as_u64().unwrap();
    assert_eq!([0, 1].map(|task| count(task, "jobs") + count(task, "skipped")), [50, 5]);
    assert!(count(1, "preemptions") > 0);
    let fast = &result["tasks"][0];
    assert!(fast["response_ns"]["min"].as_u64() >= Some(7_000_000), "work follows the CPU clock");
    for key in ["min", "p50", "p99", "p999", "max"] {
        assert!(fast["release_latency_ns"][key].is_u64(), "{key}");
    }
}

#[test]
fn a_rejected_set_runs_only_when_forced_and_is_labelled_so() {
    let _turn = turn();
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "set.yaml", RELAXED.replace("wcet: 20ms", "wcet: 20s"));
    let refused = dagrt(["run", &file, "--duration", "1ms", "--json"]).exits(1).json();
    assert_eq!((&refused["admitted"], &refused["tasks"][0]["jobs"]), (&json!(false), &json!(0)));

    let forced = dagrt(["run", &file, "--duration", "1ms", "--force", "--json"]).exits(0).json();
    assert_eq!((&forced["admitted"], &forced["guaranteed"]), (&json!(false), &json!(false)));
    assert_eq!(
        (&forced["tasks"][0]["jobs"], &forced["tasks"][0]["response_bound_ns"]),
        (&json!(1), &Value::Null)
    );
    assert!(dagrt(["run", &file, "--duration", "1ms", "--force"]).exits(0).out.contains("FORCED"));
}

#[test]
fn a_host_that_refuses_real_time_gets_best_effort_with_cause_and_fix_or_exit_code_4() {
    let Some(_turn) = realtime_turn() else { return };
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "set.yaml", RELAXED);
    let hosts = [
        (libc::RLIMIT_RTPRIO, 0, CAP_SYS_NICE, "RLIMIT_RTPRIO is 0"),
        (libc::RLIMIT_MEMLOCK, 65536, CAP_IPC_LOCK, "bytes, but RLIMIT_MEMLOCK is 65536"),
        (libc::RLIMIT_RTTIME, 200_000, CAP_SYS_RESOURCE, "RLIMIT_RTTIME is 200000 us"),
    ];
    for (resource, limit, capability, cause) in hosts {
        let call = |args: &[&str]| {
            Said::from(limited(resource, limit, capability).args(args).output().unwrap())
        };
        let said = call(&["run", &file, "--duration", "1ms", "--json"]).exits(0);
        assert!(said.err.contains(cause) && said.err.contains("Fix: "), "{}", said.err);
        let result = said.json();
        assert_eq!(
            (&result["mode"], &result["guaranteed"]),
            (&json!("best-effort"), &json!(false))
        );

        assert!(
            call(&["run", &file, "--duration", "1ms", "--require-realtime"])
                .exits(4)
                .err
                .contains(cause)
        );
        assert!(call(&["doctor"]).exits(4).out.contains(cause));
    }
}

#[test]
fn doctor_gives_every_finding_that_is_not_good_a_fix() {
    let said = dagrt(["doctor", "--json"]);
    let result = said.json();
    assert_eq!(said.code, if result["realtime"] == true { 0 } else { 4 });
    let findings = result["findings"].as_array().unwrap();
    assert_eq!(findings.len(), 18);
    assert!(
        findings.iter().all(|finding| (finding["status"] == "good") == finding["fix"].is_null())
    );
}

#[test]
fn doctor_does_not_approve_a_cpu_that_is_not_there() {
    assert!(dagrt(["doctor", "--cpus", "1023"]).exits(4).out.contains("no online CPU 1023"));
}

#[test]
fn a_run_that_ends_before_any_release_says_so() {
    let _turn = turn();
    let dir = tempfile::tempdir().unwrap();
    let said = dagrt(["run", &write(&dir, "set.yaml", RELAXED), "--duration", "0s"]).exits(0);
    assert!(said.err.contains("`calm` had no release"), "{}", said.err);
}

#[test]
fn more_cores_than_the_host_has_is_exit_code_4() {
    let said = dagrt([
        "run",
        &vector("paper-example.yaml"),
        "--duration",
        "1ms",
        "--cores",
        "1024",
        "--force",
    ]);
    assert!(said.exits(4).err.contains("may use only"));
}

#[test]
fn ctrl_c_sigterm_and_a_hang_up_end_a_run_cleanly_with_its_results() {
    let _turn = turn();
    let dir = tempfile::tempdir().unwrap();
    // The overrun's warning says that the run is under way.
    let file = write(&dir, "set.yaml", RELAXED.replacen("work: 1ms", "work: 40ms", 1));
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        let mut run = command();
        // SAFETY: between fork and exec the closure makes one system call. It undoes a `nohup`.
        unsafe {
            run.pre_exec(|| {
                libc::signal(libc::SIGHUP, libc::SIG_DFL);
                Ok(())
            })
        };
        let mut child = run
            .args(["run", &file, "--json"])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut warnings = BufReader::new(child.stderr.take().unwrap());
        assert!(warnings.by_ref().lines().any(|line| line.unwrap().contains("overran")));
        // SAFETY: the call takes no pointer, and the child has not been waited for.
        unsafe { libc::kill(child.id() as i32, signal) };
        let result = Said::from(child.wait_with_output().unwrap()).exits(0).json();
        assert_eq!(
            (&result["interrupted"], &result["tasks"][0]["jobs"]),
            (&json!(true), &json!(1))
        );
    }
}

#[test]
fn after_a_stall_the_lost_releases_are_skipped_and_no_burst_follows() {
    let _turn = turn();
    let dir = tempfile::tempdir().unwrap();
    let set = "version: 1\ncores: 1\ntasks:
      - {name: tick, period: 10ms, nodes: [{name: a, wcet: 1ms}]}
      - {name: mark, period: 30s, nodes: [{name: a, wcet: 1ms, work: 5ms}]}";
    let file = write(&dir, "set.yaml", set);
    let mut run = command();
    let args = ["run", &file, "--duration", "1500ms", "--json", "--force"];
    let mut child = run.args(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut warnings = BufReader::new(child.stderr.take().unwrap());
    assert!(warnings.by_ref().lines().any(|line| line.unwrap().contains("overran")));
    for signal in [libc::SIGSTOP, libc::SIGCONT] {
        // SAFETY: the call takes no pointer, and the child has not been waited for.
        unsafe { libc::kill(child.id() as i32, signal) };
        std::thread::sleep(std::time::Duration::from_millis(400));
    }
    let result = Said::from(child.wait_with_output().unwrap()).exits(3).json();
    let count = |key: &str| result["tasks"][0][key].as_u64().unwrap();
    assert_eq!(count("jobs") + count("skipped"), 150);
    assert!(count("skipped") >= 30 && count("misses") >= 1, "{result}");
}
