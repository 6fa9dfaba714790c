//! What a step of an isolated task costs, beside the least that two processes can do.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use dagrt::BoxError;

use crate::repeats::{Repeats, percentile};
use crate::report::{Report, Table, Target};
use crate::{Options, command, os};

/// In one dag-job, and in one batch of round trips.
const STEPS: usize = 200;
const ROUNDS: usize = 100;
const PERIOD_MS: usize = 5;
const PLUGIN: &str = "#include <dagrt.h>\nDAGRT_PLUGIN;\n\
                      DAGRT_EXPORT int empty(dagrt_node *node) { return 0; }\n";

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let (folder, dagrt) = (tempfile::tempdir()?, command::build()?);
    let file = write_chain(folder.path())?;
    let (mut ours, mut bare) = (Repeats::default(), Repeats::default());
    for _ in 0..options.repeats {
        ours.add(|| step(dagrt(), &file))?;
        bare.add(|| Ok(std::thread::spawn(round_trip).join().or(Err("the round trip failed"))?))?;
    }
    let measure = format!("Empty step of an isolated task, chain of {STEPS}");
    let peer = ("futex round trip", &bare);
    report.against(Table::OtherPeers, &measure, " ns", &ours, peer, Target::AtMost(1.5));
    Ok(())
}

fn write_chain(folder: &Path) -> Result<PathBuf, BoxError> {
    std::fs::write(folder.join("empty.c"), PLUGIN)?;
    let include = concat!("-I", env!("CARGO_MANIFEST_DIR"), "/../tools/include");
    let flags = ["-O2", "-shared", "-fPIC", include, "-o", "empty.so", "empty.c"];
    command::succeed(Command::new("cc").args(flags).current_dir(folder))?;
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
fn step(mut dagrt: Command, file: &Path) -> Result<f64, BoxError> {
    let duration = format!("--duration={}ms", ROUNDS * PERIOD_MS);
    let flags = ["--json", "--force", "--require-realtime", &duration];
    let results = command::json(dagrt.arg("run").arg(file).args(flags))?;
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
