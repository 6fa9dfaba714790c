//! The commands under `policy: lanes`. The service's part is in `service::lanes`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read_to_string;

use dagrt::file::TaskSetFile;
use dagrt::model::{Cores, Policy};
use dagrt_testkit::{skip, turn, workspace};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::common::{dagrt, write};
use crate::libraries::{fixture, probe_lines};

/// `left` and `right` have no edge between them, but share a core.
const SPLIT: &str = "\
version: 1
cores: 2
policy: lanes
tasks:
  - name: t
    period: 50ms
    core: 1
    nodes:
      - {name: first, wcet: 1ms, core: 0}
      - {name: left, wcet: 2ms, after: first}
      - {name: right, wcet: 3ms, after: first}
";

fn two_cpus() -> Option<Vec<usize>> {
    Cores::Count(2).cpus().or_else(|| skip("needs two CPUs"))
}

fn path(dir: &TempDir, name: &str) -> String {
    dir.path().join(name).to_str().unwrap().into()
}

/// The core of each subtask in a task's `steps`.
fn cores(task: &Value) -> BTreeMap<&str, u64> {
    let steps = task["steps"].as_array().unwrap().iter();
    let nodes =
        steps.flat_map(|step| step["nodes"].as_array().unwrap().iter().map(move |it| (it, step)));
    nodes.map(|(node, step)| (node.as_str().unwrap(), step["core"].as_u64().unwrap())).collect()
}

#[test]
fn check_gives_the_steps_and_names_no_test_of_global_edf() {
    let dir = tempdir().unwrap();
    let file = write(&dir, "set.yaml", SPLIT);
    let results = dagrt(["check", &file, "--json"]).exits(0).json();
    assert_eq!([&results["policy"], &results["test"], &results["admitted_by"]], ["lanes"; 3]);
    let task = &results["tasks"][0];
    assert_eq!(cores(task), [("first", 0), ("left", 1), ("right", 1)].into());
    let (first, second) = (&task["steps"][0], &task["steps"][1]);
    assert_eq!(Vec::from_iter(first.as_object().unwrap().keys()).len(), 4, "{first}");
    assert!(first["open_ns"].as_u64() < first["close_ns"].as_u64());
    assert!(first["close_ns"].as_u64() <= second["open_ns"].as_u64());
    assert!(task["charged_volume_ns"].as_u64() > task["volume_ns"].as_u64());
    let load = &results["core_loads"][1];
    assert!(load["utilization"] == 0.1 && load["charged"].as_f64() > Some(0.1), "{load}");

    let said = dagrt(["check", &file, "--test", "rta"]).exits(0);
    assert!(
        said.out.starts_with("Admitted by lanes") && said.out.contains("Placement"),
        "{said:?}"
    );
    assert!(!said.out.contains("rta") && said.err.contains("--test has no effect"), "{said:?}");
}

#[test]
fn the_example_needs_lanes_and_its_rejection_says_so_first() {
    let example = workspace().join("examples/tasksets/lanes.yaml");
    dagrt(["simulate", example.to_str().unwrap(), "--duration=1s"]).exits(0);
    let text = read_to_string(example).unwrap().replace(", same_thread: true", "");
    let (dir, text) = (tempdir().unwrap(), text.replace("core: 0", ""));
    let check = ["check", &write(&dir, "free.yaml", text), "--policy=global", "--test=best"];

    let said = dagrt(check).exits(1);
    assert!(said.out.lines().take(4).any(|line| line.contains("--policy lanes")), "{said:?}");
    let results = dagrt(check.iter().chain(&["--json"])).exits(1).json();
    assert_eq!(
        [&results["policy"], &results["rejection"]["alternative_policy"]],
        ["global", "lanes"]
    );
    assert!(results["tasks"][0].get("steps").is_none());
    assert!(results["tasks"][0]["charged_volume_ns"].as_u64() > Some(180_000));
}

#[test]
fn a_pin_that_the_flags_and_the_file_cannot_keep_is_an_error_with_its_place() {
    let dir = tempdir().unwrap();
    let refused = |text: &str, command: &[&str], says: &str| {
        let file = write(&dir, "set.yaml", text);
        let said = dagrt(command.iter().chain([&&*file])).exits(2);
        assert!(said.err.contains(says), "{said:?}");
    };
    refused(SPLIT, &["check", "--cores=1"], ":7:11: task `t`: there is no core 1 among 1 core");
    refused(SPLIT, &["run", "--force", "--policy=global"], ":7:11: task `t`: `core` needs");
    let beyond = SPLIT.replace("core: 0", "core: 2");
    refused(&beyond, &["check"], ":9:40: task `t`: node `first`: there is no core 2");
    let unnamed = SPLIT.replace("policy: lanes", "").replace("core: 1", "");
    let unnamed = unnamed.replace("core: 0", "same_thread: true");
    refused(&unnamed, &["profile"], "node `first`: `same_thread` needs the policy lanes");

    dagrt(["check", &write(&dir, "beyond.yaml", beyond), "--cores=3"]).exits(0);
    dagrt(["check", &write(&dir, "unnamed.yaml", unnamed), "--policy=lanes"]).exits(0);
}

