//! `ctl replace`.

use std::fs;
use std::time::Duration;

use dagrt_testkit::eventually;
use serde_json::{Value, json};

use super::site::{Site, answer, task_set};
use crate::common::{Said, write};
use crate::libraries::{call, fixture, probe_lines};

pub fn replace(site: &Site, tasks: &[Value], flags: &[&str]) -> Said {
    let file = write(&site.dir, "set.json", task_set(tasks).to_string());
    site.ctl(&[&["replace", &file], flags].concat())
}

pub fn replace_node(site: &Site, period: &str, node: &str) -> Said {
    let set = format!("{{version: 1, tasks: [{{name: t, period: {period}, nodes: [{node}]}}]}}");
    site.ctl(&["replace", &write(&site.dir, "set.yaml", set), "--json"])
}

/// A task whose deadline shows in the status what share it claims.
fn task(name: &str, percent: u32) -> Value {
    let mut task = super::site::task(name, percent);
    task["deadline"] = json!(format!("{}us", 20_000 + percent));
    task
}

/// Each running task's name and percentage.
fn shares(site: &Site) -> Vec<(String, u64)> {
    let percent = |it: &Value| it["deadline_ns"].as_u64().unwrap() / 1000 - 20_000;
    let describe = |it: &Value| (it["name"].as_str().unwrap().into(), percent(it));
    site.status()["tasks"].as_array().unwrap().iter().map(describe).collect()
}

fn pairs<const N: usize>(pairs: [(&str, u64); N]) -> Vec<(String, u64)> {
    pairs.map(|(name, percent)| (name.into(), percent)).into()
}

#[test]
fn tasks_are_swapped_added_and_removed_in_one_step_or_not_at_all() {
    let site = Site::new();
    let service = site.serve(&["--test", "best"]);
    site.add(&[task("same", 5), task("grows", 10), task("leaves", 60)], &[]).exits(0);
    let (before, file) = (shares(&site), [task("same", 5), task("grows", 50), task("new", 20)]);
    let all = ["--add", "--remove", "leaves"];

    assert!(replace(&site, &file, &all[..1]).exits(1).out.contains("rejects the set"));
    assert!(
        replace(&site, &file, &all[1..]).exits(2).err.contains("`new` is not there to replace")
    );
    assert!(replace(&site, &file, &["--remove", "grows"]).exits(2).err.contains("named twice"));
    assert!(replace(&site, &file, &["--remove", "x"]).exits(2).err.contains("not there to remove"));
    let dry = replace(&site, &file, &[&all[..], &["--dry-run"]].concat()).exits(0).out;
    assert!(dry.starts_with("Would replace") && dry.contains("removed"), "{dry}");
    assert_eq!((shares(&site), site.stored().len()), (before, 3));

    let said = replace(&site, &file, &[&all[..], &["--json"]].concat()).exits(0).json();
    let changes =
        Vec::from_iter(said["changes"].as_array().unwrap().iter().map(|it| &it["change"]));
    assert_eq!(json!(changes), json!(["unchanged", "timing", "added"]));
    assert!(
        said["tasks"].as_array().unwrap().iter().all(|task| task["response_bound_ns"].is_u64())
    );
    let after = pairs([("same", 5), ("grows", 50), ("new", 20)]);
    assert_eq!(shares(&site), after);
    eventually("all run", || {
        site.status()["tasks"].as_array().unwrap().iter().all(|it| it["jobs"] != 0)
    });
    let status = site.status();
    assert_eq!(["replacements", "removals", "refusals"].map(|key| &status[key]), [1, 1, 4]);
    assert!(service.stop(0).contains("replaced"));

    let _service = site.serve(&["--test", "best"]);
    assert_eq!(shares(&site), after);
}

