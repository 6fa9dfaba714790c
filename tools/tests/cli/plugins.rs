//! `call` nodes, as `dagrt run` loads them.

use dagrt_testkit::turn;
use tempfile::{TempDir, tempdir};

use crate::common::{Said, dagrt, write};
use crate::libraries::{act, c_example, probe, probe_lines, rust_example};

/// One task whose backlog lets a stalled machine skip no dag-job.
fn file(dir: &TempDir, nodes: &[String]) -> String {
    let task = format!("{{name: t, period: 20ms, backlog: 8, nodes: [{}]}}", nodes.join(", "));
    write(dir, "set.yaml", format!("{{version: 1, tasks: [{task}]}}"))
}

fn calls(library: &str, symbol: &str) -> String {
    format!("{{name: n, wcet: 1ms, call: {{library: {library}, symbol: {symbol}}}}}")
}

fn run(file: &str, duration: &str) -> Said {
    let _turn = turn();
    dagrt(["run", file, "--duration", duration, "--json"])
}

/// The dag-jobs of a run in which none failed. A busy machine may make them late.
#[track_caller]
fn jobs(said: &Said) -> u64 {
    assert!(matches!(said.code, 0 | 3), "{said:?}");
    let task = &said.json()["tasks"][0];
    assert_eq!(task["failures"], 0, "{said:?}");
    task["jobs"].as_u64().filter(|&jobs| jobs > 0).unwrap()
}

#[test]
fn the_c_example_measures_its_tone() {
    let dir = tempdir().unwrap();
    let Some(file) = c_example(&dir) else { return };
    let said = run(&file, "100ms");
    let line = format!("meter: rms 1.414, peak 2.000, {} frames\n", jobs(&said));
    assert!(said.err.contains(&line), "{said:?}");
}

#[test]
fn the_rust_example_counts_the_primes_below_4096() {
    let dir = tempdir().unwrap();
    let said = run(&rust_example(&dir), "100ms");
    let line = format!("primes: 564 primes, {} rounds\n", jobs(&said));
    assert!(said.err.contains(&line), "{said:?}");
}

#[test]
fn a_step_and_a_version_are_all_that_a_library_needs_in_c_and_in_cpp() {
    for (compiler, standard) in [("cc", "-std=c99"), ("c++", "-std=c++11")] {
        let dir = tempdir().unwrap();
        let Some(()) = probe(&dir, compiler, &[standard, "-Wpedantic"]) else { return };
        assert_eq!(jobs(&run(&file(&dir, &[calls("./libprobe.so", "bare")]), "40ms")), 2);
    }
}

#[test]
fn a_step_may_run_code_on_its_stack_if_the_c_library_loads_it() {
    let dir = tempdir().unwrap();
    let Some(gcc) = dagrt_testkit::program("gcc") else { return };
    // The address of a nested function that uses a local is that of a trampoline on the stack.
    let source = "#include <dagrt.h>\nDAGRT_PLUGIN;\n\
        DAGRT_EXPORT int step(dagrt_node *node) {\n\
            int nested(void) { return node == 0; }\n\
            int (*volatile call)(void) = nested;\n\
            return call();\n\
        }\n";
    let mut build = std::process::Command::new(gcc);
    build.args(["-shared", "-fPIC", "-Wl,-z,execstack", "-o"]).arg(dir.path().join("libnested.so"));
    build.arg("-I").arg(dagrt_testkit::workspace().join("tools/include"));
    assert!(build.arg(write(&dir, "nested.c", source)).status().unwrap().success());

    let said = run(&file(&dir, &[calls("./libnested.so", "step")]), "40ms");
    // From 2.41 on, glibc refuses such a library.
    if !said.err.contains("cannot enable executable stack") {
        assert_eq!(jobs(&said), 2);
    }
}

#[test]
fn a_step_sees_its_dag_job_its_config_and_its_inputs_in_the_order_of_after() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let nodes = [
        "{name: z, wcet: 1ms, after: [b, idle, a], \
          call: {library: libprobe.so, symbol: show, config: 'gain: µ'}}",
        "{name: a, wcet: 1ms, call: {library: libprobe.so, symbol: stamp, output_bytes: 3}}",
        "{name: b, wcet: 1ms, call: {library: libprobe.so, symbol: stamp, output_bytes: 70000}}",
        "{name: idle, wcet: 100us}",
    ];
    let said = run(&file(&dir, &nodes.map(String::from)), "60ms");
    assert_eq!(jobs(&said), 3);
    let line = |job| {
        format!(
            "job {job}, config `gain: µ`, released 1, window 20000000 ns, \
             b[70000] b..{job}, idle[0], a[3] a..{job}"
        )
    };
    assert_eq!(probe_lines(&said.err)[1..4], [0, 1, 2].map(line));
}