#[test]
fn a_rejected_set_is_simulated_where_it_is_pinned_and_its_recording_keeps_that() {
    let dir = tempdir().unwrap();
    // Global EDF would meet this deadline, with `left` beside `right`.
    let file = write(&dir, "set.yaml", SPLIT.replace("50ms", "50ms\n    deadline: 5ms"));
    let [saved, dot, page] = ["saved.json", "set.dot", "page.html"].map(|name| path(&dir, name));
    let simulate = ["simulate", &file, "--duration=1ms", "--json"];
    let plain = dagrt(simulate).exits(3).json();
    assert_eq!(dagrt(simulate.iter().chain(&["--save", &saved])).exits(3).json(), plain);
    assert_eq!(plain["tasks"][0]["response_ns"]["max"], 6_000_000);

    let report = dagrt(["report", &saved, "--json", "--dot", &dot, "--report", &page]).json();
    assert_eq!([&report["policy"], &report["idle"]], [&json!("lanes"), &json!(null)]);
    assert_eq!(report["tasks"][0]["steps"], plain["tasks"][0]["steps"]);
    assert_eq!(report["incidents"][0]["cause"], "overload");
    let (dot, page) = (read_to_string(dot).unwrap(), read_to_string(page).unwrap());
    assert!(dot.contains("WCET 3 ms\\ncore 1") && dot.matches("dashed").count() == 1, "{dot}");
    assert!(page.contains("<h2>Placement") && page.contains("Policy lanes."));

    let mut damaged: Value = serde_json::from_str(&read_to_string(saved).unwrap()).unwrap();
    damaged["tasks"][0]["placement"]["steps"][0]["nodes"] = json!([7]);
    let said = dagrt(["report", &write(&dir, "damaged.json", damaged.to_string())]).exits(2);
    assert!(said.err.contains("`tasks[0]` has steps that"), "{said:?}");
}

#[test]
fn a_run_keeps_to_its_steps_and_says_how_it_idled() {
    let Some(_) = two_cpus() else { return };
    let (dir, _turn) = (tempdir().unwrap(), turn());
    let (file, saved) = (write(&dir, "set.yaml", SPLIT), path(&dir, "saved.json"));
    let run = ["run", &file, "--duration=60ms", "--idle=awake", "--json", "--save", &saved];
    let results = dagrt(run).json();
    assert_eq!([&results["policy"], &results["idle"]], ["lanes", "awake"]);
    assert_eq!(results["tasks"][0]["simulated_max_ns"], 6_000_000);

    let recording: Value = serde_json::from_str(&read_to_string(saved).unwrap()).unwrap();
    let spans = recording["spans"].as_array().unwrap();
    assert!(spans.len() >= 3 && recording["setting"]["idle"] == "awake", "{recording}");
    assert!(spans.iter().all(|span| span["core"] == u64::from(span["node"] != 0)), "{spans:?}");
}

/// `a` and `d` ask for one thread, and `c` runs on the other core. A second task shares their core.
#[test]
fn same_thread_steps_keep_a_thread_to_themselves_in_a_profile_and_in_a_child() {
    let dir = tempdir().unwrap();
    let (Some(cpus), Some(())) = (two_cpus(), fixture(&dir, "work.c", &[])) else { return };
    let node = |name, keys| {
        let call = "{library: libwork.so, symbol: locate}";
        format!("{{name: {name}, wcet: 1ms, call: {call}, {keys}}}")
    };
    let nodes = [
        node("a", "same_thread: true"),
        node("b", "after: a"),
        node("c", "after: a, core: 1"),
        node("d", "after: [b, c], same_thread: true"),
    ];
    let task = |name, nodes| {
        format!("{{name: {name}, period: 20ms, backlog: 9, core: 0, nodes: [{nodes}]}}")
    };
    let tasks = [task("t", nodes.join(", ")), task("other", node("e", "same_thread: false"))];
    let set = format!("{{version: 1, cores: 2, policy: lanes, tasks: [{}]}}", tasks.join(", "));
    let (file, _turn) = (write(&dir, "set.yaml", set), turn());

    for [command, isolation] in [["profile", "none"], ["run", "process"]] {
        let said = dagrt([command, &file, "--duration=70ms", "--isolation", isolation]);
        let mut threads = BTreeMap::<&str, BTreeSet<&str>>::new();
        for line in probe_lines(&said.err) {
            let [name, thread, cpu] = Vec::from_iter(line.split(' ')).try_into().unwrap();
            assert_eq!(cpu, cpus[usize::from(name == "c")].to_string(), "{said:?}");
            threads.entry(name).or_default().insert(thread);
        }
        let own = &threads["a"];
        assert!(own.len() == 1 && *own == threads["d"], "{said:?}");
        assert!(["b", "c", "e"].iter().all(|other| threads[other].is_disjoint(own)), "{said:?}");
        if command == "profile" {
            let measured = TaskSetFile::parse(&said.out).unwrap();
            let (task, policy) = (&measured.tasks()[0], measured.policy());
            let nodes = task.dag().nodes();
            assert_eq!((policy, task.core(), nodes[2].core()), (Policy::Lanes, Some(0), Some(1)));
            assert!(nodes[3].same_thread());
        }
    }
}
