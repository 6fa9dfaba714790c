//! Adding and removing tasks.

use dagrt_testkit::eventually;
use serde_json::json;
use tempfile::tempdir;

use super::site::{Site, add_request, answer, names, task, task_set};
use crate::common::{dagrt, write};
use crate::libraries::{act, c_example, probe, probe_lines};

pub fn site_with_probe() -> Option<Site> {
    let dir = tempdir().unwrap();
    probe(&dir, "cc", &[])?;
    Some(Site::in_folder(dir))
}

#[test]
fn the_service_runs_the_c_example_refuses_an_overload_removes_a_task_and_stops_cleanly() {
    let dir = tempdir().unwrap();
    let Some(meter) = c_example(&dir) else { return };
    let site = Site::in_folder(dir);
    let service = site.serve(&[]);

    assert!(site.ctl(&["add", &meter]).exits(0).out.starts_with("Added 1 task"));
    site.add(&[task("light", 5)], &[]).exits(0);
    assert!(site.add(&[task("heavy", 95)], &[]).exits(1).out.contains("rejects the set"));
    assert_eq!(site.running(), ["meter", "light"]);
    site.await_jobs(3);
    let seen = site.ctl(&["status", "--json"]).exits(0).json()["tasks"][0].clone();
    assert_eq!(seen["failures"], 0);

    site.ctl(&["remove", "meter"]).exits(0);
    let log = service.log();
    let frames = log.split_once("meter: rms 1.414, peak 2.000, ").expect(&log).1.split(' ').next();
    assert!(frames.unwrap().parse::<u64>().unwrap() >= seen["jobs"].as_u64().unwrap());
    assert_eq!(site.running(), ["light"]);

    service.stop(0);
    assert!(!site.path("socket").exists());
    assert_eq!(site.stored(), ["light"]);
    assert!(site.ctl(&["status"]).exits(4).err.contains("cannot reach a service"));
}

#[test]
fn a_file_is_admitted_whole_or_not_at_all_and_a_refusal_explains_as_check_does() {
    let site = Site::new();
    let _service = site.serve(&[]);
    let tasks = [task("first", 40), task("small", 5), task("large", 70)];
    site.add(&tasks[..1], &[]).exits(0);
    let all = write(&site.dir, "all.json", task_set(&tasks).to_string());
    let check = |flags: &[&str]| dagrt([&["check", &all, "--cores", "1"], flags].concat()).exits(1);

    assert_eq!(site.add(&tasks[1..], &[]).exits(1).out, check(&["--advice", "none"]).out);
    let refusal = site.add(&tasks[1..], &["--json"]).exits(1).json();
    assert_eq!(refusal["rejection"], check(&["--json"]).json()["rejection"]);
    assert_eq!(refusal["admitted"], false);
    assert_eq!([site.running(), site.stored()], [["first"], ["first"]]);
}

#[test]
fn the_bounds_that_an_add_reports_are_those_of_its_own_tasks() {
    let site = Site::new();
    let _service = site.serve(&[]);
    let with_period = |name, period: &str| {
        let mut task = task(name, 5);
        task["period"] = period.into();
        task
    };
    site.add(&[with_period("a", "10ms")], &[]).exits(0);
    let added = site.add(&[with_period("b", "900ms"), task("c", 5)], &["--json"]).exits(0).json();
    let status = site.status();
    let bounds = [0, 1, 2].map(|index| status["tasks"][index]["response_bound_ns"].clone());
    assert!(bounds[0] != bounds[1] && bounds[1] != bounds[2], "{bounds:?}");
    assert_eq!([0, 1].map(|index| added["tasks"][index]["response_bound_ns"].clone()), bounds[1..]);
}

#[test]
fn a_dry_run_gives_the_verdict_and_loads_and_changes_nothing() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    let node = act("a", "", "");
    let missing = node.replace("libprobe", "libnone");
    assert!(site.add_nodes("t", &[node], &["--dry-run"]).exits(0).out.starts_with("Would add"));
    assert!(site.add_nodes("t", &[missing], &["--dry-run"]).exits(2).err.contains("libnone.so"));
    site.add(&[task("a", 60), task("b", 60)], &["--dry-run"]).exits(1);

    let status = site.status();
    assert_eq!([&status["admissions"], &status["refusals"]], [0, 0]);
    assert!(site.running().is_empty() && !site.path("state/state.json").exists());
    assert_eq!(probe_lines(&service.stop(0)), [""; 0]);
}

#[test]
fn bad_input_exits_with_2_and_changes_nothing() {
    let Some(site) = site_with_probe() else { return };
    let _service = site.serve(&[]);
    site.add(&[task("a", 5)], &[]).exits(0);
    let typo = write(&site.dir, "typo.yaml", "version: 1\ntasks:\n  - {name: x, perod: 1ms}");
    let huge = format!("{}\n#{}", task_set(&[task("b", 5)]), "-".repeat(1 << 20));
    let cases = [
        (site.ctl(&["add", &typo]), "typo.yaml:3:"),
        (site.ctl(&["add", "no-such-file.yaml"]), "cannot read it"),
        (site.ctl(&["add", &write(&site.dir, "huge.yaml", huge)]), "split the file"),
        (site.add(&[], &[]), "`tasks` is empty"),
        (site.add(&[task("b", 5), task("a", 5)], &["--json"]), "`a` is running already"),
        (site.add_nodes("b", &[act("n", "", "refuse")], &[]), "no such device"),
        (site.ctl(&["remove", "b"]), "there is no task named `b`"),
        (dagrt(["ctl", "status"]), "--socket"),
    ];
    for (said, cause) in cases {
        assert!(said.code == 2 && said.err.contains(cause), "{cause}: {said:?}");
    }
    assert_eq!([site.running(), site.stored()], [["a"], ["a"]]);
}