#[test]
fn nodes_are_set_up_in_order_and_torn_down_in_reverse_on_an_ordinary_thread() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let said = run(&file(&dir, &[act("b", "a", ""), act("a", "", "")]), "20ms");
    let expected = [
        "loaded",
        "set up t/a, build 1",
        "set up t/b, build 1",
        "tore down t/b, build 1",
        "tore down t/a, build 1",
        "unloaded",
    ];
    assert_eq!(probe_lines(&said.err), expected);
}

#[test]
fn a_failed_set_up_says_why_and_undoes_only_the_set_ups_before_it() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let nodes = [act("a", "", ""), act("b", "a", "refuse"), act("c", "b", "")];
    let said = run(&file(&dir, &nodes), "20ms").exits(2);
    assert!(said.err.contains("task `t`: node `b`: its set-up failed: no such device (status 19)"));
    let expected = ["set up t/a, build 1", "set up t/b, build 1", "tore down t/a, build 1"];
    assert_eq!(probe_lines(&said.err)[1..], [&expected[..], &["unloaded"]].concat());
}

#[test]
fn a_status_other_than_zero_fails_that_dag_job_alone() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let said = run(&file(&dir, &[act("a", "", "fail first"), act("b", "a", "")]), "60ms").exits(3);
    let task = &said.json()["tasks"][0];
    assert_eq!([&task["jobs"], &task["failures"], &task["nodes"][1]["jobs"]], [3, 1, 2]);
    // The probe leaves its message without an end.
    assert!(said.err.contains(&format!("`a` failed: {} (status -7)", "x".repeat(256))), "{said:?}");
}

#[test]
fn what_is_missing_from_a_library_is_named_before_any_set_up() {
    let dir = tempdir().unwrap();
    let cases = [
        (None, "libnone.so", "act", "libnone.so: No such file or directory"),
        (None, "libm.so.6", "cos", "counts from the task-set file's folder"),
        (None, ".", "act", "it is not a regular file"),
        (None, "set.yaml", "act", "set.yaml: invalid ELF header"),
        (None, "cut.so", "act", "the file is cut short"),
        (None, "libprobe.so", "akt", "exports no function `akt`"),
        (None, "libprobe.so", "abort", "exports no function `abort`"),
        (None, "libprobe.so", "dagrt_interface_version", "exports no function"),
        (Some("-DNO_VERSION"), "libprobe.so", "act", "declares no interface version"),
        (Some("-DVERSION=99"), "libprobe.so", "act", "is built for interface version 99"),
        (Some("-DUNBOUND"), "libprobe.so", "act", "undefined symbol: nowhere"),
    ];
    // Some linkers put constants among the code unless they are told otherwise.
    let Some(()) = probe(&dir, "cc", &["-Wl,-z,separate-code"]) else { return };
    let whole = std::fs::read(dir.path().join("libprobe.so")).unwrap();
    write(&dir, "cut.so", &whole[..2000]);
    write(&dir, "libgood.so", &whole);
    for (flag, library, symbol, cause) in cases {
        flag.inspect(|flag| probe(&dir, "cc", &[flag]).unwrap());
        let good = act("first", "", "").replace("libprobe", "libgood");
        let file = file(&dir, &[good, calls(library, symbol)]);
        let said = dagrt(["run", &file, "--duration", "20ms"]).exits(2);
        assert!(said.err.contains("task `t`: node `n`: ") && said.err.contains(cause), "{said:?}");
        assert!(!said.err.contains("probe: set up"), "{said:?}");
    }
}

#[test]
fn check_and_simulate_load_nothing() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let file = file(&dir, &[act("a", "", ""), calls("libnone.so", "act")]);
    assert_eq!(dagrt(["check", &file]).exits(0).err, "");
    assert_eq!(dagrt(["simulate", &file, "--duration", "1s"]).exits(0).err, "");
}

#[test]
fn a_step_that_never_returns_keeps_its_whole_task_from_being_torn_down() {
    let dir = tempdir().unwrap();
    let Some(()) = probe(&dir, "cc", &[]) else { return };
    let said = run(&file(&dir, &[act("a", "", ""), act("b", "a", "hang")]), "20ms").exits(3);
    assert!(said.err.contains("task `t` was still in `b`"), "{said:?}");
    assert!(!said.err.contains("tore down"), "{said:?}");
}
