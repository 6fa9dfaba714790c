use serde_json::{Value, json};

use crate::common::{Said, dagrt, vector, write};

fn check(text: &str, flags: &[&str]) -> Said {
    let dir = tempfile::tempdir().unwrap();
    let path = write(&dir, "set.yaml", text);
    dagrt(["check", &path].iter().chain(flags))
}

/// Sequential tasks, each as (period, WCET).
fn set(cores: usize, tasks: &[(&str, &str)]) -> Value {
    let task = |(index, (period, wcet)): (usize, &(&str, &str))| json!({"name": format!("t{index}"), "period": period, "nodes": [{"name": "n", "wcet": wcet}]});
    let tasks: Vec<Value> = tasks.iter().enumerate().map(task).collect();
    json!({"version": 1, "cores": cores, "tasks": tasks})
}

#[test]
fn the_admissible_named_cases_are_admitted_with_the_default_overheads() {
    for name in ["paper-example.yaml", "lazy-cpath.yaml", "needs-preemption.yaml"] {
        let said = dagrt(["check", &vector(name)]).exits(0);
        assert!(said.out.starts_with("Admitted by theorem1"), "{said:?}");
    }
}

#[test]
fn json_holds_the_papers_figures_and_a_tight_bound() {
    let json = dagrt(["check", &vector("paper-example.yaml"), "--ideal", "--json"]).exits(0).json();
    assert_eq!(
        json!([json["admitted"], json["test"], json["cores"]]),
        json!([true, "theorem1", 2])
    );
    let task = &json["tasks"][0];
    assert_eq!(task["critical_path"], json!(["n0", "n1", "n3"]));
    let times = ["period", "deadline", "volume", "critical_path", "response_bound"];
    let times = times.map(|key| task[format!("{key}_ns")].as_u64().unwrap());
    assert_eq!(times, [50, 50, 40, 35, 35].map(|ms| ms * 1_000_000));
}

#[test]
fn every_test_rejects_the_set_that_the_shortcut_passes() {
    let path = vector("shortcut-is-unsafe.yaml");
    for test in dagrt::analysis::Test::ALL {
        let json = dagrt(["check", &path, "--ideal", "--json", "--test", test.name()]);
        let json = json.exits(1).json();
        assert_eq!(json["admitted"], false);
        assert_eq!(json["tasks"][1]["response_bound_ns"], Value::Null);
        assert_eq!(json["rejection"]["alternative"], Value::Null);
    }
    dagrt(["check", &path, "--test", "shortcut"]).exits(2);
}

#[test]
fn a_rejection_names_the_task_both_sides_the_contributors_and_a_test_that_admits() {
    let text = set(2, &[("10ms", "1ms"), ("100ms", "60ms")]).to_string();
    let out = check(&text, &["--ideal"]).exits(1).out;
    // For t0, sigma is 0.1: 0.1 + 0.6 + (60 - 10) / 10 against 2 - 0.1.
    for part in ["task `t0`", "5.7000 > supply 1.9000", "`t1` 5.6000", "--test sigma-search"] {
        assert!(out.contains(part), "{part}: {out}");
    }
    check(&text, &["--ideal", "--test", "sigma-search"]).exits(0);
}

#[test]
fn flags_override_the_files_cores_test_and_overheads() {
    let mut file = set(1, &[("10ms", "6ms"), ("10ms", "6ms")]);
    file["admission"] = "rta".into();
    file["overheads"] = json!({"dispatch": "5ms"});
    let text = file.to_string();
    let json = check(&text, &["--cores", "512", "--json"]).exits(1).json();
    assert_eq!(json!([json["test"], json["cores"]]), json!(["rta", 512]));
    assert_eq!(json["rejected_for_overheads"], true);
    let deciding = &json["rejection"]["deciding_overheads"][0];
    assert!(
        deciding["name"] == "dispatch" && deciding["admitted_at_ns"].as_u64() < Some(5_000_000)
    );
    check(&text, &["--ideal"]).exits(1);
    let json = check(&text, &["--cores", "512", "--ideal", "--test", "best", "--json"]);
    assert_eq!(json.exits(0).json()["admitted_by"], "theorem1");
    check(&text, &["--cores", "0"]).exits(2);
}

#[test]
fn a_deadline_beyond_the_period_is_held_to_the_period_and_says_so() {
    let mut file = set(2, &[("10ms", "11ms")]);
    file["tasks"][0]["deadline"] = "50ms".into();
    let out = check(&file.to_string(), &[]).exits(1).out;
    assert!(out.contains("`t0` is scheduled and analysed with its period"), "{out}");
}

#[test]
fn the_advice_for_an_overload_is_exact() {
    let text = set(1, &[("10ms", "5ms"), ("20ms", "15ms")]).to_string();
    let json = check(&text, &["--ideal", "--test", "best", "--json"]).exits(1).json();
    assert_eq!(json["advice"], json!({"fewest_cores": 2, "wcet_factor": 0.8, "complete": true}));
    let periods = [0, 1].map(|task| json["tasks"][task]["shortest_period_ns"].clone());
    assert_eq!(periods, [20_000_000, 30_000_000]);
}

#[test]
fn a_library_that_does_not_exist_is_never_loaded() {
    let mut file = set(1, &[("10ms", "1ms")]);
    file["tasks"][0]["nodes"][0]["call"] = json!({"library": "./absent.so", "symbol": "step"});
    check(&file.to_string(), &[]).exits(0);
}
