//! Channels, chains and pipelines in files.

use std::fs;

use dagrt_testkit::{turn, workspace};
use serde_json::{Value, json};
use tempfile::tempdir;

use crate::common::{Said, dagrt, write};
use crate::libraries::fixture;

fn example() -> String {
    workspace().join("examples/tasksets/see-to-act.yaml").to_str().unwrap().into()
}

/// A stall of the host may make a dag-job late.
fn ran(said: Said) -> Value {
    let json = said.json();
    assert!(json["tasks"].as_array().unwrap().iter().all(|task| task["failures"] == 0), "{said:?}");
    json
}

#[test]
fn check_has_the_bounds_and_the_simulation_keeps_within_them() {
    let checked = dagrt(["check", &example(), "--json"]).exits(0).json();
    let simulated = dagrt(["simulate", &example(), "--duration", "5s", "--json"]).exits(0).json();
    let [chain, pipeline] = &checked["chains"].as_array().unwrap()[..] else { panic!("{checked}") };
    assert_eq!(
        (&chain["name"], &pipeline["name"], &pipeline["pipeline"]),
        (&json!("see-to-act"), &json!("camera"), &json!(true))
    );
    assert!(
        chain["age_bound_ns"].as_u64() <= chain["deadline_ns"].as_u64()
            && chain.get("age_ns").is_none()
    );
    assert_eq!(checked["tasks"][1]["stage_of"], "camera");
    for (proven, seen) in [chain, pipeline].into_iter().zip(simulated["chains"].as_array().unwrap())
    {
        assert!(
            (42_000_000..=proven["age_bound_ns"].as_u64().unwrap())
                .contains(&seen["age_ns"]["max"].as_u64().unwrap())
        );
    }
    assert_eq!(simulated["chains"][1]["samples"], 151);
}

#[test]
fn a_chain_that_is_too_slow_or_names_no_task_is_refused_and_a_late_one_fails_the_simulation() {
    let (dir, text) = (tempdir().unwrap(), fs::read_to_string(example()).unwrap());
    let slow = write(&dir, "slow.yaml", text.replace("deadline: 150ms", "deadline: 40ms"));
    assert!(dagrt(["check", &slow]).exits(1).out.contains("the chain `see-to-act` can take"));
    assert!(
        dagrt(["simulate", &slow, "--duration", "1s"])
            .exits(3)
            .out
            .contains("late at the end of a chain")
    );
    let misspelt =
        write(&dir, "misspelt.yaml", text.replace("planner, control]", "planer, control]"));
    let said = dagrt(["check", &misspelt]).exits(2);
    assert!(
        said.err.contains("misspelt.yaml:") && said.err.contains("did you mean `planner`?"),
        "{said:?}"
    );
}

#[test]
fn a_task_that_nothing_will_release_gets_a_warning() {
    let (dir, text) = (tempdir().unwrap(), fs::read_to_string(example()).unwrap());
    assert_eq!(dagrt(["check", &example()]).exits(0).err, "");
    let text =
        text.replace("    pipeline: true\n", "    pipeline: true\n    release: {channel: path}\n");
    let ring =
        write(&dir, "ring.yaml", text.replace("name: rectify,", "name: rectify, reads: path,"));
    assert!(dagrt(["check", &ring]).err.contains("nothing in this file will release `camera`"));
}

#[test]
fn a_run_measures_a_design_without_code_and_its_recording_has_the_same() {
    let (dir, _turn) = (tempdir().unwrap(), turn());
    let [saved, page, dot] = ["run.json", "run.html", "run.dot"]
        .map(|it| dir.path().join(it).to_str().unwrap().to_owned());
    let light =
        fs::read_to_string(example()).unwrap().replace("wcet: 14ms", "wcet: 14ms, work: 1ms");
    let file = write(&dir, "set.yaml", light.replace("see-to-act", "\"<b>\""));
    let flags =
        ["--duration", "300ms", "--json", "--save", &saved, "--report", &page, "--dot", &dot];
    let json = ran(dagrt([&["run", &file][..], &flags].concat()));

    assert!(json["chains"][0]["age_ns"]["min"].as_u64() >= Some(3_000_000), "{json}");
    assert_eq!(
        [&json["chains"][1]["samples"], &json["channels"][0]["written"]],
        [&json["tasks"][0]["jobs"]; 2]
    );
    assert_eq!(dagrt(["report", &saved, "--json"]).json()["chains"], json["chains"]);
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("id=\"flow\"") && page.contains("<td>&lt;b&gt;</td>"));
    assert!(fs::read_to_string(dot).unwrap().contains("[shape=ellipse, label=\"objects\"]"));
}

#[test]
fn plugins_follow_a_descriptor_through_a_pipeline_and_channels_in_one_process_or_several() {
    let dir = tempdir().unwrap();
    let Some(()) = fixture(&dir, "stream.c", &[]) else { return };
    let text = "{version: 1, cores: 1, admission: best,
      channels: [{name: frames, bytes: 65536}, {name: events, bytes: 8, queue: 64}],
      chains: [{name: c, tasks: [source, sink]}],
      tasks: [
        {name: source, period: 10ms, deadline: 20ms, release: descriptor, longest_gap: 11ms, pipeline: 2, nodes: [
          {name: a, wcet: 1ms, call: {library: libstream.so, symbol: produce, config: device, output_bytes: 64}},
          {name: b, wcet: 1ms, after: a, writes: [frames, events], call: {library: libstream.so, symbol: relay}}]},
        {name: sink, period: 10ms, release: {channel: frames}, nodes: [
          {name: n, wcet: 1ms, reads: [frames, events], call: {library: libstream.so, symbol: consume}}]}]}";
    let (file, _turn) = (write(&dir, "set.yaml", text), turn());
    for isolation in ["none", "process"] {
        let said = dagrt(["run", &file, "--duration", "250ms", "--isolation", isolation, "--json"]);
        assert!(said.err.contains("note: task `sink`, dag-job 0: `n`: got <1>\n"), "{said:?}");
        let json = ran(said);
        assert!(
            json["chains"][0]["samples"].as_u64() >= Some(2)
                && json["chains"][0]["reaction_bound_ns"].is_u64(),
            "{json}"
        );
    }
    let deaf = write(&dir, "deaf.yaml", text.replace("config: device, ", ""));
    assert!(dagrt(["run", &deaf, "--duration", "10ms"]).exits(2).err.contains("`release_fd`"));
}
