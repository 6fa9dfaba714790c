//! What a step of an isolated task costs, beside the least that two processes can do.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use dagrt::BoxError;

use crate::os;
use crate::table::{self, Repeats, percentile};

/// In one dag-job, and in one batch of round trips.
const STEPS: usize = 200;
const ROUNDS: usize = 100;
const PERIOD_MS: usize = 5;
const PLUGIN: &str = "#include <dagrt.h>\nDAGRT_PLUGIN;\n\
                      DAGRT_EXPORT int empty(dagrt_node *node) { return 0; }\n";

pub fn run(repeats: usize) -> Result<(), BoxError> {
    let (folder, command) = (tempfile::tempdir()?, build_command()?);
    let file = write_chain(folder.path())?;
    let (mut ours, mut bare) = (Repeats::default(), Repeats::default());
    for _ in 0..repeats {
        ours.0.push(step(&command, &file)?);
        bare.0.push(std::thread::spawn(round_trip).join().map_err(|_| "the round trip failed")?);
    }
    let measure = format!("Empty step of an isolated task, chain of {STEPS}");
    table::against(&measure, " ns", &ours, "futex round trip", &bare, Some(1.5));
    Ok(())
}

/// Only the command has plugins.
fn build_command() -> Result<PathBuf, BoxError> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--release", "-p", "dagrt-cli"]);
    output(cargo.current_dir(env!("CARGO_MANIFEST_DIR")))?;
    Ok(std::env::current_exe()?.with_file_name("dagrt"))
}

fn write_chain(folder: &Path) -> Result<PathBuf, BoxError> {
    std::fs::write(folder.join("empty.c"), PLUGIN)?;
    let include = concat!("-I", env!("CARGO_MANIFEST_DIR"), "/../tools/include");
    let flags = ["-O2", "-shared", "-fPIC", include, "-o", "empty.so", "empty.c"];
    output(Command::new("cc").args(flags).current_dir(folder))?;
    let node = |index: usize| {
        let after = index.checked_sub(1).map_or(String::new(), |before| format!("n{before}"));
        let call = "call: {library: empty.so, symbol: empty}";
        format!("{{name: n{index}, wcet: 20us, after: [{after}], {call}}}")
    };
    let nodes = (0..STEPS).map(node).collect::<Vec<_>>().join(", ");
    let task = format!("{{name: t, period: {PERIOD_MS}ms, isolation: process, nodes: [{nodes}]}}");
    let (file, cpus) = (folder.join("chain.yaml"), os::cpus());
    std::fs::write(&file, format!("{{version: 1, cores: {cpus:?}, tasks: [{task}]}}"))?;
    Ok(file)
}

/// The median response over the steps, in nanoseconds. It includes the release and the tracing.
fn step(command: &Path, file: &Path) -> Result<f64, BoxError> {
    let duration = format!("--duration={}ms", ROUNDS * PERIOD_MS);
    let flags = ["--json", "--force", "--require-realtime", &duration];
    let said = Command::new(command).arg("run").arg(file).args(flags).output()?;
    let results: serde_json::Value = serde_json::from_slice(&said.stdout)
        .map_err(|_| String::from_utf8_lossy(&said.stderr).into_owned())?;
    let task = &results["tasks"][0];
    let response = task["response_ns"]["p50"].as_f64().filter(|_| task["failures"] == 0);
    Ok(response.ok_or("the isolated steps failed")? / STEPS as f64)
}

/// The same for two processes that only wake each other, on one CPU at the workers' priority.
fn round_trip() -> f64 {
    const ASKED: u32 = 1;
    const ANSWERED: u32 = 0;
    os::become_worker(0);
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, holds zeroes, and is never removed.
    let word: &AtomicU32 = unsafe {
        let page = libc::mmap(std::ptr::null_mut(), size_of::<u32>(), access, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        &*page.cast()
    };
    // SAFETY: the call only reads the word.
    let futex = |operation: i32, value: u32| unsafe {
        libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, 0_usize)
    };
    let wait_while = |value| {
        while word.load(SeqCst) == value {
            futex(libc::FUTEX_WAIT, value);
        }
    };
    let pass = |value| {
        word.store(value, SeqCst);
        futex(libc::FUTEX_WAKE, 1);
    };
    // SAFETY: the child makes only system calls. It inherits the CPU and the priority.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "cannot fork");
    if child == 0 {
        for _ in 0..ROUNDS * STEPS {
            wait_while(ANSWERED);
            pass(ANSWERED);
        }
        // SAFETY: the call has no precondition.
        unsafe { libc::_exit(0) };
    }
    let start = os::now();
    let batch = |round: usize| {
        os::sleep_until(start + (round * PERIOD_MS) as u64 * 1_000_000);
        let began = os::now();
        for _ in 0..STEPS {
            pass(ASKED);
            wait_while(ASKED);
        }
        (os::now() - began) as f64 / STEPS as f64
    };
    let times: Vec<f64> = (0..ROUNDS).map(batch).collect();
    // SAFETY: the call takes no pointer but null.
    unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
    percentile(&times, 50.0)
}

fn output(command: &mut Command) -> Result<(), BoxError> {
    let said = command.output()?;
    if said.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&said.stderr).into()) }
}
