//! Overruns and handlers in files, simulated and run.

use serde_json::{Value, json};
use tempfile::tempdir;

use crate::common::{dagrt, write};

const RUNAWAY: &str = "version: 1
cores: 1
tasks:
  - {name: control, period: 20ms, nodes: [{name: step, wcet: 2ms, work: 90ms}]}
  - {name: steady, period: 50ms, nodes: [{name: step, wcet: 5ms}]}
  - name: brake
    period: 20ms
    deadline: 15ms
    handles: {task: control, when: miss, in_a_row: 3}
    nodes: [{name: stop, wcet: 1ms, work: 200us}]
";

fn simulate(text: &str, flags: &[&str], code: i32) -> Value {
    let dir = tempdir().unwrap();
    let file = write(&dir, "set.yaml", text);
    dagrt([&["simulate", &file, "--duration", "1s", "--json"], flags].concat()).exits(code).json()
}

#[test]
fn a_simulated_runaway_harms_only_itself_and_releases_its_handler() {
    let results = simulate(RUNAWAY, &["--work"], 3);
    let [control, steady, brake] = [0, 1, 2].map(|index| &results["tasks"][index]);
    let counts =
        ["jobs", "misses", "overruns", "skipped"].map(|key| control[key].as_u64().unwrap());
    assert!(counts[0] >= 8 && counts[1..3] == [counts[0]; 2] && counts[0] + counts[3] == 50);
    assert_eq!((&steady["jobs"], &steady["misses"]), (&json!(20), &json!(0)));
    // The budget, the lag and the second check, and then its own work.
    assert_eq!(steady["response_ns"]["max"], 7_600_000);
    assert_eq!(brake["jobs"], (50 - counts[0]) / 3, "one for every three skipped releases");
    assert_eq!(brake["since_firing_ns"]["min"], 200_000);
    let bound = brake["response_bound_ns"].as_u64().unwrap();
    assert_eq!(brake["firing_bound_ns"], bound + 20_000_000);
    assert!(control.get("since_firing_ns").is_none());
}

#[test]
fn without_containment_the_simulated_neighbour_misses_and_without_work_nobody_does() {
    let observed = RUNAWAY.replace("name: control,", "name: control, on_overrun: observe,");
    assert_ne!(simulate(&observed, &["--work"], 3)["tasks"][1]["misses"], 0);
    assert_eq!(simulate(RUNAWAY, &[], 0)["tasks"][2]["jobs"], 50, "a handler at its worst");
}

#[test]
fn a_simulated_subtask_without_work_at_the_very_deadline_is_in_time() {
    let text = "version: 1
cores: 1
tasks: [{name: t, period: 10ms, nodes: [{name: a, wcet: 10ms}, {name: b, wcet: 0, after: a}]}]";
    assert_eq!(simulate(text, &["--work"], 0)["tasks"][0]["jobs"], 100);
}

#[test]
fn a_range_of_work_is_drawn_by_the_seed_and_a_small_overrun_misses_nothing() {
    let text = "version: 1
cores: 1
tasks: [{name: t, period: 10ms, nodes: [{name: n, wcet: 2ms, work: {min: 1ms, max: 4ms}}]}]";
    let task = |seed| simulate(text, &["--work", "--seed", seed], 0)["tasks"][0].clone();
    assert!(task("1") == task("1") && task("1") != task("2"));
    assert!((45..85).contains(&task("1")["overruns"].as_u64().unwrap()));
}

#[test]
fn a_handler_runs_from_a_file_and_every_output_shows_the_time_from_its_firing() {
    let _turn = dagrt_testkit::turn();
    let dir = tempdir().unwrap();
    let file = write(&dir, "set.yaml", RUNAWAY);
    let [saved, page] = ["run.json", "run.html"].map(|name| write(&dir, name, ""));
    let flags = ["--duration", "300ms", "--best-effort", "--save", &saved, "--report", &page];
    let said = dagrt([&["run", &file], &flags[..]].concat()).exits(3);
    assert!(
        said.out.contains("\n  from firing") && !said.err.contains("no release"),
        "{}",
        said.out
    );
    assert!(std::fs::read_to_string(page).unwrap().contains("from firing"));
    let results = dagrt(["report", &saved, "--json"]).json();
    let brake = &results["tasks"][2];
    let longest = |key: &str| brake[key]["max"].as_u64().unwrap();
    assert!(longest("response_ns") > 0 && longest("since_firing_ns") >= longest("response_ns"));
}

#[test]
fn a_handler_that_is_never_needed_is_not_waited_for_and_is_still_profiled() {
    let _turn = dagrt_testkit::turn();
    let dir = tempdir().unwrap();
    let calm = RUNAWAY.replace(", work: 90ms", "").replace("in_a_row: 3", "in_a_row: 999");
    let file = write(&dir, "set.yaml", calm);
    let said = dagrt(["run", &file, "--duration", "100ms", "--best-effort", "--json"]);
    assert_eq!(said.json()["tasks"][2]["jobs"], 0);
    assert!(!said.err.contains("no release"), "{}", said.err);
    let said = dagrt(["profile", &file, "--duration", "100ms", "--best-effort"]).exits(0);
    assert!(said.out.contains("handles: {task: control, when: [miss], in_a_row: 999}"));
}

#[test]
fn a_handler_of_an_unknown_task_or_trouble_is_refused_with_its_place() {
    let dir = tempdir().unwrap();
    for (from, to, wanted) in [
        ("task: control", "task: contrl", "did you mean `control`"),
        ("task: control", "task: brake", "cannot handle itself"),
        ("when: miss", "when: [miss, late]", "unknown when `late`"),
        ("when: miss", "on: miss", "did you mean `when`"),
        ("in_a_row: 3", "in_a_row: 0", "from 1 to"),
    ] {
        let said = dagrt(["check", &write(&dir, "set.yaml", RUNAWAY.replace(from, to))]).exits(2);
        assert!(said.err.contains(wanted) && said.err.contains("set.yaml:9:"), "{}", said.err);
    }
}
