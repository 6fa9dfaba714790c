//! The service under lanes, and with cores that stay awake.

use std::fs;

use dagrt::model::Cores;
use dagrt_testkit::{eventually, skip};
use serde_json::{Value, json};

use super::site::{Service, Site, names, task, task_set};
use crate::common::write;

fn serve(site: &Site, flags: &[&str]) -> Option<Service> {
    Cores::Count(2).cpus().or_else(|| skip("needs two CPUs"))?;
    Some(site.start(site.command("socket", "state").args(["--cores", "2"]).args(flags)))
}

fn pinned(name: &str, percent: u32, core: usize) -> Value {
    let mut task = task(name, percent);
    task["core"] = core.into();
    task
}

/// The core of each running task's first step.
fn cores(site: &Site) -> Vec<u64> {
    let tasks = site.status()["tasks"].as_array().unwrap().clone();
    tasks.iter().map(|task| task["steps"][0]["core"].as_u64().unwrap()).collect()
}

#[test]
fn additions_move_nobody_and_a_replacement_can_move_its_task() {
    let site = Site::new();
    let Some(_service) = serve(&site, &["--policy", "lanes", "--idle", "awake"]) else { return };
    let said = site.add(&[pinned("a", 60, 1)], &[]).exits(0);
    assert!(said.out.contains("admitted by lanes") && said.out.contains("Placement"), "{said:?}");
    let preview = site.add(&[task("b", 50)], &["--dry-run", "--json"]).exits(0).json();
    assert_eq!((&preview["tasks"][0]["steps"][0]["core"], cores(&site)), (&json!(0), vec![1]));
    site.add(&[task("b", 50)], &[]).exits(0);
    let said = site.add(&[task("c", 60)], &[]).exits(1);
    assert!(said.out.contains("lanes") || said.err.contains("lanes"), "{said:?}");
    assert!(!format!("{said:?}").contains("theorem1"), "{said:?}");
    let said = site.add(&[pinned("c", 1, 2)], &[]).exits(2);
    assert!(said.err.contains("there is no core 2 among 2 cores"), "{said:?}");

    let status = site.status();
    assert_eq!([&status["policy"], &status["test"], &status["idle"]], ["lanes", "lanes", "awake"]);
    assert_eq!([&status["load"][0]["utilization"], &status["load"][1]["utilization"]], [0.5, 0.6]);

    let set =
        json!({"version": 1, "policy": "global", "idle": "sleep", "tasks": [pinned("a", 20, 0)]});
    let file = write(&site.dir, "moved.json", set.to_string());
    let answer = site.ctl(&["replace", &file, "--json"]).exits(0).json();
    assert_eq!(answer["changes"][0]["change"], "timing");
    assert_eq!([&answer["tasks"][0]["steps"][0]["core"], &answer["tasks"][0]["home_core"]], [0, 1]);
    let warnings = answer["warnings"].to_string();
    assert!(warnings.contains("`policy` is not used") && warnings.contains("`idle` is not used"));
    eventually("the new version runs", || cores(&site) == [0, 0]);
    site.ctl(&["remove", "b"]).exits(0);
    site.await_jobs(2);
}

#[test]
fn a_file_with_the_whole_set_moves_unchanged_tasks_only_to_make_room() {
    let site = Site::new();
    let Some(_service) = serve(&site, &["--policy", "lanes"]) else { return };
    site.add(&[task("a", 30), task("b", 30)], &[]).exits(0);
    assert_ne!(cores(&site)[0], cores(&site)[1]);
    site.add(&[task("new", 80)], &[]).exits(1);
    let changes = |percent, flags: &[&str]| {
        let set = task_set(&[task("a", 30), task("b", 30), task("new", percent)]);
        let file = write(&site.dir, "all.json", set.to_string());
        let answer = site.ctl(&[&["replace", &file, "--add", "--json"], flags].concat()).exits(0);
        [0, 1, 2].map(|index| answer.json()["changes"][index]["change"].clone())
    };
    assert_eq!(changes(10, &["--dry-run"]), ["unchanged", "unchanged", "added"]);
    assert_eq!(changes(80, &[]), ["timing", "timing", "added"]);
    eventually(
        "`a` and `b` share a core",
        || matches!(cores(&site)[..], [a, b, new] if a == b && a != new),
    );
}

#[test]
fn a_restart_puts_each_task_where_it_was_or_else_wherever_it_fits() {
    let site = Site::new();
    let lanes = ["--policy", "lanes"];
    let Some(service) = serve(&site, &lanes) else { return };
    // A search from nothing would give `a` and `b` a core each.
    site.add(&[pinned("gone", 80, 0)], &[]).exits(0);
    site.add(&[task("a", 30), task("b", 30)], &[]).exits(0);
    site.ctl(&["remove", "gone"]).exits(0);
    site.add(&[pinned("c", 1, 0)], &[]).exits(0);
    assert_eq!(cores(&site), [1, 1, 0]);
    drop(service);

    let service = serve(&site, &lanes);
    assert_eq!(cores(&site), [1, 1, 0]);
    drop(service);

    let service = serve(&site, &[]);
    let unrestored = &site.status()["unrestored"];
    assert_eq!((site.running().len(), names(unrestored)), (2, vec!["c".to_owned()]));
    assert!(unrestored[0]["reason"].as_str().unwrap().contains("lanes"), "{unrestored}");
    let said = site.add(&[pinned("d", 1, 0)], &[]).exits(2);
    assert!(said.err.contains("start the service with `--policy lanes`"), "{said:?}");
    drop(service);

    let path = site.path("state/placements.json");
    let mut stored: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    stored["tasks"]["a"]["steps"][0]["close_ns"] = 1_000_000.into();
    stored["tasks"]["c"]["steps"][0]["core"] = 1.into();
    for damaged in [stored.to_string(), "{".into()] {
        fs::write(&path, damaged).unwrap();
        let _service = serve(&site, &lanes);
        let status = site.status();
        assert_eq!((site.running().len(), cores(&site)[2]), (3, 0), "{status}");
        assert!(status["tasks"][0]["steps"][0]["close_ns"].as_u64() > Some(6_000_000), "{status}");
    }
}