#[test]
fn a_set_up_is_run_again_for_a_new_config_or_library_and_not_for_new_timing() {
    let dir = tempfile::tempdir().unwrap();
    let Some(_) = fixture(&dir, "probe.c", &["-DBUILD=2"]) else { return };
    fs::rename(dir.path().join("libprobe.so"), dir.path().join("second")).unwrap();
    fixture(&dir, "probe.c", &[]).unwrap();
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    let node = |config| call("n", "probe", "act", config);
    site.add_nodes("t", &[node("")], &[]).exits(0);
    let change = |period, config| {
        let known = probe_lines(&service.log()).len();
        let said = replace_node(&site, period, &node(config)).exits(0).json();
        site.await_jobs(1);
        let log = service.log();
        let lines = probe_lines(&log).split_off(known).into_iter().filter(|it| it.contains("t/n"));
        let lines = lines.map(|line| line.split(" t/n").next().unwrap().to_owned());
        (
            said["changes"][0]["change"].as_str().unwrap().to_owned(),
            Vec::from_iter(lines).join(", "),
        )
    };

    assert_eq!(change("10ms", ""), ("timing".into(), String::new()));
    assert_eq!(change("10ms", "other"), ("code".into(), "set up, tore down".into()));
    fs::rename(site.path("second"), site.path("libprobe.so")).unwrap();
    assert_eq!(change("10ms", "other"), ("code".into(), "set up, tore down".into()));
    assert_eq!(change("10ms", "other"), ("unchanged".into(), String::new()));

    replace_node(&site, "5ms", &call("n", "probe", "missing", "")).exits(2);
    site.await_jobs(1);
    assert_eq!(site.status()["tasks"][0]["period_ns"], 10_000_000);
    assert!(service.stop(0).contains("tore down t/n, build 2"));
}

#[test]
fn new_code_that_crashes_in_its_set_up_does_not_hold_the_old_task_back() {
    let dir = tempfile::tempdir().unwrap();
    let Some(_) = fixture(&dir, "crash.c", &[]) else { return };
    fixture(&dir, "probe.c", &[]).unwrap();
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);
    site.add_nodes("t", &[call("n", "probe", "act", "")], &[]).exits(0);
    replace_node(&site, "20ms", &call("n", "crash", "act", "setup exit")).exits(4);
    assert!(!service.await_end().0.success());

    let _service = site.serve(&[]);
    assert_eq!(site.running(), ["t"]);
}

#[test]
fn a_kill_during_a_replacement_leaves_the_old_tasks_or_the_new() {
    let site = Site::new();
    let modes = [[("control", 10), ("survey", 60)], [("control", 50), ("land", 30)]];
    let request = |to: usize| {
        let tasks = modes[to].map(|(name, percent)| task(name, percent as u32));
        let remove = [modes[1 - to][1].0];
        json!({"version": 1, "command": "replace", "task_set": task_set(&tasks), "add": true, "remove": remove})
    };
    let (mut service, mut mode) = (site.serve(&["--best-effort", "--test", "best"]), 0);
    site.add(&[task("control", 10), task("survey", 60)], &[]).exits(0);
    let rounds = std::env::var("DAGRT_KILLS").map_or(12, |count| count.parse().unwrap());
    let mut outcomes = [0, 0];
    for round in 0..rounds {
        let stream = site.send(&request(1 - mode));
        // From before the request is read until after it is answered.
        let awaited = (round % 12 == 11).then(|| answer(&stream).unwrap());
        if awaited.is_none() {
            std::thread::sleep(Duration::from_micros((20 << (round % 12)) + round));
        }
        drop(service);
        let is_acknowledged =
            awaited.or_else(|| answer(&stream)).inspect(|it| assert_eq!(it["ok"], true)).is_some();
        service = site.serve(&["--best-effort", "--test", "best"]);
        let found = shares(&site);
        let is_new = found == pairs(modes[1 - mode]);
        assert!(is_new || !is_acknowledged && found == pairs(modes[mode]), "{found:?}");
        assert_eq!(site.status()["unrestored"], json!([]));
        outcomes[usize::from(is_new)] += 1;
        mode ^= usize::from(is_new);
    }
    println!("old, new: {outcomes:?}");
    assert!(outcomes[1] > 0);
}