#[test]
fn a_file_cannot_change_the_operators_settings_and_is_told_so() {
    let site = Site::new();
    let settings = "{version: 1, order: critical-first, overheads: {dispatch: 2500us}, tasks: []}";
    let _service = site.serve(&["--settings", &write(&site.dir, "settings.yaml", settings)]);
    let offer = |percent| {
        let mut set = task_set(&[task("a", percent)]);
        (set["cores"], set["admission"], set["order"]) =
            (json!(8), json!("best"), json!("lazy-cpath"));
        set["overheads"] = json!({"dispatch": "0us"});
        write(&site.dir, "own.json", set.to_string())
    };
    dagrt(["check", &offer(90)]).exits(0);
    for (percent, code) in [(90, 1), (5, 0)] {
        let said = site.ctl(&["add", &offer(percent)]).exits(code);
        for key in ["cores", "admission", "order", "overheads"] {
            assert!(said.err.contains(&format!("the file's `{key}` is not used")), "{said:?}");
        }
    }
    site.ctl(&["remove", "a"]).exits(0);
    let mut uncontained = task("b", 5);
    uncontained["on_overrun"] = "observe".into();
    let said = site.add(&[uncontained], &["--wait", "30s"]).exits(0);
    assert!(!said.err.contains("is not used") && said.err.contains("`on_overrun: observe`"));
    let status = site.status();
    assert_eq!([&status["test"], &status["order"]], ["theorem1", "critical-first"]);
}

#[test]
fn two_adds_that_only_fit_singly_never_both_succeed() {
    let site = Site::new();
    let _service = site.serve(&[]);
    for round in 0..5 {
        let offer = |client| site.send(&add_request(&[task(&format!("{round}-{client}"), 60)]));
        let mut answers = Vec::new();
        // The last round's winner may still be counted, and then nobody wins.
        eventually("one is admitted", || {
            let clients: Vec<_> = (0..8).map(offer).collect();
            answers = clients.iter().map(|client| answer(client).unwrap()).collect();
            answers.iter().any(|answer| answer["ok"] == true)
        });
        let (won, lost): (Vec<_>, Vec<_>) = answers.iter().partition(|answer| answer["ok"] == true);
        assert_eq!(won.len(), 1);
        assert!(lost.iter().all(|answer| answer["error"]["kind"] == "rejected"), "{lost:?}");
        let winner = names(&won[0]["tasks"]);
        assert_eq!([&site.running(), &site.stored()], [&winner, &winner]);
        site.ctl(&["remove", &winner[0]]).exits(0);
    }
}

#[test]
fn a_stuck_step_keeps_its_task_loaded_until_it_returns_but_not_its_share() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    let nodes = [act("a", "", ""), act("b", "a", "hang").replace("1ms", "11ms")];
    site.add_nodes("t", &nodes, &[]).exits(0);
    eventually("the step hangs", || service.log().contains("entered"));

    assert!(site.ctl(&["remove", "t"]).exits(0).err.contains("task `t` was still in `b`"));
    assert!(site.stored().is_empty() && !service.log().contains("tore down"));
    assert!(site.ctl(&["status"]).exits(0).out.contains("Stuck: `t`"));
    assert!(site.add(&[task("t", 1)], &[]).exits(2).err.contains("has not returned"));
    site.add(&[task("next", 60)], &[]).exits(0);
    write(&site.dir, "go", "");
    eventually("the task is freed", || site.status()["stuck"] == json!([]));
    let expected = ["tore down t/b, build 1", "tore down t/a, build 1", "unloaded"];
    assert!(probe_lines(&service.log()).ends_with(&expected), "{}", service.log());
}

#[test]
fn a_step_that_asks_learns_that_it_is_cancelled() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    site.add_nodes("t", &[act("a", "", "loop")], &[]).exits(0);
    eventually("the step loops", || service.log().contains("entered"));
    assert_eq!(site.ctl(&["remove", "t", "--json"]).exits(0).json()["stuck"], true);
    eventually("it is torn down", || service.log().contains("tore down t/a"));
}

#[test]
fn a_replaced_library_serves_new_tasks_while_old_ones_keep_their_code() {
    let Some(site) = site_with_probe() else { return };
    let service = site.serve(&[]);
    site.add_nodes("t1", &[act("a", "", "")], &[]).exits(0);
    for build in 2..=3 {
        probe(&site.dir, "cc", &[&format!("-DBUILD={build}")]).unwrap();
        site.add_nodes(&format!("t{build}"), &[act("a", "", "")], &[]).exits(0);
    }
    let log = service.stop(0);
    for line in (1..=3).map(|build| format!("tore down t{build}/a, build {build}")) {
        assert!(probe_lines(&log).contains(&&*line), "{log}");
    }
}
