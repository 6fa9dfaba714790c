//! Running the `dagrt` command, and what its results must say.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

use super::machine::Cpuset;

pub const PREEMPTION: &str = include_str!("../../sets/preemption.yaml");
pub const RUNAWAY: &str = include_str!("../../sets/runaway.yaml");
pub const TWO_CORES: &str = include_str!("../../sets/two-cores.yaml");

pub fn dagrt() -> Command {
    Command::new("dagrt")
}

pub fn dagrt_in(cpuset: &Cpuset) -> Command {
    let members = OpenOptions::new().write(true).open(cpuset.members()).unwrap();
    let mut command = dagrt();
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
    command
}

/// The set on these CPUs, instead of on two that dagrt chooses.
pub fn on_cpus(set: &str, cpus: &[usize]) -> String {
    assert!(set.contains("\ncores: 2\n"));
    set.replace("\ncores: 2\n", &format!("\ncores: {cpus:?}\n"))
}

pub fn spawn_run(mut dagrt: Command, set: &str, duration: &str) -> Child {
    dagrt.args(["run", "-", "--json", "--require-realtime", "--duration", duration]);
    let mut child =
        dagrt.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(set.as_bytes()).unwrap();
    child
}

/// Runs the set, expects the host to refuse it, and returns the reason.
pub fn refusal(dagrt: Command, set: &str) -> String {
    let output = spawn_run(dagrt, set, "1s").wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(4), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

pub fn json(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("no JSON in {output:?}"))
}

/// The exit code and the results.
pub fn finish(run: Child) -> (Option<i32>, Value) {
    let output = run.wait_with_output().unwrap();
    (output.status.code(), json(&output))
}

/// A task's dag-jobs, misses, skipped releases and overruns.
fn counts(task: &Value) -> [u64; 4] {
    ["jobs", "misses", "skipped", "overruns"].map(|key| task[key].as_u64().unwrap())
}

/// Runs [`PREEMPTION`], or a variant of it on other cores, and returns the results.
pub fn assert_preempts(dagrt: Command, set: &str) -> Value {
    let (code, results) = finish(spawn_run(dagrt, set, "2s"));
    let (fast, slow) = (&results["tasks"][0], &results["tasks"][1]);
    assert_eq!([counts(fast), counts(slow)], [[5, 0, 0, 0], [1, 0, 0, 0]], "{results}");
    assert!(slow["preemptions"].as_u64() >= Some(2), "{results}");
    assert_eq!((code, &results["guaranteed"]), (Some(0), &Value::Bool(true)), "{results}");
    results
}

/// Runs [`RUNAWAY`], or a variant of it on other cores.
pub fn assert_contains_runaway(dagrt: Command, set: &str) {
    let (code, results) = finish(spawn_run(dagrt, set, "3s"));
    let (runaway, steady) = (&results["tasks"][0], &results["tasks"][1]);
    assert_eq!([counts(runaway), counts(steady)], [[2, 2, 0, 2], [6, 0, 0, 0]], "{results}");
    assert_eq!((code, &results["guaranteed"]), (Some(3), &Value::Bool(true)), "{results}");
}

/// What `dagrt doctor` says.
pub struct Diagnosis(pub Value);

impl Diagnosis {
    pub fn new(mut dagrt: Command, cpus: &[usize]) -> Self {
        dagrt.args(["doctor", "--json", "--cpus", &super::machine::cpu_list(cpus)]);
        Self(json(&dagrt.output().unwrap()))
    }

    #[track_caller]
    pub fn assert(&self, topic: &str, status: &str) -> &str {
        let findings = self.0["findings"].as_array().unwrap();
        let finding = findings.iter().find(|finding| finding["topic"] == topic);
        let finding = finding.unwrap_or_else(|| panic!("doctor has no topic `{topic}`"));
        assert_eq!(finding["status"], status, "{finding}");
        finding["detail"].as_str().unwrap()
    }
}
