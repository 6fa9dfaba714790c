//! The key, the flag, and what admission counts for them.

use dagrt::TaskBuilder;
use dagrt::file::TaskSetFile;
use tempfile::{TempDir, tempdir};

use crate::common::{Said, dagrt, write};

const CALL: &str = ", call: {library: none.so, symbol: step}";

/// One subtask of 9 ms in 10 ms, where a hand-off of over 1 ms is too much.
fn text(hand_off: &str, key: &str, call: &str) -> String {
    format!(
        "{{version: 1, cores: 1, overheads: {{dispatch: 0, release_jitter: 0, hand_off: {hand_off}}}, \
         tasks: [{{name: t, period: 10ms, {key} nodes: [{{name: n, wcet: 9ms{call}}}]}}]}}"
    )
}

fn check(dir: &TempDir, text: String, flags: &[&str]) -> Said {
    dagrt([&["check", &write(dir, "set.yaml", text), "--json"], flags].concat())
}

#[test]
fn every_test_counts_the_hand_off_of_an_isolated_task_and_of_no_other() {
    let dir = tempdir().unwrap();
    for test in ["theorem1", "sigma-search", "work-function", "rta", "density", "best"] {
        let flags = ["--test", test];
        check(&dir, text("999us", "isolation: process,", CALL), &flags).exits(0);
        let rejected = check(&dir, text("1001us", "isolation: process,", CALL), &flags).exits(1);
        assert_eq!(rejected.json()["overheads"]["hand_off_ns"], 1_001_000);
        let plain = check(&dir, text("1001us", "", CALL), &flags).exits(0);
        assert!(!plain.out.contains("hand_off"), "{plain:?}");
    }
}

#[test]
fn the_flag_isolates_the_tasks_that_have_plugins_and_do_not_say() {
    let (dir, flag) = (tempdir().unwrap(), ["--isolation", "process"]);
    check(&dir, text("2ms", "", CALL), &flag).exits(1);
    check(&dir, text("2ms", "isolation: none,", CALL), &flag).exits(0);
    check(&dir, text("2ms", "", ""), &flag).exits(0);
    let misspelt = check(&dir, text("2ms", "isolation: proces,", CALL), &[]).exits(2);
    assert!(misspelt.err.contains("process"), "{misspelt:?}");
}

#[test]
fn a_preemption_costs_a_hand_off_more_once_any_task_is_isolated() {
    let dir = tempdir().unwrap();
    let set = |key| {
        format!(
            "{{version: 1, cores: 1, overheads: {{dispatch: 0, preemption: 0, hand_off: 2ms}}, tasks: [\
             {{name: fast, period: 10ms, nodes: [{{name: n, wcet: 8ms}}]}}, \
             {{name: slow, period: 1s, {key} nodes: [{{name: n, wcet: 1ms}}]}}]}}"
        )
    };
    check(&dir, set(""), &[]).exits(0);
    check(&dir, set("isolation: process,"), &[]).exits(1);
}

#[test]
fn the_key_and_the_overhead_are_written_back_and_the_default_is_not() {
    for key in ["isolation: process", "isolation: none"] {
        let yaml = TaskSetFile::parse(&text("7us", &format!("{key},"), CALL)).unwrap().to_yaml();
        assert!(yaml.contains(key) && yaml.contains("hand_off: 7us"), "{yaml}");
    }
    let file = TaskSetFile::parse(&text("7us", "", CALL)).unwrap();
    let task = file.tasks()[0].clone().with_default_isolation(dagrt::model::Isolation::Process);
    assert!(!file.with_tasks(vec![task]).to_yaml().contains("isolation"));
}

#[test]
fn a_closure_in_an_isolated_task_is_refused() {
    let file = TaskSetFile::parse(&text("7us", "isolation: process,", "")).unwrap();
    let mut builder = TaskBuilder::from_task(&file.tasks()[0]);
    builder.bind("n").run(|_, (), ()| ());
    assert!(builder.build().unwrap_err().to_string().contains("`n` is a closure"));
    assert_eq!(TaskBuilder::from_task(&file.tasks()[0]).build().unwrap().task(), &file.tasks()[0]);
}
